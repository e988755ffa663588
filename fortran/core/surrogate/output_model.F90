#include "sizes.h"
!> Quadratic models of f and of each nonlinear constraint, on one set of points, and the linear constraints as they
!> are. Row 0 is f. Each model changes its Hessian as little as it can, by the same Lagrange function.
module bobyqa_core_output_model
    use bobyqa_kinds, only: wp
    use bobyqa_tuning
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_fading, only: hindsight, note_miss, is_stale
    use bobyqa_core_frame, only: frame, slopes_in_u
    use bobyqa_core_inverse, only: apply_inverse
    use bobyqa_core_point_set, only: point_set, add_gradient_at_centre
    use bobyqa_core_row_hessians, only: row_hessians, allocate_hessians, is_implicit, multiply_rows, add_to_rows, &
        blend_row, fold_rows, bends_at_points, bends_along
    implicit none
    private
    public :: output_model, allocate_outputs, refit, learn_point, learn_cross_terms, recentre, foretell
    public :: interpolate_afresh

    type, extends(row_hessians) :: output_model
        type(constraints) :: limits
        real(wp), allocatable :: table(:, :)     !! the rows at each slot of the set
        real(wp), allocatable :: centre(:)       !! and at s
        real(wp), allocatable :: gradients(:, :) !! at s; column i + 1 for row i
        !> Of the Lagrangian that was last modelled: its multipliers, and the values from which the constraints count.
        real(wp), allocatable :: multipliers(:), datum(:)
        !> The change that each row would be predicted to make if it inherited no curvature, and what a unit Hessian
        !> would add to that.
        real(wp), allocatable :: afresh(:)
        real(wp) :: of_identity = 0
        real(wp), allocatable :: room(:, :)  !! to work in, which is too large for the stack
        type(hindsight), allocatable :: past(:)
    end type output_model

