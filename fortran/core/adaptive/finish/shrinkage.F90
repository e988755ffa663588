#include "sizes.h"
!> Finds the variables of a fit that have ended many decades below their first steps.
!>
!> The accuracy in x and the lengths of all differences are shares of the first steps, so they say nothing of such a
!> variable. The fit must begin again at the scale that it has now. If the residuals fall in proportion to those
!> variables, that could go on for ever, so they are first tried at next to nothing, and then at zero.
module bobyqa_core_shrinkage
    use bobyqa_kinds, only: wp
    use bobyqa_singular, only: length_of
    use bobyqa_tuning, only: default_accuracy, first_share_for_linear_models, vast, nearly_tiny
    use bobyqa_core_frame, only: undo_metric
    use bobyqa_core_residual_model, only: interpolate_residuals
    use bobyqa_core_surrogate, only: surrogate, best, forget_best_point
    use bobyqa_core_scales, only: scales, set_first_step, local_step
    implicit none
    private
    public :: shrinkage, note_start, finds_shrinkage, is_vanishing, next_vanishing_point, adopt_new_scales

    !> A variable has shrunk if both its size and its standard error are below this share of its first step.
    !> Above the second share the descent has still resolved it, so it only needs shorter steps for its error.
    real(wp), parameter :: shrunken_share = 1.0e-4_wp, unresolved_share = 1.0e-5_wp
    !> The share of each that is next to nothing, and the fall in f there which shows that the minimum is at zero.
    real(wp), parameter :: vanishing_share = 1.0e-60_wp, vanishing_fall = 1.0e-100_wp
    !> The fit begins again only if f is below this share of what it was the last time.
    real(wp), parameter :: least_fall = 0.999_wp

    type :: shrinkage
        private
        real(wp) :: f = huge(1.0_wp)  !! when it was last found
        real(wp) :: checked_f = huge(1.0_wp)  !! from which f must fall a long way before the descent looks again
        real(wp) :: first_norm = 0            !! of the residuals at the start
        logical :: is_early = .false.         !! whether the descent found it
        integer :: tries = 0          !! that are left
        !> For each variable that has shrunk, the norm of its column of the Jacobian. Zero for the others.
        real(wp), allocatable :: steepness(:)
    end type shrinkage

