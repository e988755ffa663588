!> The model's gradient and Hessian, in the units of x.
module bobyqa_core_derivatives
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_interpolation, only: times_points
    use bobyqa_core_model, only: hessian_product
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
        integer :: first, count, i, j

        hessian = not_a_number
        if (.not. self%has_model) return
        do first = 1, self%n, size(self%set%block, 2)
            count = min(size(self%set%block, 2), self%n - first + 1)
            call hessian_columns(self, first, count)
            do j = first, first + count - 1
                call undo_metric(self, self%set%block(1, j - first + 1))
                do i = 1, j
                    hessian(self%free(i), self%free(j)) = &
                        self%space%t(i)/self%model%unit/self%space%scale(i)/self%space%scale(j)
                    hessian(self%free(j), self%free(i)) = hessian(self%free(i), self%free(j))
                end do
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
        call hessian_columns(self, i, 1)
        call undo_metric(self, self%set%block(1, 1))
        change = change + abs(self%space%t(i))*length**2/2
    end function model_change_along

    !> Fills `set%block` with G times these columns of the inverse of L.
    subroutine hessian_columns(self, first, count)
        class(run_state), intent(inout) :: self
        integer, intent(in) :: first, count
        integer :: j

        associate (set => self%set, model => self%model)
            if (allocated(self%space%axes)) then
                do j = 1, count
                    call hessian_product(model, set, self%space%inverse_axes(1, first + j - 1), set%w, set%block(1, j))
                end do
            else
                set%block(1:set%np, :count) = model%explicit(1:set%np, first:first + count - 1)
                if (any(abs(model%mu) > 0)) call times_points(set, model%mu, set%y(first, 1), set%ld, 1, count)
            end if
        end associate
    end subroutine hessian_columns

    !> Sets `space%t` to L⁻ᵀ times a gradient in u.
    subroutine undo_metric(self, gradient)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: gradient(self%set%np)

        self%space%t = gradient
        if (.not. allocated(self%space%axes)) return
        call dots(self%set%ld, self%n, self%n, self%space%inverse_axes(1, 1), gradient, self%space%t)
    end subroutine undo_metric

end module bobyqa_core_derivatives
