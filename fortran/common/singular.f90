!> The singular value decomposition of a small matrix, and lengths and products of vectors.
module bobyqa_singular
    use bobyqa_kinds, only: wp, lanes
    implicit none
    private
    public :: decompose, length_of, inner

contains

    !> Rotates the columns of A until they are orthogonal (one-sided Jacobi), so that A becomes A V. Their lengths
    !> are then the singular values, each to nearly full relative accuracy. The squares of A must be in range.
    pure subroutine decompose(a, v, lengths)
        real(wp), contiguous, intent(inout) :: a(:, :)
        real(wp), contiguous, intent(out) :: v(:, :), lengths(:)
        real(wp) :: cross, half_gap, tangent, cosine
        integer :: sweep, i, j
        logical :: rotated

        v = 0
        rotated = .true.
        do j = 1, size(a, 2)
            v(j, j) = 1
        end do
        do sweep = 1, 40
            do j = 1, size(a, 2)
                lengths(j) = sum(a(:, j)**2)
            end do
            if (.not. rotated) exit
            rotated = .false.
            do i = 1, size(a, 2) - 1
                do j = i + 1, size(a, 2)
                    cross = inner(a(:, i), a(:, j))
                    if (.not. cross**2 > max(1.0e-20_wp*abs(lengths(i)*lengths(j)), 1.0e-200_wp)) cycle
                    half_gap = (lengths(j) - lengths(i))/2
                    tangent = cross/(half_gap + sign(sqrt(half_gap**2 + cross**2), half_gap))
                    cosine = 1/sqrt(1 + tangent**2)
                    call turn(a(:, i), a(:, j), cosine, cosine*tangent)
                    call turn(v(:, i), v(:, j), cosine, cosine*tangent)
                    lengths(i) = lengths(i) - tangent*cross
                    lengths(j) = lengths(j) + tangent*cross
                    rotated = .true.
                end do
            end do
        end do
        lengths = sqrt(abs(lengths))
    end subroutine decompose

    !> x·y, in several sums at once, so that no addition waits for the last.
    pure real(wp) function inner(x, y)
        real(wp), contiguous, intent(in) :: x(:), y(:)
        real(wp) :: sums(lanes)
        integer :: i

        sums = 0
        do i = lanes, size(x), lanes
            sums = sums + x(i - lanes + 1:i)*y(i - lanes + 1:i)
        end do
        inner = sum(sums) + sum(x(i - lanes + 1:)*y(i - lanes + 1:))
    end function inner

    !> In range whatever the size of v, and with the same bits from every compiler, which `norm2` does not promise.
    pure real(wp) function length_of(v) result(length)
        real(wp), intent(in) :: v(:)

        length = max(maxval(abs(v)), tiny(v))
        length = length*sqrt(sum((v*(1/length))**2))
    end function length_of

    elemental subroutine turn(x, y, cosine, sine)
        real(wp), intent(inout) :: x, y
        real(wp), intent(in) :: cosine, sine
        real(wp) :: old

        old = x
        x = cosine*old - sine*y
        y = sine*old + cosine*y
    end subroutine turn

end module bobyqa_singular
