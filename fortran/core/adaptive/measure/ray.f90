!> The roughness of an output, from its values at close points on a ray.
module bobyqa_core_ray
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: length_of
    implicit none
    private
    public :: ray_nodes, noise_on_ray, has_repeats

    !> Uneven, so that the steps of a rounded output cannot fall in with them.
    real(wp), parameter :: ray_nodes(*) = [0.0_wp, 0.083_wp, 0.197_wp, 0.268_wp, 0.371_wp, 0.449_wp, 0.563_wp, &
        0.631_wp, 0.739_wp, 0.811_wp, 0.929_wp, 1.0_wp]

contains

    !> The deviation that fourth divided differences show, in which a cubic vanishes (Moré and Wild, 2011). It is zero
    !> if few of them show it, as at one kink or jump, or if they keep their sign, as a smooth output's do.
    pure real(wp) function noise_on_ray(values) result(noise)
        real(wp), intent(in) :: values(size(ray_nodes))  !! NaN where a point failed
        real(wp), parameter :: faint = 0.02_wp
        real(wp) :: t(size(values)), v(size(values)), differences(size(values)), weights(5)
        integer :: found, first, i

        found = 0
        do i = 1, size(values)
            if (.not. is_finite(values(i))) cycle
            found = found + 1
            t(found) = ray_nodes(i)
            v(found) = values(i)/4
        end do
        noise = 0
        if (found < size(weights) + 2) return
        found = found - 4
        do first = 1, found
            associate (near => t(first:first + 4))
                do i = 1, 5
                    weights(i) = 1/(product(near(i) - near(:i - 1))*product(near(i) - near(i + 1:)))
                end do
            end associate
            differences(first) = sum(weights/length_of(weights)*(v(first:first + 4) - v(first)))
        end do
        noise = length_of(differences(:found))/sqrt(real(found, wp))
        noise = merge(4*noise, 0.0_wp, 2*count(abs(differences(:found)) > faint*noise) > found)
        if (4*count(differences(2:found) > 0 .neqv. differences(:found - 1) > 0) < found) noise = 0
    end function noise_on_ray

    !> Whether the points are too close for the digits of this output.
    pure logical function has_repeats(values)
        real(wp), intent(in) :: values(size(ray_nodes))
        integer :: k, repeats

        repeats = 0
        do k = 2, size(values)
            if (.not. all(is_finite(values(k - 1:k)))) cycle
            if (abs(values(k)/2 - values(k - 1)/2) <= 0) repeats = repeats + 1
        end do
        has_repeats = 3*repeats > count(is_finite(values))
    end function has_repeats

end module bobyqa_core_ray
