#include "sizes.h"
!> What `minimize` knows of the scale of each variable, and of f.
module bobyqa_core_scales
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: default_first_step
    use bobyqa_tuning
    use bobyqa_core_frame, only: frame, half_width
    implicit none
    private
    public :: scales, choose_scales, set_first_step, note_first_value, note_blind, note_travel, forget_travel, &
        grow_steps, move_origin
    public :: typical_step, local_step, bear_out_steps

    !> Lengths are in the units of x. `origin` is the start, and `accuracy` is rhoend, or zero for the default. A
    !> variable is blind if its first steps had next to no effect, and has moved if any best point lay off its start.
    !> A step of `longest` was seen to change the output by its whole size, where its size had suggested far more.
    !> A variable that `is_log` is the logarithm of the user's.
    type :: scales
#ifdef FIXED_N
        real(wp) :: origin(FIXED_N) = 0, first_step(FIXED_N) = 0, accuracy(FIXED_N) = 0, longest(FIXED_N) = 0
        logical :: is_blind(FIXED_N) = .false., has_moved(FIXED_N) = .false., is_log(FIXED_N) = .false.
#else
        real(wp), allocatable :: origin(:), first_step(:), accuracy(:), longest(:)
        logical, allocatable :: is_blind(:), has_moved(:), is_log(:)
#endif
        logical :: has_strayed = .false.      !! whether there are several blind ones, and one has gone a long way
        logical :: has_run_away = .false.     !! by so many first steps that they must be lengthened
        logical :: steps_are_given = .false.
        logical :: were_slopes_believed = .true.  !! at the start; if none was, the outputs are probably rough
        real(wp) :: share = 0                 !! of its start, that a variable's first step is by default
        real(wp) :: first_f = -huge(1.0_wp)   !! from which the run's gain is counted
    end type scales

contains

    !> A zero in `rhobeg` or `rhoend` asks for the default.
    subroutine choose_scales(sizes, space, rhobeg, rhoend, share, stat)
        type(scales), intent(inout) :: sizes
        type(frame), intent(in) :: space
        real(wp), intent(in) :: rhobeg(:), rhoend(:)
        real(wp), intent(in) :: share
        integer, intent(inout) :: stat
        real(wp) :: first
        integer :: i

#ifndef FIXED_N
        if (stat == 0) allocate (sizes%origin(space%n), sizes%first_step(space%n), sizes%accuracy(space%n), stat=stat)
        if (stat == 0) allocate (sizes%longest(space%n), stat=stat)
        if (stat == 0) allocate (sizes%is_blind(space%n), sizes%has_moved(space%n), sizes%is_log(space%n), &
            source=.false., stat=stat)
#endif
        if (stat /= 0) return
        sizes%origin = space%base
        sizes%accuracy = rhoend
        sizes%longest = huge(first)
        sizes%share = share
        sizes%steps_are_given = all(rhobeg > 0)
        do i = 1, space%n
            first = rhobeg(i)
            if (.not. first > 0) then
                first = max(default_first_step(space%base(i), half_width(space, i), share), rhoend(i))
            end if
            ! A step lost in the rounding of x would see nothing.
            first = max(first, 64*epsilon(first)*abs(space%base(i)))
            sizes%first_step(i) = max(min(first, half_width(space, i)), tiny(first)*epsilon(first))
        end do
    end subroutine choose_scales

    !> A long step for variable i, where the base now is. Its size says nothing if its scale has been found to be far
    !> less.
    pure real(wp) function typical_step(sizes, space, i)
        type(scales), intent(in) :: sizes
        type(frame), intent(in) :: space
        integer, intent(in) :: i
        real(wp) :: most

        typical_step = abs(space%base(i))/4
        most = merge(most_given_steps, most_first_steps, sizes%steps_are_given)
        if (typical_step/most > sizes%first_step(i)) then
            typical_step = min(max(min(most*sizes%first_step(i), sizes%longest(i)), &
                abs(space%base(i)/4 - sizes%origin(i)/4)), typical_step)
        end if
        typical_step = min(max(sizes%first_step(i), typical_step), half_width(space, i))
    end function typical_step

    !> The first step of variable i, unless that came from a start far beyond its value x, and says nothing here.
    pure real(wp) function local_step(sizes, i, x)
        type(scales), intent(in) :: sizes
        integer, intent(in) :: i
        real(wp), intent(in) :: x

        local_step = min(sizes%first_step(i), max(abs(x), 1.0_wp))
    end function local_step

    !> Whether known points may stand for the measuring of the first steps. A variable that they barely moved may act
    !> on a scale far below its size.
    pure logical function bear_out_steps(sizes, x)
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: x(:, :)
        integer :: i

        bear_out_steps = .true.
        do i = 1, merge(0, size(x, 1), sizes%steps_are_given)
            if (maxval(x(i, :))/2 - minval(x(i, :))/2 < least_known_span*sizes%first_step(i)/2) bear_out_steps = .false.
        end do
    end function bear_out_steps

    pure subroutine set_first_step(sizes, i, length)
        type(scales), intent(inout) :: sizes
        integer, intent(in) :: i
        real(wp), intent(in) :: length

        sizes%first_step(i) = length
        sizes%has_run_away = .false.
    end subroutine set_first_step

    pure subroutine note_first_value(sizes, f)
        type(scales), intent(inout) :: sizes
        real(wp), intent(in) :: f

        sizes%first_f = max(sizes%first_f, f)
    end subroutine note_first_value

    pure subroutine note_blind(sizes, is_blind)
        type(scales), intent(inout) :: sizes
        logical, intent(in) :: is_blind(:)

        sizes%is_blind = is_blind
    end subroutine note_blind

    !> x is a new best point.
    pure subroutine note_travel(sizes, x)
        type(scales), intent(inout) :: sizes
        real(wp), intent(in) :: x(size(sizes%origin))
        real(wp) :: half_way
        integer :: i

        do i = 1, size(x)
            half_way = abs(x(i)/2 - sizes%origin(i)/2)
            if (.not. half_way > least_travel*sizes%first_step(i)) cycle
            sizes%has_moved(i) = .true.
            if (.not. half_way/100 > sizes%first_step(i)) cycle
            if (sizes%is_blind(i)) sizes%has_strayed = count(sizes%is_blind) > 1
            if (run_away_share*abs(x(i)) > sizes%first_step(i)) sizes%has_run_away = .true.
        end do
    end subroutine note_travel

    !> The search has gone back to its start.
    pure subroutine forget_travel(sizes)
        type(scales), intent(inout) :: sizes

        sizes%has_moved = .false.
    end subroutine forget_travel

    !> The search is to go on as if it had started at x.
    pure subroutine move_origin(sizes, x)
        type(scales), intent(inout) :: sizes
        real(wp), intent(in) :: x(size(sizes%origin))

        sizes%origin = x
        sizes%has_moved = .false.
        sizes%has_strayed = .false.
        sizes%has_run_away = .false.
    end subroutine move_origin

    !> A variable that has grown far beyond its start has shown its scale.
    pure subroutine grow_steps(sizes, x)
        type(scales), intent(inout) :: sizes
        real(wp), intent(in) :: x(size(sizes%origin))

        where (abs(x) < largest_telling_size) sizes%first_step = max(sizes%first_step, &
            min(abs(x)/10, abs(x/10 - sizes%origin/10)))
    end subroutine grow_steps

end module bobyqa_core_scales
