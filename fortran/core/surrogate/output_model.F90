#include "sizes.h"
!> Quadratic models of f and of each nonlinear constraint, on one set of points, and the linear constraints as they
!> are. Row 0 is f. Each model changes its Hessian as little as it can, by the same Lagrange function.
module bobyqa_core_output_model
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, combine, rank_two
    use bobyqa_core_products, only: add_outer_products
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_fading, only: hindsight, note_miss, is_stale
    use bobyqa_core_frame, only: frame, slopes_in_u
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_point_set, only: point_set, add_gradient_at_centre
    implicit none
    private
    public :: learn_cross_terms, output_model, allocate_outputs, refit, stretch_rows, transform_rows, learn_point, &
        recentre, bend, &
        foretell, interpolate_afresh

    type :: output_model
        type(constraints) :: limits
        integer :: n = 0, np = 0, ld = 0
        real(wp), allocatable :: table(:, :)     !! the rows at each slot of the set
        real(wp), allocatable :: centre(:)       !! and at s
        real(wp), allocatable :: gradients(:, :) !! at s; column i + 1 for row i
        real(wp), allocatable :: hessians(:, :)  !! side by side
        !> Of the Lagrangian that was last modelled: its multipliers, and the values from which the constraints count.
        real(wp), allocatable :: multipliers(:), datum(:)
        !> The change that each row would be predicted to make if it inherited no curvature, and what a unit Hessian
        !> would add to that.
        real(wp), allocatable :: afresh(:)
        real(wp) :: of_identity = 0
        type(hindsight), allocatable :: past(:)
        !> Room to work in: each Hessian times a step, and the Hessian of a Lagrange function.
        real(wp), allocatable :: products(:), lagrange(:, :)
    end type output_model

