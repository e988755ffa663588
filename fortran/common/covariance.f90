!> The covariance of the variables at a minimum. One that is held has NaN, and one that is not determined has
!> an infinite variance.
module bobyqa_covariance
    use bobyqa_kinds, only: wp, not_a_number, infinity, is_finite
    use bobyqa_singular, only: decompose, length_of
    use bobyqa_weighing, only: weighing, scale_directions
    implicit none
    private
    public :: covariance_of_fit, sum_of_directions

contains

    !> s²(JᵀJ)⁻¹, or the sandwich. It is left as it was if memory cannot be had.
    subroutine covariance_of_fit(changes, steps, is_held, error, weights, covariance)
        !> Column i is the change in the weighted residuals, or in their coordinates, over the step of variable i.
        real(wp), contiguous, intent(inout) :: changes(:, :)
        real(wp), intent(in) :: steps(:)
        logical, intent(in) :: is_held(:)
        real(wp), intent(in) :: error    !! the length of the error in a column
        type(weighing), intent(in) :: weights
        real(wp), intent(inout) :: covariance(:, :)
        real(wp), allocatable :: v(:, :)
        real(wp) :: lengths(size(steps)), units(size(steps)), errors(size(steps)), largest
        logical :: is_flat(size(steps)), is_loose(size(steps))
        integer :: i, j, rank, stat

        allocate (v(size(steps), size(steps)), stat=stat)
        if (stat /= 0) return
        do i = 1, size(steps)
            units(i) = max(length_of(changes(:, i)), error, tiny(error))
            changes(:, i) = changes(:, i)*merge(0.0_wp, 1/units(i), is_held(i))
            errors(i) = error/units(i) + 1.0e-10_wp
        end do
        call decompose(changes, v, lengths)
        is_loose = .false.
        rank = 0
        do j = 1, size(steps)
            is_flat(j) = lengths(j) <= sqrt(sum((errors*v(:, j))**2))
            if (.not. is_flat(j)) rank = rank + 1
        end do
        largest = 0
        do j = 1, size(steps)
            if (is_flat(j)) largest = max(largest, lengths(j))
        end do
        ! An error in J turns a flat direction towards each other one, by their ratio.
        do i = 1, size(steps)
            is_loose(i) = sum(v(i, :)**2, is_flat) &
                > min(100*(largest + 1.0e-10_wp)**2*sum((v(i, :)/max(lengths, 1.0e-100_wp))**2, .not. is_flat), 0.01_wp)
        end do
        do j = 1, size(steps)
            v(:, j) = merge(0.0_wp, 1/max(lengths(j), 1.0e-100_wp), is_flat(j))*v(:, j)
            changes(:, j) = merge(0.0_wp, 1/max(lengths(j), 1.0e-100_wp), is_flat(j))*changes(:, j)
        end do
        if (.not. scale_directions(weights, rank, changes, v)) is_loose = .true.
        do i = 1, size(steps)
            if (is_finite(v(i, 1))) v(i, :) = v(i, :)/max(units(i), 1.0e-100_wp*maxval(abs(v(i, :))))
        end do
        call sum_of_directions(v, steps, is_held, is_loose, covariance)
    end subroutine covariance_of_fit

    !> From directions that are each one standard deviation long, in units of `steps`.
    pure subroutine sum_of_directions(directions, steps, is_held, is_loose, covariance)
        real(wp), intent(in) :: directions(:, :), steps(:)
        logical, intent(in) :: is_held(:), is_loose(:)
        real(wp), intent(inout) :: covariance(:, :)
        integer :: i, j

        do j = 1, size(steps)
            do i = 1, j
                covariance(i, j) = not_a_number
                if (.not. (is_held(i) .or. is_held(j) .or. is_loose(i) .or. is_loose(j))) then
                    covariance(i, j) = sum(directions(i, :)*directions(j, :))*steps(i)*steps(j)
                end if
                covariance(j, i) = covariance(i, j)
            end do
            if (is_loose(j) .and. .not. is_held(j)) covariance(j, j) = infinity
        end do
    end subroutine sum_of_directions

end module bobyqa_covariance
