!> An inner run of the usual method, in the continuous variables, with the choice held. It starts from the visits that
!> share that choice.
module bobyqa_polish
    use bobyqa_kinds, only: wp, long, infinity, is_finite
    use bobyqa_options, only: settings
    use bobyqa_loss, only: magnify_loss
    use bobyqa_choices, only: continuous
    use bobyqa_run, only: run, tell, read_value, limit_outputs, has_derivatives
    use bobyqa_adoption, only: adopt
    use bobyqa_dispatch, only: new_method
    use bobyqa_beginning, only: variable, begin_run
    use bobyqa_visits, only: visits, same_choice
    implicit none
    private
    public :: begin_polish, tell_polish, learn_units

contains

    !> The outer run keeps the budget and the time. `v` has the lengths and the levels, and is used up.
    subroutine begin_polish(inner, outer, v, ground, centre, omitted, magnifier, stat)
        type(run), intent(out) :: inner
        type(settings), intent(in) :: outer
        type(variable), intent(inout) :: v(:)
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre, omitted
        real(wp), intent(in) :: magnifier
        integer, intent(out) :: stat
        type(settings) :: options

        options = outer
        options%npt = 0
        options%maxfev = 2_long**62
        options%maxtime = infinity
        options%ftarget = -infinity
        options%asynchronous = .false.
        options%report_iterations = .false.
        options%report_resolutions = .false.
        v%x0 = ground%x(:, centre)
        v%lower = merge(ground%lower, v%x0, ground%sets%form == continuous)
        v%upper = merge(ground%upper, v%x0, ground%sets%form == continuous)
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
        if (stat == 0) call give_visits(inner, ground, centre, stat)
    end subroutine begin_polish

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

    subroutine give_visits(inner, ground, centre, stat)
        type(run), intent(inout) :: inner
        type(visits), intent(in) :: ground
        integer, intent(in) :: centre
        integer, intent(out) :: stat
        real(wp), allocatable :: x(:, :), f(:), outputs(:, :)
        logical :: is_own(ground%count), is_paid(ground%count)
        integer :: k, used

        do k = 1, ground%count
            is_own(k) = same_choice(ground, ground%x(:, k), ground%x(:, centre))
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

    !> A start such as 1e6 says little of a variable's scale, but the curvature at a smooth minimum does. Over its
    !> `share` of a unit, f should rise by no more than the search has gained.
    subroutine learn_units(inner, ground, share)
        type(run), intent(in) :: inner
        type(visits), intent(inout) :: ground
        real(wp), intent(in) :: share
        real(wp), allocatable :: gradient(:), hessian(:, :)
        real(wp) :: gain, unit
        integer :: k, stat

        if (.not. (has_derivatives(inner) .and. is_finite(ground%f(1))) .or. inner%search%roughness > 0) return
        gain = ground%f(1) - inner%values%best_f
        associate (free => inner%map%free)
            allocate (gradient(size(free)), hessian(size(free), size(free)), source=0.0_wp, stat=stat)
            if (stat /= 0 .or. .not. gain > 0) return
            call inner%search%derivatives(gradient, hessian)
            do k = 1, size(free)
                if (ground%sets(free(k))%is_log .or. .not. is_finite(hessian(k, k))) cycle
                if (.not. hessian(k, k) > 0) cycle
                unit = sqrt(2*gain)/sqrt(hessian(k, k))/share
                if (unit < ground%widest(free(k))/10) ground%widest(free(k)) = unit
                ground%unit(free(k)) = min(ground%unit(free(k)), ground%widest(free(k)))
            end do
        end associate
    end subroutine learn_units

    !> The inner run works out the values of the linear constraints itself.
    pure integer function own_width(ground)
        type(visits), intent(in) :: ground

        own_width = size(ground%outputs, 1) - ground%limits%count + ground%limits%nonlinear
    end function own_width

    subroutine tell_polish(inner, id, ground, k)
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
    end subroutine tell_polish

end module bobyqa_polish
