!> The elastic quadratic programme, against its optimality conditions, on scattered problems whose rows may
!> contradict or repeat each other; and least squares with unknowns that may not be negative.
program qp_tests
    use bobyqa_kinds, only: wp
    use bobyqa_core_elastic_qp, only: elastic_qp, allocate_qp, factorise_qp, solve_qp, no_limit
    use bobyqa_dice, only: dice, throw
    use bobyqa_nonnegative, only: fit_nonnegative
    use checks, only: check
    implicit none
    type(dice) :: luck
    integer :: n, count, active = 0, violated = 0

    do n = 1, 50, 7
        do count = 0, 60, 4
            call test_programme(n, count)
            call test_nonnegative(n + 1, count)
        end do
    end do
    call check(min(active, violated) > 100, "rows are met, and others left violated")

contains

    subroutine fill(a)
        real(wp), intent(out) :: a(:)
        integer :: i

        do i = 1, size(a)
            a(i) = 2*throw(luck) - 1
        end do
    end subroutine fill

    subroutine test_nonnegative(rows, count)
        integer, intent(in) :: rows, count
        real(wp) :: a(rows, count), work(rows, count), weights(count), residual(rows), pulls(count)
        integer :: j

        do j = 1, count
            call fill(a(:, j))
            if (modulo(j, 5) == 0) a(:, j) = a(:, j - 1)
            a(:, j) = a(:, j)/norm2(a(:, j))
        end do
        work = a
        call fit_nonnegative(work, weights)
        residual = -matmul(a, weights)
        residual(rows) = residual(rows) + 1
        pulls = matmul(residual, a)
        call check(all(weights >= 0), "no weight is negative")
        call check(all(pulls < 1.0e-9_wp .and. abs(weights*pulls) < 1.0e-9_wp), "no change of a weight would gain")
    end subroutine test_nonnegative

    subroutine test_programme(n, count)
        integer, intent(in) :: n, count
        real(wp), parameter :: slack = 1.0e-8_wp
        type(elastic_qp) :: qp
        real(wp) :: root(n, n), normals(n, count + n), g(n + 8), p(n + 8), values(count + n), limit
        integer :: i, stat

        stat = 0
        call allocate_qp(qp, n, count, stat)
        normals = 0
        do i = 1, n
            call fill(root(:, i))
            normals(i, count + i) = 1
        end do
        do i = 1, count
            call fill(normals(:, i))
            if (modulo(i, 5) == 0) normals(:, i) = -normals(:, i - 1)
            qp%upper(i) = throw(luck) - 0.6_wp
            qp%lower(i) = merge(qp%upper(i), -no_limit, modulo(i, 3) == 0)
            qp%cap(i) = 3*throw(luck)
        end do
        qp%lower(count + 1:) = -0.5_wp
        qp%upper(count + 1:) = 0.4_wp
        qp%normals(1:n, :count) = normals(:, :count)
        qp%hessian(1:n, :n) = -matmul(root, transpose(root))
        call check(.not. factorise_qp(qp, 0.0_wp), "a Hessian that is not definite is refused")
        qp%hessian = -qp%hessian
        call check(factorise_qp(qp, 0.1_wp), "a definite one is factorised")
        g = 0
        call fill(g(:n))
        call solve_qp(qp, g, 1.0e-13_wp, p)

        values = matmul(p(:n), normals)
        call check(norm2(g(:n) + matmul(qp%hessian(1:n, :n), p(:n)) + 0.1_wp*p(:n) + matmul(normals, qp%multiplier)) &
            < slack, "the multipliers balance the gradient")
        do i = 1, count + n
            limit = merge(qp%upper(i), qp%lower(i), qp%multiplier(i) > 0)
            call check(abs(qp%multiplier(i)) <= qp%cap(i), "a multiplier is within its cap")
            if (values(i) > qp%upper(i) + slack .or. values(i) < qp%lower(i) - slack) then
                violated = violated + 1
                call check(abs(qp%multiplier(i) - sign(qp%cap(i), values(i) - qp%upper(i))) < slack, &
                    "a row that is violated is at its cap")
            else if (abs(qp%multiplier(i)) > slack) then
                active = active + 1
                call check(abs(values(i) - limit) < slack, "any other that has a multiplier is on that limit")
            end if
        end do
    end subroutine test_programme

end program qp_tests
