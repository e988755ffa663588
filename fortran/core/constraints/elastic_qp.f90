!> Minimises a convex quadratic plus Σ cap_i × the violation of linear constraint i, within a box.
!>
!> This is the dual method of Goldfarb and Idnani (1983), with each multiplier held to ±cap_i. A constraint whose
!> multiplier reaches its cap is left violated, so that contradictory and dependent ones need no special care.
module bobyqa_core_elastic_qp
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, dot, rotate
    use bobyqa_core_kernels, only: dots, combine, rank_one
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_cholesky, only: factorise, invert_factor
    implicit none
    private
    public :: elastic_qp, allocate_qp, factorise_qp, solve_qp, correction, free_length2, hard, no_limit
    public :: measure_normals, solve_triangle

    !> The cap of a constraint that must hold, and a limit that is not there.
    real(wp), parameter :: hard = 1.0e30_wp, no_limit = 1.0e100_wp

    !> The first `count` rows are the constraints, and the next n the box. At the solution p, the quadratic's
    !> gradient is -Σ multiplier_i a_i, so a multiplier is positive at an upper limit.
    type :: elastic_qp
        integer :: n = 0, np = 0, ld = 0, count = 0, active = 0
        real(wp), allocatable :: hessian(:, :), normals(:, :)
        real(wp), allocatable :: lower(:), upper(:)  !! on a_i·p
        real(wp), allocatable :: cap(:), multiplier(:)
        integer, allocatable :: side(:)     !! -1 or 1 if the row is active at its lower or upper limit
        integer, allocatable :: members(:)  !! the active rows
        !> With J Jᵀ the inverse of the Hessian, Jᵀ times the active normals is the triangle R.
        real(wp), allocatable :: j(:, :), r(:, :)
    end type elastic_qp

