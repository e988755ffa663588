!> Changes of variables that make the valley rounder, so that the trust region and the least-change
!> update follow it. Each is a product of maps u = (I + a bᵀ) u′.
!>
!> The base must be at s and M the whole Hessian. H is used as scratch, and must be rebuilt afterwards.
module bobyqa_core_metric
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: dot, rotate
    use bobyqa_core_kernels, only: dots, combine, rank_one, rank_two, symmetric_product
    use bobyqa_core_interpolation, only: interpolation_set
    use bobyqa_core_model, only: quadratic
    use bobyqa_core_frame, only: frame, transform_frame, measure_box, room_above, room_below, half_width
    implicit none
    private
    public :: follow_valley, align_near_bounds

    integer, parameter :: most_sweeps = 6
    real(wp), parameter :: nearly_orthogonal = 0.001_wp  !! the squared cosine between two columns

contains

    !> Stretches each principal axis of the Hessian by a small negative power of its curvature.
    subroutine follow_valley(space, set, model, radius, rho, typical)
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: radius, rho
        real(wp), intent(in) :: typical(set%n)  !! the first steps, in x
        real(wp) :: factor
        integer :: i, j

        do i = 1, set%n
            if (room(space, i) > 2*radius) space%coupled(i) = .true.
        end do
        call principal_axes(space, set, model)
        call stretches(set%row(:set%n))
        do j = 1, set%n
            factor = set%row(j)
            set%qx = set%upsilon(1:set%np, j)
            if (factor > 1) factor = min(factor, max(1.0_wp, widest_stretch(space, set%qx, rho, typical)))
            if (abs(factor - 1) < 0.01_wp) cycle
            set%px = (factor - 1)*set%qx
            call change_variables(space, set, model)
        end do
        call measure_box(space)
    end subroutine follow_valley

    !> Aligns every coupled variable that a step of this length could take out of its bounds.
    subroutine align_near_bounds(space, set, model, length)
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        real(wp), intent(in) :: length
        integer :: i

        do i = 1, set%n
            if (space%coupled(i) .and. room(space, i) <= length) call align(space, set, model, i)
        end do
        call measure_box(space)
    end subroutine align_near_bounds

    pure real(wp) function room(space, i)
        type(frame), intent(in) :: space
        integer, intent(in) :: i

        room = min(room_below(space, i, space%base(i)), room_above(space, i, space%base(i)))
    end function room

    !> A reflection among the coupled coordinates, which keeps the metric, and then a shear that removes
    !> the aligned coordinates from row i of L.
    subroutine align(space, set, model, i)
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        integer, intent(in) :: i
        real(wp) :: length

        set%qx = 0
        set%qx(:set%n) = merge(space%axes(i, :set%n), 0.0_wp, space%coupled)
        length = sqrt(dot(set%n, set%qx, set%qx))
        set%qx(i) = set%qx(i) + sign(length, set%qx(i))
        set%px = (-1/(length*abs(set%qx(i))))*set%qx
        call change_variables(space, set, model)

        space%coupled(i) = .false.
        set%qx(:set%n) = merge(0.0_wp, -space%axes(i, :set%n)/space%axes(i, i), space%coupled)
        set%qx(i) = sign(1.0_wp, space%axes(i, i)) - 1
        set%px = 0
        set%px(i) = 1
        call change_variables(space, set, model)
        space%axes(i, :) = 0
        space%axes(i, i) = length
    end subroutine align

    !> Applies u = (I + a bᵀ) u′ to the frame, the points and the model, for a in `px` and b in `qx`.
    subroutine change_variables(space, set, model)
        type(frame), intent(inout) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model

        associate (n => set%n, ld => set%ld)
            set%u = (-1/(1 + dot(n, set%px, set%qx)))*set%px
            call transform_frame(space, set%px, set%qx, set%u)
            set%w = 0
            call dots(ld, n, set%m, set%y(1, 1), set%qx, set%w)
            call rank_one(ld, n, set%m, set%y(1, 1), set%u, set%w)
            model%g = model%g + dot(n, set%px, model%g)*set%qx
            set%u = 0
            call symmetric_product(ld, n, model%explicit(1, 1), set%px, set%u)
            set%u = set%u + (dot(n, set%px, set%u)/2)*set%qx
            call rank_two(ld, n, n, model%explicit(1, 1), set%u, set%qx, set%qx, set%u)
        end associate
    end subroutine change_variables

    !> Leaves the axes in the columns of Υ and the sizes of their curvatures in `row`. An aligned
    !> variable keeps its own axis.
    subroutine principal_axes(space, set, model)
        type(frame), intent(in) :: space
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(in) :: model
        real(wp) :: largest
        integer :: j

        set%upsilon = 0
        largest = max(maxval(abs(model%explicit)), tiny(largest))
        do j = 1, set%n
            if (space%coupled(j)) then
                set%upsilon(1:set%n, j) = merge(model%explicit(1:set%n, j)*(1/largest), 0.0_wp, space%coupled)
            else
                set%upsilon(j, j) = model%explicit(j, j)/largest
            end if
        end do
        call orthogonalise_columns(space, set)
        do j = 1, set%n
            set%row(j) = sqrt(dot(set%n, set%upsilon(1, j), set%upsilon(1, j)))
            if (set%row(j) > 1.0e-100_wp) then
                set%upsilon(1:set%np, j) = (1/set%row(j))*set%upsilon(1:set%np, j)
            else
                set%row(j) = 0
            end if
        end do
    end subroutine principal_axes

    !> One-sided Jacobi rotations. The orthogonal columns that they make of a symmetric matrix are its
    !> eigenvectors, each as long as its eigenvalue. A rough answer serves: any metric is a valid one.
    subroutine orthogonalise_columns(space, set)
        type(frame), intent(in) :: space
        type(interpolation_set), intent(inout) :: set
        real(wp) :: cross, half_gap, tangent, cosine
        integer :: sweep, i, j
        logical :: rotated

        do sweep = 1, most_sweeps
            do j = 1, set%n
                set%row(j) = dot(set%n, set%upsilon(1, j), set%upsilon(1, j))
            end do
            rotated = .false.
            do i = 1, set%n - 1
                if (.not. space%coupled(i)) cycle
                do j = i + 1, set%n
                    if (.not. space%coupled(j)) cycle
                    cross = dot(set%n, set%upsilon(1, i), set%upsilon(1, j))
                    if (.not. cross**2 > max(nearly_orthogonal*abs(set%row(i)*set%row(j)), 1.0e-200_wp)) cycle
                    half_gap = (set%row(j) - set%row(i))/2
                    tangent = cross/(half_gap + sign(sqrt(half_gap**2 + cross**2), half_gap))
                    cosine = 1/sqrt(1 + tangent**2)
                    call rotate(set%n, set%upsilon(1, i), set%upsilon(1, j), cosine, cosine*tangent)
                    set%row(i) = set%row(i) - tangent*cross
                    set%row(j) = set%row(j) + tangent*cross
                    rotated = .true.
                end do
            end do
            if (.not. rotated) exit
        end do
    end subroutine orthogonalise_columns

    !> Turns curvatures into stretches: the power -1/8 of each against their geometric mean, within a
    !> factor of two. Only square roots are used, since other functions round differently between machines.
    pure subroutine stretches(values)
        real(wp), intent(inout) :: values(:)
        real(wp) :: floor, mean
        integer :: j, counted

        floor = 1.0e-10_wp*maxval(values)
        mean = 0
        counted = 0
        do j = 1, size(values)
            if (.not. values(j) > 0) cycle
            values(j) = max(values(j), floor)
            mean = mean + (exponent(values(j)) + 2*fraction(values(j)) - 2)  ! near the base-2 logarithm
            counted = counted + 1
        end do
        mean = mean/max(counted, 1)
        mean = scale(1 + modulo(mean, 1.0_wp), nint(mean - modulo(mean, 1.0_wp)))
        where (values > 0)
            values = min(max(sqrt(sqrt(sqrt(mean/values))), 0.5_wp), 2.0_wp)
        else where
            values = 1
        end where
    end subroutine stretches

    !> The stretch along an axis at which a step of ρ would outgrow a variable's size or its box. Without
    !> this limit a variable that f ignores would be stretched for ever.
    real(wp) function widest_stretch(space, axis, rho, typical) result(widest)
        type(frame), intent(inout) :: space
        real(wp), intent(in) :: axis(space%np), rho, typical(space%n)
        real(wp) :: moved, allowed
        integer :: i

        space%t = 0
        call combine(space%ld, space%n, space%n, space%axes(1, 1), axis, space%t)
        widest = 1000
        do i = 1, space%n
            moved = rho*abs(space%t(i))*space%scale(i)
            allowed = min(max(typical(i), abs(space%base(i))), half_width(space, i))
            if (allowed/widest < moved) widest = allowed/moved
        end do
    end function widest_stretch

end module bobyqa_core_metric
