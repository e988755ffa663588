#include "sizes.h"
!> H, the inverse of the interpolation system, and its updates (Powell 2009, section 4).
!>
!> H = [Ω Ξᵀ; Ξ Υ] with Ω = Z Zᵀ. Column t holds the Lagrange function of point t. Nothing here knows
!> where the points are, which lets the rescue use H on points that are not stored.
module bobyqa_core_inverse
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, dot, set_entry, swap, swap_columns
    use bobyqa_core_kernels, only: combine, gram, two_sided, rank_one, rank_one_norms, rank_two, symmetric_product
    use bobyqa_core_storage, only: allocate_matrix, allocate_vector, leading_dimension
    implicit none
    private
    public :: inverse, allocate_inverse, clear_inverse, refresh_diagonal
    public :: lagrange_values, denominator, omega_column, apply_inverse
    public :: replace_row, append_row, delete_row, swap_rows

    type :: inverse
        integer :: n = 0
        integer :: m = 0         !! points now
        integer :: rank = 0      !! columns of Z in use: m - n - 1
        integer :: capacity = 0  !! points at most
        integer :: np = 0, mp = 0   !! n and the capacity, padded: the lengths of the vectors
        integer :: ld = 0, ldz = 0  !! leading dimensions: of a matrix with n rows, and of Z
        real(wp) :: beta = 0
        !> `diagonal` is Ω's. For the last candidate point, v has each Lagrange function's value there, and vx the rest
        !> of H w. After an update of point t, `column` is Ω e_t, and `row` is of Z. A replacement changed H by
        !> p qᵀ + q pᵀ, where px and qx are the parts for the gradient.
#ifdef FIXED_N
        real(wp) :: z(FIXED_MP, 4*((FIXED_MP - FIXED_N + 2)/4)) = 0, xi(FIXED_NP, FIXED_MP) = 0
        real(wp) :: upsilon(FIXED_NP, FIXED_NP) = 0, vx(FIXED_NP) = 0, px(FIXED_NP) = 0, qx(FIXED_NP) = 0
        real(wp), dimension(FIXED_MP) :: diagonal = 0, v = 0, column = 0, p = 0, q = 0, row = 0, ones = 1
#else
        real(wp), allocatable :: z(:, :), xi(:, :), upsilon(:, :)
        real(wp), allocatable, dimension(:) :: vx, px, qx, diagonal, v, column, p, q, row, ones
#endif
    end type inverse

contains

    subroutine allocate_inverse(h, n, capacity, stat)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: n, capacity
        integer, intent(out) :: stat

        h%n = n
        h%capacity = capacity
        h%np = int(padded(n))
        h%mp = int(padded(capacity))
        h%ld = leading_dimension(n)
        h%ldz = leading_dimension(capacity)
        stat = 0
#ifndef FIXED_N
        call allocate_vector(h%diagonal, h%mp, stat)
        call allocate_vector(h%v, h%mp, stat)
        call allocate_vector(h%column, h%mp, stat)
        call allocate_vector(h%ones, h%mp, stat)
        call allocate_vector(h%row, h%mp, stat)
        call allocate_vector(h%p, h%mp, stat)
        call allocate_vector(h%q, h%mp, stat)
        call allocate_vector(h%vx, h%np, stat)
        call allocate_vector(h%px, h%np, stat)
        call allocate_vector(h%qx, h%np, stat)
        if (stat == 0) h%ones = 1
        call allocate_matrix(h%z, h%mp, h%mp - n - 1, stat)
        call allocate_matrix(h%xi, n, h%mp, stat)
        call allocate_matrix(h%upsilon, n, n, stat)
