!> How a run with constraints earns its success. Central differences round the best point give every row a true
!> gradient, and the descent goes on from them. The point stands if that leads nowhere, and if it is feasible,
!> stationary, and smooth at the scale of the differences.
module bobyqa_core_constrained_ending
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_blocked, bobyqa_stalled, bobyqa_infeasible
    use bobyqa_problem, only: default_accuracy
    use bobyqa_constraints, only: judge
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: to_x, reset_frame, half_width
    use bobyqa_core_point_set, only: step
    use bobyqa_core_quadratic, only: clear_model
    use bobyqa_core_output_model, only: bend, foretell
    use bobyqa_core_penalty, only: raise_weights, rounding_of
    use bobyqa_core_neighbourhood, only: neighbourhood, order_axes, build_model, aim_at, unload, reload, confine, &
        newest, best
    use bobyqa_core_intake, only: take_in, is_wild
    use bobyqa_core_steering, only: steered_step, reweigh
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, local_step
    use bobyqa_core_axes, only: axis_trials, axis_values, lay_axes_round_best, next_round, on_axis, avoid_bad_side
    use bobyqa_core_goal, only: goal, audit_reach, is_rhoend_coarser
    use bobyqa_core_ending, only: has_audited, has_no_model
    implicit none
    private
    public :: constrained_ending, begin_check, check_move, absorb_check, review_check

    !> The purpose of its points, other than those on the axes.
    integer, parameter, public :: check_point = 16

    !> What is to be done next, beside ending with a status.
    integer, parameter, public :: checks_again = -1, starts_again = -2

    integer, parameter :: differences_stage = 1, parabola_stage = 2, cross_stage = 3, most_refinements = 2

    type :: constrained_ending
        real(wp) :: roughness = 0
        integer, private :: stage = differences_stage, refinements = 0, probe = 1
        type(batch), private :: queue
        logical, private :: has_stand_ins = .false., is_smooth = .true., is_poised = .true., was_stationary = .false.
        real(wp), allocatable, private :: x(:)
        real(wp), private :: f = 0, slope = 0  !! where the differences were taken
        !> Of the Lagrangian over one unit: its second difference; and before any refinement, that and its departure
        !> from a parabola.
        real(wp), private :: curvature = 0, first_curvature = 0, first_departure = 0
        !> When the search last started again.
        real(wp), private :: f_at_start = huge(1.0_wp), violation_at_start = huge(1.0_wp)
    end type constrained_ending

