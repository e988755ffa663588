!> The kind of the integers in the classic calls. The build makes a second library with 64 bits.
module bobyqa_classic_width
    use, intrinsic :: iso_c_binding, only: caller => c_int32_t, c_int
    implicit none
    private
    public :: caller, narrowed

contains

    !> A size beyond 32 bits is beyond every limit, and stays so.
    elemental integer(c_int) function narrowed(size)
        integer(caller), intent(in) :: size

        narrowed = int(max(min(size, int(huge(1_c_int), caller)), -1000000000_caller), c_int)
    end function narrowed

end module bobyqa_classic_width
