#include "sizes.h"
!> Fades curvature that the model has inherited from points long gone.
!>
!> A least-change update corrects the Hessian in one direction at a time, so after f has flattened the
!> model stays too steep for a long while. Any model with the Hessian γ G + c I, corrected to fit the
!> set, would interpolate as well. The errors of the recent steps show which γ and c would have predicted
!> best, by a regression that costs two inner products a step.
module bobyqa_core_fading
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_vectors, only: three_dots
    use bobyqa_core_point_set, only: point_set, step
    use bobyqa_core_quadratic, only: quadratic, rise, measure_rises, blend_model
    implicit none
    private
    public :: hindsight, note_prediction, fade_if_stale

    !> Weighted sums of products of the model's error (e) and of the parts of its prediction that G (g)
    !> and the identity (i) would add to the least-norm interpolant's.
    type :: hindsight
        real(wp) :: gg = 0, gi = 0, ii = 0, ge = 0, ie = 0
    end type hindsight

contains

    !> Call with an assessed step and its value, before the set takes it in.
    subroutine note_prediction(past, set, model, trial, f)
        type(hindsight), intent(inout) :: past
        type(point_set), intent(in) :: set
        type(quadratic), intent(in) :: model
        type(step), intent(in) :: trial
        real(wp), intent(in) :: f
        real(wp) :: rises(MP(set)), g, i, e, size2, unused

        call measure_rises(model, set, rises)
        call three_dots(MP(set), set%v, rises, set%distance2, set%v, g, i, unused)
        g = trial%change - g
        i = (trial%length2 - i)/2
        e = rise(model, set, f) - trial%change
        size2 = g**2 + e**2 + (trial%change/10)**2
        if (.not. (size2 > 1.0e-150_wp .and. size2 < 1.0e150_wp)) return
        past = hindsight(memory*past%gg + g*(g/size2), memory*past%gi + i*(g/size2), memory*past%ii + i*(i/size2), &
            memory*past%ge + e*(g/size2), memory*past%ie + e*(i/size2))
    end subroutine note_prediction

    subroutine fade_if_stale(past, set, model)
        type(hindsight), intent(inout) :: past
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model
        real(wp) :: kept, added

        if (.not. past%gg > enough_evidence) return
        call best_blend(past, kept, added)
        if (.not. kept < stale) return
        call blend_model(model, set, kept, added)
        past = hindsight()
    end subroutine fade_if_stale

    !> γ and c by least squares, with c not negative.
    pure subroutine best_blend(past, kept, added)
        type(hindsight), intent(in) :: past
        real(wp), intent(out) :: kept, added
        real(wp) :: overlap

        added = 0
        if (past%ii > 0) then
            overlap = past%gi/(ridge*past%ii)
            kept = max(1 + (past%ge - overlap*past%ie)/(past%gg - overlap*past%gi), least_kept)
            added = past%ie/(ridge*past%ii) + (1 - min(kept, 1.0_wp))*overlap
        end if
        if (added > 0) return
        added = 0
        kept = max(1 + past%ge/past%gg, least_kept)
    end subroutine best_blend

end module bobyqa_core_fading
