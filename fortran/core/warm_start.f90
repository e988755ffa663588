!> Starts `minimize` from evaluations that were made earlier.
module bobyqa_core_warm_start
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_interpolation, only: centre_on
    use bobyqa_core_model, only: fit_unit
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_barrier, only: record_failure
    use bobyqa_core_state, only: run_state, trust_phase
    use bobyqa_core_opening, only: put_base_at_best, lay_points_round_best
    use bobyqa_core_ending, only: final_resolution
    implicit none
    private
    public :: warm_start

contains

    !> Builds a model from the neighbours of the best point. With too few of them, the first points are
    !> laid round it as usual.
    subroutine warm_start(self, count, x, f)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: count
        real(wp), intent(in) :: x(self%n, count), f(count)
        real(wp) :: spacing
        integer :: k
        logical :: poised

        call put_base_at_best(self)
        call gather_neighbours(self, count, x, f, spacing)
        poised = self%set%m > self%n + 1
        if (poised) call fit_unit(self%model, maxval(abs(self%set%f(:self%set%m))))
        if (poised) call rebuild(self%set, self%model, spacing, poised)
        do k = 1, count
            if (.not. is_finite(f(k))) call record_failure(self%wall, x(:, k))
        end do
        if (poised) then
            self%values%ordinary = maxval(abs(self%set%f(:self%set%m)))
            self%rho = max(min(spacing, 1.0_wp), final_resolution(self, huge(1.0_wp)))
            self%radius = 2*self%rho
            self%has_model = .true.
            self%is_first_opening = .false.
            self%phase = trust_phase
        else
            call lay_points_round_best(self)
        end if
    end subroutine warm_start

    !> Fills the set with the base and the points nearest to it. `spacing` is the distance of the n-th.
    subroutine gather_neighbours(self, count, x, f, spacing)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: count
        real(wp), intent(in) :: x(self%n, count), f(count)
        real(wp), intent(out) :: spacing
        real(wp) :: length2, least2
        integer :: k, place

        associate (set => self%set)
            least2 = (final_resolution(self, huge(1.0_wp))/2)**2
            set%y = 0
            set%f = 0
            set%distance2 = 0
            set%f(1) = self%values%best_f
            set%m = 1
            do k = 1, count
                if (.not. is_finite(f(k))) cycle
                call to_u(self%space, x(:, k), set%u)
                length2 = dot(self%n, set%u, set%u)
                if (.not. (length2 > least2 .and. length2 < 1.0e12_wp)) cycle
                if (set%m == set%capacity .and. length2 >= set%distance2(set%m)) cycle
                set%m = min(set%m + 1, set%capacity)
                do place = set%m, 3, -1
                    if (set%distance2(place - 1) <= length2) exit
                    set%y(1:set%np, place) = set%y(1:set%np, place - 1)
                    set%f(place) = set%f(place - 1)
                    set%distance2(place) = set%distance2(place - 1)
                end do
                set%y(1:set%np, place) = set%u
                set%f(place) = f(k)
                set%distance2(place) = length2
            end do
            spacing = sqrt(set%distance2(min(set%m, self%n + 1)))
            call centre_on(set, 1)
        end associate
    end subroutine gather_neighbours

end module bobyqa_core_warm_start
