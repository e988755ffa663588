#include "sizes.h"
!> Hands a minimum, with its standard errors, to the profiler.
module bobyqa_core_intervals
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_gate, only: gate
    use bobyqa_weighing, only: dispersion, freedom_of
    use bobyqa_core_derivatives, only: model_derivatives
    use bobyqa_core_surrogate, only: surrogate
    use bobyqa_core_merit, only: merit_function
    use bobyqa_core_scales, only: scales, typical_step
    use bobyqa_core_standard_errors, only: standard_errors, describe_errors
    use bobyqa_core_profiler, only: profiler, begin_profiles
    implicit none
    private
    public :: begin_intervals

contains

    subroutine begin_intervals(profiles, errors, here, merit, sizes, values, roughness, stat)
        type(profiler), intent(inout) :: profiles
        type(standard_errors), intent(inout) :: errors
        type(surrogate), intent(inout) :: here
        class(merit_function), intent(in) :: merit
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        real(wp), intent(in) :: roughness
        integer, intent(out) :: stat
        real(wp), allocatable :: hessian(:, :), covariance(:, :)
        real(wp) :: slopes(N(here%set)), steps(N(here%set)), none(0, N(here%set)), unit_rise
        integer :: i, freedom

        allocate (hessian(N(here%set), N(here%set)), covariance(N(here%set), N(here%set)), source=0.0_wp, stat=stat)
        if (stat /= 0) return
        covariance = not_a_number
        call describe_errors(errors, here, merit, .true., none, covariance)
        call merit%model_objective(here)
        call model_derivatives(here%space, here%set, here%model, slopes, hessian)
        do i = 1, N(here%set)
            steps(i) = typical_step(sizes, here%space, i)
        end do
        freedom = 0
        unit_rise = errors%errordef
        if (here%fit%count > 0) then
            freedom = nint(freedom_of(errors%weights, N(here%set)))
            unit_rise = dispersion(errors%weights, freedom_of(errors%weights, N(here%set)))/2
            if (errors%weights%is_absolute) freedom = 0
        end if
        call begin_profiles(profiles, values%best_x, values%best_f, here%space%lower, here%space%upper, steps, slopes, &
            hessian, covariance, unit_rise, freedom, roughness, here%fit%count, stat)
    end subroutine begin_intervals

end module bobyqa_core_intervals
