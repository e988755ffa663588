#include "sizes.h"
!> Moves the start of a fit whose amplitudes are wrong by decades, and leaves the shape of its model as it is.
!>
!> A descent would change the shape to do the work of an amplitude: it moves a peak off the data as readily as it lowers
!> its height. Amplitudes are too large if their terms make up the residuals, so that the data are as nothing beside the
!> model. They are then tried at next to nothing, which shows the size of the data. Those that are too small are weak.
module bobyqa_core_amplitudes
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: length_of
    use bobyqa_options, only: settings
    use bobyqa_tuning, only: vast, nearly_tiny, first_share_for_linear_models
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: half_width
    use bobyqa_core_residual_table, only: expand_slot
    use bobyqa_core_surrogate, only: surrogate, note_value
    use bobyqa_core_scales, only: scales, set_first_step, move_origin
    use bobyqa_core_power_law, only: power_law, usual_powers, coefficient_at, whole_term, value_for_factor
    use bobyqa_core_weak_variables, only: weak_variables, ordinary_norm, may_be_weak, begin_weak_variables, &
        absorb_weak_step, queue_weak_steps, longer_first_step, enlarge_amplitudes
    implicit none
    private
    public :: amplitudes, allocate_amplitudes, note_first_steps, begin_amplitudes, next_amplitude_point, &
        absorb_amplitude_point, review_amplitudes

    integer, parameter :: vanishing_stage = 1, lengthening_stage = 2, adding_stage = 3, moving_stage = 4
    integer, parameter :: all_variables = 0  !! in the queue, for the point that moves several

    !> The share of the residuals' norm that the terms may leave. A power other than one could fit by chance, so the
    !> second share holds for that.
    real(wp), parameter :: unexplained_share = 0.05_wp, unexplained_by_power = 3.0e-3_wp
    !> The factor on the terms that is next to nothing, and the share of the norm that counts as no data at all.
    real(wp), parameter :: next_to_nothing = 1.0e-60_wp, no_data = 1.0e-50_wp
    integer, parameter :: most_moves = 8, most_refuted = 2
    real(wp), parameter :: clearly_longer = 3  !! the factor on a first step for which the opening begins again

    type :: amplitudes
        private
        type(batch), public :: queue
        integer :: stage = moving_stage, moves_left = most_moves
        integer :: priors = 0  !! the first residuals, which are left out, since they are no data
        real(wp) :: norm = 0   !! of the residuals at the start
        real(wp), allocatable :: r(:)      !! those, over their norm
        real(wp), allocatable :: point(:)  !! that moves all the amplitudes
        real(wp), allocatable :: first_steps(:)  !! as the opening began with them
        real(wp) :: factor = 0             !! on their terms, if they are too large
        logical :: has_moved = .false.
        type(power_law), allocatable :: laws(:)
        logical, allocatable :: is_too_large(:)
        !> The variable with the largest term; and those that passed for it, as the shift of an exponential can.
        integer :: largest = 0
        logical, allocatable :: is_refuted(:)
        type(weak_variables) :: weak
    end type amplitudes

