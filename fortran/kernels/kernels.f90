!> The passes over a matrix in which the solver spends its time. The build compiles this file once
!> for each instruction set, under another module name.
!>
!> A matrix has the leading dimension `ld` and is read as `rows` by `cols`, each rounded up: rows to
!> a multiple of `lanes`, columns to a multiple of four. The padding holds zeros, so no loop has a
!> tail. Each sum is formed in one fixed order, so every copy gives the same bits.
module bobyqa_kernels_portable
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_kernel_set, only: kernel_set
    implicit none
    private
    public :: kernel_table

contains

    type(kernel_set) function kernel_table() result(table)
        table%dot => dot
        table%dots => dots
        table%combine => combine
        table%gram => gram
        table%two_sided => two_sided
        table%rank_one => rank_one
        table%rank_one_norms => rank_one_norms
        table%rank_two => rank_two
        table%rotate => rotate
    end function kernel_table

    !> x·y
    pure real(wp) function dot(rows, x, y)
        integer, value :: rows
        real(wp), intent(in) :: x(*), y(*)
        real(wp) :: s(lanes)
        integer(long) :: i, l

        s = 0
        do i = 0, rows - 1, lanes
            !$omp simd
            do l = 1, lanes
                s(l) = s(l) + x(i + l)*y(i + l)
            end do
        end do
        dot = ((s(1) + s(5)) + (s(3) + s(7))) + ((s(2) + s(6)) + (s(4) + s(8)))
    end function dot

    !> ax = Aᵀx
    pure subroutine dots(ld, rows, cols, a, x, ax)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: ax(*)
        integer(long) :: j

        do j = 1, cols, 4
            call four_dots(ld, rows, a(1, j), x, ax(j))
        end do
    end subroutine dots

    !> y += A c
    pure subroutine combine(ld, rows, cols, a, c, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*)
        real(wp), intent(inout) :: y(*)
        integer(long) :: j

        do j = 1, cols, 4
            call add_four(ld, rows, a(1, j), c(j), y)
        end do
    end subroutine combine

    !> ax = Aᵀx and y += A (w∘ax), reading A from memory once.
    pure subroutine gram(ld, rows, cols, a, w, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), w(*), x(*)
        real(wp), intent(inout) :: ax(*)
        real(wp), intent(inout) :: y(*)
        real(wp) :: c(4)
        integer(long) :: j

        ! The dots run one block ahead, which hides the latency of their final sums.
        if (cols > 0) call four_dots(ld, rows, a, x, ax)
        do j = 1, cols, 4
            if (j + 4 <= cols) call four_dots(ld, rows, a(1, j + 4), x, ax(j + 4))
            c = w(j:j + 3)*ax(j:j + 3)
            call add_four(ld, rows, a(1, j), c, y)
        end do
    end subroutine gram

    !> ax = Aᵀx and y += A c, reading A from memory once.
    pure subroutine two_sided(ld, rows, cols, a, c, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*), x(*)
        real(wp), intent(inout) :: ax(*)
        real(wp), intent(inout) :: y(*)
        integer(long) :: j

        do j = 1, cols, 4
            call four_dots(ld, rows, a(1, j), x, ax(j))
            call add_four(ld, rows, a(1, j), c(j), y)
        end do
    end subroutine two_sided

    !> A += x cᵀ
    pure subroutine rank_one(ld, rows, cols, a, x, c)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*)
        integer(long) :: i, j, l

        do j = 1, cols, 2
            do i = 0, rows - 1, lanes
                !$omp simd
                do l = i + 1, i + lanes
                    a(l, j) = a(l, j) + x(l)*c(j)
                    a(l, j + 1) = a(l, j + 1) + x(l)*c(j + 1)
                end do
            end do
        end do
    end subroutine rank_one

    !> A += x cᵀ, and `norms` gains the squared length of each new row.
    pure subroutine rank_one_norms(ld, rows, cols, a, x, c, norms)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *), norms(*)
        real(wp), intent(in) :: x(*), c(*)
        real(wp) :: a1, a2, a3, a4
        integer(long) :: i, j, l

        do j = 1, cols, 4
            do i = 0, rows - 1, lanes
                !$omp simd private(a1, a2, a3, a4)
                do l = i + 1, i + lanes
                    a1 = a(l, j) + x(l)*c(j)
                    a2 = a(l, j + 1) + x(l)*c(j + 1)
                    a3 = a(l, j + 2) + x(l)*c(j + 2)
                    a4 = a(l, j + 3) + x(l)*c(j + 3)
                    a(l, j) = a1
                    a(l, j + 1) = a2
                    a(l, j + 2) = a3
                    a(l, j + 3) = a4
                    norms(l) = norms(l) + ((a1*a1 + a2*a2) + (a3*a3 + a4*a4))
                end do
            end do
        end do
    end subroutine rank_one_norms

    !> A += x cᵀ + y eᵀ. With c = y and e = x, a symmetric A stays exactly symmetric.
    pure subroutine rank_two(ld, rows, cols, a, x, c, y, e)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*), y(*), e(*)
        integer(long) :: i, j, l

        do j = 1, cols, 2
            do i = 0, rows - 1, lanes
                !$omp simd
                do l = i + 1, i + lanes
                    a(l, j) = a(l, j) + (x(l)*c(j) + y(l)*e(j))
                    a(l, j + 1) = a(l, j + 1) + (x(l)*c(j + 1) + y(l)*e(j + 1))
                end do
            end do
        end do
    end subroutine rank_two

    !> (x, y) becomes (c x − s y, s x + c y).
    pure subroutine rotate(rows, x, y, c, s)
        integer, value :: rows
        real(wp), intent(inout) :: x(*), y(*)
        real(wp), value :: c, s
        real(wp) :: old
        integer(long) :: i, l

        do i = 0, rows - 1, lanes
            !$omp simd private(old)
            do l = i + 1, i + lanes
                old = x(l)
                x(l) = c*old - s*y(l)
                y(l) = s*old + c*y(l)
            end do
        end do
    end subroutine rotate

    pure subroutine four_dots(ld, rows, a, x, ax)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, 4), x(*)
        real(wp), intent(inout) :: ax(4)
        real(wp) :: s1(lanes), s2(lanes), s3(lanes), s4(lanes), halves(4, 4)
        integer(long) :: i, l

        !$omp simd
        do l = 1, lanes
            s1(l) = a(l, 1)*x(l)
            s2(l) = a(l, 2)*x(l)
            s3(l) = a(l, 3)*x(l)
            s4(l) = a(l, 4)*x(l)
        end do
        do i = lanes, rows - 1, lanes
            !$omp simd
            do l = 1, lanes
                s1(l) = s1(l) + a(i + l, 1)*x(i + l)
                s2(l) = s2(l) + a(i + l, 2)*x(i + l)
                s3(l) = s3(l) + a(i + l, 3)*x(i + l)
                s4(l) = s4(l) + a(i + l, 4)*x(i + l)
            end do
        end do
        !$omp simd
        do l = 1, 4
            halves(l, 1) = s1(l) + s1(l + 4)
            halves(l, 2) = s2(l) + s2(l + 4)
            halves(l, 3) = s3(l) + s3(l + 4)
            halves(l, 4) = s4(l) + s4(l + 4)
        end do
        !$omp simd
        do l = 1, 4
            ax(l) = (halves(1, l) + halves(2, l)) + (halves(3, l) + halves(4, l))
        end do
    end subroutine four_dots

    pure subroutine add_four(ld, rows, a, c, y)
        integer, value :: ld, rows
        real(wp), intent(in) :: a(ld, 4), c(4)
        real(wp), intent(inout) :: y(*)
        integer(long) :: i, l

        do i = 0, rows - 1, lanes
            !$omp simd
            do l = i + 1, i + lanes
                y(l) = y(l) + ((c(1)*a(l, 1) + c(2)*a(l, 2)) + (c(3)*a(l, 3) + c(4)*a(l, 4)))
            end do
        end do
    end subroutine add_four

end module bobyqa_kernels_portable
