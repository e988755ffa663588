#include "sizes.h"
!> How `minimize` earns its success. Whenever the descent reaches its floor, the best point is audited, and the
!> descent goes on from what the audit saw: finer if f varies on a finer scale, and coarser if f is rough. The run
!> ends when that gains nothing.
module bobyqa_core_ending
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_status, only: bobyqa_converged, bobyqa_blocked
    use bobyqa_gate, only: gate
    use bobyqa_pending, only: purpose, pending
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: to_x, to_u, set_base
    use bobyqa_core_point_set, only: step
    use bobyqa_core_surrogate, only: surrogate, order_axes, build_model, unload, reload, rescale_frame, forget_model
    use bobyqa_core_metric, only: follow_valley, align_near_bounds, gentle, thorough
    use bobyqa_core_merit, only: merit_function, adopt_best
    use bobyqa_core_dice, only: dice
    use bobyqa_core_scales, only: scales
    use bobyqa_core_axes, only: axis_trials, lay_axes_round_best
    use bobyqa_core_goal, only: goal, accuracy_in_x, blur, gain
    use bobyqa_core_descent, only: descent, is_blocked, forgive_failures
    use bobyqa_core_survey, only: is_squeezed, square_frame, scale_for_audit, adjust_axes, pair_point, note_pair, &
        way_down
    use bobyqa_core_audit, only: audit, allocate_audit, plan_checks, place_check, note_check, judge_checks, ray_point, &
        judge_bottom, ray_noise, ray_points
    use bobyqa_core_escape, only: last_tries, begin_tries, next_try
    implicit none
    private
    public :: ending, allocate_ending, way_ahead, may_restart, add_roughness

    integer, parameter :: axes_stage = 1, checks_stage = 2, ray_stage = 3, far_ray_stage = 4, pairs_stage = 5, &
        saddle_stage = 6

    type :: ending
        type(goal) :: aims
        type(last_tries) :: tries
        real(wp) :: roughness = 0
        integer :: outcome = bobyqa_converged  !! if the last tries find nothing
        type(batch) :: queue
        integer :: stage = axes_stage
        logical :: has_stand_ins = .false.  !! whether a point failed for good, so that the audit proves nothing
        integer, private :: restarts = 0, chances = 0
        real(wp), private :: f_at_restart = huge(1.0_wp)
        type(audit), private :: found
        !> Where the audit was made, and whether it had all its checks.
        real(wp), allocatable :: x(:)
        real(wp) :: f = 0
        logical, private :: is_whole = .false., was_flat = .false., has_pairs = .false., holds_ceiling = .false.
        real(wp) :: f_at_start = huge(1.0_wp)
        real(wp), private :: kink = 0       !! the first departure that finer audits did not resolve
        real(wp), private :: noisy_f = 0    !! the size of f where the noise was measured
        logical, private :: is_kinked = .false., has_doubt = .false.
        logical, private :: has_creases = .false.  !! whether what was taken for noise has since looked like kinks
        integer, private :: boldness = 0
    contains
        procedure :: forget => forget_ending, review => review_floor, begin => begin_audit, move => audit_move
        procedure :: absorb => absorb_audit, void => void_audit, try => propose_try
    end type ending

