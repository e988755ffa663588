!> What `minimize` knows of the scale of each variable.
module bobyqa_core_scales
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: default_first_step
    use bobyqa_core_frame, only: frame, half_width
    implicit none
    private
    public :: scales, choose_scales, set_first_step, note_first_value

    !> All in the units of x.
    type :: scales
        real(wp), allocatable :: origin(:)    !! the start
        real(wp), allocatable :: first_step(:)
        real(wp), allocatable :: accuracy(:)  !! rhoend; zero for the default
        logical :: steps_are_given = .false.
        real(wp) :: first_f = 0               !! at the start; zero after a warm one
    end type scales

contains

    !> A zero in `rhobeg` or `rhoend` asks for the default.
    subroutine choose_scales(sizes, space, rhobeg, rhoend, stat)
        type(scales), intent(inout) :: sizes
        type(frame), intent(in) :: space
        real(wp), intent(in) :: rhobeg(:), rhoend(:)
        integer, intent(inout) :: stat
        real(wp) :: first
        integer :: i

        if (stat == 0) allocate (sizes%origin(space%n), sizes%first_step(space%n), sizes%accuracy(space%n), stat=stat)
        if (stat /= 0) return
        sizes%origin = space%base
        sizes%accuracy = rhoend
        sizes%steps_are_given = all(rhobeg > 0)
        do i = 1, space%n
            first = rhobeg(i)
            if (.not. first > 0) then
                first = max(default_first_step(space%base(i), half_width(space, i), space%n), rhoend(i))
            end if
            ! A step lost in the rounding of x would see nothing.
            first = max(first, 64*epsilon(first)*abs(space%base(i)))
            sizes%first_step(i) = max(min(first, half_width(space, i)), tiny(first)*epsilon(first))
        end do
    end subroutine choose_scales

    pure subroutine set_first_step(sizes, i, length)
        type(scales), intent(inout) :: sizes
        integer, intent(in) :: i
        real(wp), intent(in) :: length

        sizes%first_step(i) = length
    end subroutine set_first_step

    pure subroutine note_first_value(sizes, f)
        type(scales), intent(inout) :: sizes
        real(wp), intent(in) :: f

        sizes%first_f = f
    end subroutine note_first_value

end module bobyqa_core_scales
