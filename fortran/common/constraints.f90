!> The constraints of a run, as limits on the last of each point's outputs: the nonlinear ones, and then the linear.
module bobyqa_constraints
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: constraints, copy_constraints, violation, judge, most_constraints, most_hessian_entries, default_tolerance

    integer, parameter :: most_constraints = 10000

    !> Of the nonlinear constraints times the square of the number of variables: about 2 GB.
    real(wp), parameter :: most_hessian_entries = 2.0e8_wp

    !> The violation that counts as feasible, for a constraint that is neither small nor lost in rounding.
    real(wp), parameter :: default_tolerance = 1.0e-8_wp

    type :: constraints
        integer :: count = 0, nonlinear = 0
        real(wp) :: ctol = 0  !! zero lets each constraint's tolerance follow its scale
        real(wp), allocatable :: lower(:), upper(:), tolerance(:)  !! ±huge stands for no limit
        !> Each linear one is offset + gradient·x in the variables of the search. One that is kept holds at every point.
        real(wp), allocatable :: gradients(:, :), offsets(:)
        logical, allocatable :: is_kept(:)
        real(wp), allocatable :: interior(:)  !! a point well within those that are kept, if any are
    end type constraints

contains

    !> The linear constraints, with these nonlinear ones in front.
    subroutine copy_constraints(from, lower, upper, to, stat)
        type(constraints), intent(in) :: from
        real(wp), intent(in) :: lower(:), upper(:)
        type(constraints), intent(out) :: to
        integer, intent(out) :: stat

        to%count = from%count - from%nonlinear + size(lower)
        to%nonlinear = size(lower)
        to%ctol = from%ctol
        allocate (to%lower(to%count), to%upper(to%count), to%tolerance(to%count), source=from%ctol, stat=stat)
        if (stat == 0) allocate (to%gradients, source=from%gradients, stat=stat)
        if (stat == 0) allocate (to%offsets, source=from%offsets, stat=stat)
        if (stat == 0) allocate (to%is_kept, source=from%is_kept, stat=stat)
        if (stat == 0 .and. allocated(from%interior)) allocate (to%interior, source=from%interior, stat=stat)
        if (stat /= 0) return
        to%lower(:size(lower)) = max(lower, -huge(lower))
        to%upper(:size(lower)) = min(upper, huge(upper))
        to%lower(size(lower) + 1:) = from%lower(from%nonlinear + 1:)
        to%upper(size(lower) + 1:) = from%upper(from%nonlinear + 1:)
        if (from%ctol > 0) return
        to%tolerance = default_tolerance*min(max(size_of_limit(to%lower), size_of_limit(to%upper)), 1.0_wp)
    end subroutine copy_constraints

    !> Of a limit. Until a constraint's slopes have been measured, nothing else shows how small its units may be.
    elemental real(wp) function size_of_limit(limit)
        real(wp), intent(in) :: limit

        size_of_limit = merge(abs(limit), 0.0_wp, abs(limit) < huge(limit))
    end function size_of_limit

    elemental real(wp) function violation(value, lower, upper)
        real(wp), intent(in) :: value, lower, upper

        violation = 0
        if (value < lower) violation = 2*min(lower/2 - value/2, huge(value)/2)
        if (value > upper) violation = 2*min(value/2 - upper/2, huge(value)/2)
    end function violation

    pure subroutine judge(limits, outputs, largest, is_feasible)
        type(constraints), intent(in) :: limits
        real(wp), intent(in) :: outputs(:)
        real(wp), intent(out) :: largest  !! violation
        logical, intent(out) :: is_feasible
        real(wp) :: gap
        integer :: i

        largest = 0
        is_feasible = .true.
        do i = 1, limits%count
            gap = violation(outputs(size(outputs) - limits%count + i), limits%lower(i), limits%upper(i))
            largest = max(largest, gap)
            is_feasible = is_feasible .and. gap <= limits%tolerance(i)
        end do
    end subroutine judge

end module bobyqa_constraints
