!> The continuous subproblem of one choice: a run of the usual method with the discrete variables held. It starts from
!> the visits that share that choice, and what it measures gives the continuous variables their units.
module bobyqa_subproblem
    use bobyqa_kinds, only: wp, long, infinity, not_a_number, is_finite
    use bobyqa_status, only: bobyqa_converged
    use bobyqa_options, only: settings
    use bobyqa_loss, only: magnify_loss
    use bobyqa_choices, only: continuous
    use bobyqa_run, only: run, tell, read_value, limit_outputs
    use bobyqa_adoption, only: adopt
    use bobyqa_dispatch, only: new_method
    use bobyqa_beginning, only: variable, begin_run
    use bobyqa_visits, only: visits, same_choice, first_of_choice
    implicit none
    private
    public :: begin_subproblem, tell_subproblem, measure_steps

contains

    !> The outer run keeps the budget and the time. `v` has the start, the lengths and the levels, and is used up.
    subroutine begin_subproblem(inner, outer, v, ground, omitted, magnifier, stat)
        type(run), intent(out) :: inner
        type(settings), intent(in) :: outer
        type(variable), intent(inout) :: v(:)
        type(visits), intent(in) :: ground
        integer, intent(in) :: omitted
        real(wp), intent(in) :: magnifier
        integer, intent(out) :: stat
        type(settings) :: options
        real(wp) :: start(size(v))

        options = outer
        options%npt = 0
        options%is_stage = .true.
        options%maxfev = 2_long**62
        options%maxtime = infinity
        options%ftarget = -infinity
        options%asynchronous = .false.
        options%report_iterations = .false.
        options%report_resolutions = .false.
        v%lower = merge(ground%lower, v%x0, ground%sets%form == continuous)
        v%upper = merge(ground%upper, v%x0, ground%sets%form == continuous)
        start = v%x0
        stat = 0
        if (options%constrained) call copy_rows(inner, ground, stat)
        if (stat == 0) call begin_run(inner, options, v, new_method, stat)
        if (stat /= 0) return
        call inner%search%omit(omitted)
        if (abs(magnifier - 1) > 0) then
            call magnify_loss(inner%misfit, magnifier)
            call inner%search%magnify(magnifier)
        end if
        associate (limits => ground%limits, k => ground%limits%nonlinear)
            if (k > 0) stat = merge(0, 1, limit_outputs(inner, limits%lower(:k), limits%upper(:k)))
        end associate
        if (stat == 0) call give_visits(inner, ground, start, stat)
    end subroutine begin_subproblem

    subroutine copy_rows(inner, ground, stat)
        type(run), intent(inout) :: inner
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        associate (rows => inner%map%linear, limits => ground%limits, k => ground%limits%nonlinear)
            allocate (rows%matrix, source=limits%gradients, stat=stat)
            if (stat == 0) allocate (rows%is_kept, source=limits%is_kept, stat=stat)
            if (stat == 0) allocate (rows%lower(limits%count - k), rows%upper(limits%count - k), stat=stat)
            if (stat /= 0) return
            rows%lower = limits%lower(k + 1:) - limits%offsets
            rows%upper = limits%upper(k + 1:) - limits%offsets
        end associate
    end subroutine copy_rows

    subroutine give_visits(inner, ground, start, stat)
        type(run), intent(inout) :: inner
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: start(:)
        integer, intent(out) :: stat
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
        logical :: is_own(ground%count), is_paid(ground%count)
        integer :: k, used, first

        stat = 0
        first = first_of_choice(ground, start)
        if (first == 0) return
        do k = 1, ground%count
            is_own(k) = abs(ground%keys(k) - ground%keys(first)) <= 0
            if (is_own(k)) is_own(k) = same_choice(ground, ground%x(:, k), start)
        end do
        allocate (x(ground%n, count(is_own)), f(count(is_own)), outputs(own_width(ground), count(is_own)), stat=stat)
        if (stat /= 0) return
        used = 0
        do k = 1, ground%count
            if (.not. is_own(k)) cycle
            used = used + 1
            x(:, used) = ground%x(:, k)
            f(used) = ground%f(k)
            outputs(:, used) = ground%outputs(:own_width(ground), k)
        end do
        is_paid = .false.
        call adopt(inner, x, f, outputs, is_paid(:used), stat)
    end subroutine give_visits

    !> The first step of each variable that the run was free to move, and the Hessian of f in them, which is NaN where
    !> it is unknown. A start such as 1e6 says little of a scale, but the curvature at a smooth minimum does: over a
    !> step, f should rise by no more than the `gain` of the search.
    subroutine measure_steps(inner, gain, steps, hessian)
        type(run), intent(in) :: inner
        real(wp), intent(in) :: gain
        real(wp), intent(inout) :: steps(:)
        real(wp), contiguous, intent(out) :: hessian(:, :)
        real(wp) :: own(size(inner%map%free)), gradient(size(inner%map%free))
        integer :: k

        hessian = not_a_number
        if (size(own) == 0) return
        call inner%search%first_steps(own)
        if (size(own) == size(hessian, 1) .and. inner%status == bobyqa_converged .and. inner%search%roughness <= 0) then
            call inner%search%derivatives(gradient, hessian)
            do k = 1, size(own)
                if (.not. (is_finite(hessian(k, k)) .and. gain > 0)) cycle
                if (hessian(k, k) > 0) own(k) = min(own(k), sqrt(2*gain)/sqrt(hessian(k, k)))
            end do
        end if
        steps(inner%map%free) = own
    end subroutine measure_steps

    !> The inner run works out the values of the linear constraints itself.
    pure integer function own_width(ground)
        type(visits), intent(in) :: ground

        own_width = size(ground%outputs, 1) - ground%limits%count + ground%limits%nonlinear
    end function own_width

    subroutine tell_subproblem(inner, id, ground, k)
        type(run), intent(inout), target :: inner
        integer(long), intent(in) :: id
        type(visits), intent(in), target :: ground
        integer, intent(in) :: k  !! the visit that answers it
        real(wp), pointer, contiguous :: given(:)
        real(wp) :: f
        logical :: is_told

        f = ground%f(k)
        is_told = read_value(inner, f, ground%outputs(:merge(own_width(ground), 0, is_finite(f)), k), given)
        if (is_told) is_told = tell(inner, id, f, given, paid=.true.)
    end subroutine tell_subproblem

end module bobyqa_subproblem
