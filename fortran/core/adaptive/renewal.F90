#include "sizes.h"
!> When a set of many variables has fallen behind. Geometry steps would replace its points one by one, each at the price
!> of a new model. New points on the axes are no more in number, cost one model, and give sharper slopes.
module bobyqa_core_renewal
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_trust_region, only: trust_region
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_scales, only: scales
    use bobyqa_core_goal, only: goal, least_resolution
    implicit none
    private
    public :: renewal, note_new_set, note_move, is_behind, plan_renewal, renewed_radius

    type :: renewal
        private
        !> On the present set: the longest step that gained, and the geometry steps asked for.
        real(wp) :: travel = 0
        integer :: requests = 0
        real(wp), public :: radius = 0  !! for the first step on a renewed set
    end type renewal

contains

    pure subroutine note_new_set(self)
        type(renewal), intent(inout) :: self

        self = renewal()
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

    pure real(wp) function renewed_radius(self, region)
        type(renewal), intent(in) :: self
        type(trust_region), intent(in) :: region

        renewed_radius = max(region%radius(), renewal_radius*self%travel)
    end function renewed_radius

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
        self%radius = renewed_radius(self, region)/spacing
        call region%begin(spacing, spacing)
    end subroutine plan_renewal

end module bobyqa_core_renewal
