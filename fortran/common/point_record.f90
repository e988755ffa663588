!> The points of a discrete problem that have been visited, numbered in order, so that none is paid for twice. A choice
!> is a value for each discrete variable. A hash table on the choices finds a point again.
module bobyqa_point_record
    use bobyqa_kinds, only: wp, long, infinity
    use bobyqa_choices, only: choices, continuous, count_allowed
    use bobyqa_shelf, only: key_of
    implicit none
    private
    public :: point_record, open_record, clear_record, record_point, visit_at, first_of_choice, next_of_choice
    public :: same_choice, is_exhausted

    type :: point_record
        integer :: n = 0, count = 0
        type(choices), allocatable :: sets(:)
        real(wp), allocatable :: lower(:), upper(:)
        real(wp), allocatable :: x(:, :)
        !> The first point in each bucket, and the next after each point; or zero.
        integer, allocatable :: heads(:), links(:)
    end type point_record

contains

    subroutine open_record(self, sets, lower, upper, stat)
        class(point_record), intent(inout) :: self
        type(choices), intent(in) :: sets(:)
        real(wp), intent(in) :: lower(:), upper(:)
        integer, intent(out) :: stat

        self%n = size(sets)
        allocate (self%sets, source=sets, stat=stat)
        if (stat == 0) allocate (self%lower(self%n), self%upper(self%n), self%x(self%n, 0), stat=stat)
        if (stat == 0) allocate (self%heads(1), self%links(0), source=0, stat=stat)
        if (stat /= 0) return
        self%lower = lower
        self%upper = upper
    end subroutine open_record

    pure subroutine clear_record(self)
        class(point_record), intent(inout) :: self

        self%count = 0
        self%heads = 0
    end subroutine clear_record

    !> x must be new. Its number is then `count`.
    subroutine record_point(self, x, stat)
        class(point_record), intent(inout) :: self
        real(wp), intent(in) :: x(:)
        integer, intent(out) :: stat
        integer :: k

        stat = 0
        if (self%count == size(self%links)) call enlarge_record(self, stat)
        if (stat /= 0) return
        self%count = self%count + 1
        self%x(:, self%count) = x
        self%links(self%count) = 0
        k = self%heads(bucket_of(self, x))
        if (k == 0) then
            self%heads(bucket_of(self, x)) = self%count
            return
        end if
        do while (self%links(k) > 0)
            k = self%links(k)
        end do
        self%links(k) = self%count
    end subroutine record_point

    subroutine enlarge_record(self, stat)
        class(point_record), intent(inout) :: self
        integer, intent(out) :: stat
        real(wp), allocatable :: x(:, :)
        integer, allocatable :: heads(:), links(:)
        integer :: k, bucket

        allocate (x(self%n, 2*self%count + 17), stat=stat)
        if (stat == 0) allocate (heads(size(x, 2)), links(size(x, 2)), source=0, stat=stat)
        if (stat /= 0) return
        x(:, :self%count) = self%x(:, :self%count)
        call move_alloc(x, self%x)
        call move_alloc(heads, self%heads)
        call move_alloc(links, self%links)
        do k = self%count, 1, -1
            bucket = bucket_of(self, self%x(:, k))
            self%links(k) = self%heads(bucket)
            self%heads(bucket) = k
        end do
    end subroutine enlarge_record

    pure integer function bucket_of(self, x) result(bucket)
        class(point_record), intent(in) :: self
        real(wp), intent(in) :: x(:)
        integer(long) :: bits

        bits = transfer(key_of(merge(0.0_wp, x, self%sets%form == continuous)), bits)
        bucket = 1 + int(modulo(bits, int(size(self%heads), long)))
    end function bucket_of

    !> The first point that has the choice of x, and is within `slack` of it in each continuous variable; or zero.
    pure integer function visit_at(self, x, slack) result(k)
        class(point_record), intent(in) :: self
        real(wp), intent(in) :: x(:)
        real(wp), intent(in), optional :: slack(:)
        real(wp) :: allowed(self%n)

        allowed = 0
        if (present(slack)) allowed = merge(slack, 0.0_wp, self%sets%form == continuous)
        k = self%heads(bucket_of(self, x))
        do while (k > 0)
            if (all(abs(self%x(:, k) - x) <= allowed)) return
            k = self%links(k)
        end do
    end function visit_at

    pure integer function first_of_choice(self, x) result(k)
        class(point_record), intent(in) :: self
        real(wp), intent(in) :: x(:)
        real(wp) :: anywhere(self%n)

        anywhere = infinity
        k = visit_at(self, x, anywhere)
    end function first_of_choice

    !> The next point that has the same choice as this one, or zero.
    pure integer function next_of_choice(self, point) result(k)
        class(point_record), intent(in) :: self
        integer, intent(in) :: point

        k = self%links(point)
        do while (k > 0)
            if (same_choice(self, self%x(:, k), self%x(:, point))) return
            k = self%links(k)
        end do
    end function next_of_choice

    pure logical function same_choice(self, x, y)
        class(point_record), intent(in) :: self
        real(wp), intent(in) :: x(:), y(:)

        same_choice = all(abs(x - y) <= 0 .or. self%sets%form == continuous)
    end function same_choice

    !> Whether it holds every allowed point.
    pure logical function is_exhausted(self)
        class(point_record), intent(in) :: self

        is_exhausted = self%count >= product(count_allowed(self%sets, self%lower, self%upper))
    end function is_exhausted

end module bobyqa_point_record
