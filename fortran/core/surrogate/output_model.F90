#include "sizes.h"
!> Quadratic models of f and of each nonlinear constraint, on one set of points, and the linear constraints as they
!> are. Row 0 is f. Each model changes its Hessian as little as it can, by the same Lagrange function.
module bobyqa_core_output_model
    use bobyqa_kinds, only: wp
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, combine, weighted_product
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_point_set, only: point_set, add_gradient_at_centre
    implicit none
    private
    public :: output_model, allocate_outputs, refit, forget_curvature, learn_point, recentre, bend, foretell, &
        interpolate_afresh

    type :: output_model
        type(constraints) :: limits
        integer :: n = 0, np = 0, ld = 0
        real(wp), allocatable :: table(:, :)     !! the rows at each slot of the set
        real(wp), allocatable :: centre(:)       !! and at s
        real(wp), allocatable :: gradients(:, :) !! at s; column i + 1 for row i
        real(wp), allocatable :: hessians(:, :)  !! side by side
        real(wp), allocatable :: scale(:)        !! of the frame that they are in
        !> The change that each row would be predicted to make if it inherited no curvature. The evidence is the two
        !> sums of a regression, with fading memory, of the true change on what the inherited curvature adds to that.
        real(wp), allocatable :: afresh(:), evidence(:, :)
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
            allocate (self%table(0:limits%count, slots), self%centre(0:limits%count), self%scale(N(set)), &
                self%afresh(0:limits%nonlinear), self%evidence(2, 0:limits%nonlinear), &
                self%products(N(set)*(limits%nonlinear + 1) + NP(set)), source=0.0_wp, stat=stat)
        end if
        call allocate_matrix(self%gradients, N(set), limits%count + 1, stat)
        call allocate_matrix(self%hessians, N(set), N(set)*(limits%nonlinear + 1) + 3, stat)
        call allocate_matrix(self%lagrange, N(set), N(set), stat)
    end subroutine allocate_outputs

    pure subroutine forget_curvature(self)
        type(output_model), intent(inout) :: self

        if (allocated(self%scale)) self%scale = 0
    end subroutine forget_curvature

    !> For a new H, in a frame of this scale.
    subroutine refit(self, set, scale)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: scale(self%n)
        real(wp) :: d(self%np)
        integer :: i, k

        d = 0
        where (self%scale > 1.0e-30_wp*scale) d(:self%n) = scale/self%scale
        do k = 1, self%n*(self%limits%nonlinear + 1)
            self%hessians(1:self%np, k) = self%hessians(1:self%np, k)*(d*d(modulo(k - 1, self%n) + 1))
        end do
        self%scale = scale
        self%centre = self%table(:, set%slot(set%opt))
        do i = 0, self%limits%nonlinear
            call refit_row(self, set, i)
        end do
        do i = self%limits%nonlinear + 1, self%limits%count
            self%gradients(1:self%n, i + 1) = self%limits%gradients(:, i - self%limits%nonlinear)*scale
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
    pure subroutine interpolate_afresh(self, set)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer :: k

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
        real(wp) :: added, wanted, size, share

        added = predicted - self%afresh(i)
        wanted = added + error
        size = max(abs(added), abs(wanted))
        if (.not. size > 1.0e-12_wp*abs(predicted) + 100*epsilon(size)*abs(self%centre(i)) + tiny(size)) return
        associate (sums => self%evidence(:, i))
            sums = 0.8_wp*sums + (added/size)*[added/size, wanted/size]
            if (sums(1) < 1.5_wp .or. sums(2) > 0.5_wp*sums(1)) return
            share = max(sums(2)/sums(1), 0.1_wp)
            sums = 0
        end associate
        self%hessians(1:self%np, i*self%n + 1:(i + 1)*self%n) = share*self%hessians(1:self%np, &
            i*self%n + 1:(i + 1)*self%n)
        call refit_row(self, set, i)
    end subroutine fade_row

    !> Σ weights_k y_k y_kᵀ
    subroutine form_lagrange(self, set, weights)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: weights(MP(set))
        integer :: i, j

        self%lagrange = 0
        call weighted_product(self%ld, set%m, self%n, set%y(1, 1), weights, set%y(1, 1), self%ld, 1, self%lagrange(1, &
            1))
        do j = 1, self%n
            do i = 1, j - 1
                self%lagrange(j, i) = self%lagrange(i, j)
            end do
        end do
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
