#include "sizes.h"
!> Quadratic models of all the residuals at once. The Lagrange functions of the set do not depend on the values, so
!> H gives each the interpolant of least curvature: r(s + d) = r + J d + Σ w_k (y_k·d)²/2. Nothing is inherited.
module bobyqa_core_residual_model
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, clear, subtract
    use bobyqa_core_kernels, only: dots, gram, combine
    use bobyqa_core_products, only: panel_width, weighted_product, cross_products, mirror_upper
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_residual_table, only: residual_table, allocate_table
    implicit none
    private
    public :: residual_model, allocate_residuals, interpolate_residuals, normal_equations, move_jacobian, bend_residuals
    public :: weigh_residuals, add_curved_change, add_curved_gradient

    integer, parameter :: fewest_for_panels = 16

    type, extends(residual_table) :: residual_model
        integer :: ld = 0  !! of a matrix with a row for each coordinate
        !> All in the units of the model of f.
        real(wp), allocatable :: r(:), jacobian(:, :), rises(:, :)
        !> Room to work in, which is too large for the stack.
        real(wp), allocatable :: normal(:, :), factor(:, :), panels(:, :)
        !> Under a loss: its slope and curvature in each residual, and more such room.
        real(wp), allocatable :: slopes(:), weights(:), room(:, :), weighed(:, :)
        !> The slopes of a kinked loss at the end of its last step. With them as weights, the residuals' sum is smooth.
        real(wp), allocatable :: duals(:)
        logical :: has_duals = .false.
    end type residual_model

