!> Evaluations that were made before a run: ranked, and found again by their points.
module bobyqa_shelf
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: shelf, stock, take, key_of

    !> Points that differ by this share of each variable are the same: a spreadsheet keeps 15 digits.
    real(wp), parameter, public :: same_point = 1.0e-14_wp

    type :: shelf
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
        logical, allocatable :: is_free(:)  !! whether it is whole, and has not been taken yet
        !> The usable ones: best first, and by a weighted sum of their variables.
        integer, allocatable :: ranking(:), by_key(:)
        real(wp), allocatable :: keys(:, :)
    end type shelf

contains

    !> Ranks the usable ones by their scores, and then by their points, so that their order leaves no trace.
    pure subroutine stock(self, scores, is_usable, stat)
        type(shelf), intent(inout) :: self
        real(wp), intent(in) :: scores(:, :)
        logical, intent(in) :: is_usable(:)
        integer, intent(out) :: stat
        integer :: k, place

        allocate (self%ranking(count(is_usable)), self%by_key(count(is_usable)), self%keys(1, count(is_usable)), &
            stat=stat)
        if (stat /= 0) return
        place = 0
        do k = 1, size(is_usable)
            if (is_usable(k)) place = place + 1
            if (is_usable(k)) self%ranking(place) = k
        end do
        call sort(self%ranking, scores, self%x, stat)
        do k = 1, place
            self%by_key(k) = k
            self%keys(1, k) = key_of(self%x(:, self%ranking(k)))
        end do
        if (stat == 0) call sort(self%by_key, self%keys, self%x(:0, :), stat)
    end subroutine stock

    !> The number of the best one at x, or zero. Each is handed out once, since a noisy run repeats points.
    integer function take(self, x) result(found)
        type(shelf), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        real(wp) :: key, slack
        integer :: low, high, middle, rank

        found = 0
        if (.not. allocated(self%keys)) return
        key = key_of(x)
        slack = 2*same_point*key_of(abs(x))
        low = 1
        high = size(self%by_key) + 1
        do while (low < high)
            middle = (low + high)/2
            if (self%keys(1, self%by_key(middle)) < key - slack) low = middle + 1
            if (low <= middle) high = middle
        end do
        rank = huge(rank)
        do middle = low, size(self%by_key)
            associate (own => self%by_key(middle))
                if (self%keys(1, own) > key + slack) exit
                if (.not. self%is_free(self%ranking(own)) .or. own > rank) cycle
                if (all(abs(self%x(:, self%ranking(own))/2 - x/2) <= same_point/2*abs(x))) rank = own
            end associate
        end do
        if (rank == huge(rank)) return
        found = self%ranking(rank)
        self%is_free(found) = .false.
    end function take

    !> It cannot overflow, and the points of a grid do not share it.
    pure real(wp) function key_of(x) result(key)
        real(wp), intent(in) :: x(:)
        integer :: i

        key = 0
        do i = 1, size(x)
            key = key + sqrt((i + 1.0_wp)/size(x))/(4*size(x))*x(i)
        end do
    end function key_of

    !> Merges ever longer runs. Ties in `scores` go by the last row of `ties`, and then by those above it.
    pure subroutine sort(order, scores, ties, stat)
        integer, intent(inout) :: order(:)
        real(wp), intent(in) :: scores(:, :), ties(:, :)
        integer, intent(out) :: stat
        integer, allocatable :: before(:)
        integer :: width, first, i, j, k
        logical :: takes_left

        allocate (before(size(order)), stat=stat)
        width = 1
        do while (width < size(order) .and. stat == 0)
            before = order
            do first = 1, size(order), 2*width
                i = first
                j = first + width
                do k = first, min(first + 2*width - 1, size(order))
                    takes_left = j > min(first + 2*width - 1, size(order))
                    if (.not. takes_left .and. i < first + width) takes_left = .not. precedes(before(j), before(i))
                    order(k) = before(merge(i, j, takes_left))
                    if (takes_left) i = i + 1
                    if (.not. takes_left) j = j + 1
                end do
            end do
            width = 2*width
        end do

    contains

        pure logical function precedes(a, b)
            integer, intent(in) :: a, b
            integer :: row

            precedes = .false.
            do row = 1, size(scores, 1)
                precedes = scores(row, a) < scores(row, b)
                if (precedes .or. scores(row, a) > scores(row, b)) return
            end do
            do row = size(ties, 1), 1, -1
                precedes = ties(row, a) < ties(row, b)
                if (precedes .or. ties(row, a) > ties(row, b)) return
            end do
        end function precedes

    end subroutine sort

end module bobyqa_shelf