contains

    subroutine allocate_amplitudes(self, options, n, is_fit, stat)
        type(amplitudes), intent(inout) :: self
        type(settings), intent(in) :: options
        integer, intent(in) :: n
        logical, intent(in) :: is_fit
        integer, intent(inout) :: stat

        if (stat /= 0 .or. .not. is_fit) return
        allocate (self%laws(n), self%is_too_large(n), self%is_refuted(n), self%point(n), self%first_steps(n), &
            self%queue%member(n), stat=stat)
        self%priors = options%priors
    end subroutine allocate_amplitudes

    !> When an opening begins.
    pure subroutine note_first_steps(self, sizes)
        type(amplitudes), intent(inout) :: self
        type(scales), intent(in) :: sizes

        if (.not. allocated(self%first_steps)) return
        self%first_steps(:) = sizes%first_step
        self%is_refuted = .false.
    end subroutine note_first_steps

    !> Once each axis has a point. It queues nothing if the amplitudes seem right, or if memory is short.
    subroutine begin_amplitudes(self, here, sizes)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: on_axes(N(here%set)), effects(N(here%set))
        integer :: i, stat

        call self%queue%empty()
        if (here%fit%count == 0 .or. self%moves_left == 0) return
        ! The table may hold many residuals as a few coordinates, which give the same products far sooner.
        if (.not. takes_residuals(self, here, merge(here%fit%rows, here%fit%count, self%priors == 0))) return
        self%laws%x = here%space%base
        self%laws%is_log = sizes%is_log
        do i = 1, N(here%set)
            on_axes(i) = here%space%base(i) + here%set%y(i, 1 + i)*here%space%scale(i)
        end do
        self%has_moved = .false.
        if (finds_large_terms(self, here, on_axes, effects)) then
            self%stage = vanishing_stage
            call scale_terms(self, here, next_to_nothing)
        else if (may_be_weak(effects, abs(on_axes - self%laws%x)/sizes%first_step) &
            .and. .not. sizes%steps_are_given) then
            if (.not. takes_residuals(self, here, here%fit%count)) return
            stat = 0
            if (.not. allocated(self%weak%each)) allocate (self%weak%each(N(here%set)), stat=stat)
            if (stat == 0 .and. .not. allocated(self%weak%changes)) then
                allocate (self%weak%changes(here%fit%count, N(here%set)), stat=stat)
            end if
            if (stat /= 0) return
            do i = 1, N(here%set)
                call change_on_axis(self, here, i, self%weak%changes(:, i))
            end do
            self%stage = lengthening_stage
            call begin_weak_variables(self%weak, self%laws, on_axes, sizes%first_step, here%space%lower, &
                here%space%upper, self%r)
            call queue_weak_steps(self%weak, self%queue)
        end if
    end subroutine begin_amplitudes

    !> Those at the start, with so many rows. False if they have no usable norm, or memory is short.
    logical function takes_residuals(self, here, rows) result(are_usable)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: rows
        integer :: stat

        deallocate (self%r, stat=stat)
        allocate (self%r(rows), stat=stat)
        are_usable = stat == 0
        if (.not. are_usable) return
        call expand_slot(here%fit%residual_table, here%set%slot(1), self%r)
        self%r(:self%priors) = 0
        self%norm = ordinary_norm(self%r, here%has_loss)
        are_usable = self%norm > nearly_tiny .and. maxval(abs(self%r))/vast < self%norm
        if (are_usable) self%r(:) = self%r/self%norm
    end function takes_residuals

    !> In the residuals, over their norm. None if the point failed or is out of all proportion.
    subroutine change_on_axis(self, here, i, change)
        type(amplitudes), intent(in) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: i
        real(wp), intent(out) :: change(size(self%r))

        change = 0
        if (.not. is_finite(here%model%f(1 + i))) return
        call expand_slot(here%fit%residual_table, here%set%slot(1 + i), change, less=here%set%slot(1))
        change(:self%priors) = 0
        change = min(max(change, -vast*min(self%norm, vast)), vast*min(self%norm, vast))/self%norm
    end subroutine change_on_axis

    !> Terms are taken off the residuals, the most helpful first, for as long as that leaves less. If plain amplitudes
    !> leave too much, the variable whose effect is most like the residuals is tried with the power that suits it.
    logical function finds_large_terms(self, here, on_axes, effects) result(is_found)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: on_axes(:)
        real(wp), intent(out) :: effects(:)  !! of the axes' points
        real(wp), allocatable :: rest(:), change(:)
        real(wp), dimension(size(on_axes)) :: along, first_along, gains
        real(wp) :: by_power(size(usual_powers))
        type(power_law) :: earlier
        integer :: i, k, stat

        is_found = .false.
        effects = 1
        allocate (rest(size(self%r)), change(size(self%r)), stat=stat)
        if (stat /= 0) return
        do i = 1, size(on_axes)
            call change_on_axis(self, here, i, change)
            effects(i) = length_of(change)
            along(i) = sum(change*self%r)
        end do
        first_along = along
        is_found = share_left() < unexplained_share
        if (is_found) return
        i = maxloc(abs(along)/max(effects, nearly_tiny), 1, .not. self%is_refuted)
        if (i == 0) return
        earlier = self%laws(i)
        do k = 1, size(by_power)
            self%laws(i)%power = usual_powers(k)
            by_power(k) = gain_of(i)
        end do
        self%laws(i)%power = usual_powers(maxloc(by_power, 1))
        if (abs(self%laws(i)%power - earlier%power) > 0) is_found = share_left() < unexplained_by_power
        if (.not. is_found) self%laws(i) = earlier
    contains
        !> The multiple of the change on axis j that is the term of its variable. Zero if there is none.
        pure real(wp) function multiple_of(j) result(multiple)
            integer, intent(in) :: j

            associate (coefficient => coefficient_at(self%laws(j), on_axes(j)), whole => whole_term(self%laws(j)))
                multiple = 0
                if (abs(coefficient) > epsilon(whole)*abs(whole)) multiple = whole/coefficient
            end associate
        end function multiple_of

        !> In the sum of squares, from taking off that term alone.
        pure real(wp) function gain_of(j)
            integer, intent(in) :: j

            gain_of = 2*multiple_of(j)*along(j) - (multiple_of(j)*effects(j))**2
        end function gain_of

        real(wp) function share_left()
            real(wp) :: least
            integer :: j, turn

            self%is_too_large = .false.
            rest = self%r
            along = first_along
            do turn = 1, size(along)
                ! A term that is slight beside the rest could be that of any variable, and help by chance.
                least = sum(rest**2)/(4*size(along))
                gains = [(merge(0.0_wp, gain_of(j), self%is_too_large(j) .or. self%is_refuted(j) &
                    .or. (multiple_of(j)*effects(j))**2 < least), j = 1, size(along))]
                j = maxloc(gains, 1)
                if (.not. gains(j) > 0) exit
                if (turn == 1) self%largest = j
                self%is_too_large(j) = .true.
                call change_on_axis(self, here, j, change)
                rest = rest - multiple_of(j)*change
                do j = 1, size(along)
                    if (self%is_too_large(j)) cycle
                    call change_on_axis(self, here, j, change)
                    along(j) = sum(change*rest)
                end do
            end do
            share_left = length_of(rest)/length_of(self%r)
            along = first_along
        end function share_left
    end function finds_large_terms

    !> Queues the point at which the large terms have this factor.
    pure subroutine scale_terms(self, here, factor)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: factor
        integer :: i

        self%factor = factor
        self%point = self%laws%x
        do i = 1, size(self%point)
            if (self%is_too_large(i)) self%point(i) = value_for_factor(self%laws(i), factor)
        end do
        self%point = min(max(self%point, here%space%lower), here%space%upper)
        call self%queue%add(all_variables)
    end subroutine scale_terms

    pure subroutine next_amplitude_point(self, x, index)
        type(amplitudes), intent(inout) :: self
        real(wp), intent(out) :: x(:)
        integer, intent(out) :: index

        call self%queue%take_next(index)
        if (self%stage == lengthening_stage) then
            x = self%laws%x
            x(index) = self%weak%each(index)%next
        else
            x = self%point
        end if
    end subroutine next_amplitude_point

    !> Only a move may become the best point. The others lie far off, and serve as measurements.
    subroutine absorb_amplitude_point(self, here, index, x, f, outputs)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: index
        real(wp), contiguous, intent(in) :: x(:), outputs(:)
        real(wp), intent(in) :: f  !! by which the point is ranked
        real(wp), allocatable :: r(:)
        logical :: is_usable
        integer :: stat

        call self%queue%note_told()
        is_usable = is_finite(f)
        if (is_usable) is_usable = maxval(abs(outputs(:here%fit%count)))/vast < self%norm
        allocate (r(merge(here%fit%count, 0, is_usable)), stat=stat)
        if (stat /= 0) return
        r(:) = outputs(:size(r))/self%norm
        r(:min(self%priors, size(r))) = 0
        select case (self%stage)
        case (lengthening_stage)
            r(:) = r - self%r(:size(r))
            call absorb_weak_step(self%weak, index, x(index), r)
        case (vanishing_stage)
            self%factor = merge(length_of(r)/length_of(self%r), 1.0_wp, is_usable)
        case default
            if (is_usable) self%has_moved = f < here%best_f
            if (self%has_moved) call note_value(here, x, f)
        end select
    end subroutine absorb_amplitude_point

    !> When its points are back. True if the start or its steps have changed, so the opening must begin again.
    logical function review_amplitudes(self, here, sizes) result(has_changed)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        real(wp) :: earlier(N(here%set)), fewer(N(here%set))
        integer :: unused

        has_changed = .false.
        call self%queue%empty()
        select case (self%stage)
        case (vanishing_stage)
            self%stage = moving_stage
            ! The model is given half the size of the data, which lowers the cost for any likely shape.
            if (self%factor < 2*unexplained_share) then
                call scale_terms(self, here, merge(self%factor/2, 0.0_wp, self%factor > no_data))
            else if (count(self%is_refuted) < most_refuted) then
                self%is_refuted(self%largest) = .true.
                call begin_amplitudes(self, here, sizes)
            end if
        case (lengthening_stage)
            call queue_weak_steps(self%weak, self%queue)
            if (self%queue%has_more()) return
            self%stage = adding_stage
            self%point = self%laws%x
            call enlarge_amplitudes(self%weak, self%r, .false., self%point)
            if (any(abs(self%point - self%laws%x) > 0)) call self%queue%add(all_variables)
        case (adding_stage)
            ! Their effects add up, unless some are factors of one term. The move has then gone much too far.
            self%stage = moving_stage
            fewer = self%laws%x
            if (.not. self%has_moved) call enlarge_amplitudes(self%weak, self%r, .true., fewer)
            if (any(abs(fewer - self%laws%x) > 0) .and. any(abs(fewer - self%point) > 0)) then
                self%point = fewer
                call self%queue%add(all_variables)
            end if
        case default
        end select
        if (self%queue%has_more()) return
        earlier = sizes%first_step
        call adopt_steps(self, here, sizes)
        has_changed = self%has_moved .or. any(sizes%first_step > earlier)
        if (self%has_moved) call move_origin(sizes, here%best_x)
        if (has_changed) self%moves_left = self%moves_left - 1
        deallocate (self%weak%changes, stat=unused)
    end function review_amplitudes

    !> What was measured beside wrong amplitudes says nothing of the other variables, so a move restores their steps.
    pure subroutine adopt_steps(self, here, sizes)
        type(amplitudes), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(inout) :: sizes
        real(wp) :: step, longer
        integer :: i

        do i = 1, N(here%set)
            step = merge(self%first_steps(i), sizes%first_step(i), self%has_moved)
            longer = 0
            if (allocated(self%weak%changes)) longer = longer_first_step(self%weak, i)
            if (self%has_moved .and. abs(self%point(i) - self%laws(i)%x) > 0) then
                if (allocated(self%weak%changes)) self%laws(i) = self%weak%each(i)%law
                if (.not. self%laws(i)%is_log) then
                    step = max(first_share_for_linear_models*abs(here%best_x(i)), longer, no_data*step, nearly_tiny)
                end if
            else if (longer > clearly_longer*sizes%first_step(i)) then
                step = longer
            end if
            if (abs(step - sizes%first_step(i)) > 0) call set_first_step(sizes, i, min(step, half_width(here%space, i)))
        end do
    end subroutine adopt_steps

end module bobyqa_core_amplitudes
