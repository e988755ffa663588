!> Forms H afresh for whatever points are in the set: exactly for a simplex chosen among them, and then
!> by adding the others one at a time, nearest first.
module bobyqa_core_rebuild
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, combine, gram, rank_one, rank_two, symmetric_product
    use bobyqa_core_inverse, only: clear_inverse, lagrange_values, append_row
    use bobyqa_core_interpolation, only: interpolation_set, centre_on, swap_points
    use bobyqa_core_model, only: quadratic, correct_model, rise
    implicit none
    private
    public :: rebuild

contains

    !> The base must be at s, and M the whole Hessian. Points that add nothing to the others are dropped.
    !> `poised` is false if those left do not determine a model.
    subroutine rebuild(set, model, rho, poised)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: rho
        logical, intent(out) :: poised
        integer :: candidates

        call swap_points(set, 1, set%opt)
        call centre_on(set, 1)
        candidates = set%m
        call clear_inverse(set%inverse, set%n + 1)
        call choose_simplex(set, candidates, rho, poised)
        if (.not. poised) return
        call complete_simplex(set)
        call add_the_rest(set, candidates)
        poised = set%rank > 0
        if (poised) call interpolate_again(set, model)
    end subroutine rebuild

    !> Gram-Schmidt with pivoting moves n independent points, near ones for choice, to places 2 to n + 1,
    !> and leaves their dual basis in Ξ. Υ holds the orthonormal basis meanwhile.
    subroutine choose_simplex(set, candidates, rho, found)
        type(interpolation_set), intent(inout) :: set
        integer, intent(in) :: candidates
        real(wp), intent(in) :: rho
        logical, intent(out) :: found
        real(wp) :: height2
        integer :: j, k

        set%ys = set%distance2  ! now the squared distance from the span of the points chosen
        do j = 1, set%n
            set%w(:candidates) = set%ys(:candidates)/max(set%distance2(:candidates), rho**2)**2
            k = j + max(1, maxloc(set%w(j + 1:candidates), dim=1))
            call swap_points(set, j + 1, k)
            set%u = -set%y(1:set%np, j + 1)
            call gram(set%ld, set%n, j - 1, set%upsilon(1, 1), set%ones, set%y(1, j + 1), set%px, set%u)
            height2 = dot(set%n, set%u, set%u)
            found = height2 > 1.0e-10_wp*set%distance2(j + 1)
            if (.not. found) return
            set%upsilon(1:set%np, j) = (-1/sqrt(height2))*set%u
            set%u = (1/height2)*set%u
            call dots(set%ld, set%n, j, set%xi(1, 1), set%y(1, j + 1), set%w)
            call rank_one(set%ld, set%n, j, set%xi(1, 1), set%u, set%w)
            set%xi(1:set%np, j + 1) = -set%u
            call dots(set%ld, set%n, candidates, set%y(1, 1), set%upsilon(1, j), set%w)
            set%ys(:candidates) = set%ys(:candidates) - set%w(:candidates)**2
        end do
        set%ys = 0
    end subroutine choose_simplex

    !> Υ = -Ξ A Ξᵀ, and the Lagrange function of the centre.
    subroutine complete_simplex(set)
        type(interpolation_set), intent(inout) :: set
        integer :: j

        set%upsilon = 0
        do j = 2, set%n + 1
            call dots(set%ld, set%n, j, set%y(1, 1), set%y(1, j), set%w)
            set%w(:j) = -set%w(:j)**2/2
            set%w(j) = set%w(j)/2
            set%w(j + 1:) = 0
            set%u = 0
            call combine(set%ld, set%n, j, set%xi(1, 1), set%w, set%u)
            call rank_two(set%ld, set%n, set%n, set%upsilon(1, 1), set%u, set%xi(1, j), set%xi(1, j), set%u)
        end do
        set%u = 0
        call combine(set%ld, set%n, set%m, set%xi(1, 1), set%ones, set%u)
        set%xi(1:set%np, 1) = -set%u
    end subroutine complete_simplex

    subroutine add_the_rest(set, candidates)
        type(interpolation_set), intent(inout) :: set
        integer, value :: candidates
        real(wp) :: quartic
        integer :: k

        do while (set%m < candidates)
            k = set%m + 1
            call swap_points(set, k, set%m + max(1, minloc(set%distance2(k:candidates), dim=1)))
            call dots(set%ld, set%n, set%m, set%y(1, 1), set%y(1, k), set%w)
            set%w(:set%m) = set%w(:set%m)**2/2
            set%w(k:) = 0
            quartic = set%distance2(k)**2/2
            call lagrange_values(set%inverse, set%w, set%y(1:set%np, k), quartic, 1)
            if (set%beta > 1.0e-8_wp*(quartic + abs(dot(set%n, set%y(1, k), set%vx)))) then
                call append_row(set%inverse)
            else
                call swap_points(set, k, candidates)
                set%y(:, candidates) = 0
                candidates = candidates - 1
            end if
        end do
    end subroutine add_the_rest

    !> Removes what rounding, or a point put in by force, has left between the model and the values.
    subroutine interpolate_again(set, model)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer :: k

        do k = 1, set%m
            set%u = 2*model%g
            call symmetric_product(set%ld, set%n, model%explicit(1, 1), set%y(1, k), set%u)
            set%w(k) = rise(model, set, set%f(k)) - dot(set%n, set%y(1, k), set%u)/2
        end do
        call correct_model(model, set)
    end subroutine interpolate_again

end module bobyqa_core_rebuild
