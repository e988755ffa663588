!> Moves the base to s, so that the fourth powers in H stay comparable with the step's (Powell 2009, section 5).
!>
!> This is the only n³ work in Powell's method. It goes a few columns at a time, so that it runs from the cache.
module bobyqa_core_shift
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, clear, dot
    use bobyqa_core_kernels, only: combine, rank_one, rank_two
    use bobyqa_core_interpolation, only: interpolation_set, centre_on, times_points
    use bobyqa_core_model, only: quadratic
    implicit none
    private
    public :: shift_base

contains

    subroutine shift_base(set, model, with_inverse)
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(inout) :: model
        logical, intent(in) :: with_inverse  !! false if H is about to be rebuilt

        call subtract_half_of_s(set)
        set%u = 0
        call combine(set%ld, set%n, set%m, set%y(1, 1), model%mu, set%u)
        call rank_two(set%ld, set%n, set%n, model%explicit(1, 1), set%u, set%s, set%s, set%u)
        if (with_inverse) call shift_inverse(set)
        call subtract_half_of_s(set)
        set%y(:, set%opt) = 0
        call centre_on(set, set%opt)
    end subroutine shift_base

    subroutine subtract_half_of_s(set)
        type(interpolation_set), intent(inout) :: set

        set%w = 0
        set%w(:set%m) = -0.5_wp
        call rank_one(set%ld, set%n, set%m, set%y(1, 1), set%s, set%w)
    end subroutine subtract_half_of_s

    !> The points are now the c_k of the formulas, and Γ has the columns (s·c_k) c_k + ‖s‖² s/4.
    subroutine shift_inverse(set)
        type(interpolation_set), intent(inout) :: set
        real(wp) :: ss
        integer :: first, count, i, j

        ss = set%ys(set%opt)
        set%ys(:set%m) = set%ys(:set%m) - ss/2
        call clear(set%n, set%px)
        call combine(set%ld, set%n, set%m, set%xi(1, 1), set%ones, set%px)
        do first = 1, set%n, size(set%block, 2)  ! Υ += ΓΞᵀ + ΞΓᵀ
            count = min(size(set%block, 2), set%n - first + 1)
            do j = 1, count
                set%block(1:padded(set%n), j) = (ss/4*set%px(first + j - 1))*set%s(:padded(set%n))
            end do
            call times_points(set, set%ys, set%xi(first, 1), set%ld, 1, count)
            do j = 1, count
                i = first + j - 1
                set%upsilon(1:padded(set%n), i) = set%upsilon(1:padded(set%n), i) + set%block(1:padded(set%n), j)
                set%upsilon(i, :set%n) = set%upsilon(i, :set%n) + set%block(1:set%n, j)
            end do
        end do
        do first = 1, set%rank, size(set%block, 2)  ! Ξ += (ΓZ) Zᵀ and Υ += (ΓZ)(ΓZ)ᵀ
            count = min(size(set%block, 2), (set%rank - first + 4)/4*4)
            do j = 1, count
                set%block(1:padded(set%n), j) = (ss/4*dot(set%m, set%ones, set%z(1, &
                    first + j - 1)))*set%s(:padded(set%n))
            end do
            call times_points(set, set%ys, set%z(1, first), 1, set%ldz, count)
            do i = 1, set%m
                set%w(:count) = set%z(i, first:first + count - 1)
                call combine(set%ld, set%n, count, set%block(1, 1), set%w, set%xi(1, i))
            end do
            do i = 1, set%n
                set%w(:count) = set%block(i, :count)
                call combine(set%ld, set%n, count, set%block(1, 1), set%w, set%upsilon(1, i))
            end do
        end do
    end subroutine shift_inverse

end module bobyqa_core_shift
