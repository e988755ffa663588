#include "sizes.h"
!> The further looks that the ending can take at its best point: closer, coarser, along a ray, across a crease or along
!> a kink. Each sets the stage whose points come next.
module bobyqa_core_looks
    use bobyqa_kinds, only: wp
    use bobyqa_method, only: moves_on
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_surrogate, only: surrogate, start_frame, rescale_frame, forget_model
    use bobyqa_core_metric, only: align_near_bounds
    use bobyqa_core_merit, only: merit_function
    use bobyqa_dice, only: dice
    use bobyqa_core_scales, only: scales
    use bobyqa_core_axes, only: axis_trials, lay_axes_round_best
    use bobyqa_core_goal, only: blur
    use bobyqa_core_survey, only: square_frame
    use bobyqa_core_audit, only: far_check
    use bobyqa_core_roughness, only: aim_near_ray, aim_far_ray
    use bobyqa_core_crease, only: is_unclear
    use bobyqa_core_kinks, only: test_for_crease, follow_crease
    use bobyqa_core_findings, only: ending, axes_stage, ray_stage, far_ray_stage, pairs_stage, crease_stage, &
        inspection_stage, following_stage, was_followed, stake, level, is_coarse, is_rough
    implicit none
    private
    public :: inspect_crawl, begin_crease_test, follow, looks_like_rounding, accept_as_kinked, begin_ray, &
        measure_again, accept_as_smooth, look_closer, price_afresh, work_above, &
        choose_pairs, enter, lay_square_audit, lay_audit

    real(wp), parameter :: heavy_noise = 0.01_wp  !! the level of an audit, as a share of the stake

