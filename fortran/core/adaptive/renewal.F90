#include "sizes.h"
!> When a set of many variables has fallen behind. Geometry steps would replace its points one by one, each at the price
!> of a new model. New points on the axes are no more in number, cost one model, and give sharper slopes.
module bobyqa_core_renewal
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_scales, only: scales
    use bobyqa_core_goal, only: goal, least_resolution, length_for, gain
    implicit none
    private
    public :: renewal, note_new_set, note_move, is_behind, has_settled, is_ripe, plan_renewal

    type :: renewal
        private
        !> On the present set: the first value, the longest step that gained, and the geometry steps asked for.
        real(wp) :: first_f = huge(1.0_wp), travel = 0
        integer :: requests = 0
        real(wp) :: last_gain = 0  !! on the set before
        real(wp), public :: radius = 0  !! for the first step on a renewed set
    end type renewal

contains

    pure subroutine note_new_set(self, f)
        type(renewal), intent(inout) :: self
        real(wp), intent(in) :: f

        self = renewal(first_f=f, last_gain=merge(self%first_f/2 - f/2, 0.0_wp, self%first_f < huge(f)))
    end subroutine note_new_set

    !> Of a step that gained.
    pure subroutine note_move(self, length)
        type(renewal), intent(inout) :: self
        real(wp), intent(in) :: length

        self%travel = max(self%travel, length)
    end subroutine note_move

    !> For each geometry step that is asked for. A user's npt would make a new set too dear.
    logical function is_behind(self, here, region)
        type(renewal), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(trust_region), intent(in) :: region

        self%requests = self%requests + 1
        is_behind = self%requests > geometry_before_renewal .and. here%fewest == N(here%set) + 1
        if (is_behind) is_behind = count(here%set%distance2(:here%set%m) > (2*region%radius())**2) > N(here%set)/2
    end function is_behind

    !> Half of what will be left to gain after so many more sets, if the gains go on falling as they have.
    pure real(wp) function gain_left(self, here, sets_ahead) result(left)
        type(renewal), intent(in) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: sets_ahead
        real(wp) :: fall

        left = max(self%first_f/2 - here%best_f/2, 0.0_wp)
        fall = 1
        if (left < self%last_gain) fall = left/self%last_gain
        fall = max(fall, fastest_fall)
        left = min(left*fall, abs(here%best_f))*fall**sets_ahead
    end function gain_left

    !> Whether that is not worth the points of another set. A user's rhoend is kept to the letter.
    pure logical function has_settled(self, here, sizes, sets_ahead)
        type(renewal), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        integer, intent(in) :: sets_ahead

        has_settled = .not. any(sizes%accuracy > 0) .and. gain_left(self, here, sets_ahead) &
            <= settled_share*min(abs(here%best_f), gain(here, sizes))/2
    end function has_settled

    !> Whether the next set may as well be an audit's.
    pure logical function is_ripe(self, here, aims, sizes, rho)
        type(renewal), intent(in) :: self
        type(surrogate), intent(in) :: here
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: rho
        real(wp) :: unit

        unit = audit_reach*least_resolution(aims, here, sizes, rho)
        is_ripe = has_settled(self, here, sizes, sets_ahead=1) &
            .or. length_for(here, gain_left(self, here, 0), 2*unit) < unit
    end function is_ripe

    !> Leaves the spacing of the new points as ρ.
    pure subroutine plan_renewal(self, here, aims, sizes, region)
        type(renewal), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(goal), intent(in) :: aims
        type(scales), intent(in) :: sizes
        type(trust_region), intent(inout) :: region
        real(wp) :: spacing

        spacing = min(region%rho(), renewal_spacing*self%travel/sqrt(real(N(here%set), wp)))
        spacing = max(spacing, audit_reach*least_resolution(aims, here, sizes, region%rho()))
        self%radius = max(region%radius(), renewal_radius*self%travel)/spacing
        call region%begin(spacing, spacing)
    end subroutine plan_renewal

end module bobyqa_core_renewal