contains

    subroutine allocate_outputs(self, limits, set, slots, stat)
        type(output_model), intent(out) :: self
        type(constraints), intent(in) :: limits
        type(point_set), intent(in) :: set
        integer, intent(in) :: slots
        integer, intent(out) :: stat

        call copy_constraints(limits, limits%lower(:limits%nonlinear), limits%upper(:limits%nonlinear), self%limits, &
            stat)
        if (stat == 0) then
            allocate (self%table(0:limits%count, slots), self%centre(0:limits%count), &
                self%afresh(0:limits%nonlinear), self%multipliers(limits%count), self%datum(limits%count), &
                self%room(0:limits%count + 3, 3), source=0.0_wp, stat=stat)
        end if
        if (stat == 0) allocate (self%past(0:limits%nonlinear), stat=stat)
        call allocate_matrix(self%gradients, N(set), limits%count + 1, stat)
        call allocate_hessians(self%row_hessians, set, limits%nonlinear, stat)
    end subroutine allocate_outputs

    !> For a new H. The Hessians are left folded.
    subroutine refit(self, set, space)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        type(frame), intent(in) :: space
        integer :: i

        self%centre = self%table(:, set%slot(set%opt))
        call fold_rows(self%row_hessians, set)
        do i = 0, self%limits%nonlinear
            call refit_row(self, set, i)
        end do
        call fold_rows(self%row_hessians, set)
        do i = self%limits%nonlinear + 1, self%limits%count
            call slopes_in_u(space, self%limits%gradients(:, i - self%limits%nonlinear), self%gradients(1, i + 1))
        end do
    end subroutine refit

    subroutine refit_row(self, set, i)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i
        real(wp) :: errors(MP(set))
        integer :: k

        call bends_at_points(self%row_hessians, set, i, errors)
        do k = 1, set%m
            errors(k) = self%table(i, set%slot(k)) - self%centre(i) - errors(k)
        end do
        self%gradients(:, i + 1) = 0
        call correct_row(self, set, i, errors)
    end subroutine refit_row

    !> Makes the least change that removes these errors at the points.
    subroutine correct_row(self, set, i, errors)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i
        real(wp), intent(inout) :: errors(MP(set))
        real(wp) :: weights(MP(set)), gradient(self%np)

        errors(set%m + 1:) = 0
        call apply_inverse(set%inverse, errors, weights, gradient)
        call add_gradient_at_centre(set, weights, gradient)
        self%gradients(1:self%np, i + 1) = self%gradients(1:self%np, i + 1) + gradient
        call add_to_rows(self%row_hessians, set, weights, i, [1.0_wp])
    end subroutine correct_row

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
        real(wp) :: kept, added, errors(MP(set))
        integer :: k

        call note_miss(self%past(i), predicted - self%afresh(i), self%of_identity, error, &
            least_inherited*abs(predicted) + 1000*epsilon(error)*abs(self%centre(i)))
        if (.not. is_stale(self%past(i), .true., kept, added)) return
        call blend_row(self%row_hessians, i, kept, added)
        if (.not. is_implicit(self%row_hessians)) then
            call refit_row(self, set, i)
            return
        end if
        self%gradients(:, i + 1) = kept*self%gradients(:, i + 1)
        do k = 1, set%m
            errors(k) = (1 - kept)*(self%table(i, set%slot(k)) - self%centre(i)) - added/2*set%distance2(k)
        end do
        call correct_row(self, set, i, errors)
    end subroutine fade_row

    !> The change in each row from s to s + d. Each G d is left in `products`.
    subroutine foretell(self, set, d, changes)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: d(self%np)
        real(wp), intent(out) :: changes(0:self%limits%count)

        call multiply_rows(self%row_hessians, set, d)
        call bends_along(self%row_hessians, d, self%products, changes)
        call dots(self%ld, self%n, self%limits%count + 1, self%gradients(1, 1), d, self%room(0, 1))
        changes = changes + self%room(:self%limits%count, 1)
    end subroutine foretell

    !> From the rows in this slot, at a point u in the plane of axes i and j. The values on the axes stay as they are.
    subroutine learn_cross_terms(self, set, i, j, u, slot)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        integer, intent(in) :: i, j, slot
        real(wp), intent(in) :: u(self%np)
        real(wp) :: d(self%np), cross
        integer :: row

        d = u - set%s
        call foretell(self, set, d, self%room(0, 2))
        do row = 0, self%limits%nonlinear
            cross = ((self%table(row, slot) - self%centre(row)) - self%room(row, 2))/(u(i)*u(j))
            self%hessians(i, row*self%n + j) = self%hessians(i, row*self%n + j) + cross
            self%hessians(j, row*self%n + i) = self%hessians(i, row*self%n + j)
            self%gradients(i, row + 1) = self%gradients(i, row + 1) + cross*set%s(j)
            self%gradients(j, row + 1) = self%gradients(j, row + 1) + cross*set%s(i)
        end do
    end subroutine learn_cross_terms

    !> s has moved by d, to a point of the set.
    subroutine recentre(self, set, d, slot)
        type(output_model), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: d(self%np)
        integer, intent(in) :: slot

        call multiply_rows(self%row_hessians, set, d)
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
        integer, parameter :: changes = 2, errors = 3
        real(wp) :: gradient(self%np)
        integer :: i

        call foretell(self, set, d, self%room(0, changes))
        do i = 0, self%limits%count
            self%room(i, errors) = (self%table(i, set%slot(t)) - self%centre(i)) - self%room(i, changes)
        end do
        if (set%opt == t) call follow_products(self, set%slot(t))
        gradient = set%xi(1:self%np, t)
        call add_gradient_at_centre(set, set%column, gradient)
        call add_to_rows(self%row_hessians, set, set%column, 0, self%room(:self%last, errors))
        do i = 0, self%limits%nonlinear
            self%gradients(1:self%np, i + 1) = self%gradients(1:self%np, i + 1) + self%room(i, errors)*gradient
        end do
        do i = 0, self%limits%nonlinear
            call fade_row(self, set, i, self%room(i, changes), self%room(i, errors))
        end do
    end subroutine learn_point

end module bobyqa_core_output_model