contains

    subroutine allocate_residuals(fit, set, count, slots, has_loss, stat)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        integer, intent(in) :: count, slots
        logical, intent(in) :: has_loss
        integer, intent(inout) :: stat

        call allocate_table(fit%residual_table, count, slots, has_loss, stat)
        fit%ld = leading_dimension(fit%rows)
        if (stat == 0) allocate (fit%r(padded(fit%rows)), stat=stat)
        call allocate_matrix(fit%jacobian, fit%rows, N(set), stat)
        call allocate_matrix(fit%rises, fit%rows, set%capacity, stat)
        call allocate_matrix(fit%normal, N(set), N(set), stat)
        call allocate_matrix(fit%factor, N(set), N(set), stat)
        if (N(set) >= fewest_for_panels) call allocate_matrix(fit%panels, set%capacity, 2*panel_width, stat)
        if (has_loss) call allocate_matrix(fit%weighed, count, min(N(set), panel_width), stat)
        if (stat /= 0 .or. .not. has_loss) return
        allocate (fit%slopes(padded(count)), fit%weights(padded(count)), fit%duals(padded(count)), &
            fit%room(padded(count), 3), source=0.0_wp, stat=stat)
    end subroutine allocate_residuals

    subroutine interpolate_residuals(fit, set, unit)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: unit  !! of the model of f
        real(wp) :: root
        integer :: k

        root = sqrt(unit)
        call clear(fit%rows, fit%jacobian(1, 1))
        call subtract(fit%rows, root, fit%at(1, set%slot(set%opt)), fit%jacobian(1, 1), fit%r)
        do k = 1, set%m
            call subtract(fit%rows, root, fit%at(1, set%slot(k)), fit%at(1, set%slot(set%opt)), fit%rises(1, k))
        end do
        do k = 2, N(set)
            call clear(fit%rows, fit%jacobian(1, k))
        end do
        call move_jacobian(fit, set, set%ys, from_base=.true.)
    end subroutine interpolate_residuals

    !> Multiplies r and the Jacobian, row by row.
    pure subroutine weigh_residuals(fit, set, roots)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: roots(fit%rows)
        integer :: i

        fit%r(:fit%rows) = roots*fit%r(:fit%rows)
        do i = 1, N(set)
            fit%jacobian(1:fit%rows, i) = roots*fit%jacobian(1:fit%rows, i)
        end do
    end subroutine weigh_residuals

    !> Along a step d, given each y_k·d. The weights w = Ω × rises are never formed: Ω is applied to the short side.
    subroutine move_jacobian(fit, set, along, from_base)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: along(MP(set))
        logical, intent(in) :: from_base  !! whether to add the Jacobian there
        real(wp) :: v(MP(set)), shares(MP(set)), unused(MP(set))
        integer :: i

        if (N(set) >= fewest_for_panels) then
            call move_by_panels(fit, set, along, from_base)
            return
        end if
        do i = 1, N(set)
            shares = 0
            v = along*set%y(i, :MP(set))
            if (from_base) shares = set%xi(i, :MP(set))
            call gram(LDZ(set), set%m, set%rank, set%z(1, 1), set%ones, v, unused, shares)
            call combine(fit%ld, fit%rows, set%m, fit%rises(1, 1), shares, fit%jacobian(1, i))
        end do
    end subroutine move_jacobian

    !> The same sums, for many variables at once.
    subroutine move_by_panels(fit, set, along, from_base)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: along(MP(set))
        logical, intent(in) :: from_base
        integer :: first, count, i

        associate (shares => fit%panels, rows => panel_width + 1)
            do first = 1, N(set), panel_width
                count = min(panel_width, N(set) - first + 1)
                do i = 1, count
                    shares(1:MP(set), i) = along*set%y(first + i - 1, :MP(set))
                end do
                call cross_products(LDZ(set), set%m, set%rank, count, set%z(1, 1), shares(1, 1), LDZ(set), &
                    shares(1, rows))
                do i = 1, count
                    shares(1:MP(set), i) = 0
                    if (from_base) shares(1:MP(set), i) = set%xi(first + i - 1, :MP(set))
                end do
                call weighted_product(LDZ(set), set%m, set%rank, count, set%z(1, 1), set%ones, shares(1, rows), 1, &
                    LDZ(set), shares(1, 1))
                call weighted_product(fit%ld, fit%rows, set%m, count, fit%rises(1, 1), set%ones, shares(1, 1), 1, &
                    LDZ(set), fit%jacobian(1, first))
            end do
        end associate
    end subroutine move_by_panels

    !> The second term of each residual's change along a step d, given each y_k·d.
    subroutine bend_residuals(fit, set, along, bends)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: along(MP(set))
        real(wp), intent(out) :: bends(padded(fit%rows))
        real(wp) :: terms(MP(set))

        bends = 0
        terms = along**2/2
        call add_curved_change(fit, set, terms, bends)
    end subroutine bend_residuals

    !> Adds Σ w_k terms_k for each residual.
    subroutine add_curved_change(fit, set, terms, changes)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: terms(MP(set))
        real(wp), intent(inout) :: changes(padded(fit%rows))
        real(wp) :: shares(MP(set)), unused(MP(set))

        shares = 0
        call gram(LDZ(set), set%m, set%rank, set%z(1, 1), set%ones, terms, unused, shares)
        call combine(fit%ld, fit%rows, set%m, fit%rises(1, 1), shares, changes)
    end subroutine add_curved_change

    !> Adds what `move_jacobian` would add to Jᵀr.
    subroutine add_curved_gradient(fit, set, along, gradient)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: along(MP(set))
        real(wp), intent(inout) :: gradient(NP(set))
        real(wp) :: pulls(MP(set)), shares(MP(set)), unused(MP(set))

        pulls = 0
        shares = 0
        call dots(fit%ld, fit%rows, set%m, fit%rises(1, 1), fit%r, pulls)
        pulls(set%m + 1:) = 0
        call gram(LDZ(set), set%m, set%rank, set%z(1, 1), set%ones, pulls, unused, shares)
        shares = shares*along
        call combine(LD(set), N(set), set%m, set%y(1, 1), shares, gradient)
    end subroutine add_curved_gradient

    !> Jᵀr and JᵀJ
    subroutine normal_equations(fit, set, gradient, hessian)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(inout) :: gradient(NP(set)), hessian(LD(set), *)
        integer :: first, last

        call dots(fit%ld, fit%rows, N(set), fit%jacobian(1, 1), fit%r, gradient)
        do first = 1, N(set), panel_width
            last = min(first + panel_width - 1, N(set))
            call cross_products(fit%ld, fit%rows, last, last - first + 1, fit%jacobian(1, 1), fit%jacobian(1, first), &
                LD(set), hessian(1, first))
        end do
        call mirror_upper(LD(set), N(set), hessian)
    end subroutine normal_equations

end module bobyqa_core_residual_model
