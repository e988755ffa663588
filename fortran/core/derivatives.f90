!> The model's gradient and Hessian, in the units of x.
module bobyqa_core_derivatives
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_core_kernels, only: dots, combine, gram, symmetric_product
    use bobyqa_core_state, only: run_state
    implicit none
    private
    public :: model_gradient, model_hessian, model_change_along

contains

    !> NaN for a fixed variable, and everywhere while there is no model.
    subroutine model_gradient(self, gradient)
        class(run_state), intent(inout) :: self
        real(wp), intent(out) :: gradient(size(self%x))
        integer :: i

        gradient = not_a_number
        if (.not. self%has_model) return
        call undo_metric(self, self%model%g)
        do i = 1, self%n
            gradient(self%free(i)) = self%space%t(i)/self%model%unit/self%space%scale(i)
        end do
    end subroutine model_gradient

    !> Leaves the model as it is, so that asking does not change the run.
    subroutine model_hessian(self, hessian)
        class(run_state), intent(inout) :: self
        real(wp), intent(out) :: hessian(size(self%x), size(self%x))
        integer :: i, j

        hessian = not_a_number
        if (.not. self%has_model) return
        do j = 1, self%n
            call hessian_column(self, j)
            call undo_metric(self, self%set%u)
            do i = 1, j
                hessian(self%free(i), self%free(j)) = &
                    self%space%t(i)/self%model%unit/self%space%scale(i)/self%space%scale(j)
                hessian(self%free(j), self%free(i)) = hessian(self%free(i), self%free(j))
            end do
        end do
    end subroutine model_hessian

    !> The most that the model changes, in its own units, when variable i alone moves this far.
    real(wp) function model_change_along(self, i, distance) result(change)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: distance
        real(wp) :: length

        length = distance/self%space%scale(i)
        call undo_metric(self, self%model%g)
        change = abs(self%space%t(i))*length
        call hessian_column(self, i)
        call undo_metric(self, self%set%u)
        change = change + abs(self%space%t(i))*length**2/2
    end function model_change_along

    !> Sets `set%u` to G times column j of the inverse of L.
    subroutine hessian_column(self, j)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: j

        associate (set => self%set, model => self%model)
            if (allocated(self%space%axes)) then
                set%u = 0
                call symmetric_product(set%ld, set%n, model%explicit(1, 1), self%space%inverse_axes(1, j), set%u)
                call gram(set%ld, set%n, set%m, set%y(1, 1), model%mu, self%space%inverse_axes(1, j), set%w, set%u)
            else
                set%u = model%explicit(1:set%np, j)
                if (self%nit == 0) return  ! the first model is all explicit
                set%w = 0
                set%w(:set%m) = model%mu(:set%m)*set%y(j, :set%m)
                call combine(set%ld, set%n, set%m, set%y(1, 1), set%w, set%u)
            end if
        end associate
    end subroutine hessian_column

    !> Sets `space%t` to L⁻ᵀ times a gradient in u.
    subroutine undo_metric(self, gradient)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: gradient(self%set%np)

        self%space%t = gradient
        if (.not. allocated(self%space%axes)) return
        call dots(self%set%ld, self%n, self%n, self%space%inverse_axes(1, 1), gradient, self%space%t)
    end subroutine undo_metric

end module bobyqa_core_derivatives