contains

    !> On the first model after an opening.
    pure subroutine note_start(self, here)
        type(shrinkage), intent(inout) :: self
        type(surrogate), intent(in) :: here

        if (here%fit%count > 0 .and. .not. self%first_norm > 0) self%first_norm = best_norm(here)
    end subroutine note_start

    !> During the descent.
    logical function is_vanishing(self, here, sizes)
        type(shrinkage), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes

        is_vanishing = here%best_f < shrunken_share**2*min(sizes%first_f, self%checked_f)
        if (.not. is_vanishing) return
        if (any(abs(here%best_x) < shrunken_share*sizes%first_step)) self%checked_f = here%best_f/shrunken_share
        is_vanishing = finds_shrinkage(self, here, sizes, is_early=.true.)
        is_vanishing = is_vanishing .and. self%tries > 0
        if (.not. is_vanishing) self%f = huge(self%f)
    end function is_vanishing

    !> The set must have a model.
    logical function finds_shrinkage(self, here, sizes, is_early) result(is_found)
        type(shrinkage), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        logical, intent(in) :: is_early  !! whether the descent is asking, whose slopes may be stale
        logical :: is_shrunken(N(here%set)), is_lost
        real(wp) :: steepness(N(here%set)), slopes(N(here%set)), lengths(N(here%set)), norm, scatter
        integer :: i, stat

        is_shrunken = abs(here%best_x) < shrunken_share*sizes%first_step
        is_found = here%fit%count > 0 .and. any(is_shrunken) .and. here%best_f > 0 .and. here%best_f < least_fall*self%f
        if (.not. is_found) return
        call measure_columns(here, steepness, slopes)
        norm = length_of(here%fit%r(:here%fit%rows))
        scatter = norm/sqrt(real(here%fit%count, wp))
        is_shrunken = is_shrunken .and. scatter < shrunken_share*sizes%first_step*steepness
        is_found = any(is_shrunken)
        ! Exact data leave residuals that the accuracy of the other variables explains. Their columns show that only if
        ! they are not lost in the rounding of the first steps' effects.
        is_lost = any(is_shrunken .and. norm < epsilon(norm)/10*sizes%first_step*steepness)
        do i = 1, merge(0, N(here%set), is_early .or. is_lost)
            if (is_shrunken(i)) cycle
            if (norm < default_accuracy*local_step(sizes, i, here%best_x(i))*steepness(i)) is_found = .false.
        end do
        if (is_found .and. .not. is_early) then
            lengths = max(abs(here%best_x), scatter/max(steepness, scatter/vast))
            is_found = any(is_shrunken .and. lengths < unresolved_share*sizes%first_step)
            if (.not. is_found) where (is_shrunken) sizes%first_step = lengths/sqrt(shrunken_share)
        end if
        stat = 0
        if (is_found .and. .not. allocated(self%steepness)) allocate (self%steepness(N(here%set)), stat=stat)
        is_found = is_found .and. stat == 0
        if (.not. is_found) return
        self%f = here%best_f
        self%is_early = is_early
        self%steepness = merge(steepness, 0.0_wp, is_shrunken)
        self%tries = merge(2, 0, sum(slopes*here%best_x, is_shrunken) > norm**2/2 &
            .or. here%best_f < shrunken_share**4*sizes%first_f)
    end function finds_shrinkage

    pure real(wp) function best_norm(here)
        type(surrogate), intent(in) :: here

        best_norm = length_of(here%fit%at(1:here%fit%rows, best))
    end function best_norm

    !> In the units of x: the norm of each column of the Jacobian, and its product with the residuals.
    subroutine measure_columns(here, norms, slopes)
        type(surrogate), intent(inout) :: here
        real(wp), intent(out) :: norms(N(here%set)), slopes(N(here%set))
        real(wp) :: row(NP(here%set)), plain(NP(here%set))
        integer :: k

        call interpolate_residuals(here%fit, here%set, 1.0_wp)
        norms = 0
        slopes = 0
        row = 0
        associate (n => N(here%set))
            do k = 1, here%fit%rows
                row(:n) = here%fit%jacobian(k, :n)
                plain = row
                if (HAS_METRIC(here%space)) call undo_metric(here%space, row, plain)
                norms = norms + plain(:n)**2
                slopes = slopes + plain(:n)*here%fit%r(k)
            end do
            norms = sqrt(norms)/max(here%space%scale(:n), sqrt(norms)/vast**2, nearly_tiny)
            slopes = slopes/max(here%space%scale(:n), abs(slopes)/vast**2, nearly_tiny)
        end associate
    end subroutine measure_columns

    !> False if there is none left. The other variables go back to the start: beside an amplitude that was far too
    !> large, they have only moved to where the model is least.
    logical function next_vanishing_point(self, here, sizes, x) result(has_point)
        type(shrinkage), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(out) :: x(N(here%set))

        has_point = self%tries == 2 .or. (self%tries == 1 .and. here%best_f > 0 &
            .and. here%best_f <= vanishing_fall*self%f)
        x = merge(merge(vanishing_share, 0.0_wp, self%tries == 2)*here%best_x, sizes%origin, self%steepness > 0)
        x = min(max(x, here%space%lower), here%space%upper)
        self%tries = merge(self%tries - 1, 0, has_point)
    end function next_vanishing_point

    !> Each first step becomes a share of the variable's size, or of the move that would remove the residuals.
    !> False, with nothing changed, if the descent is to go on since the vanishing points gained nothing.
    logical function adopt_new_scales(self, here, sizes) result(is_new)
        type(shrinkage), intent(inout) :: self
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        real(wp) :: x(N(here%set)), length
        integer :: i

        is_new = here%best_f < self%f .or. .not. self%is_early
        if (.not. is_new) self%f = huge(length)
        if (.not. is_new) return
        x = here%best_x
        ! At next to nothing they hide the other variables. Their start serves better, scaled to the size of the data.
        if (here%best_f < self%f .and. here%best_f > 0 .and. best_norm(here) < self%first_norm) then
            where (self%steepness > 0) x = sizes%origin*(best_norm(here)/self%first_norm/2)
            x = min(max(x, here%space%lower), here%space%upper)
        end if
        do i = 1, merge(N(here%set), 0, here%best_f > 0)
            if (.not. self%steepness(i) > 0) cycle
            length = max(abs(x(i)), best_norm(here)/self%steepness(i), nearly_tiny)
            call set_first_step(sizes, i, min(first_share_for_linear_models*length, sizes%first_step(i)))
            sizes%origin(i) = x(i)
        end do
        self%first_norm = best_norm(here)
        if (any(abs(x - here%best_x) > 0)) call forget_best_point(here, x)
        sizes%first_f = -huge(length)
    end function adopt_new_scales

end module bobyqa_core_shrinkage