contains

    integer function inspect_crawl(self, here, merit, sizes, luck, rho) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp), intent(in) :: rho

        verdict = moves_on
        if (was_followed(self, here)) return
        call merit%model_curvature(here)
        verdict = begin_crease_test(self, here, sizes, luck, inspection_stage, audit_reach*rho)
        call merit%rank(here)
    end function inspect_crawl

    integer function begin_crease_test(self, here, sizes, luck, stage, length) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        integer, intent(in) :: stage
        real(wp), intent(in) :: length
        integer :: stat

        stat = 0
        if (.not. allocated(self%kink)) allocate (self%kink, stat=stat)
        if (stat == 0) call test_for_crease(self%kink, here, sizes, self%aims, luck, length, stage == crease_stage &
            .and. .not. self%found%is_pit, &
            stat)
        self%stage = stage
        verdict = merge(inspects, lacks_memory, stat == 0)
    end function begin_crease_test

    !> Higher weights do the follower no harm, while low ones could lead it away.
    integer function follow(self, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        integer :: stat

        stat = 0
        call merit%stiffen(here, following_weight_rise)
        if (.not. allocated(self%kink)) allocate (self%kink, stat=stat)
        if (stat == 0) call follow_crease(self%kink, here, sizes, self%aims, luck, stat)
        self%stage = following_stage
        verdict = merge(inspects, lacks_memory, stat == 0)
    end function follow

    !> Terms that cancel leave more of it than the size of f suggests.
    pure logical function looks_like_rounding(self)
        type(ending), intent(in) :: self

        looks_like_rounding = .not. self%found%is_parabola .and. self%found%departure &
            < cancellation*merge(4*epsilon(1.0_wp)*abs(self%f), self%found%rounding, self%found%is_pit)
    end function looks_like_rounding

    integer function accept_as_kinked(self) result(verdict)
        type(ending), intent(inout) :: self

        self%is_kinked = .true.
        call enter(self, pairs_stage, 0)
        verdict = moves_on
    end function accept_as_kinked

    integer function begin_ray(self, here, luck, is_rough) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(dice), intent(inout) :: luck
        logical, intent(in) :: is_rough
        integer :: stat

        call aim_near_ray(self%ray, here, luck, is_rough, stat)
        call enter(self, ray_stage, self%ray%taken)
        verdict = merge(moves_on, lacks_memory, stat == 0)
    end function begin_ray

    !> The noise, other than in the audits at other levels that follow one which stands.
    integer function measure_again(self, here, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck

        verdict = moves_on
        if (self%boldness > 0) call choose_pairs(self, here, sizes)
        if (self%boldness == 0) verdict = begin_ray(self, here, luck, is_rough=.true.)
    end function measure_again

    !> A pit may be one of many ripples, which a far ray would show. What the audit promises may still lie below the
    !> floor, if the start said nothing of the scale of f.
    integer function accept_as_smooth(self, here, sizes) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: hidden, slight
        integer :: stat

        verdict = moves_on
        if (self%found%is_pit .and. self%stage /= far_ray_stage) then
            call aim_far_ray(self%ray, here, self%found%points(1, far_check), stat)
            if (stat /= 0) verdict = lacks_memory
            call enter(self, far_ray_stage, self%ray%taken)
            return
        end if
        self%aims%noise = 0
        slight = max(slight_share*stake(self, here, sizes), 10*blur(self%aims, here), smooth_slope*self%found%steepness)
        hidden = min(self%found%promise + self%found%departure/100, self%found%rise/audit_reach**2)
        if (hidden > slight .and. may_refine(self, sizes)) then
            self%aims%ceiling = max(100*slight, self%found%rise*(least_grains*self%found%grain)**2)
            self%is_whole = .false.
            call enter(self, pairs_stage, 0)
        else
            call choose_pairs(self, here, sizes)
        end if
    end function accept_as_smooth

    !> Whether the rounding of x leaves room for a finer audit, and the user has not said how fine it is to be.
    pure logical function may_refine(self, sizes)
        type(ending), intent(in) :: self
        type(scales), intent(in) :: sizes

        may_refine = 10*least_grains*self%found%grain < 1 .and. .not. any(sizes%accuracy > 0) &
            .and. self%aims%ceiling > self%found%rise/1000
    end function may_refine

    pure logical function may_look_closer(self, here, merit, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes

        may_look_closer = may_refine(self, sizes) .and. merit%gauges_by_value &
            .and. self%found%departure > max(slight_share*stake(self, here, sizes), level(self, here)) &
            .and. self%aims%ceiling/10 > closer_look*self%found%bend
    end function may_look_closer

    !> f is smooth beside the best point, but not at it. That is a minimum on a finer scale, a jump, or a cusp.
    integer function look_closer(self, trials, here, merit, sizes, luck) result(verdict)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck

        verdict = moves_on
        associate (departure => self%found%departure)
            self%aims%noise = 0
            if (.not. self%first_departure > 0) self%first_departure = departure
            if (may_look_closer(self, here, merit, sizes)) then
                self%aims%ceiling = closer_look*self%found%bend
                call square_frame(here, sizes)
                call lay_audit(self, trials, here, holds_ceiling=.true.)
            else if (.not. was_followed(self, here)) then
                verdict = follow(self, here, merit, sizes, luck)
            else if (self%aims%ceiling < departure/100 .and. departure > self%first_departure/10) then
                self%aims%ceiling = huge(departure)
                self%aims%noise = departure
                self%noisy_f = abs(here%best_f)
                call square_frame(here, sizes)
                call lay_audit(self, trials, here, holds_ceiling=.false.)
            else
                verdict = accept_as_kinked(self)
            end if
        end associate
    end function look_closer

    !> The multipliers say what the noise costs, but those found so far came from the noise itself.
    subroutine price_afresh(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes

        self%is_pricing = .true.
        call square_frame(here, sizes, max(pricing_look, self%ray%growth))
        call lay_audit(self, trials, here, holds_ceiling=.false.)
    end subroutine price_afresh

    subroutine work_above(self, trials, here, sizes, noise)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp), value :: noise
        real(wp) :: old_level
        logical :: is_new

        is_new = .not. self%aims%noise > 0
        old_level = max(level(self, here), self%found%rise)
        self%aims%noise = noise
        self%noisy_f = abs(here%best_f)
        if (level(self, here)/5 > old_level) then
            ! This audit was too fine to show anything but the noise.
            call forget_model(here)
            if (is_new .and. level(self, here) > heavy_noise*stake(self, here, sizes)) then
                ! The descent has spent most of its steps below such noise, so its metric means nothing.
                call start_frame(here, sizes%first_step/coarser_look)
            else
                call rescale_frame(here, coarser_look)
            end if
            call align_near_bounds(here, audit_span)
            call lay_audit(self, trials, here, holds_ceiling=.false.)
        else
            call choose_pairs(self, here, sizes)
        end if
    end subroutine work_above

    !> Variables that never moved may be at a saddle, which only cross terms show. One check can miss them, so it
    !> is relied on only where they are dear.
    subroutine choose_pairs(self, here, sizes)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        self%has_pairs = is_coarse(self, here, sizes) .or. self%has_doubt .or. self%holds_ceiling
        self%has_pairs = (self%has_pairs .and. self%aims%needs_pairs) &
            .or. (self%found%unmoved > 1 .and. (N(here%set) <= few_variables .or. .not. self%found%hessian_holds))
        self%has_pairs = self%has_pairs .and. (self%found%count > 0 .or. HAS_ROWS(here)) .and. HAS_METRIC(here%space) &
            .and. N(here%set) > 1
        call enter(self, pairs_stage, merge(N(here%set)*(N(here%set) - 1)/2, 0, self%has_pairs))
    end subroutine choose_pairs

    pure subroutine enter(self, stage, points)
        type(ending), intent(inout) :: self
        integer, intent(in) :: stage, points

        self%stage = stage
        call self%queue%count_to(points)
    end subroutine enter

    !> On the variables' own axes, which no kink has squeezed.
    subroutine lay_square_audit(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes

        call square_frame(here, sizes)
        call lay_audit(self, trials, here, holds_ceiling=self%aims%ceiling < huge(1.0_wp))
    end subroutine lay_square_audit

    subroutine lay_audit(self, trials, here, holds_ceiling)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        logical, intent(in) :: holds_ceiling  !! whether each axis is to find the length at which f rises that far

        call lay_axes_round_best(trials, here, 2*N(here%set) + 1)
        self%x = here%best_x
        self%f = here%best_f
        self%holds_ceiling = holds_ceiling
        self%was_flat = .false.
        self%has_pairs = .false.
        self%is_whole = .true.
        self%is_kinked = .false.
        self%shape = is_unclear
        self%crease_tests = 0
        call enter(self, axes_stage, 0)
    end subroutine lay_audit

end module bobyqa_core_looks
