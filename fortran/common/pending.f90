!> The points that are out for evaluation. Each has a number that is never used again.
module bobyqa_pending
    use bobyqa_kinds, only: wp, long
    implicit none
    private
    public :: purpose, pending, make_room, hand_out, place_of, take_back, holds

    !> What a method wants to be reminded of when the value arrives.
    type :: purpose
        integer :: kind = 0   !! in the method's own terms
        integer :: index = 0  !! which of a batch
        !> Of a step: its radius and length, the value that it started from, and the change that was predicted.
        real(wp) :: radius = 0, length = 0, from = 0, change = 0
        integer(long) :: stamp = 0  !! when it was proposed
    end type purpose

    !> Oldest first.
    type :: pending
        integer :: count = 0
        integer :: explorers = 0  !! points that are out too, but that the method need not wait for
        integer(long) :: issued = 0
        integer(long), allocatable :: id(:)
        type(purpose), allocatable :: why(:)
        real(wp), allocatable :: x(:, :)  !! the free variables
    end type pending

contains

    !> For one more point of n variables. Nothing changes if the memory cannot be had.
    subroutine make_room(out, n, stat)
        type(pending), intent(inout) :: out
        integer, intent(in) :: n
        integer, intent(out) :: stat
        integer(long), allocatable :: id(:)
        type(purpose), allocatable :: why(:)
        real(wp), allocatable :: x(:, :)
        integer :: k

        stat = 0
        k = out%count
        if (allocated(out%id)) then
            if (k < size(out%id)) return
        end if
        allocate (id(2*k + 1), why(2*k + 1), x(n, 2*k + 1), stat=stat)
        if (stat /= 0) return
        if (k > 0) then
            id(:k) = out%id
            why(:k) = out%why
            x(:, :k) = out%x
        end if
        call move_alloc(id, out%id)
        call move_alloc(why, out%why)
        call move_alloc(x, out%x)
    end subroutine make_room

    !> There must be room. The point's number is then `issued`.
    pure subroutine hand_out(out, x, why)
        type(pending), intent(inout) :: out
        real(wp), contiguous, intent(in) :: x(:)
        type(purpose), intent(in) :: why

        out%count = out%count + 1
        out%issued = out%issued + 1
        out%id(out%count) = out%issued
        out%why(out%count) = why
        out%x(:, out%count) = x
    end subroutine hand_out

    !> Zero if no such point is out. The number zero stands for the oldest.
    pure integer function place_of(out, id) result(place)
        type(pending), intent(in) :: out
        integer(long), intent(in) :: id

        do place = 1, out%count
            if (out%id(place) == id .or. id == 0) return
        end do
        place = 0
    end function place_of

    pure logical function holds(out, x, slack)
        type(pending), intent(in) :: out
        real(wp), intent(in) :: x(:)
        real(wp), intent(in), optional :: slack(:)  !! the distance in each variable that counts as none
        real(wp) :: allowed(size(x))
        integer :: k

        allowed = 0
        if (present(slack)) allowed = slack/2
        holds = .false.
        do k = 1, out%count
            holds = holds .or. all(abs(out%x(:, k)/2 - x/2) <= allowed)
        end do
    end function holds

    pure subroutine take_back(out, place)
        type(pending), intent(inout) :: out
        integer, intent(in) :: place
        integer :: k

        out%count = out%count - 1
        do k = place, out%count
            out%id(k) = out%id(k + 1)
            out%why(k) = out%why(k + 1)
            out%x(:, k) = out%x(:, k + 1)
        end do
    end subroutine take_back

end module bobyqa_pending
