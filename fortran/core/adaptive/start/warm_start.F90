#include "sizes.h"
!> Builds the first model of `minimize` from evaluations that were made earlier.
module bobyqa_core_warm_start
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_point_set, only: place_point, centre_on
    use bobyqa_core_surrogate, only: surrogate, forget_points, recall_best, store_value, reload, note_outputs
    use bobyqa_core_hessian_guess, only: use_hessian_guess
    implicit none
    private
    public :: warm_start

contains

    !> Fills the set with the best point, which must be the base, and those nearest to it.
    subroutine warm_start(here, x, f, outputs, nearest, spacing, poised)
        type(surrogate), intent(inout) :: here
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        real(wp), intent(in) :: nearest   !! points nearer than this tell nothing
        real(wp), intent(out) :: spacing  !! the distance of the n-th
        logical, intent(out) :: poised    !! false if they are too few for a model
        real(wp) :: u(NP(here%set)), length2(here%most)
        integer :: chosen(here%most), k, m, stat

        call choose_neighbours()
        call forget_points(here, m)
        call recall_best(here, 1)
        do k = 2, m
            call to_u(here%space, x(:, chosen(k)), u)
            call place_point(here%set, k, u)
            call note_outputs(here, f(chosen(k)), outputs(:, chosen(k)), stat)
            call store_value(here, k, f(chosen(k)))
        end do
        call centre_on(here%set, 1)
        spacing = sqrt(length2(min(m, N(here%set) + 1)))
        poised = m >= min(here%fewest, N(here%set) + 2)
        if (poised) call use_hessian_guess(here)
        if (poised) call reload(here, spacing, poised)
    contains
        subroutine choose_neighbours()
            real(wp) :: uu
            integer :: j, place

            m = 1
            length2(1) = 0
            do j = 1, size(f)
                if (.not. is_finite(f(j))) cycle
                call to_u(here%space, x(:, j), u)
                uu = dot(N(here%set), u, u)
                if (.not. (uu > nearest**2 .and. uu < furthest_known)) cycle
                if (m == size(chosen) .and. uu >= length2(m)) cycle
                m = min(m + 1, size(chosen))
                do place = m, 3, -1
                    if (length2(place - 1) <= uu) exit
                    chosen(place) = chosen(place - 1)
                    length2(place) = length2(place - 1)
                end do
                chosen(place) = j
                length2(place) = uu
            end do
        end subroutine choose_neighbours
    end subroutine warm_start

end module bobyqa_core_warm_start