contains

    subroutine allocate_outputs(self, limits, set, slots, stat)
        type(output_model), intent(out) :: self
        type(constraints), intent(in) :: limits
        type(point_set), intent(in) :: set
        integer, intent(in) :: slots
        integer, intent(out) :: stat

        self%n = N(set)
        self%np = NP(set)
        self%ld = LD(set)
        call copy_constraints(limits, limits%lower(:limits%nonlinear), limits%upper(:limits%nonlinear), self%limits, &
            stat)
        if (stat == 0) then
            allocate (self%table(0:limits%count, slots), self%centre(0:limits%count),  &
                self%afresh(0:limits%nonlinear), self%multipliers(limits%count), self%datum(limits%count),  &
                self%products(N(set)*(limits%nonlinear + 1) + NP(set)), source=0.0_wp, stat=stat)
        end if
        if (stat == 0) allocate (self%past(0:limits%nonlinear), stat=stat)
        call allocate_matrix(self%gradients, N(set), limits%count + 1, stat)
        call allocate_matrix(self%hessians, N(set), N(set)*(limits%nonlinear + 1) + 3, stat)
        call allocate_matrix(self%lagrange, N(set), N(set), stat)
    end subroutine allocate_outputs

    !> Keeps the Hessians true when a unit of each u_i becomes so many times as long. Zeros forget them.
    pure subroutine stretch_rows(self, factors)
        type(output_model), intent(inout) :: self
        real(wp), intent(in) :: factors(self%n)
        integer :: k

        do k = 1, self%n*(self%limits%nonlinear + 1)
            self%hessians(1:self%n, k) = (self%hessians(1:self%n, k)*factors)*factors(modulo(k - 1, self%n) + 1)
        end do
    end subroutine stretch_rows

    !> The same for the coordinates u′ given by u = (I + a bᵀ) u′.
    subroutine transform_rows(self, a, b)
        type(output_model), intent(inout) :: self
        real(wp), intent(in) :: a(self%np), b(self%np)
        real(wp) :: bends(0:self%limits%count), ga(self%np)
        integer :: i

        call bend(self, a, bends)
        ga = 0
        do i = 0, self%limits%nonlinear
            ga(:self%n) = self%products(i*self%n + 1:(i + 1)*self%n) + bends(i)*b(:self%n)
            call rank_two(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), ga, b, b, ga)
        end do
    end subroutine transform_rows

    !> For a new H.
    subroutine refit(self, set, space)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        type(frame), intent(in) :: space
        integer :: i

        self%centre = self%table(:, set%slot(set%opt))
        do i = 0, self%limits%nonlinear
            call refit_row(self, set, i)
        end do
        do i = self%limits%nonlinear + 1, self%limits%count
            call slopes_in_u(space, self%limits%gradients(:, i - self%limits%nonlinear), self%gradients(1, i + 1))
        end do
    end subroutine refit

    subroutine refit_row(self, set, i)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i
        real(wp) :: errors(MP(set)), weights(MP(set)), d(self%np), gd(self%np), gradient(self%np)
        integer :: k

        do k = 1, set%m
            d = set%y(1:self%np, k) - set%s
            gd = 0
            call combine(self%ld, self%n, self%n, self%hessians(1, i*self%n + 1), d, gd)
            errors(k) = self%table(i, set%slot(k)) - self%centre(i) - dot(self%n, d, gd)/2
        end do
        errors(set%m + 1:) = 0
        call apply_inverse(set%inverse, errors, weights, gradient)
        call add_gradient_at_centre(set, weights, gradient)
        self%gradients(1:self%np, i + 1) = gradient
        call form_lagrange(self, set, weights)
        call add_lagrange(self, i, 1.0_wp)
    end subroutine refit_row

    !> At the step that the set has just assessed, before it is taken in.
    pure subroutine interpolate_afresh(self, set, length2)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: length2
        integer :: k

        self%of_identity = (length2 - sum(set%v(:set%m)*set%distance2(:set%m)))/2
        self%afresh = 0
        do k = 1, set%m
            self%afresh = self%afresh + set%v(k)*(self%table(:self%limits%nonlinear, &
                set%slot(k)) - self%centre(:self%limits%nonlinear))
        end do
    end subroutine interpolate_afresh

    !> Curvature that was learnt far away, and has misled of late, is shrunk.
    subroutine fade_row(self, set, i, predicted, error)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i
        real(wp), intent(in) :: predicted, error
        real(wp) :: kept, added
        integer :: j

        call note_miss(self%past(i), predicted - self%afresh(i), self%of_identity, error, &
            least_inherited*abs(predicted) + 1000*epsilon(error)*abs(self%centre(i)))
        if (.not. is_stale(self%past(i), .true., kept, added)) return
        do j = 1, self%n
            self%hessians(1:self%np, i*self%n + j) = kept*self%hessians(1:self%np, i*self%n + j)
            self%hessians(j, i*self%n + j) = self%hessians(j, i*self%n + j) + added
        end do
        call refit_row(self, set, i)
    end subroutine fade_row

    !> Σ weights_k y_k y_kᵀ
    subroutine form_lagrange(self, set, weights)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: weights(MP(set))

        self%lagrange = 0
        call add_outer_products(self%ld, self%n, set%m, set%y(1, 1), weights, self%lagrange(1, 1))
    end subroutine form_lagrange

    pure subroutine add_lagrange(self, i, factor)
        type(output_model), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: factor
        integer :: j

        do j = 1, self%n
            self%hessians(1:self%np, i*self%n + j) = self%hessians(1:self%np, &
                i*self%n + j) + factor*self%lagrange(1:self%np, j)
        end do
    end subroutine add_lagrange

    !> dᵀG d/2 for each row. G d is left in `products`.
    subroutine bend(self, d, bends)
        type(output_model), intent(inout) :: self
        real(wp), intent(in) :: d(self%np)
        real(wp), intent(out) :: bends(0:self%limits%count)
        integer :: i

        call dots(self%ld, self%n, self%n*(self%limits%nonlinear + 1), self%hessians(1, 1), d, self%products)
        bends = 0
        do i = 0, self%limits%nonlinear
            bends(i) = dot(self%n, d, self%products(i*self%n + 1))/2
        end do
    end subroutine bend

    !> The change in each row from s to s + d.
    subroutine foretell(self, d, changes)
        type(output_model), intent(inout) :: self
        real(wp), intent(in) :: d(self%np)
        real(wp), intent(out) :: changes(0:self%limits%count)
        real(wp) :: slopes(0:self%limits%count + 3)

        call bend(self, d, changes)
        call dots(self%ld, self%n, self%limits%count + 1, self%gradients(1, 1), d, slopes)
        changes = changes + slopes(:self%limits%count)
    end subroutine foretell

    !> From the rows in this slot, at a point u in the plane of axes i and j. The values on the axes stay as they are.
    subroutine learn_cross_terms(self, set, i, j, u, slot)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i, j, slot
        real(wp), intent(in) :: u(self%np)
        real(wp) :: crosses(0:self%limits%count), d(self%np)
        integer :: row

        d = u - set%s
        call foretell(self, d, crosses)
        crosses = ((self%table(:, slot) - self%centre) - crosses)/(u(i)*u(j))
        do row = 0, self%limits%nonlinear
            self%hessians(i, row*self%n + j) = self%hessians(i, row*self%n + j) + crosses(row)
            self%hessians(j, row*self%n + i) = self%hessians(i, row*self%n + j)
            self%gradients(i, row + 1) = self%gradients(i, row + 1) + crosses(row)*set%s(j)
            self%gradients(j, row + 1) = self%gradients(j, row + 1) + crosses(row)*set%s(i)
        end do
    end subroutine learn_cross_terms

    !> s has moved by d, to a point of the set.
    subroutine recentre(self, d, slot)
        type(output_model), intent(inout) :: self
        real(wp), intent(in) :: d(self%np)
        integer, intent(in) :: slot
        real(wp) :: unused(0:self%limits%count)

        call bend(self, d, unused)
        call follow_products(self, slot)
    end subroutine recentre

    pure subroutine follow_products(self, slot)
        type(output_model), intent(inout) :: self
        integer, intent(in) :: slot
        integer :: i

        do i = 0, self%limits%nonlinear
            self%gradients(1:self%n, i + 1) = self%gradients(1:self%n, &
                i + 1) + self%products(i*self%n + 1:(i + 1)*self%n)
        end do
        self%centre = self%table(:, slot)
    end subroutine follow_products

    !> Just after the end of the step d has become point t, with its rows in its slot.
    subroutine learn_point(self, set, t, d)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: t
        real(wp), intent(in) :: d(self%np)
        real(wp) :: changes(0:self%limits%count), errors(0:self%limits%count), gradient(self%np)
        integer :: i

        call foretell(self, d, changes)
        errors = (self%table(:, set%slot(t)) - self%centre) - changes
        if (set%opt == t) call follow_products(self, set%slot(t))
        gradient = set%xi(1:self%np, t)
        call add_gradient_at_centre(set, set%column, gradient)
        call form_lagrange(self, set, set%column)
        do i = 0, self%limits%nonlinear
            self%gradients(1:self%np, i + 1) = self%gradients(1:self%np, i + 1) + errors(i)*gradient
            call add_lagrange(self, i, errors(i))
        end do
        do i = 0, self%limits%nonlinear
            call fade_row(self, set, i, changes(i), errors(i))
        end do
    end subroutine learn_point

end module bobyqa_core_output_model