contains

    subroutine allocate_qp(qp, n, count, stat)
        type(elastic_qp), intent(out) :: qp
        integer, intent(in) :: n, count
        integer, intent(inout) :: stat

        qp%n = n
        qp%np = int(padded(n))
        qp%ld = leading_dimension(n)
        qp%count = count
        call allocate_matrix(qp%hessian, n, n, stat)
        call allocate_matrix(qp%j, n, n + 3, stat)
        call allocate_matrix(qp%r, n, n, stat)
        call allocate_matrix(qp%normals, n, count, stat)
        if (stat == 0) allocate (qp%lower(count + n), qp%upper(count + n), qp%multiplier(count + n), source=0.0_wp, &
            stat=stat)
        if (stat == 0) allocate (qp%cap(count + n), source=hard, stat=stat)
        if (stat == 0) allocate (qp%side(count + n), qp%members(n), source=0, stat=stat)
    end subroutine allocate_qp

    !> False unless the Hessian plus shift × I is positive definite. Each solution needs its own factor.
    logical function factorise_qp(qp, shift) result(is_definite)
        type(elastic_qp), intent(inout) :: qp
        real(wp), intent(in) :: shift
        real(wp) :: column(qp%np)

        column = 0
        column(:qp%n) = 1
        is_definite = factorise(qp%ld, qp%n, qp%hessian(1, 1), shift, column, qp%r(1, 1))
        if (is_definite) call invert_factor(qp%ld, qp%n, qp%r(1, 1), qp%j(1, 1))
    end function factorise_qp

    subroutine solve_qp(qp, g, tolerance, p)
        type(elastic_qp), intent(inout) :: qp
        real(wp), intent(in) :: g(qp%np)
        real(wp), intent(in) :: tolerance  !! the violation that is not worth a change
        real(wp), intent(out) :: p(qp%np)
        real(wp) :: values(qp%count + qp%np + 3), w(qp%np), mend(qp%np), blur
        integer :: iteration, i, k

        qp%active = 0
        qp%side = 0
        qp%multiplier = 0
        p = 0
        w = 0
        call dots(qp%ld, qp%n, qp%n, qp%j(1, 1), g, w)
        w = -w
        call combine(qp%ld, qp%n, qp%n, qp%j(1, 1), w, p)
        blur = tolerance
        do iteration = 1, 5*(qp%count + qp%n) + 20
            call measure_normals(qp, p, values)
            blur = max(blur, 4*epsilon(blur)*maxval(abs(p)))
            i = most_at_odds(qp, values, blur)
            if (i == 0) exit
            call bring_in(qp, i, values(i), p)
        end do
        ! The way here may have led far out, and lost digits.
        do k = 1, qp%active
            i = qp%members(k)
            values(i) = values(i) - merge(qp%upper(i), qp%lower(i), qp%side(i) > 0)
        end do
        call correction(qp, values, mend)
        p = p + mend
    end subroutine solve_qp

    !> The value of each row at v, the box included.
    subroutine measure_normals(qp, v, values)
        type(elastic_qp), intent(in) :: qp
        real(wp), intent(in) :: v(qp%np)
        real(wp), intent(inout) :: values(qp%count + qp%np + 3)

        call dots(qp%ld, qp%n, qp%count, qp%normals(1, 1), v, values)
        values(qp%count + 1:qp%count + qp%n) = v(:qp%n)
    end subroutine measure_normals

    !> v becomes R⁻¹ v.
    pure subroutine solve_triangle(qp, v)
        type(elastic_qp), intent(in) :: qp
        real(wp), intent(inout) :: v(qp%active)
        integer :: k

        do k = qp%active, 1, -1
            v(k) = v(k)/qp%r(k, k)
            v(:k - 1) = v(:k - 1) - v(k)*qp%r(1:k - 1, k)
        end do
    end subroutine solve_triangle

    !> The row whose value least agrees with its multiplier, or zero.
    pure integer function most_at_odds(qp, values, tolerance) result(worst)
        type(elastic_qp), intent(in) :: qp
        real(wp), intent(in) :: values(:), tolerance
        real(wp) :: gap, largest
        integer :: i

        worst = 0
        largest = tolerance
        do i = 1, qp%count + qp%n
            gap = max(values(i) - qp%upper(i), qp%lower(i) - values(i))
            if (qp%multiplier(i) > 0) gap = qp%upper(i) - values(i)
            if (qp%multiplier(i) < 0) gap = values(i) - qp%lower(i)
            if (.not. gap > largest .or. qp%side(i) /= 0) cycle
            worst = i
            largest = gap
        end do
    end function most_at_odds

    !> Moves the multiplier of row i until the row is met, or the multiplier is at an end of its range.
    subroutine bring_in(qp, i, value, p)
        type(elastic_qp), intent(inout) :: qp
        integer, intent(in) :: i
        real(wp), intent(in) :: value
        real(wp), intent(inout) :: p(qp%np)
        real(wp) :: w(qp%np + 3), z(qp%np), v(qp%np), gap, way, t, free2, own_end, room, end, leaving_end
        integer :: side, k, leaving

        side = merge(1, -1, value > qp%upper(i))
        if (abs(qp%multiplier(i)) > 0) side = merge(1, -1, qp%multiplier(i) > 0)
        gap = value - merge(qp%upper(i), qp%lower(i), side > 0)
        way = sign(1.0_wp, gap)
        own_end = end_of_range(qp, i, side, way)
        leaving_end = 0
        do
            call directions(qp, i, w, z, v, free2)
            t = abs(own_end - qp%multiplier(i))
            leaving = -1
            if (free2 > 0 .and. abs(gap) <= t*free2) then
                t = abs(gap)/free2
                leaving = 0
            end if
            do k = 1, qp%active
                end = end_of_range(qp, qp%members(k), qp%side(qp%members(k)), -way*v(k))
                room = abs(end - qp%multiplier(qp%members(k)))
                if (.not. room < t*abs(v(k)) .or. abs(v(k)) < 1.0e-13_wp .or. abs(end) >= hard) cycle
                t = room/abs(v(k))
                leaving = k
                leaving_end = end
            end do
            if (t >= hard/2) then  ! only rounding sets it against the other hard ones
                qp%side(i) = side
                return
            end if
            if (free2 > 0) p = p - (way*t)*z
            gap = gap - way*t*free2
            qp%multiplier(i) = merge(own_end, qp%multiplier(i) + way*t, leaving < 0)
            do k = 1, qp%active
                qp%multiplier(qp%members(k)) = qp%multiplier(qp%members(k)) - way*t*v(k)
            end do
            if (leaving <= 0) exit
            qp%multiplier(qp%members(leaving)) = leaving_end
            call drop(qp, leaving)
        end do
        if (leaving == 0) call activate(qp, i, side, w, z, free2)
    end subroutine bring_in

    !> Where the multiplier of a row at this limit must stop, as it moves this way.
    pure real(wp) function end_of_range(qp, i, side, way) result(end)
        type(elastic_qp), intent(in) :: qp
        integer, intent(in) :: i, side
        real(wp), intent(in) :: way

        end = merge(sign(qp%cap(i), way), 0.0_wp, side*way > 0 .or. qp%lower(i) >= qp%upper(i))
    end function end_of_range

    !> As the multiplier of row i rises by one, p falls by z, the active multipliers by v, and the row by `free2`.
    subroutine directions(qp, i, w, z, v, free2)
        type(elastic_qp), intent(in) :: qp
        integer, intent(in) :: i
        real(wp), intent(out) :: w(qp%np + 3), z(qp%np), v(qp%np), free2

        w = 0
        z = 0
        if (i <= qp%count) then
            call dots(qp%ld, qp%n, qp%n, qp%j(1, 1), qp%normals(1, i), w)
        else
            w(:qp%n) = qp%j(i - qp%count, :qp%n)
        end if
        free2 = sum(w(qp%active + 1:qp%n)**2)
        if (.not. free2 > 1.0e-22_wp*dot(qp%n, w, w)) free2 = 0
        if (free2 > 0) call combine(qp%ld, qp%n, qp%n - qp%active, qp%j(1, qp%active + 1), w(qp%active + 1), z)
        v = w(:qp%np)
        call solve_triangle(qp, v)
    end subroutine directions

    !> A reflection gathers the free part of w into one column of J.
    subroutine activate(qp, i, side, w, z, free2)
        type(elastic_qp), intent(inout) :: qp
        integer, intent(in) :: i, side
        real(wp), intent(inout) :: w(qp%np + 3), z(qp%np)
        real(wp), intent(in) :: free2
        real(wp) :: pivot
        integer :: k

        k = qp%active + 1
        pivot = -sign(sqrt(free2), w(k))
        qp%r(1:k - 1, k) = w(:k - 1)
        qp%r(k, k) = pivot
        w(k) = w(k) - pivot
        z = (z - pivot*qp%j(1:qp%np, k))*(1/(pivot*w(k)))
        call rank_one(qp%ld, qp%n, qp%n - k + 1, qp%j(1, k), z, w(k))
        qp%active = k
        qp%members(k) = i
        qp%side(i) = side
    end subroutine activate

    subroutine drop(qp, place)
        type(elastic_qp), intent(inout) :: qp
        integer, intent(in) :: place
        real(wp) :: c, s, length, held
        integer :: k, l

        qp%side(qp%members(place)) = 0
        qp%active = qp%active - 1
        do k = place, qp%active
            qp%members(k) = qp%members(k + 1)
            do l = 1, k + 1
                qp%r(l, k) = qp%r(l, k + 1)
            end do
        end do
        do k = place, qp%active
            length = sqrt(qp%r(k, k)**2 + qp%r(k + 1, k)**2)
            c = qp%r(k, k)/length
            s = -qp%r(k + 1, k)/length
            do l = k, qp%active
                held = qp%r(k, l)
                qp%r(k, l) = c*held - s*qp%r(k + 1, l)
                qp%r(k + 1, l) = s*held + c*qp%r(k + 1, l)
            end do
            call rotate(qp%n, qp%j(1, k), qp%j(1, k + 1), c, s)
        end do
    end subroutine drop

    !> The least move that takes these errors out of the active rows.
    subroutine correction(qp, errors, move)
        type(elastic_qp), intent(in) :: qp
        real(wp), intent(in) :: errors(:)
        real(wp), intent(out) :: move(qp%np)
        real(wp) :: w(qp%np + 3)
        integer :: k

        w = 0
        move = 0
        do k = 1, qp%active
            w(k) = -(errors(qp%members(k)) + sum(qp%r(1:k - 1, k)*w(:k - 1)))/qp%r(k, k)
        end do
        call combine(qp%ld, qp%n, qp%active, qp%j(1, 1), w, move)
    end subroutine correction

    !> How fast d·p falls as d is added to the gradient, while the same rows stay active.
    real(wp) function free_length2(qp, d)
        type(elastic_qp), intent(in) :: qp
        real(wp), intent(in) :: d(qp%np)
        real(wp) :: w(qp%np)

        call dots(qp%ld, qp%n, qp%n, qp%j(1, 1), d, w)
        free_length2 = sum(w(qp%active + 1:qp%n)**2)
    end function free_length2

end module bobyqa_core_elastic_qp
