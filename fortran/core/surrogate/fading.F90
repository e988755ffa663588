#include "sizes.h"
!> Fades curvature that a model has inherited from points long gone.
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
    public :: hindsight, note_prediction, fade_if_stale, note_miss, is_stale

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
        real(wp) :: rises(MP(set)), g, i, unused

        call measure_rises(model, set, rises)
        call three_dots(MP(set), set%v, rises, set%distance2, set%v, g, i, unused)
        call note_miss(past, trial%change - g, (trial%length2 - i)/2, rise(model, set, f) - trial%change, &
            trial%change/10)
    end subroutine note_prediction

    pure subroutine note_miss(past, g, i, e, slight)
        type(hindsight), intent(inout) :: past
        real(wp), intent(in) :: g, i, e
        real(wp), intent(in) :: slight  !! the size below which they count for less
        real(wp) :: size2

        size2 = g**2 + e**2 + slight**2
        if (.not. (size2 > 1.0e-150_wp .and. size2 < 1.0e150_wp)) return
        past = hindsight(memory*past%gg + g*(g/size2), memory*past%gi + i*(g/size2), memory*past%ii + i*(i/size2), &
            memory*past%ge + e*(g/size2), memory*past%ie + e*(i/size2))
    end subroutine note_miss

    subroutine fade_if_stale(past, set, model)
        type(hindsight), intent(inout) :: past
        type(point_set), intent(in) :: set
        type(quadratic), intent(inout) :: model
        real(wp) :: kept, added

        if (is_stale(past, .false., kept, added)) call blend_model(model, set, kept, added)
    end subroutine fade_if_stale

    !> If so, the evidence is spent. γ and c come by least squares.
    logical function is_stale(past, is_row, kept, added)
        type(hindsight), intent(inout) :: past
        logical, intent(in) :: is_row  !! under constraints, where c may be negative
        real(wp), intent(out) :: kept, added
        real(wp) :: overlap

        kept = 1
        added = 0
        is_stale = past%gg > enough_evidence
        if (.not. is_stale) return
        if (past%ii > 0) then
            overlap = past%gi/(ridge*past%ii)
            kept = max(1 + (past%ge - overlap*past%ie)/(past%gg - overlap*past%gi), least_kept)
            added = past%ie/(ridge*past%ii) + (1 - min(kept, 1.0_wp))*overlap
        end if
        if (.not. merge(abs(added), added, is_row) > 0) then
            added = 0
            kept = max(1 + past%ge/past%gg, least_kept)
        end if
        is_stale = kept < merge(stale_row, stale, is_row)
        if (is_stale) past = hindsight()
    end function is_stale

end module bobyqa_core_fading
