!> The quadratic programme within a ball, for many variables. It keeps the rows that were active on their limits, and
!> minimises over a few directions along them, which products with the Hessian give. No large matrix is factorised.
module bobyqa_core_krylov_qp
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_vectors, only: padded, dot
    use bobyqa_core_kernels, only: dots, combine, gram, symmetric_product
    use bobyqa_core_storage, only: leading_dimension
    use bobyqa_core_cholesky, only: factorise
    use bobyqa_core_ball_step, only: ball_step
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_elastic_qp, only: elastic_qp, correction, measure_normals, solve_triangle
    implicit none
    private
    public :: solve_by_products

contains

    !> Leaves the active rows, their multipliers, and what `correction` needs. False if the rows cannot be met within
    !> the ball and their caps, or do not settle.
    logical function solve_by_products(qp, set, mu, g, d, radius, images, shift, p) result(is_solved)
        type(elastic_qp), intent(inout) :: qp
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: mu(set%mp)  !! the Hessian is the programme's own, plus Σ μ_k y_k y_kᵀ
        real(wp), intent(in) :: g(qp%np), d(qp%np), radius  !! the ball is on d + p
        real(wp), intent(inout) :: images(qp%ld, most_directions)  !! room to work in
        real(wp), intent(inout) :: shift  !! the ball's multiplier
        real(wp), intent(out) :: p(qp%np)
        real(wp) :: at_d(qp%count + qp%np + 3), whole(qp%np), slope(qp%np)
        integer :: round

        call measure_normals(qp, d, at_d)
        where (abs(merge(qp%upper, qp%lower, qp%side > 0) + at_d(:size(qp%side))) > radius) qp%side = 0
        is_solved = .false.
        do round = 1, most_active_sets
            call span_active_rows(qp)
            call correction(qp, -(merge(qp%upper, qp%lower, qp%side > 0) + at_d(:size(qp%side))), whole)
            if (.not. dot(qp%n, whole, whole) < radius**2) then
                if (round > 1) return
                qp%side = 0
                cycle
            end if
            p = whole - d
            slope = g
            call add_hessian_times(qp, set, mu, p, slope)
            call descend_along_rows(qp, set, mu, d, radius, images, shift, whole, slope)
            p = whole - d
            call price_active_rows(qp, slope + shift*whole)
            if (changes_active_rows(qp, p, radius, may_drop=2*round <= most_active_sets)) cycle
            is_solved = all(abs(qp%multiplier) < qp%cap)
            return
        end do
    end function solve_by_products

    subroutine add_hessian_times(qp, set, mu, v, product)
        type(elastic_qp), intent(in) :: qp
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: mu(set%mp), v(qp%np)
        real(wp), intent(inout) :: product(qp%np)
        real(wp) :: unused(set%mp)

        call symmetric_product(qp%ld, qp%n, qp%hessian(1, 1), v, product)
        call gram(qp%ld, qp%n, set%m, set%y(1, 1), mu, v, unused, product)
    end subroutine add_hessian_times

    !> Takes from v its parts along the first columns of J (Gram-Schmidt, twice over).
    subroutine remove_parts(qp, columns, v, parts)
        type(elastic_qp), intent(in) :: qp
        integer, intent(in) :: columns
        real(wp), intent(inout) :: v(qp%np)
        real(wp), intent(out) :: parts(qp%np + 3)
        real(wp) :: part(qp%np + 3)
        integer :: pass

        parts = 0
        do pass = 1, 2
            part = 0
            call dots(qp%ld, qp%n, columns, qp%j(1, 1), v, part)
            part(columns + 1:) = 0
            parts = parts + part
            call combine(qp%ld, qp%n, columns, qp%j(1, 1), -part, v)
        end do
    end subroutine remove_parts

    !> The first columns of J become an orthonormal basis of their normals. The box comes first, since it is one
    !> already. A row that depends on the others is let go.
    subroutine span_active_rows(qp)
        type(elastic_qp), intent(inout) :: qp
        real(wp) :: v(qp%np), parts(qp%np + 3), length2
        integer :: i

        qp%active = 0
        do i = qp%count + qp%n, 1, -1
            if (qp%side(i) == 0) cycle
            v = 0
            parts = 0
            if (i > qp%count) then
                v(i - qp%count) = 1
            else
                v = qp%normals(1:qp%np, i)
                call remove_parts(qp, qp%active, v, parts)
            end if
            length2 = dot(qp%n, v, v)
            if (length2 > max(dependent_row*sum(parts**2), minute) .and. qp%active < qp%n) then
                qp%active = qp%active + 1
                qp%members(qp%active) = i
                parts(qp%active) = sqrt(length2)
                qp%r(1:qp%active, qp%active) = parts(:qp%active)
                qp%j(1:qp%np, qp%active) = v/sqrt(length2)
            else
                qp%side(i) = 0
            end if
        end do
    end subroutine span_active_rows

    !> Moves a point that is normal to the active rows, and the slope there. The directions are the step so far, and
    !> then each slope that is left. They follow the normals in J.
    subroutine descend_along_rows(qp, set, mu, d, radius, images, shift, whole, slope)
        type(elastic_qp), intent(inout) :: qp
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: mu(set%mp), d(qp%np), radius
        real(wp), intent(inout) :: images(qp%ld, most_directions), shift, whole(qp%np), slope(qp%np)
        real(wp) :: v(qp%np), first_slope(qp%np), parts(qp%np + 3), room, length2, enough2
        real(wp) :: hessian(most_directions, most_directions), g(most_directions), shares(most_directions)
        integer :: k, turn

        room = sqrt(radius**2 - dot(qp%n, whole, whole))
        first_slope = slope
        v = slope
        call remove_parts(qp, qp%active, v, parts)
        enough2 = max(slope_left**2*dot(qp%n, v, v), dependent_row*sum(parts**2), minute)
        shares = 0
        k = 0
        do turn = 0, min(most_directions, qp%n - qp%active) - 1
            v = merge(d, slope, turn == 0)
            call remove_parts(qp, qp%active + k, v, parts)
            length2 = dot(qp%n, v, v)
            if (turn == 0 .and. .not. length2 > max(dependent_row*sum(parts**2), minute)) then
                v = slope
                call remove_parts(qp, qp%active, v, parts)
                length2 = dot(qp%n, v, v)
                if (.not. length2 > enough2) exit
            end if
            if (turn > 0 .and. .not. length2 > enough2) exit
            k = k + 1
            qp%j(1:qp%np, qp%active + k) = v/sqrt(length2)
            images(:qp%np, k) = 0
            call add_hessian_times(qp, set, mu, qp%j(1, qp%active + k), images(1, k))
            call dots(qp%ld, qp%n, k, qp%j(1, qp%active + 1), images(1, k), parts)
            hessian(:k, k) = parts(:k)
            hessian(k, :k) = parts(:k)
            g(k) = dot(qp%n, qp%j(1, qp%active + k), first_slope)
            call minimise_among(k, hessian, g, room, shift, shares)
            slope = first_slope
            call combine(qp%ld, qp%n, k, images, shares, slope)
        end do
        if (k == 0) shift = 0
        call combine(qp%ld, qp%n, k, qp%j(1, qp%active + 1), shares, whole)
    end subroutine descend_along_rows

    !> Over the first k directions. Curvature that is negative is damped.
    subroutine minimise_among(k, hessian, g, radius, shift, shares)
        integer, intent(in) :: k
        real(wp), intent(in) :: hessian(:, :), g(:), radius
        real(wp), intent(inout) :: shift, shares(:)
        real(wp), dimension(leading_dimension(k), k + 3) :: a, factor
        real(wp), dimension(padded(k)) :: slope, free, d
        real(wp) :: damping
        integer :: j

        a = 0
        factor = 0
        a(:k, :k) = hessian(:k, :k)
        slope = 0
        slope(:k) = g(:k)
        free = 0
        free(:k) = 1
        damping = 0
        do j = 1, most_dampings
            if (factorise(leading_dimension(k), k, a, damping, free, factor)) exit
            damping = max(2*damping, least_damping*maxval(abs(a)), minute)
        end do
        do j = 1, k
            a(j, j) = a(j, j) + damping
        end do
        d = 0
        call ball_step(leading_dimension(k), k, a, slope, -vast*free, vast*free, radius, d, shift, factor)
        shares(:k) = d(:k)
    end subroutine minimise_among

    subroutine price_active_rows(qp, slope)
        type(elastic_qp), intent(inout) :: qp
        real(wp), intent(in) :: slope(qp%np)
        real(wp) :: parts(qp%np + 3)
        integer :: k

        qp%multiplier = 0
        call dots(qp%ld, qp%n, qp%active, qp%j(1, 1), slope, parts)
        call solve_triangle(qp, parts)
        do k = 1, qp%active
            qp%multiplier(qp%members(k)) = -parts(k)
        end do
    end subroutine price_active_rows

    !> Takes in each row that p breaks, and lets go of each that pulls the wrong way.
    logical function changes_active_rows(qp, p, radius, may_drop) result(has_changed)
        type(elastic_qp), intent(inout) :: qp
        real(wp), intent(in) :: p(qp%np), radius
        logical, intent(in) :: may_drop
        real(wp) :: values(qp%count + qp%np + 3)
        integer :: i, side

        call measure_normals(qp, p, values)
        has_changed = .false.
        do i = 1, size(qp%side)
            side = qp%side(i)
            if (side == 0) then
                if (values(i) - qp%upper(i) > idle_violation*radius) side = 1
                if (qp%lower(i) - values(i) > idle_violation*radius) side = -1
            else if (side*qp%multiplier(i) < 0 .and. qp%lower(i) < qp%upper(i)) then
                qp%multiplier(i) = 0
                if (may_drop) side = 0
            end if
            has_changed = has_changed .or. side /= qp%side(i)
            qp%side(i) = side
        end do
    end function changes_active_rows

end module bobyqa_core_krylov_qp
