#include "sizes.h"
!> How finely `minimize` means to resolve its minimum: as the variables ask, and as f allows.
module bobyqa_core_goal
    use bobyqa_kinds, only: wp
    use bobyqa_tolerance, only: slight_gain
    use bobyqa_constraints, only: violation
    use bobyqa_tuning
    use bobyqa_core_frame, only: graininess
    use bobyqa_core_quadratic, only: largest_curvature
    use bobyqa_core_surrogate, only: surrogate, best
    use bobyqa_core_scales, only: scales, local_step
    implicit none
    private
    public :: goal, length_for, accuracy_in_x, least_resolution, blur, gain, is_rhoend_coarser, heeds_blur, trifle
    public :: unit_rise, shortfall

    real(wp), parameter :: clear_violation = 1.0e5_wp  !! in tolerances. A smaller one may only await its last steps

    !> The ending writes this, and the descent reads it.
    type :: goal
        !> The most that f may rise over an audit's step. It is set where the start says nothing of the scale of f.
        real(wp) :: ceiling = huge(1.0_wp)
        real(wp) :: noise = 0  !! the roughness to work above
        logical :: heeds_rounding = .true.  !! whether the curvature of f shows where its rounding hides a step
        logical :: is_audited = .false.  !! whether the set holds an audit's points, one unit from the best
        real(wp) :: ftol = 0, fatol = 0
        real(wp) :: cutoff = huge(1.0_wp)  !! with the next, as in the settings
        logical :: may_give_up = .false.
        logical :: has_been_feasible = .false.
        !> Where there are standard errors: the rise in f at one is this share of f, but no more than the other. They
        !> are measured once a step promises under `ripe_share` of it, unless that is zero.
        real(wp) :: rise_share = 0, most_rise = 0, ripe_share = 0
        logical :: needs_pairs = .true.  !! whether only points in two variables show the cross terms of a rough f
    end type goal

contains

    !> The length of step at which no variable can move by more than a multiple of its accuracy.
    pure real(wp) function accuracy_in_x(here, sizes, multiple, by_default) result(length)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: multiple           !! which does not apply to a coarse rhoend
        logical, intent(in), optional :: by_default  !! to ignore rhoend
        real(wp) :: usual, wanted
        integer :: i

        length = endless
        do i = 1, N(here%set)
            usual = default_accuracy*local_step(sizes, i, here%best_x(i))
            wanted = multiple*usual
            if (sizes%accuracy(i) > 0 .and. .not. present(by_default)) then
                wanted = max(sizes%accuracy(i), multiple*min(sizes%accuracy(i), usual))
            end if
            wanted = max(wanted, tiny(usual))
            if (wanted/length < here%space%reach(i)) length = wanted/here%space%reach(i)
        end do
    end function accuracy_in_x

    !> Than the default.
    pure logical function is_rhoend_coarser(here, sizes)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        is_rhoend_coarser = any(sizes%accuracy > 0)
        if (is_rhoend_coarser) then
            is_rhoend_coarser = accuracy_in_x(here, sizes, 1.0_wp) > 100*accuracy_in_x(here, sizes, 1.0_wp, .true.)
        end if
    end function is_rhoend_coarser

    !> The length of step over which the model's curvature makes f rise by this much, or `longest` if that is less.
    pure real(wp) function length_for(here, rise, longest) result(length)
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: rise, longest
        real(wp) :: root_curvature

        root_curvature = sqrt(largest_curvature(here%model, here%set)/2)
        length = longest
        if (root_curvature*longest > sqrt(rise)) length = sqrt(rise)/root_curvature
    end function length_for

    !> The least change in f that means anything.
    pure real(wp) function blur(aim, here)
        type(goal), intent(in) :: aim
        type(surrogate), intent(in) :: here

        blur = max(aim%noise, 4*epsilon(blur)*abs(here%best_f))
    end function blur

    !> A gain that is slight beside the user's tolerance on f; zero if there is none.
    pure real(wp) function trifle(aim, here)
        type(goal), intent(in) :: aim
        type(surrogate), intent(in) :: here

        trifle = slight_gain(here%best_f, aim%ftol, aim%fatol)
    end function trifle

    !> What the merit must still gain to be of any use: first to be rid of a clear violation, and then to reach the
    !> cutoff. The least merit is a lower bound on the least feasible f, whatever the weights. Zero if the run may not
    !> give up.
    pure real(wp) function shortfall(aim, here)
        type(goal), intent(in) :: aim
        type(surrogate), intent(in) :: here
        real(wp) :: level

        shortfall = 0
        if (.not. aim%may_give_up) return
        level = aim%cutoff
        if (HAS_ROWS(here) .and. .not. aim%has_been_feasible) then
            level = huge(level)
            associate (limits => here%rows%limits, values => here%rows%table(:, best))
                if (any(violation(values(2:), limits%lower, limits%upper)/clear_violation > limits%tolerance)) then
                    level = values(1)
                end if
            end associate
        end if
        shortfall = max(here%best_f/2 - level/2, 0.0_wp)
        shortfall = 2*min(shortfall, nearly_huge)
    end function shortfall

    !> Of f at one standard error.
    pure real(wp) function unit_rise(aim, here)
        type(goal), intent(in) :: aim
        type(surrogate), intent(in) :: here

        unit_rise = aim%most_rise
        if (aim%rise_share > 0) unit_rise = min(aim%rise_share*abs(here%best_f), unit_rise)
    end function unit_rise

    pure logical function heeds_blur(aim)
        type(goal), intent(in) :: aim

        heeds_blur = aim%heeds_rounding .or. aim%noise > 0
    end function heeds_blur

    !> What the run has gained so far, or given up to become feasible.
    pure real(wp) function gain(here, sizes)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes

        gain = 0
        if (sizes%first_f > -huge(gain)) gain = 2*min(abs(sizes%first_f/2 - here%best_f/2), huge(gain)/2)
    end function gain

    !> The ρ at which x is accurate, or at which a step is lost in the blur of f or the rounding of x.
    pure real(wp) function least_resolution(aim, here, sizes, present_rho) result(rho)
        type(goal), intent(in) :: aim
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: present_rho

        rho = accuracy_in_x(here, sizes, 1.0_wp)
        if (aim%ceiling < huge(rho)) rho = length_for(here, aim%ceiling/audit_reach**2, rho)
        if (heeds_blur(aim)) rho = max(rho, length_for(here, 2*blur(aim, here), present_rho))
        rho = max(rho, merge(2, 20, aim%heeds_rounding)*graininess(here%space, here%best_x), 1/longest_radius)
    end function least_resolution

end module bobyqa_core_goal
