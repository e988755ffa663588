!> Quadratic models of all the residuals at once. The Lagrange functions of the set do not depend on the values, so
!> H gives each the interpolant of least curvature: r(s + d) = r + J d + Σ w_k (y_k·d)²/2. Nothing is inherited.
module bobyqa_core_residual_model
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded
    use bobyqa_core_kernels, only: dots, weighted_product
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_residual_table, only: residual_table, allocate_table
    implicit none
    private
    public :: residual_model, allocate_residuals, interpolate_residuals, normal_equations

    type, extends(residual_table) :: residual_model
        !> All in the units of the model of f.
        real(wp), allocatable :: r(:), jacobian(:, :), weights(:, :)
        !> Room to work in, which is too large for the stack.
        real(wp), allocatable :: rises(:, :), along_z(:, :), normal(:, :), factor(:, :)
    end type residual_model

contains

    subroutine allocate_residuals(fit, set, count, slots, stat)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        integer, intent(in) :: count, slots
        integer, intent(inout) :: stat

        call allocate_table(fit%residual_table, count, slots, stat)
        if (stat == 0) allocate (fit%r(padded(fit%rows)), stat=stat)
        call allocate_matrix(fit%jacobian, fit%rows, set%n, stat)
        call allocate_matrix(fit%weights, fit%rows, set%capacity, stat)
        call allocate_matrix(fit%rises, fit%rows, set%capacity, stat)
        call allocate_matrix(fit%along_z, fit%rows, set%capacity - set%n - 1, stat)
        call allocate_matrix(fit%normal, set%n, set%n, stat)
        call allocate_matrix(fit%factor, set%n, set%n, stat)
    end subroutine allocate_residuals

    subroutine interpolate_residuals(fit, set, unit)
        type(residual_model), intent(inout) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: unit  !! of the model of f
        real(wp) :: root
        integer :: k

        root = sqrt(unit)
        associate (rows => padded(fit%rows), centre => set%slot(set%opt), ld => fit%ld)
            fit%r(:rows) = root*fit%at(1:rows, centre)
            do k = 1, (set%m + 3)/4*4
                fit%rises(1:rows, k) = 0
                fit%weights(1:rows, k) = 0
                if (k <= set%m) fit%rises(1:rows, k) = root*(fit%at(1:rows, set%slot(k)) - fit%at(1:rows, centre))
            end do
            fit%along_z(1:rows, :(set%rank + 3)/4*4) = 0
            fit%jacobian(1:rows, :set%n) = 0
            call weighted_product(ld, set%m, set%n, fit%rises(1, 1), set%ones, set%xi(1, 1), set%ld, 1, &
                fit%jacobian(1, 1))
            if (set%rank == 0) return
            call weighted_product(ld, set%m, set%rank, fit%rises(1, 1), set%ones, set%z(1, 1), 1, set%ldz, &
                fit%along_z(1, 1))
            call weighted_product(ld, set%rank, set%m, fit%along_z(1, 1), set%ones, set%z(1, 1), set%ldz, 1, &
                fit%weights(1, 1))
            call weighted_product(ld, set%m, set%n, fit%weights(1, 1), set%ys, set%y(1, 1), set%ld, 1, &
                fit%jacobian(1, 1))
        end associate
    end subroutine interpolate_residuals

    !> Jᵀr and JᵀJ
    subroutine normal_equations(fit, set, gradient, hessian)
        type(residual_model), intent(in) :: fit
        type(point_set), intent(in) :: set
        real(wp), intent(inout) :: gradient(set%np), hessian(set%ld, *)
        integer :: i, j

        call dots(fit%ld, fit%rows, set%n, fit%jacobian(1, 1), fit%r, gradient)
        do j = 1, set%n
            call dots(fit%ld, fit%rows, j, fit%jacobian(1, 1), fit%jacobian(1, j), hessian(1, j))
            do i = 1, j - 1
                hessian(j, i) = hessian(i, j)
            end do
        end do
    end subroutine normal_equations

end module bobyqa_core_residual_model
