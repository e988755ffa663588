#include "sizes.h"
!> Moves the start of a fit whose logarithmic amplitudes are wrong by decades.
!>
!> A search by logarithms takes many steps to cross those decades, and meanwhile the parameters of the shape drift to
!> where they do nothing. The residuals are linear in the amplitudes themselves, so one common factor mends them. The
!> term of a variable is the part of the residuals that would be in proportion to it, if they were linear in it.
module bobyqa_core_amplitudes
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_singular, only: length_of
    use bobyqa_options, only: settings
    use bobyqa_tuning, only: vast
    use bobyqa_core_point_set, only: place_point
    use bobyqa_core_residual_table, only: expand_slot
    use bobyqa_core_surrogate, only: surrogate, return_to_base
    use bobyqa_core_scales, only: scales, set_first_step, move_origin
    use bobyqa_core_axes, only: axis_trials
    implicit none
    private
    public :: amplitudes, allocate_amplitudes, begin_amplitudes, review_amplitudes

    !> Amplitudes are too large if their terms explain all but the first share of the residuals' norm. They may be too
    !> small if each term is below the second share.
    real(wp), parameter :: unexplained_share = 0.05_wp, weak_term = 0.01_wp
    real(wp), parameter :: least_factor = 1.0e-8_wp, least_enlargement = 10
    real(wp), parameter :: linear_bend = 0.03_wp  !! by which a term that is linear may depart from proportion
    integer, parameter :: most_moves = 8

    type :: amplitudes
        private
        integer :: moves_left = 0
        integer :: priors = 0                  !! the first residuals, which are left out, since they are no data
        real(wp) :: factor = 0                 !! of the move that is out; zero while the terms are tested
        real(wp) :: enough = 0                 !! the norm of the residuals that bears that move out
        logical, allocatable :: is_log(:)
        real(wp), allocatable :: term_size(:)  !! of each variable that may be an amplitude, and zero for the others
    end type amplitudes

