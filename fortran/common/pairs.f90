!> Numbers the pairs of axes.
module bobyqa_pairs
    use bobyqa_kinds, only: wp
    implicit none
    private
    public :: pair_of

contains

    !> The k-th pair, i < j.
    pure subroutine pair_of(k, i, j)
        integer, intent(in) :: k
        integer, intent(out) :: i, j

        j = int((3 + sqrt(8.0_wp*k - 7))/2)
        i = k - (j - 1)*(j - 2)/2
    end subroutine pair_of

end module bobyqa_pairs
