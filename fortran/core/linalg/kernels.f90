!> The passes over a matrix in which the solver spends its time.
!>
!> A matrix has the leading dimension `ld` and is read as `rows` by `cols`, the rows rounded up at most to
!> its full height and the columns to a multiple of four. The padding holds zeros, so no loop has a tail. The
!> short and long kernels add in the same order, so every copy of the core gives the same bits.
module bobyqa_core_kernels
    use bobyqa_kinds, only: wp, long, lanes
    use bobyqa_core_vectors, only: grain, slack, most_short_rows
    use bobyqa_core_short_kernels, only: short_dots, short_combine, short_rank_one, &
        short_rank_one_norms, short_rank_two
    use bobyqa_core_long_kernels, only: long_dots, long_combine, long_gram, long_two_sided, long_rank_one, &
        long_rank_one_norms, long_rank_two, long_symmetric_product
    implicit none
    private
    public :: dots, combine, symmetric_product, gram, two_sided, rank_one, rank_one_norms, rank_two, outer_products

    integer, parameter :: most_short_cols = 256

contains

    !> ax = Aᵀx
    pure subroutine dots(ld, rows, cols, a, x, ax)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: ax(*)

        select case (ld - slack)
        case (8)
            call short_dots(8, cols, a, x, ax)
        case (16)
            call short_dots(16, cols, a, x, ax)
        case (24)
            call short_dots(24, cols, a, x, ax)
        case (32)
            call short_dots(32, cols, a, x, ax)
        case (40)
            call short_dots(40, cols, a, x, ax)
        case (most_short_rows + 1:)
            call long_dots(ld, rows, cols, a, x, ax)
        case default
            if (grain < lanes) call short_dots(ld - slack, cols, a, x, ax)
        end select
    end subroutine dots

    !> y += A c
    pure subroutine combine(ld, rows, cols, a, c, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*)
        real(wp), intent(inout) :: y(*)

        select case (ld - slack)
        case (8)
            call short_combine(8, cols, a, c, y)
        case (16)
            call short_combine(16, cols, a, c, y)
        case (24)
            call short_combine(24, cols, a, c, y)
        case (32)
            call short_combine(32, cols, a, c, y)
        case (40)
            call short_combine(40, cols, a, c, y)
        case (most_short_rows + 1:)
            call long_combine(ld, rows, cols, a, c, y)
        case default
            if (grain < lanes) call short_combine(ld - slack, cols, a, c, y)
        end select
    end subroutine combine

    !> y += A x, for a symmetric A.
    pure subroutine symmetric_product(ld, n, a, x, y)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), x(*)
        real(wp), intent(inout) :: y(*)

        ! Halving the bytes read pays only once the state has outgrown the first-level cache.
        if (n > 40) then
            call long_symmetric_product(ld, n, a, x, y)
        else
            call combine(ld, n, n, a, x, y)
        end if
    end subroutine symmetric_product

    !> ax = Aᵀx and y += A (w∘ax), reading A from memory once.
    pure subroutine gram(ld, rows, cols, a, w, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), w(*), x(*)
        real(wp), intent(inout) :: ax(*), y(*)
        real(wp) :: scratch(most_short_cols)
        integer(long) :: j, l

        if (ld - slack > most_short_rows .or. cols > most_short_cols) then
            call long_gram(ld, rows, cols, a, w, x, ax, y)
        else
            call dots(ld, rows, cols, a, x, ax)
            do j = 0, cols - 1, 4
                !$omp simd
                do l = j + 1, j + 4
                    scratch(l) = w(l)*ax(l)
                end do
            end do
            call combine(ld, rows, cols, a, scratch, y)
        end if
    end subroutine gram

    !> ax = Aᵀx and y += A c, reading A from memory once.
    pure subroutine two_sided(ld, rows, cols, a, c, x, ax, y)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), c(*), x(*)
        real(wp), intent(inout) :: ax(*), y(*)

        if (ld - slack > most_short_rows) then
            call long_two_sided(ld, rows, cols, a, c, x, ax, y)
        else
            call dots(ld, rows, cols, a, x, ax)
            call combine(ld, rows, cols, a, c, y)
        end if
    end subroutine two_sided

    !> A += x cᵀ
    pure subroutine rank_one(ld, rows, cols, a, x, c)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*)

        select case (ld - slack)
        case (8)
            call short_rank_one(8, cols, a, x, c)
        case (16)
            call short_rank_one(16, cols, a, x, c)
        case (24)
            call short_rank_one(24, cols, a, x, c)
        case (32)
            call short_rank_one(32, cols, a, x, c)
        case (40)
            call short_rank_one(40, cols, a, x, c)
        case (most_short_rows + 1:)
            call long_rank_one(ld, rows, cols, a, x, c)
        case default
            if (grain < lanes) call short_rank_one(ld - slack, cols, a, x, c)
        end select
    end subroutine rank_one

    !> A += x cᵀ, and `norms` gains the squared length of each new row.
    pure subroutine rank_one_norms(ld, rows, cols, a, x, c, norms)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *), norms(*)
        real(wp), intent(in) :: x(*), c(*)

        select case (ld - slack)
        case (8)
            call short_rank_one_norms(8, cols, a, x, c, norms)
        case (16)
            call short_rank_one_norms(16, cols, a, x, c, norms)
        case (24)
            call short_rank_one_norms(24, cols, a, x, c, norms)
        case (32)
            call short_rank_one_norms(32, cols, a, x, c, norms)
        case (40)
            call short_rank_one_norms(40, cols, a, x, c, norms)
        case (most_short_rows + 1:)
            call long_rank_one_norms(ld, rows, cols, a, x, c, norms)
        case default
            if (grain < lanes) call short_rank_one_norms(ld - slack, cols, a, x, c, norms)
        end select
    end subroutine rank_one_norms

    !> A += x cᵀ + y eᵀ. With c = y and e = x, a symmetric A stays exactly symmetric.
    pure subroutine rank_two(ld, rows, cols, a, x, c, y, e)
        integer, value :: ld, rows, cols
        real(wp), intent(inout) :: a(ld, *)
        real(wp), intent(in) :: x(*), c(*), y(*), e(*)

        select case (ld - slack)
        case (8)
            call short_rank_two(8, cols, a, x, c, y, e)
        case (16)
            call short_rank_two(16, cols, a, x, c, y, e)
        case (24)
            call short_rank_two(24, cols, a, x, c, y, e)
        case (32)
            call short_rank_two(32, cols, a, x, c, y, e)
        case (40)
            call short_rank_two(40, cols, a, x, c, y, e)
        case (most_short_rows + 1:)
            call long_rank_two(ld, rows, cols, a, x, c, y, e)
        case default
            if (grain < lanes) call short_rank_two(ld - slack, cols, a, x, c, y, e)
        end select
    end subroutine rank_two

    !> B += A diag(w) Aᵀ, for few rows. Four rows of B are summed at a time, from the diagonal on, and the rest is their
    !> mirror image, so that B stays exactly symmetric.
    pure subroutine outer_products(ld, rows, cols, a, w, b)
        integer, value :: ld, rows, cols
        real(wp), intent(in) :: a(ld, *), w(*)
        real(wp), intent(inout) :: b(ld, *)
        real(wp) :: s(4, most_short_rows)
        integer(long) :: first, i, j, k

        !GCC$ unroll 3
        do first = 0, rows - 1, 4
            s(:, first + 1:rows) = b(first + 1:first + 4, first + 1:rows)
            !GCC$ novector
            !GCC$ unroll 3
            do k = 1, cols
                !GCC$ unroll 12
                do j = first + 1, rows
                    !$omp simd
                    do i = 1, 4
                        s(i, j) = s(i, j) + (w(k)*a(first + i, k))*a(j, k)
                    end do
                end do
            end do
            b(first + 1:first + 4, first + 1:rows) = s(:, first + 1:rows)
        end do
        !GCC$ unroll 12
        do j = 2, rows
            b(j, :j - 1) = b(:j - 1, j)
        end do
    end subroutine outer_products

end module bobyqa_core_kernels
