#include "sizes.h"
!> What the ending has found out about the best point, and the measures by which it judges that.
module bobyqa_core_findings
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_converged
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales
    use bobyqa_core_goal, only: goal, accuracy_in_x, blur, gain
    use bobyqa_core_audit, only: audit, allocate_audit
    use bobyqa_core_roughness, only: noise_ray
    use bobyqa_core_crease, only: is_unclear
    use bobyqa_core_kinks, only: kinks, has_verdict
    use bobyqa_core_escape, only: last_tries
    implicit none
    private
    public :: ending, allocate_ending, forget_ending, void_audit, may_restart, is_confirmed, was_followed, roughness, &
        add_roughness, stake, level, is_coarse, is_rough, is_rhoend_coarse, has_promise, way_ahead

    integer, parameter, public :: axes_stage = 1, checks_stage = 2, ray_stage = 3, far_ray_stage = 4, pairs_stage = 5, &
        saddle_stage = 6, crease_stage = 7, inspection_stage = 8, following_stage = 9

    type :: ending
        type(goal) :: aims
        type(last_tries) :: tries
        real(wp) :: roughness = 0
        integer :: outcome = bobyqa_converged  !! if the last tries find nothing
        type(batch) :: queue
        integer :: stage = axes_stage
        type(audit) :: found
        type(noise_ray) :: ray
        type(kinks), allocatable :: kink
        !> Where the audit was made, and whether it had all its checks.
        real(wp), allocatable :: x(:)
        real(wp) :: f = 0
        logical :: is_whole = .false., was_flat = .false., has_pairs = .false., holds_ceiling = .false.
        logical :: has_stand_ins = .false.  !! whether a point failed for good, so that the audit proves nothing
        integer :: shape = is_unclear       !! by the test for a crease
        integer :: crease_tests = 0
        logical :: is_kinked = .false., has_doubt = .false.
        real(wp) :: first_departure = 0     !! that finer audits were to resolve
        !> Under noise: the size of f where it was measured, and the level of the audit.
        real(wp) :: noisy_f = 0
        integer :: boldness = 0
        logical :: is_pricing = .false.     !! whether this audit is to find the multipliers that price the noise
        logical :: is_inspected = .false.   !! for a kink above the noise
        integer :: restarts = 0, chances = 0
        real(wp) :: f_at_restart = huge(1.0_wp), f_at_start = huge(1.0_wp), violation_at_start = huge(1.0_wp)
        logical :: has_repeated = .false.
    end type ending

contains

    subroutine allocate_ending(self, here, stat)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%x(N(here%set)), stat=stat)
        call allocate_audit(self%found, here, stat)
    end subroutine allocate_ending

    !> For a search that starts again elsewhere.
    subroutine forget_ending(self, merit)
        type(ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims = goal(heeds_rounding=merit%gauges_by_value, ftol=self%aims%ftol, fatol=self%aims%fatol, &
            needs_pairs=.not. merit%renews_set, rise_share=self%aims%rise_share, most_rise=self%aims%most_rise, &
            cutoff=self%aims%cutoff, may_give_up=self%aims%may_give_up, &
            ripe_share=merge(ripe_promise, 0.0_wp, self%aims%most_rise > 0))
        merit%seeks_saddles = .false.
        self%chances = 0
        self%found%relief = huge(1.0_wp)
        self%first_departure = 0
        self%has_doubt = .false.
        self%is_pricing = .false.
        self%is_inspected = .false.
        self%boldness = 0
    end subroutine forget_ending

    !> When the set has lost its points.
    subroutine void_audit(self, merit)
        type(ending), intent(inout) :: self
        class(merit_function), intent(inout) :: merit

        self%aims%is_audited = .false.
        merit%seeks_saddles = .false.
    end subroutine void_audit

    !> False after many new sets and audits with no gain.
    logical function may_restart(self, here)
        type(ending), intent(inout) :: self
        type(surrogate), intent(in) :: here

        self%restarts = merge(1, self%restarts + 1, here%best_f < self%f_at_restart)
        self%f_at_restart = min(self%f_at_restart, here%best_f)
        may_restart = self%restarts <= most_restarts
    end function may_restart

    !> Beyond the size at which a kink can be followed, none is.
    pure logical function is_confirmed(self)
        type(ending), intent(in) :: self

        is_confirmed = allocated(self%kink)
        if (is_confirmed) is_confirmed = self%kink%path%is_confirmed
    end function is_confirmed

    pure logical function was_followed(self, here)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here

        was_followed = N(here%set) > most_variables_for_kinks
        if (allocated(self%kink)) was_followed = has_verdict(self%kink, here)
    end function was_followed

    !> Zero if double precision explains what was seen.
    pure real(wp) function roughness(self, here, sizes)
        type(ending), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        roughness = self%aims%noise
        if (roughness/30 <= max(self%found%rounding, 10*epsilon(roughness)*stake(self, here, sizes))) roughness = 0
        if (self%is_kinked) roughness = max(roughness, self%found%departure, tiny(roughness))
        if (self%is_kinked .and. is_confirmed(self)) roughness = max(self%kink%path%bound, self%aims%noise)
    end function roughness

    !> That which longer steps than the audit's have shown.
    pure subroutine add_roughness(self, here, sizes, noise)
        type(ending), intent(inout) :: self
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

        level = merge(levels(self%boldness), row_levels(self%boldness), self%aims%heeds_rounding) &
            *min(blur(self%aims, here), huge(level)/level_headroom)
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
        type(ending), intent(in) :: self
        real(wp), intent(out) :: rho, radius

        radius = 10
        rho = merge(1.0_wp, 1/audit_reach, self%aims%noise > 0)
        associate (promise => self%found%promise, rise => max(self%found%rise, self%found%rounding))
            if (self%has_stand_ins .or. .not. promise/20 > rise) return
            radius = promise/(2*max(rise, promise/2000))
            rho = max(rho, radius/30)
        end associate
    end subroutine way_ahead

end module bobyqa_core_findings
