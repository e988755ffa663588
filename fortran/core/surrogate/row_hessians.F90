#include "sizes.h"
!> The Hessians of f and of the nonlinear constraints. Row i has M_i + Σ μ_ik y_k y_kᵀ, as Powell's model does, so that
!> a new point costs n² and not n³. For few variables M is the whole, which the steps find cheaper.
module bobyqa_core_row_hessians
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, combine, rank_one, rank_two, symmetric_product
    use bobyqa_core_products, only: panel_width, weighted_product, add_outer_products
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_point_set, only: point_set
    implicit none
    private
    public :: row_hessians, allocate_hessians, is_implicit, clear_hessians, row_diagonal, multiply_rows, add_hessians
    public :: add_to_rows, blend_row, set_first_row, fold_from_rows, drop_from_rows, fold_rows, shift_rows
    public :: stretch_rows, transform_rows, bends_at_points, bends_along

    type :: row_hessians
        integer :: n = 0, np = 0, ld = 0
        integer :: last = 0  !! row
        real(wp), allocatable :: hessians(:, :)  !! each M, side by side
        !> Column i + 1 has the μ of row i, and the diagonal that they give. There are none for few variables.
        real(wp), allocatable :: mu(:, :), mu_diagonals(:, :)
        real(wp), allocatable :: products(:)     !! each Hessian times the last step, end to end
        real(wp), allocatable :: work(:, :), offsets(:, :)
    end type row_hessians

