!> Scattered numbers that are the same in every run and on every machine.
module bobyqa_dice
    use bobyqa_kinds, only: wp, long
    implicit none
    private
    public :: dice, throw

    type :: dice
        integer(long), private :: seed = 1
    end type dice

contains

    !> Uniform on (0, 1).
    real(wp) function throw(self)
        type(dice), intent(inout) :: self
        integer(long), parameter :: modulus = 2147483647_long

        self%seed = modulo(48271*self%seed, modulus)
        throw = real(self%seed, wp)/modulus
    end function throw

end module bobyqa_dice