#endif
    end subroutine allocate_inverse

    !> Zeroes H, for the caller to fill in for m points.
    subroutine clear_inverse(h, m)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: m

        h%z = 0
        h%xi = 0
        h%upsilon = 0
        h%diagonal = 0
        h%m = m
        h%rank = m - N(h) - 1
    end subroutine clear_inverse

    subroutine refresh_diagonal(h)
        type(inverse), intent(inout) :: h

        h%p = 0
        h%row = 0
        h%diagonal = 0
        call rank_one_norms(LDZ(h), M(h), RANK(h), h%z(1, 1), h%p, h%row, h%diagonal)
    end subroutine refresh_diagonal

    !> Sets v, vx and β for the candidate s + d, where s is point `centre`.
    subroutine lagrange_values(h, w, d, quartic, centre)
        type(inverse), intent(inout) :: h
        real(wp), intent(in) :: w(MP(h))  !! (y_k·d)(y_k·d/2 + y_k·s)
        real(wp), intent(in) :: d(NP(h))
        real(wp), intent(in) :: quartic   !! (s·d)² + ‖d‖²(‖s‖² + 2 s·d + ‖d‖²/2)
        integer, intent(in) :: centre
        real(wp) :: half_cross

        call clear(MP(h), h%v)
        call clear(MP(h), h%row)
        call clear(N(h), h%vx)
        call two_sided(LD(h), N(h), M(h), h%xi(1, 1), w, d, h%v, h%vx)
        call gram(LDZ(h), M(h), RANK(h), h%z(1, 1), h%ones, w, h%row, h%v)
        half_cross = dot(N(h), d, h%vx)
        call symmetric_product(LD(h), N(h), h%upsilon(1, 1), d, h%vx)
        h%beta = quartic - dot(MP(h) - N(h) - 1, h%row, h%row) - half_cross - dot(N(h), d, h%vx)
        call set_entry(MP(h), h%v, centre, h%v(centre) + 1)
    end subroutine lagrange_values

    !> σ: how far from singular the system is if the candidate replaces point t.
    pure real(wp) function denominator(h, t)
        type(inverse), intent(in) :: h
        integer, intent(in) :: t

        denominator = h%diagonal(t)*h%beta + h%v(t)**2
    end function denominator

    !> Sets `column` to Ω e_t, and `row` to row t of Z.
    subroutine omega_column(h, t)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: t
        integer(long) :: j

        call clear(MP(h), h%row)
        call clear(MP(h), h%column)
        !GCC$ novector
        do j = 1, RANK(h)
            h%row(j) = h%z(t, j)
        end do
        call combine(LDZ(h), M(h), RANK(h), h%z(1, 1), h%row, h%column)
    end subroutine omega_column

    !> The quadratic of least Hessian norm that takes these values: the weights of its Hessian, and its
    !> gradient at the base.
    subroutine apply_inverse(h, values, weights, gradient)
        type(inverse), intent(in) :: h
        real(wp), intent(in) :: values(MP(h))
        real(wp), intent(out) :: weights(MP(h)), gradient(NP(h))
        real(wp) :: row(MP(h))

        call clear(MP(h), weights)
        call clear(N(h), gradient)
        call gram(LDZ(h), M(h), RANK(h), h%z(1, 1), h%ones, values, row, weights)
        call combine(LD(h), N(h), M(h), h%xi(1, 1), values, gradient)
    end subroutine apply_inverse

    !> The candidate takes the place of point t.
    subroutine replace_row(h, t)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: t
        real(wp) :: alpha, zeta, tau, sigma, root, kappa, p_column, p_v, q_column
        integer(long) :: i

        call prepare_reflection(h, t, alpha, zeta)
        tau = h%v(t)
        sigma = alpha*h%beta + tau**2
        root = sqrt(abs(sigma))
        call set_entry(MP(h), h%v, t, tau - 1)  ! v is now -u
        if (alpha > 0) then
            !$omp simd
            do i = 1, padded(MP(h))
                h%z(i, RANK(h)) = (tau/(zeta*root))*h%column(i) - (zeta/root)*h%v(i)
            end do
            call reflect(h)
        end if

        ! The change to H has rank two and is indefinite, so it is p qᵀ + q pᵀ. In that form Υ stays
        ! exactly symmetric; an antisymmetric error would never be purged by later updates.
        kappa = tau + merge(root, -root, tau >= 0)
        p_column = kappa/(2*sigma)
        p_v = alpha/(2*sigma)
        q_column = -h%beta/kappa
        zeta = h%z(t, max(RANK(h), 1))  ! Z is zero while the models are linear
        !$omp simd
        do i = 1, padded(MP(h))
            h%p(i) = p_column*h%column(i) - p_v*h%v(i)
            h%q(i) = q_column*h%column(i) - h%v(i)
            h%column(i) = zeta*h%z(i, max(RANK(h), 1))
        end do
        !$omp simd
        do i = 1, padded(N(h))
            h%px(i) = p_column*h%xi(i, t) - p_v*h%vx(i)
            h%qx(i) = q_column*h%xi(i, t) - h%vx(i)
        end do
        call rank_two(LD(h), N(h), M(h), h%xi(1, 1), h%px, h%q, h%qx, h%p)
        call rank_two(LD(h), N(h), N(h), h%upsilon(1, 1), h%px, h%qx, h%qx, h%px)
    end subroutine replace_row

    !> The candidate becomes point m + 1. Needs β > 0.
    subroutine append_row(h)
        type(inverse), intent(inout) :: h
        real(wp) :: factor

        h%m = M(h) + 1
        h%rank = RANK(h) + 1
        factor = 1/sqrt(h%beta)
        call set_entry(MP(h), h%v, M(h), -1.0_wp)
        h%p = factor*h%v
        h%px = factor*h%vx
        h%z(1:MP(h), RANK(h)) = h%p
        h%diagonal = h%diagonal + h%p**2
        h%column = -factor*h%p
        call rank_one(LD(h), N(h), M(h), h%xi(1, 1), h%px, h%p)
        call rank_one(LD(h), N(h), N(h), h%upsilon(1, 1), h%px, h%px)
    end subroutine append_row

    !> Point t leaves, and the last point takes its number. Needs Ω_tt > 0.
    subroutine delete_row(h, t)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: t
        real(wp) :: alpha, zeta

        call prepare_reflection(h, t, alpha, zeta)
        h%z(:, RANK(h)) = 0
        call reflect(h)
        h%px = h%xi(1:NP(h), t)/zeta
        h%qx = -h%px
        h%p = h%column/zeta
        call rank_one(LD(h), N(h), M(h), h%xi(1, 1), h%qx, h%p)
        call rank_one(LD(h), N(h), N(h), h%upsilon(1, 1), h%qx, h%px)
        h%xi(:, t) = 0
        call swap_rows(h, t, M(h))
        h%m = M(h) - 1
        h%rank = RANK(h) - 1
    end subroutine delete_row

    !> Exchanges the numbers of two points.
    subroutine swap_rows(h, j, k)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: j, k
        integer :: i

        if (j == k) return
        do i = 1, RANK(h)
            call swap(h%z(j, i), h%z(k, i))
        end do
        call swap_columns(h%xi, j, k)
        call swap(h%diagonal(j), h%diagonal(k))
        call swap(h%v(j), h%v(k))
    end subroutine swap_rows

    !> Prepares the Householder reflection p rowᵀ that leaves row t of Z with the one entry ζ, in the
    !> last column. That column would be Ω e_t/ζ; the caller writes it and then calls `reflect`.
    subroutine prepare_reflection(h, t, alpha, zeta)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: t
        real(wp), intent(out) :: alpha, zeta
        real(wp) :: pivot
        integer(long) :: i

        call omega_column(h, t)
        alpha = h%diagonal(t)
        zeta = 0
        if (.not. alpha > 0) return
        zeta = merge(1, -1, h%row(RANK(h)) >= 0)*sqrt(alpha)
        pivot = zeta*(h%row(RANK(h)) + zeta)
        !$omp simd
        do i = 1, padded(MP(h))
            h%p(i) = (-1/pivot)*(h%column(i) + zeta*h%z(i, RANK(h)))
        end do
        call set_entry(MP(h), h%p, t, -1.0_wp)  ! exactly, so that the row becomes exactly zero
        h%row(RANK(h)) = 0
    end subroutine prepare_reflection

    subroutine reflect(h)
        type(inverse), intent(inout) :: h

        call clear(MP(h), h%diagonal)
        call rank_one_norms(LDZ(h), M(h), RANK(h), h%z(1, 1), h%p, h%row, h%diagonal)
    end subroutine reflect

end module bobyqa_core_inverse