contains

    subroutine allocate_ending(self, here, stat)
        class(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%x(N(here%set)), stat=stat)
        call allocate_audit(self%found, here, stat)
    end subroutine allocate_ending

    !> For a search that starts again elsewhere.
    subroutine forget_ending(self, merit)
        class(ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims = goal()
        self%chances = 0
        self%found%relief = huge(1.0_wp)
        if (.not. self%is_kinked) self%kink = 0
        self%has_doubt = .false.
        self%has_creases = .false.
        self%boldness = 0
    end subroutine forget_ending

    !> When the set has lost its points.
    subroutine void_audit(self, merit)
        class(ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims%is_audited = .false.
    end subroutine void_audit

    !> False after many new sets and audits with no gain.
    logical function may_restart(self, here)
        class(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here

        self%restarts = merge(1, self%restarts + 1, here%best_f < self%f_at_restart)
        self%f_at_restart = min(self%f_at_restart, here%best_f)
        may_restart = self%restarts <= most_restarts
    end function may_restart

    !> When the descent has reached its floor.
    integer function review_floor(self, walk, here, merit, sizes, values) result(verdict)
        class(ending), intent(inout) :: self
        type(descent), intent(inout) :: walk
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        logical :: blocked, goes_on
        integer :: stat

        blocked = self%aims%is_audited .and. self%has_stand_ins
        if (self%aims%is_audited .and. .not. blocked) then
            if (has_promise(self, here)) blocked = is_blocked(walk, here, merit, blocked_length)
        end if
        if (blocked) then
            self%chances = self%chances + 1
            goes_on = self%chances <= most_chances
            if (goes_on) call forgive_failures(walk)
        else
            goes_on = .not. audit_stands(self, here, sizes)
            if (.not. goes_on) goes_on = .not. is_settled(self, here, sizes)
        end if
        verdict = audits_again
        if (goes_on) return
        verdict = starts_again
        if (is_worth_another_start(self, here, sizes, blocked)) return
        self%roughness = roughness(self, here, sizes)
        self%outcome = merge(bobyqa_blocked, bobyqa_converged, blocked)
        call begin_tries(self%tries, here, sizes, blocked, stat)
        verdict = merge(makes_last_tries, lacks_memory, stat == 0)
    end function review_floor

    !> One move, after the last audit.
    integer function propose_try(self, here, merit, sizes, values, out, trial, x, why) result(verdict)
        class(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        type(pending), intent(in) :: out
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer :: stat

        verdict = waits
        if (out%count > 0) return
        why%kind = for_last_try
        if (next_try(self%tries, here, merit, sizes, trial, x)) then
            verdict = proposes
        else if (out%explorers > 0) then
            return
        else if (values%best_f < here%best_f - 3*max(blur(self%aims, here), self%roughness)) then
            call adopt_best(here, merit, values, stat)
            verdict = merge(starts_again, lacks_memory, stat == 0)
        else
            verdict = has_ended
        end if
    end function propose_try

    !> Zero if double precision explains what was seen.
    pure real(wp) function roughness(self, here, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        roughness = self%aims%noise
        if (roughness/30 <= max(self%found%rounding, 10*epsilon(roughness)*stake(self, here, sizes))) roughness = 0
        if (self%is_kinked) roughness = self%kink
    end function roughness

    !> That which longer steps than the audit's have shown.
    pure subroutine add_roughness(self, here, sizes, noise)
        class(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: noise

        if (noise/30 > max(self%found%rounding, 10*epsilon(noise)*max(gain(here, sizes), abs(here%best_f)))) then
            self%roughness = max(self%roughness, noise)
        end if
    end subroutine add_roughness

    !> The change in f beside which others are slight: what the run has gained, unless most of that was far away.
    pure real(wp) function stake(self, here, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        stake = min(gain(here, sizes), self%found%relief)
    end function stake

    !> The change in f at which the audit is to work.
    pure real(wp) function level(self, here)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here

        level = levels(self%boldness)*min(blur(self%aims, here), huge(level)/level_headroom)
    end function level

    !> Whether the blur makes the audit so coarse that a gain of note could hide between its axes.
    pure logical function is_coarse(self, here, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        is_coarse = level(self, here) > coarse_share*stake(self, here, sizes)
    end function is_coarse

    !> Whether it is roughness that makes it so.
    pure logical function is_rough(self, here, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        is_rough = self%aims%noise > 0 .and. is_coarse(self, here, sizes)
    end function is_rough

    !> Whether a search afresh may get further along a kink or a failing region: until one gains nothing.
    logical function is_worth_another_start(self, here, sizes, is_blocked) result(worth)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        logical, intent(in) :: is_blocked

        worth = self%f_at_start/2 &
            - here%best_f/2 > max(self%kink, merge(blocked_gain, kinked_gain, is_blocked)*stake(self, here, sizes))
        worth = worth .and. (self%is_kinked .or. self%has_creases .or. is_blocked)
        if (worth) self%f_at_start = here%best_f
    end function is_worth_another_start

    !> Whether the descent has stayed where it was audited, or gained no more than the blur.
    logical function audit_stands(self, here, sizes) result(stands)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: u(NP(here%set)), v(NP(here%set))
        logical :: was_near

        stands = self%aims%is_audited
        if (.not. stands .or. self%is_kinked) return
        stands = self%f/2 - here%best_f/2 <= blur(self%aims, here)/2
        was_near = self%found%promise <= max(self%found%rise/10, negligible_share*stake(self, here, sizes)) &
            .or. is_rhoend_coarse(here, sizes)
        if (was_near .and. .not. (stands .or. is_coarse(self, here, sizes))) then
            call to_u(here%space, self%x, u)
            call to_u(here%space, here%best_x, v)
            stands = dot(N(here%set), u - v, u - v) <= 1
        end if
        if (.not. stands) then
            self%boldness = 0
            self%has_doubt = .false.
        end if
        stands = stands .and. self%is_whole
    end function audit_stands

    !> Whether the user's rhoend keeps the descent from following what an audit sees.
    pure logical function is_rhoend_coarse(here, sizes)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        is_rhoend_coarse = any(sizes%accuracy > 0)
        if (is_rhoend_coarse) is_rhoend_coarse = accuracy_in_x(here, sizes, 1.0_wp) > 3/audit_reach
    end function is_rhoend_coarse

    !> Whether the audit saw a way down.
    pure logical function has_promise(self, here)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here

        has_promise = self%found%promise > max(self%found%rise/300, 3*blur(self%aims, here), self%found%rounding)
    end function has_promise

    !> For the descent after an audit: as far as its slopes lead, if the last descent stopped short.
    pure subroutine way_ahead(self, rho, radius)
        class(ending), intent(in) :: self
        real(wp), intent(out) :: rho, radius

        radius = 10
        rho = merge(1.0_wp, 1/audit_reach, self%aims%noise > 0)
        associate (promise => self%found%promise, rise => max(self%found%rise, self%found%rounding))
            if (self%has_stand_ins .or. .not. promise/20 > rise) return
            radius = promise/(2*max(rise, promise/2000))
            rho = max(rho, radius/30)
        end associate
    end subroutine way_ahead

    !> After an audit that stands: whether there is nothing left to look at. If there is, the next audit will.
    logical function is_settled(self, here, sizes)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        logical :: broke_its_promise

        broke_its_promise = has_promise(self, here) .and. self%f/2 - here%best_f/2 < self%found%promise/8 &
            .and. .not. (self%aims%noise > 0 .or. self%is_kinked) &
            .and. (self%found%is_parabola .or. .not. self%found%is_flat_bottomed) &
            .and. self%found%promise > negligible_share*stake(self, here, sizes)
        if (is_rhoend_coarse(here, sizes)) broke_its_promise = .false.
        is_settled = .false.
        if (broke_its_promise) then
            self%is_kinked = self%has_doubt
            if (self%has_doubt) self%kink = max(self%kink, self%found%promise)
            is_settled = self%has_doubt
            self%has_doubt = .true.
        else if (roughness(self, here, sizes) > 0 .and. is_rough(self, here, sizes) &
            .and. self%boldness < ubound(levels, 1)) then
            self%boldness = self%boldness + 1
        else
            is_settled = .true.
        end if
    end function is_settled

    !> The set must have a model.
    subroutine begin_audit(self, trials, here, merit, sizes, rho)
        class(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: rho

        ! Noise is often a share of f. If it is not, the audit will find it again.
        if (abs(here%best_f) < self%noisy_f/10 .and. self%noisy_f/100 > self%aims%noise) then
            self%aims%noise = self%aims%noise*max(abs(here%best_f)/self%noisy_f, least_noise_share)
            self%noisy_f = abs(here%best_f)
        end if
        call unload(here)
        if (merit%follows_valleys) call follow_valley(here, audit_reach*rho, rho, sizes%first_step, gentle)
        call set_base(here%space, here%best_x)
        if (self%is_kinked) then
            call square_frame(here, sizes)
            call lay_audit(self, trials, here, holds_ceiling=.false.)
        else if (is_squeezed(here, self%aims, sizes)) then
            self%aims%ceiling = min(self%aims%ceiling, slight_share*stake(self, here, sizes))
            call square_frame(here, sizes)
            call lay_audit(self, trials, here, holds_ceiling=.true.)
        else
            call scale_for_audit(here, self%aims, sizes, level(self, here))
            if (self%has_stand_ins) call forget_model(here)  ! which false values have spoilt
            call lay_audit(self, trials, here, holds_ceiling=.false.)
        end if
    end subroutine begin_audit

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
        self%stage = axes_stage
    end subroutine lay_audit

    !> One move, once the axes have their values.
    integer function audit_move(self, trials, here, merit, sizes, luck, trial, x, why) result(verdict)
        class(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        type(step), intent(inout) :: trial  !! room to work in
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        real(wp) :: u(NP(here%set))

        verdict = merge(moves_on, waits, self%queue%is_complete())
        if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            why%kind = for_audit
            u = self%found%far
            if (self%stage == checks_stage) call place_check(self%found, trials%steps, why%index, u)
            if (self%stage == ray_stage .or. self%stage == far_ray_stage) then
                call ray_point(self%found, trials%steps, self%stage == far_ray_stage, why%index, u)
            end if
            if (self%stage == pairs_stage) call pair_point(trials%steps, why%index, u)
            call to_x(here%space, u, x)
            verdict = proposes
        end if
        if (verdict /= moves_on) return
        select case (self%stage)
        case (axes_stage)
            call review_axes(self, trials, here, sizes, luck)
        case (checks_stage)
            call review_checks(self, trials, here, sizes)
        case (ray_stage)
            call review_ray(self, trials, here, sizes)
        case (far_ray_stage)
            call review_far_ray(self, trials, here, sizes)
        case (pairs_stage)
            call build_model(here, trials%steps)
            call enter(self, saddle_stage, 0)
            if (self%has_pairs) call enter(self, saddle_stage, merge(1, 0, way_down(here, luck, self%found%far)))
        case default
            verdict = conclude(self, here, sizes)
        end select
    end function audit_move

    pure subroutine enter(self, stage, points)
        type(ending), intent(inout) :: self
        integer, intent(in) :: stage, points

        self%stage = stage
        call self%queue%count_to(points)
    end subroutine enter

    subroutine absorb_audit(self, trials, here, merit, sizes, trial, k, x, f)
        class(ending), intent(inout) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(inout) :: merit
        type(scales), intent(in) :: sizes
        type(step), intent(inout) :: trial  !! room to work in
        integer, intent(in) :: k
        real(wp), intent(in) :: x(N(here%set)), f

        call self%queue%note_told()
        if (self%stage == pairs_stage) then
            call note_pair(trials%steps, here, k, f)
        else
            call note_check(self%found, here, k, f)
        end if
    end subroutine absorb_audit

    subroutine review_axes(self, trials, here, sizes, luck)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp) :: wanted

        wanted = max(level(self, here), merge(self%aims%ceiling, 0.0_wp, self%holds_ceiling))
        call adjust_axes(trials, here, sizes, wanted, &
            wanted > 0 .and. (self%holds_ceiling .or. is_rough(self, here, sizes)), self%was_flat)
        if (trials%queue%has_more()) return
        self%has_stand_ins = .not. all(is_finite(here%model%f(:here%set%m)))
        call order_axes(here, trials%steps)
        call enter(self, checks_stage, plan_checks(self%found, trials%steps, here, sizes, luck))
        if (self%has_stand_ins) call enter(self, pairs_stage, 0)
    end subroutine review_axes

    subroutine review_checks(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(in) :: trials
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        logical :: needs_ray

        call judge_checks(self%found, trials%steps, here, sizes, self%queue%size)
        needs_ray = .not. self%found%is_parabola .or. self%has_doubt .or. self%was_flat &
            .or. is_rough(self, here, sizes)
        if (needs_ray .and. self%queue%size > 0) then
            call enter(self, ray_stage, ray_points)
        else
            call accept_as_smooth(self, here, sizes)
        end if
    end subroutine review_checks

    !> What the audit promises may still lie below the floor, if the start said nothing of the scale of f.
    subroutine accept_as_smooth(self, here, sizes)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: hidden, slight

        if (self%found%is_pit .and. self%stage /= far_ray_stage) then
            call enter(self, far_ray_stage, ray_points)
            return
        end if
        self%aims%noise = 0
        self%is_kinked = .false.
        slight = max(slight_share*stake(self, here, sizes), 10*blur(self%aims, here))
        hidden = min(self%found%promise + self%found%departure/100, self%found%rise/audit_reach**2)
        if (hidden > slight .and. may_refine(self, sizes)) then
            self%aims%ceiling = max(100*slight, self%found%rise*(least_grains*self%found%grain)**2)
            self%is_whole = .false.
            call enter(self, pairs_stage, 0)
        else
            call choose_pairs(self, here, sizes)
        end if
    end subroutine accept_as_smooth

    !> Whether the rounding of x leaves room for a finer audit, and the user has not said how fine it is to be.
    pure logical function may_refine(self, sizes)
        type(ending), intent(in) :: self
        type(scales), intent(in) :: sizes

        may_refine = 10*least_grains*self%found%grain < 1 .and. .not. any(sizes%accuracy > 0) &
            .and. self%aims%ceiling > self%found%rise/1000
    end function may_refine

    subroutine review_ray(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: noise
        logical :: is_noise, is_nearly_parabola

        noise = ray_noise(self%found)
        call judge_bottom(self%found)
        associate (departure => self%found%departure, rounding => self%found%rounding)
            is_noise = noise > max(departure/merge(4, 50, self%is_kinked), rounding/4)
            is_nearly_parabola = departure < max(nearly_parabola*self%found%bend, 30*rounding) .and. .not. self%kink > 0
        end associate
        if (is_rough(self, here, sizes)) then
            if (self%found%departure > max(crease_ratio*noise, 10*self%aims%noise)) self%has_creases = .true.
            ! A jump need not show on the ray, and at this scale the bends of f may.
            noise = min(max(noise, self%aims%noise/noise_decay), 100*self%aims%noise)
            call work_above(self, trials, here, sizes, merge(noise, self%aims%noise, self%boldness == 0))
        else if (is_noise) then
            self%is_kinked = .false.
            call work_above(self, trials, here, sizes, noise)
        else if (self%found%is_parabola .or. self%found%is_flat_bottomed .or. is_nearly_parabola) then
            call accept_as_smooth(self, here, sizes)
        else
            call look_closer(self, trials, here, sizes)
        end if
    end subroutine review_ray

    !> f bends far less a little way off than at the best point. That may lie in one of many ripples.
    subroutine review_far_ray(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp) :: noise

        noise = ray_noise(self%found)
        if (noise > max(ripple_share*maxval(abs(self%found%seen), is_finite(self%found%seen)), self%found%rise/10, &
            self%found%rounding)) then
            call work_above(self, trials, here, sizes, noise)
        else
            call accept_as_smooth(self, here, sizes)
        end if
    end subroutine review_far_ray

    !> f is smooth beside the best point, but not at it. That is a minimum on a finer scale, a kink or a jump.
    subroutine look_closer(self, trials, here, sizes)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes

        associate (departure => self%found%departure)
            self%aims%noise = 0
            if (self%is_kinked .or. .not. self%kink > 0) self%kink = departure
            if (.not. self%is_kinked .and. may_refine(self, sizes) &
                .and. departure > slight_share*stake(self, here, sizes) &
                .and. departure > level(self, here)) then
                self%aims%ceiling = closer_look*self%found%bend
                call square_frame(here, sizes)
                call lay_audit(self, trials, here, holds_ceiling=.true.)
            else if (self%aims%ceiling < departure/100 .and. departure > self%kink/10) then
                self%aims = goal(noise=departure)
                self%noisy_f = abs(here%best_f)
                call square_frame(here, sizes)
                call lay_audit(self, trials, here, holds_ceiling=.false.)
            else
                self%is_kinked = .true.
                call enter(self, pairs_stage, 0)
            end if
        end associate
    end subroutine look_closer

    subroutine work_above(self, trials, here, sizes, noise)
        type(ending), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        real(wp), value :: noise
        real(wp) :: old_level

        old_level = max(level(self, here), self%found%rise)
        self%aims%noise = noise
        self%noisy_f = abs(here%best_f)
        if (level(self, here)/5 > old_level) then
            ! This audit was too fine to show anything but the noise.
            call forget_model(here)
            call rescale_frame(here, coarser_look)
            call align_near_bounds(here, audit_span)
            call lay_audit(self, trials, here, holds_ceiling=.false.)
        else
            call choose_pairs(self, here, sizes)
        end if
    end subroutine work_above

    !> Variables that never moved may be at a saddle, which only cross terms show.
    subroutine choose_pairs(self, here, sizes)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        self%has_pairs = is_coarse(self, here, sizes) &
            .or. (self%found%unmoved > 1 .and. .not. self%found%hessian_holds) .or. self%has_doubt &
            .or. self%holds_ceiling
        self%has_pairs = self%has_pairs .and. self%queue%size > 0 .and. HAS_METRIC(here%space) .and. N(here%set) > 1
        call enter(self, pairs_stage, merge(N(here%set)*(N(here%set) - 1)/2, 0, self%has_pairs))
    end subroutine choose_pairs

    !> A Hessian that has been measured is made round at once.
    integer function conclude(self, here, sizes) result(verdict)
        type(ending), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(in) :: sizes
        logical :: poised

        self%aims%is_audited = .true.
        poised = .true.
        if (self%has_pairs) then
            call unload(here)
            call follow_valley(here, 1.0_wp, measured_rho, sizes%first_step, thorough)
            call reload(here, 1.0_wp, poised)
        end if
        if (poised) self%roughness = roughness(self, here, sizes)
        verdict = merge(has_audited, needs_new_points, poised)
    end function conclude

end module bobyqa_core_ending