contains

    subroutine allocate_amplitudes(self, options, stat)
        type(amplitudes), intent(inout) :: self
        type(settings), intent(in) :: options
        integer, intent(inout) :: stat

        if (stat /= 0 .or. .not. associated(options%is_log)) return
        allocate (self%is_log, source=options%is_log, stat=stat)
        if (stat == 0) allocate (self%term_size(size(self%is_log)), stat=stat)
        self%priors = options%priors
        self%moves_left = most_moves
    end subroutine allocate_amplitudes

    !> Once each axis has a point. If it queues points, they replace those.
    subroutine begin_amplitudes(self, trials, here)
        type(amplitudes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), allocatable :: parts(:, :)
        real(wp) :: norm, rest, u(NP(here%set))
        integer :: i

        if (self%moves_left == 0 .or. here%fit%count == 0 .or. HAS_ROWS(here)) return
        if (.not. all(is_finite(here%model%f(:N(here%set) + 1)))) return
        call measure_terms(self, here, parts)
        if (.not. allocated(parts)) return
        norm = length_of(parts(:, 0))
        if (.not. (norm > 0 .and. norm < vast)) return
        call take_off_terms(self, parts)
        rest = length_of(parts(:, 0))
        if (rest < unexplained_share*norm .and. any(self%is_log .and. self%term_size > 0)) then
            self%enough = norm/2
            call queue_move(self, trials, here, max(rest/norm, least_factor))
            return
        end if
        self%factor = 0
        do i = 1, N(here%set)
            self%term_size(i) = length_of(parts(:, i))
        end do
        if (count(self%term_size < weak_term*norm) < 2) return
        do i = 1, N(here%set)
            u = 0
            u(i) = abs(here%set%y(i, 1 + i)) + logarithm(2.0_wp)/here%space%scale(i)
            if (self%term_size(i) >= weak_term*norm .or. .not. self%is_log(i) .or. u(i) > here%space%hi(i)) then
                self%term_size(i) = 0
            end if
            if (.not. self%term_size(i) > 0) cycle
            call place_point(here%set, 1 + i, u)
            call trials%queue%add(1 + i)
        end do
    end subroutine begin_amplitudes

    !> When its points are back. If it queues no more, the opening must begin again at the best point.
    subroutine review_amplitudes(self, trials, here, sizes)
        type(amplitudes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        type(scales), intent(inout) :: sizes
        logical :: has_gained
        integer :: i

        has_gained = self%factor > 0 .and. is_finite(here%model%f(2))
        if (has_gained) has_gained = here%model%f(2) < here%model%f(1)
        if (has_gained) has_gained = norm_of_data(self, here, 2) < self%enough
        if (has_gained) then
            do i = 1, N(here%set)
                if (self%term_size(i) > 0 .and. .not. self%is_log(i)) then
                    call set_first_step(sizes, i, self%factor*sizes%first_step(i))
                end if
            end do
            call move_origin(sizes, here%best_x)
        else
            call return_to_base(here)
            if (.not. self%factor > 0) call enlarge_linear_terms(self, trials, here)
        end if
        if (.not. trials%queue%has_more()) self%moves_left = merge(self%moves_left - 1, 0, has_gained)
    end subroutine review_amplitudes

    !> Column 0 has the residuals at the base, and column i the term of variable i. None if memory is short.
    subroutine measure_terms(self, here, parts)
        type(amplitudes), intent(in) :: self
        type(surrogate), intent(inout) :: here
        real(wp), allocatable, intent(out) :: parts(:, :)
        real(wp) :: change
        integer :: i, stat

        allocate (parts(here%fit%count, 0:N(here%set)), source=0.0_wp, stat=stat)
        if (stat /= 0) return
        call expand_slot(here%fit%residual_table, here%set%slot(1), parts(:, 0))
        do i = 1, N(here%set)
            change = here%set%y(i, 1 + i)*here%space%scale(i)
            if (self%is_log(i)) change = exponential(min(change, logarithm(vast))) - 1
            if (.not. (abs(change) > 0 .and. is_finite(here%model%f(1 + i)))) cycle
            call expand_slot(here%fit%residual_table, here%set%slot(1 + i), parts(:, i), less=here%set%slot(1))
            parts(:, i) = parts(:, i)*(merge(1.0_wp, here%space%base(i), self%is_log(i))/change)
        end do
        parts(:self%priors, :) = 0
    end subroutine measure_terms

    !> At point k. Huge if memory is short.
    real(wp) function norm_of_data(self, here, k) result(norm)
        type(amplitudes), intent(in) :: self
        type(surrogate), intent(inout) :: here
        integer, intent(in) :: k
        real(wp), allocatable :: residuals(:)
        integer :: stat

        norm = huge(norm)
        allocate (residuals(here%fit%count), stat=stat)
        if (stat /= 0) return
        call expand_slot(here%fit%residual_table, here%set%slot(k), residuals)
        norm = length_of(residuals(self%priors + 1:))
    end function norm_of_data

    !> Off the residuals, the most helpful first, for as long as that leaves less.
    pure subroutine take_off_terms(self, parts)
        type(amplitudes), intent(inout) :: self
        real(wp), intent(inout) :: parts(:, 0:)
        real(wp) :: left(size(self%term_size))
        integer :: i

        self%term_size = 0
        do
            left = huge(left)
            do i = 1, size(left)
                if (self%term_size(i) <= 0) left(i) = sum((parts(:, 0) - parts(:, i))**2)
            end do
            i = minloc(left, 1)
            if (.not. left(i) < sum(parts(:, 0)**2)) return
            self%term_size(i) = length_of(parts(:, i))
            parts(:, 0) = parts(:, 0) - parts(:, i)
        end do
    end subroutine take_off_terms

    !> Those that kept their proportion over the longer step, by the factor that suits the data best.
    subroutine enlarge_linear_terms(self, trials, here)
        type(amplitudes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), allocatable :: parts(:, :)
        real(wp) :: along, length
        integer :: i

        call measure_terms(self, here, parts)
        if (.not. allocated(parts)) return
        ! Column 1 gathers their sum.
        do i = 1, N(here%set)
            length = length_of(parts(:, i))
            if (.not. abs(length - self%term_size(i)) < linear_bend*length) self%term_size(i) = 0
            if (.not. self%term_size(i) > 0) parts(:, i) = 0
            if (i > 1) parts(:, 1) = parts(:, 1) + parts(:, i)
        end do
        length = length_of(parts(:, 1))
        if (.not. length > 0) return
        along = -sum(parts(:, 0)*(parts(:, 1)/length))
        parts(:, 1) = parts(:, 0) + along*(parts(:, 1)/length)
        self%enough = length_of(parts(:, 0))/2 + length_of(parts(:, 1))/2
        if (along > least_enlargement*length) call queue_move(self, trials, here, along/max(length, along/vast))
    end subroutine enlarge_linear_terms

    subroutine queue_move(self, trials, here, factor)
        type(amplitudes), intent(inout) :: self
        type(axis_trials), intent(inout) :: trials
        type(surrogate), intent(inout) :: here
        real(wp), intent(in) :: factor
        real(wp) :: u(NP(here%set))
        integer :: i

        self%factor = factor
        u = 0
        do i = 1, N(here%set)
            if (.not. self%term_size(i) > 0) cycle
            u(i) = merge(logarithm(factor), (factor - 1)*here%space%base(i), self%is_log(i))/here%space%scale(i)
            u(i) = min(max(u(i), here%space%lo(i)), here%space%hi(i))
        end do
        call return_to_base(here)
        call place_point(here%set, 2, u)
        call trials%queue%add(2)
    end subroutine queue_move

end module bobyqa_core_amplitudes
