module bobyqa_tune
    implicit none
    real(8), bind(c, name="bobyqa_tp") :: tp(99) = 0
contains
    real(8) function tv(i, default)
        integer, intent(in) :: i
        real(8), intent(in) :: default
        tv = default
        if (tp(i) /= 0) tv = tp(i)
    end function
end module
