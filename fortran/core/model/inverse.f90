!> H, the inverse of the interpolation system, and its updates (Powell 2009, section 4).
!>
!> H = [Ω Ξᵀ; Ξ Υ] with Ω = Z Zᵀ. Column t holds the Lagrange function of point t. Nothing here knows
!> where the points are, which lets the rescue use H on points that are not stored.
module bobyqa_core_inverse
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, dot, set_entry
    use bobyqa_core_kernels, only: combine, gram, two_sided, rank_one, rank_one_norms, rank_two, symmetric_product
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension, swap, swap_columns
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
        real(wp), allocatable :: z(:, :), xi(:, :), upsilon(:, :)
        real(wp), allocatable :: diagonal(:)  !! of Ω
        !> For the last candidate point: each Lagrange function's value there, and the rest of H w.
        real(wp), allocatable :: v(:), vx(:)
        real(wp) :: beta = 0
        real(wp), allocatable :: column(:)  !! Ω e_t, after an update of point t
        !> A replacement changed H by p qᵀ + q pᵀ. These are their parts for the points and for the gradient.
        real(wp), allocatable :: p(:), q(:), px(:), qx(:)
        real(wp), allocatable :: row(:)     !! of Z
        real(wp), allocatable :: ones(:)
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
        allocate (h%diagonal(h%mp), h%v(h%mp), h%column(h%mp), h%ones(h%mp), h%row(h%mp), h%p(h%mp), &
            h%q(h%mp), h%vx(h%np), h%px(h%np), h%qx(h%np), source=0.0_wp, stat=stat)
        if (stat == 0) h%ones = 1
        call allocate_matrix(h%z, h%mp, h%mp - h%n - 1, stat)
        call allocate_matrix(h%xi, h%n, h%mp, stat)
        call allocate_matrix(h%upsilon, h%n, h%n, stat)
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
        h%rank = m - h%n - 1
    end subroutine clear_inverse

    subroutine refresh_diagonal(h)
        type(inverse), intent(inout) :: h

        h%p = 0
        h%row = 0
        h%diagonal = 0
        call rank_one_norms(h%ldz, h%m, h%rank, h%z(1, 1), h%p, h%row, h%diagonal)
    end subroutine refresh_diagonal

    !> Sets v, vx and β for the candidate s + d, where s is point `centre`.
    subroutine lagrange_values(h, w, d, quartic, centre)
        type(inverse), intent(inout) :: h
        real(wp), intent(in) :: w(h%mp)  !! (y_k·d)(y_k·d/2 + y_k·s)
        real(wp), intent(in) :: d(h%np)
        real(wp), intent(in) :: quartic   !! (s·d)² + ‖d‖²(‖s‖² + 2 s·d + ‖d‖²/2)
        integer, intent(in) :: centre
        real(wp) :: half_cross

        call clear(h%mp, h%v)
        call clear(h%mp, h%row)
        call clear(h%n, h%vx)
        call two_sided(h%ld, h%n, h%m, h%xi(1, 1), w, d, h%v, h%vx)
        call gram(h%ldz, h%m, h%rank, h%z(1, 1), h%ones, w, h%row, h%v)
        half_cross = dot(h%n, d, h%vx)
        call symmetric_product(h%ld, h%n, h%upsilon(1, 1), d, h%vx)
        h%beta = quartic - dot(h%mp - h%n - 1, h%row, h%row) - half_cross - dot(h%n, d, h%vx)
        call set_entry(h%mp, h%v, centre, h%v(centre) + 1)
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

        call clear(h%mp, h%row)
        call clear(h%mp, h%column)
        !GCC$ novector
        do j = 1, h%rank
            h%row(j) = h%z(t, j)
        end do
        call combine(h%ldz, h%m, h%rank, h%z(1, 1), h%row, h%column)
    end subroutine omega_column

    !> The quadratic of least Hessian norm that takes these values: the weights of its Hessian, and its
    !> gradient at the base.
    subroutine apply_inverse(h, values, weights, gradient)
        type(inverse), intent(in) :: h
        real(wp), intent(in) :: values(h%mp)
        real(wp), intent(out) :: weights(h%mp), gradient(h%np)
        real(wp) :: row(h%mp)

        call clear(h%mp, weights)
        call clear(h%n, gradient)
        call gram(h%ldz, h%m, h%rank, h%z(1, 1), h%ones, values, row, weights)
        call combine(h%ld, h%n, h%m, h%xi(1, 1), values, gradient)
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
        call set_entry(h%mp, h%v, t, tau - 1)  ! v is now -u
        if (alpha > 0) then
            !$omp simd
            do i = 1, padded(h%mp)
                h%z(i, h%rank) = (tau/(zeta*root))*h%column(i) - (zeta/root)*h%v(i)
            end do
            call reflect(h)
        end if

        ! The change to H has rank two and is indefinite, so it is p qᵀ + q pᵀ. In that form Υ stays
        ! exactly symmetric; an antisymmetric error would never be purged by later updates.
        kappa = tau + merge(root, -root, tau >= 0)
        p_column = kappa/(2*sigma)
        p_v = alpha/(2*sigma)
        q_column = -h%beta/kappa
        zeta = h%z(t, max(h%rank, 1))  ! Z is zero while the models are linear
        !$omp simd
        do i = 1, padded(h%mp)
            h%p(i) = p_column*h%column(i) - p_v*h%v(i)
            h%q(i) = q_column*h%column(i) - h%v(i)
            h%column(i) = zeta*h%z(i, max(h%rank, 1))
        end do
        !$omp simd
        do i = 1, padded(h%n)
            h%px(i) = p_column*h%xi(i, t) - p_v*h%vx(i)
            h%qx(i) = q_column*h%xi(i, t) - h%vx(i)
        end do
        call rank_two(h%ld, h%n, h%m, h%xi(1, 1), h%px, h%q, h%qx, h%p)
        call rank_two(h%ld, h%n, h%n, h%upsilon(1, 1), h%px, h%qx, h%qx, h%px)
    end subroutine replace_row

    !> The candidate becomes point m + 1. Needs β > 0.
    subroutine append_row(h)
        type(inverse), intent(inout) :: h
        real(wp) :: factor

        h%m = h%m + 1
        h%rank = h%rank + 1
        factor = 1/sqrt(h%beta)
        call set_entry(h%mp, h%v, h%m, -1.0_wp)
        h%p = factor*h%v
        h%px = factor*h%vx
        h%z(1:h%mp, h%rank) = h%p
        h%diagonal = h%diagonal + h%p**2
        h%column = -factor*h%p
        call rank_one(h%ld, h%n, h%m, h%xi(1, 1), h%px, h%p)
        call rank_one(h%ld, h%n, h%n, h%upsilon(1, 1), h%px, h%px)
    end subroutine append_row

    !> Point t leaves, and the last point takes its number. Needs Ω_tt > 0.
    subroutine delete_row(h, t)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: t
        real(wp) :: alpha, zeta

        call prepare_reflection(h, t, alpha, zeta)
        h%z(:, h%rank) = 0
        call reflect(h)
        h%px = h%xi(1:h%np, t)/zeta
        h%qx = -h%px
        h%p = h%column/zeta
        call rank_one(h%ld, h%n, h%m, h%xi(1, 1), h%qx, h%p)
        call rank_one(h%ld, h%n, h%n, h%upsilon(1, 1), h%qx, h%px)
        h%xi(:, t) = 0
        call swap_rows(h, t, h%m)
        h%m = h%m - 1
        h%rank = h%rank - 1
    end subroutine delete_row

    !> Exchanges the numbers of two points.
    subroutine swap_rows(h, j, k)
        type(inverse), intent(inout) :: h
        integer, intent(in) :: j, k
        integer :: i

        if (j == k) return
        do i = 1, h%rank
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
        zeta = merge(1, -1, h%row(h%rank) >= 0)*sqrt(alpha)
        pivot = zeta*(h%row(h%rank) + zeta)
        !$omp simd
        do i = 1, padded(h%mp)
            h%p(i) = (-1/pivot)*(h%column(i) + zeta*h%z(i, h%rank))
        end do
        call set_entry(h%mp, h%p, t, -1.0_wp)  ! exactly, so that the row becomes exactly zero
        h%row(h%rank) = 0
    end subroutine prepare_reflection

    subroutine reflect(h)
        type(inverse), intent(inout) :: h

        call clear(h%mp, h%diagonal)
        call rank_one_norms(h%ldz, h%m, h%rank, h%z(1, 1), h%p, h%row, h%diagonal)
    end subroutine reflect

end module bobyqa_core_inverse