contains

    subroutine begin_check(self, trials, here, sizes, aims, stat)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(in) :: aims
        integer, intent(out) :: stat
        real(wp) :: lengths(here%set%n)
        integer :: i

        stat = 0
        if (.not. allocated(self%x)) allocate (self%x(here%set%n), stat=stat)
        if (stat /= 0) return
        do i = 1, here%set%n
            lengths(i) = default_accuracy*local_step(sizes, i, here%best_x(i))
            if (sizes%accuracy(i) > 0) lengths(i) = max(sizes%accuracy(i)/audit_reach, min(sizes%accuracy(i), &
                lengths(i)))
            lengths(i) = max(aims%fineness*audit_reach*lengths(i), 1.0e4_wp*epsilon(lengths)*abs(here%best_x(i)), &
                tiny(lengths))
            lengths(i) = min(lengths(i), half_width(here%space, i))
        end do
        self%x = here%best_x
        self%f = here%rows%table(0, best)
        self%stage = differences_stage
        call self%queue%empty()
        call reset_frame(here%space, lengths)
        call clear_model(here%model)
        call lay_axes_round_best(trials, here, 2*here%set%n + 1)
    end subroutine begin_check

    !> One move, once the axes have their values.
    integer function check_move(self, trials, here, sizes, luck, trial, x, why) result(verdict)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        real(wp) :: u(here%set%np)
        integer :: i, still

        verdict = merge(moves_on, waits, self%queue%is_complete())
        if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            why%kind = check_point
            u = here%set%y(1:here%set%np, self%probe)/2
            do i = 1, merge(here%set%n, 0, self%stage == cross_stage)
                u(i) = merge(0.0_wp, 2*throw(luck) - 1, sizes%has_moved(i))
                if (u(i) < here%space%lo(i) .or. u(i) > here%space%hi(i)) u(i) = min(max(-u(i), here%space%lo(i)), &
                    here%space%hi(i))
            end do
            call confine(here, u, from_base=.true.)
            call to_x(here%space, u, x)
            verdict = proposes
        end if
        if (verdict /= moves_on) return
        if (self%stage == differences_stage) then
            call review_differences(self, trials, here, sizes, trial)
        else if (self%stage == parabola_stage) then
            ! Variables that never moved may be at a saddle, which only cross terms show.
            still = count(.not. sizes%has_moved)
            self%stage = cross_stage
            call self%queue%count_to(min(still*(still - 1)/2, 3*still))
        else
            verdict = has_audited
        end if
        if (.not. self%is_poised) verdict = has_no_model
    end function check_move

    subroutine review_differences(self, trials, here, sizes, trial)
        type(constrained_ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial
        type(axis_values) :: axis
        real(wp) :: bends(0:here%rows%limits%count)
        logical :: unused
        integer :: k

        self%is_poised = .true.
        do k = 1, merge(here%set%n, 0, next_round(trials))
            axis = on_axis(here, k)
            unused = avoid_bad_side(trials, here, k, axis, .not. is_finite(axis%side))
        end do
        if (trials%queue%has_more()) return
        self%has_stand_ins = .not. all(is_finite(here%model%f(:here%set%m)))
        call order_axes(here, trials%steps)
        call build_model(here, trials%steps, self%is_poised)
        if (.not. self%is_poised) return
        call reweigh(here, 1.0_wp, sizes%first_step)
        self%slope = here%weights%slope(0)
        self%curvature = -1
        do k = 2, here%set%m
            call bend(here%rows, here%set%y(1, k), bends)
            if (lagrangian(here, bends) <= self%curvature) cycle
            self%curvature = lagrangian(here, bends)
            self%probe = k
        end do
        self%was_stationary = has_no_slope(self, here, trial)
        self%stage = parabola_stage
        self%is_smooth = .true.
        call self%queue%count_to(merge(0, 1, self%has_stand_ins .or. is_rhoend_coarser(here, sizes)))
    end subroutine review_differences

    !> Whether the models gain next to nothing by a step so short that only their gradients count.
    logical function has_no_slope(self, here, trial)
        type(constrained_ending), intent(in) :: self
        type(neighbourhood), intent(inout) :: here
        type(step), intent(inout) :: trial
        real(wp), parameter :: short = 0.03_wp

        here%seeks_saddles = .false.
        call steered_step(here, short, trial)
        has_no_slope = trial%length2 < (short/2)**2 .or. -trial%change/here%model%unit &
            <= short*(1.0e-3_wp*self%slope + self%curvature) + rounding(here)
    end function has_no_slope

    !> The size of these changes in the rows, as they add to the Lagrangian.
    pure real(wp) function lagrangian(here, changes)
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: changes(0:)

        lagrangian = abs(changes(0)) + sum(abs(here%weights%multiplier*changes(1:)))
    end function lagrangian

    pure real(wp) function rounding(here)
        type(neighbourhood), intent(in) :: here
        real(wp) :: each(0:here%rows%limits%count)
        integer :: i

        do i = 0, here%rows%limits%count
            each(i) = rounding_of(here%rows, i, here%best_x)
        end do
        rounding = 30*lagrangian(here, each)
    end function rounding

    subroutine absorb_check(self, here, sizes, trial, x, f)
        type(constrained_ending), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), intent(in) :: x(here%set%n), f
        real(wp) :: errors(0:here%rows%limits%count), departure, negligible, fall
        logical :: sound

        call self%queue%note_told()
        if (.not. (is_finite(f) .and. self%is_poised)) return
        call aim_at(trial, here, x)
        if (self%stage == parabola_stage) then
            call foretell(here%rows, trial%d, errors)
            errors = (here%rows%table(:, newest) - here%rows%centre) - errors
            departure = lagrangian(here, errors)
            negligible = max(rounding(here), 1.0e-14_wp*min(abs(sizes%first_f), 1.0e16_wp*self%curvature))
            self%is_smooth = departure <= max(0.01_wp*self%curvature, 1.0e-7_wp*self%slope, negligible)
            if (self%refinements == 0) then
                self%first_curvature = self%curvature
                self%first_departure = departure
            else
                ! At a kink both fall as the steps do, though either may be small by chance. Noise does not fall.
                fall = merge(1.0e3_wp, 1.0e5_wp, self%refinements == 1)
                self%is_smooth = departure <= min(negligible, self%first_departure/30) &
                    .or. departure < self%first_departure/fall .and. self%curvature < self%first_curvature/fall
            end if
        end if
        if (trial%length2 < 0.01_wp .or. is_wild(here, trial, f)) return
        if (self%stage == parabola_stage .and. f > here%best_f) return
        call take_in(here, trial, f, 1.0_wp, sound)
        if (sound) return
        call unload(here)
        call reload(here, 1.0_wp, self%is_poised)
    end subroutine absorb_check

    !> When the descent has reached its floor: what to do next, or the status to end with.
    integer function review_check(self, here, sizes, aims, trial, has_failures) result(verdict)
        type(constrained_ending), intent(inout) :: self
        type(neighbourhood), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(inout) :: aims
        type(step), intent(inout) :: trial  !! room to work in
        logical, intent(in) :: has_failures
        real(wp) :: f, violation
        logical :: is_feasible, is_stationary, unused

        verdict = checks_again
        if (.not. aims%is_audited) return
        f = here%rows%table(0, best)
        if (self%refinements < most_refinements .or. self%is_smooth) then
            if (.not. self%is_smooth) then
                self%refinements = self%refinements + 1
                aims%fineness = aims%fineness/100
                return
            end if
            ! A finer check may have lain wholly to one side of a kink, so it speaks only for its very centre.
            if (any(abs(here%best_x/2 - self%x/2) > merge(1.0_wp, 0.02_wp, self%refinements == 0)*here%space%scale) &
                .and. abs(f - self%f) > max(rounding(here), 1.0e-4_wp*self%slope)) return
        end if
        self%roughness = merge(0.0_wp, self%first_departure, self%is_smooth)
        call judge(here%rows%limits, here%rows%table(:, best), violation, is_feasible)
        is_stationary = .not. self%has_stand_ins
        if (is_stationary .and. is_feasible .and. .not. is_rhoend_coarser(here, sizes)) then
            ! The descent's points lie closer than the differences, so an error or a kink among them spoils its models.
            is_stationary = self%was_stationary
            if (self%refinements == 0 .and. .not. is_stationary) is_stationary = has_no_slope(self, here, trial)
        end if
        if (.not. is_feasible) then
            verdict = merge(starts_again, bobyqa_infeasible, violation < 0.9_wp*self%violation_at_start)
            self%violation_at_start = violation
            if (verdict == starts_again) unused = raise_weights(here%weights, 100.0_wp)
        else if (self%is_smooth .and. is_stationary) then
            verdict = bobyqa_converged
        else if (self%f_at_start/2 - f/2 > max(self%roughness, 1.0e-7_wp*abs(sizes%first_f/2 - f/2))) then
            verdict = starts_again
            self%f_at_start = f
        else if (self%has_stand_ins .or. has_failures .and. .not. is_stationary) then
            verdict = bobyqa_blocked
        else
            verdict = merge(bobyqa_stalled, bobyqa_converged, self%is_smooth)
        end if
        if (verdict == starts_again) self%refinements = 0
    end function review_check

end module bobyqa_core_constrained_ending