contains

    subroutine allocate_hessians(self, set, last, stat)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: last
        integer, intent(inout) :: stat

        self%n = N(set)
        self%np = NP(set)
        self%ld = LD(set)
        self%last = last
        if (stat == 0) allocate (self%products(N(set)*(last + 1) + NP(set)), source=0.0_wp, stat=stat)
        call allocate_matrix(self%hessians, N(set), N(set)*(last + 1) + 3, stat)
        call allocate_matrix(self%work, N(set), max(last + 1, min(N(set), most_variables_for_dense_rows)), stat)
        call allocate_matrix(self%offsets, N(set), min(N(set), panel_width), stat)
        if (N(set) <= most_variables_for_dense_rows) return
        call allocate_matrix(self%mu, set%capacity, last + 1, stat)
        call allocate_matrix(self%mu_diagonals, N(set), last + 1, stat)
    end subroutine allocate_hessians

    pure logical function is_implicit(self)
        type(row_hessians), intent(in) :: self

        is_implicit = allocated(self%mu)
    end function is_implicit

    pure subroutine clear_hessians(self)
        type(row_hessians), intent(inout) :: self

        self%hessians = 0
        if (.not. is_implicit(self)) return
        self%mu = 0
        self%mu_diagonals = 0
    end subroutine clear_hessians

    pure subroutine row_diagonal(self, i, diagonal)
        type(row_hessians), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(out) :: diagonal(self%n)
        integer :: j

        do j = 1, self%n
            diagonal(j) = self%hessians(j, i*self%n + j)
        end do
        if (is_implicit(self)) diagonal = diagonal + self%mu_diagonals(1:self%n, i + 1)
    end subroutine row_diagonal

    !> Sets `products`.
    subroutine multiply_rows(self, set, d)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: d(self%np)
        real(wp) :: yd(MP(set))
        integer :: i

        if (.not. is_implicit(self)) then
            call dots(self%ld, self%n, self%n*(self%last + 1), self%hessians(1, 1), d, self%products)
            return
        end if
        yd = 0
        self%work(:, :self%last + 1) = 0
        call dots(self%ld, self%n, set%m, set%y(1, 1), d, yd)
        call weighted_product(self%ld, self%n, set%m, self%last + 1, set%y(1, 1), yd, self%mu(1, 1), 1, LDZ(set), &
            self%work(1, 1))
        do i = 0, self%last
            call symmetric_product(self%ld, self%n, self%hessians(1, i*self%n + 1), d, self%work(1, i + 1))
            self%products(i*self%n + 1:(i + 1)*self%n) = self%work(1:self%n, i + 1)
        end do
    end subroutine multiply_rows

    !> dᵀG d/2 for each row, from the products G d. Any rows beyond the last get zero.
    pure subroutine bends_along(self, d, products, bends)
        type(row_hessians), intent(in) :: self
        real(wp), intent(in) :: d(self%np), products(size(self%products))
        real(wp), intent(out) :: bends(0:)
        integer :: i

        bends = 0
        do i = 0, self%last
            bends(i) = dot(self%n, d, products(i*self%n + 1))/2
        end do
    end subroutine bends_along

    !> (y_k - s)ᵀ M (y_k - s)/2 for row i, at each point.
    subroutine bends_at_points(self, set, i, bends)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i
        real(wp), intent(out) :: bends(MP(set))
        integer :: done, count, k

        bends = 0
        do done = 0, set%m - 1, min(self%n, panel_width)
            count = min(self%n, panel_width, set%m - done)
            do k = 1, count
                self%offsets(1:self%np, k) = set%y(1:self%np, done + k) - set%s
                self%work(:, k) = 0
            end do
            call weighted_product(self%ld, self%n, self%n, count, self%hessians(1, i*self%n + 1), set%ones, &
                self%offsets(1, 1), 1, self%ld, self%work(1, 1))
            do k = 1, count
                bends(done + k) = dot(self%n, self%offsets(1, k), self%work(1, k))/2
            end do
        end do
    end subroutine bends_at_points

    !> Σ factors_i × the Hessian of row i, in the same two parts.
    pure subroutine add_hessians(self, factors, explicit, mu)
        type(row_hessians), intent(in) :: self
        real(wp), intent(in) :: factors(0:)
        real(wp), intent(inout) :: explicit(self%ld, self%n)
        real(wp), intent(out) :: mu(:)
        integer :: i, j

        do j = 1, self%n
            explicit(:self%np, j) = factors(0)*self%hessians(1:self%np, j)
            do i = 1, ubound(factors, 1)
                if (.not. abs(factors(i)) > 0) cycle
                explicit(:self%np, j) = explicit(:self%np, j) + factors(i)*self%hessians(1:self%np, i*self%n + j)
            end do
        end do
        mu = 0
        do i = 0, merge(ubound(factors, 1), -1, is_implicit(self))
            mu = mu + factors(i)*self%mu(1:size(mu), i + 1)
        end do
    end subroutine add_hessians

    !> Each row from the first on gains its factor times Σ weights_k y_k y_kᵀ.
    subroutine add_to_rows(self, set, weights, first, factors)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: weights(MP(set))
        integer, intent(in) :: first
        real(wp), intent(in) :: factors(first:)
        real(wp) :: diagonal(NP(set))
        integer :: i, k

        if (is_implicit(self)) then
            diagonal = 0
            do k = 1, set%m
                diagonal = diagonal + weights(k)*set%y(1:NP(set), k)**2
            end do
            do i = first, ubound(factors, 1)
                self%mu(1:set%m, i + 1) = self%mu(1:set%m, i + 1) + factors(i)*weights(:set%m)
                self%mu_diagonals(1:NP(set), i + 1) = self%mu_diagonals(1:NP(set), i + 1) + factors(i)*diagonal
            end do
            return
        end if
        self%work = 0
        call add_outer_products(self%ld, self%n, set%m, set%y(1, 1), weights, self%work(1, 1))
        do i = first, ubound(factors, 1)
            do k = 1, self%n
                self%hessians(1:self%np, i*self%n + k) = self%hessians(1:self%np, i*self%n + k) &
                    + factors(i)*self%work(1:self%np, k)
            end do
        end do
    end subroutine add_to_rows

    !> Its Hessian G becomes kept × G + added × I.
    pure subroutine blend_row(self, i, kept, added)
        type(row_hessians), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: kept, added
        integer :: j

        do j = 1, self%n
            self%hessians(1:self%np, i*self%n + j) = kept*self%hessians(1:self%np, i*self%n + j)
            self%hessians(j, i*self%n + j) = self%hessians(j, i*self%n + j) + added
        end do
        if (.not. is_implicit(self)) return
        self%mu(:, i + 1) = kept*self%mu(:, i + 1)
        self%mu_diagonals(:, i + 1) = kept*self%mu_diagonals(:, i + 1)
    end subroutine blend_row

    !> To a matrix in these units.
    pure subroutine set_first_row(self, hessian, unit)
        type(row_hessians), intent(inout) :: self
        real(wp), intent(in) :: hessian(self%ld, self%n), unit

        self%hessians(1:self%n, :self%n) = hessian(:self%n, :self%n)/unit
        if (.not. is_implicit(self)) return
        self%mu(:, 1) = 0
        self%mu_diagonals(:, 1) = 0
    end subroutine set_first_row

    !> Before point t moves.
    pure subroutine fold_from_rows(self, set, t)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: t
        real(wp) :: left(NP(set)), right(NP(set))
        integer :: i

        do i = 0, merge(self%last, -1, is_implicit(self))
            if (.not. abs(self%mu(t, i + 1)) > 0) cycle
            left = sqrt(abs(self%mu(t, i + 1)))*set%y(1:NP(set), t)
            right = sign(1.0_wp, self%mu(t, i + 1))*left
            call rank_one(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), left, right)
            self%mu_diagonals(1:NP(set), i + 1) = self%mu_diagonals(1:NP(set), i + 1) - left*right
            self%mu(t, i + 1) = 0
        end do
    end subroutine fold_from_rows

    !> Before point t leaves, and the last takes its number.
    pure subroutine drop_from_rows(self, set, t)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: t
        integer :: i

        call fold_from_rows(self, set, t)
        do i = 1, merge(self%last + 1, 0, is_implicit(self))
            self%mu(t, i) = self%mu(set%m, i)
            self%mu(set%m, i) = 0
        end do
    end subroutine drop_from_rows

    !> Makes each M the whole Hessian.
    pure subroutine fold_rows(self, set)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer :: i

        if (.not. is_implicit(self)) return
        do i = 0, self%last
            if (.not. any(abs(self%mu(:, i + 1)) > 0)) cycle
            call add_outer_products(self%ld, self%n, set%m, set%y(1, 1), self%mu(1, i + 1), &
                self%hessians(1, i*self%n + 1))
        end do
        self%mu = 0
        self%mu_diagonals = 0
    end subroutine fold_rows

    !> Before the base moves to s.
    pure subroutine shift_rows(self, set)
        type(row_hessians), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp) :: p(NP(set))
        integer :: i

        do i = 0, merge(self%last, -1, is_implicit(self))
            p = (-sum(self%mu(1:set%m, i + 1))/2)*set%s
            call combine(self%ld, self%n, set%m, set%y(1, 1), self%mu(1, i + 1), p)
            call rank_two(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), p, set%s, set%s, p)
            self%mu_diagonals(1:NP(set), i + 1) = self%mu_diagonals(1:NP(set), i + 1) - 2*p*set%s
        end do
    end subroutine shift_rows

    !> Keeps folded Hessians true when a unit of u_j becomes so many times as long.
    pure subroutine stretch_rows(self, j, factor)
        type(row_hessians), intent(inout) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: factor
        integer :: i

        self%hessians(j, :) = factor*self%hessians(j, :)
        do i = 0, self%last
            self%hessians(:, i*self%n + j) = factor*self%hessians(:, i*self%n + j)
        end do
    end subroutine stretch_rows

    !> The same for the coordinates u′ given by u = (I + a bᵀ) u′.
    subroutine transform_rows(self, a, b)
        type(row_hessians), intent(inout) :: self
        real(wp), intent(in) :: a(self%np), b(self%np)
        real(wp) :: ga(self%np)
        integer :: i

        do i = 0, self%last
            ga = 0
            call dots(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), a, ga)
            ga(self%n + 1:) = 0
            ga = ga + (dot(self%n, a, ga)/2)*b
            call rank_two(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), ga, b, b, ga)
        end do
    end subroutine transform_rows

end module bobyqa_core_row_hessians
