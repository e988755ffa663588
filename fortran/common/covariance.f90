!> The covariance of the variables at a minimum. One that is held has NaN, and one that is not determined has
!> an infinite variance.
module bobyqa_covariance
    use bobyqa_kinds, only: wp, not_a_number, infinity, is_finite
    use bobyqa_singular, only: decompose, length_of
    use bobyqa_dense, only: multiply, outer_square, root_of_products
    use bobyqa_weighing, only: weighing, scale_directions
    implicit none
    private
    public :: covariance_of_fit, sum_of_directions, mark_undetermined

    !> Rotations are slow, so the normal equations serve unless they magnify a variance by more than this.
    real(wp), parameter :: most_magnification = 1.0e11_wp
    integer, parameter :: fewest_for_products = 16

contains

    !> s²(JᵀJ)⁻¹, or the sandwich. It is left as it was if memory cannot be had.
    subroutine covariance_of_fit(changes, steps, error, weights, covariance)
        !> Column i is the change in the weighted residuals, or in their coordinates, over the step of variable i.
        real(wp), contiguous, intent(inout) :: changes(:, :)
        real(wp), intent(in) :: steps(:)
        real(wp), intent(in) :: error    !! the length of the error in a column
        type(weighing), intent(in) :: weights
        real(wp), intent(inout) :: covariance(:, :)
        real(wp), allocatable :: v(:, :)
        real(wp) :: units(size(steps)), errors(size(steps))
        logical :: is_loose(size(steps)), is_held(size(steps))
        integer :: i, rank, stat

        allocate (v(size(steps), size(steps)), stat=stat)
        if (stat /= 0) return
        do i = 1, size(steps)
            units(i) = max(length_of(changes(:, i)), error, tiny(error))
            changes(:, i) = changes(:, i)*(1/units(i))
            errors(i) = error/units(i) + 1.0e-10_wp
        end do
        if (is_far_from_singular(changes, errors, v)) then
            rank = size(steps)
            is_loose = .false.
            if (allocated(weights%ratios)) call multiply(changes, v)
        else
            call principal_directions(changes, errors, v, rank, is_loose)
        end if
        if (.not. scale_directions(weights, rank, changes, v)) is_loose = .true.
        do i = 1, size(steps)
            if (is_finite(v(i, 1))) v(i, :) = v(i, :)/max(units(i), 1.0e-100_wp*maxval(abs(v(i, :))))
        end do
        is_held = .false.
        call sum_of_directions(v, steps, is_held, is_loose, covariance)
    end subroutine covariance_of_fit

    !> If so, v holds directions whose images are orthonormal.
    logical function is_far_from_singular(changes, errors, v) result(is_far)
        real(wp), intent(in) :: changes(:, :), errors(:)
        real(wp), intent(inout) :: v(:, :)
        integer :: i

        is_far = root_of_products(changes, .true., v)
        if (is_far) is_far = maxval(abs(v)) < sqrt(most_magnification)
        if (is_far) is_far = sum(v**2) < min(size(errors)*most_magnification, 1/maxval(errors)**2)
        do i = 1, merge(size(errors), 0, is_far)
            is_far = is_far .and. v(i, i) > 0
        end do
    end function is_far_from_singular

    !> `changes` becomes the images of the directions v: orthonormal, or zero for one that is flat within the errors.
    pure subroutine principal_directions(changes, errors, v, rank, is_loose)
        real(wp), contiguous, intent(inout) :: changes(:, :), v(:, :)
        real(wp), intent(in) :: errors(:)
        integer, intent(out) :: rank
        logical, intent(out) :: is_loose(:)
        real(wp) :: lengths(size(errors)), largest
        logical :: is_flat(size(errors))
        integer :: i, j

        call decompose(changes, v, lengths)
        largest = 0
        do j = 1, size(errors)
            is_flat(j) = lengths(j) <= sqrt(sum((errors*v(:, j))**2))
            if (is_flat(j)) largest = max(largest, lengths(j))
        end do
        rank = count(.not. is_flat)
        ! An error in J turns a flat direction towards each other one, by their ratio.
        do i = 1, size(errors)
            is_loose(i) = sum(v(i, :)**2, is_flat) &
                > min(100*(largest + 1.0e-10_wp)**2*sum((v(i, :)/max(lengths, 1.0e-100_wp))**2, .not. is_flat), 0.01_wp)
        end do
        do j = 1, size(errors)
            v(:, j) = merge(0.0_wp, 1/max(lengths(j), 1.0e-100_wp), is_flat(j))*v(:, j)
            changes(:, j) = merge(0.0_wp, 1/max(lengths(j), 1.0e-100_wp), is_flat(j))*changes(:, j)
        end do
    end subroutine principal_directions

    !> From directions that are each one standard deviation long, in units of `steps`. If every residual is exactly
    !> zero, so are they, and the error is then the rounding of a step.
    subroutine sum_of_directions(directions, steps, is_held, is_loose, covariance)
        real(wp), intent(in) :: directions(:, :), steps(:)
        logical, intent(in) :: is_held(:), is_loose(:)
        real(wp), intent(inout) :: covariance(:, :)
        integer :: i, j

        if (size(steps) >= fewest_for_products) call outer_square(directions, covariance(:, :size(steps)))
        do j = 1, size(steps)
            do i = 1, j
                if (is_held(i) .or. is_held(j) .or. is_loose(i) .or. is_loose(j)) then
                    covariance(i, j) = not_a_number
                else
                    if (size(steps) < fewest_for_products) covariance(i, j) = sum(directions(i, :)*directions(j, :))
                    covariance(i, j) = covariance(i, j)*steps(i)*steps(j)
                end if
                covariance(j, i) = covariance(i, j)
            end do
            if (is_loose(j) .and. .not. is_held(j)) covariance(j, j) = infinity
            if (.not. (is_loose(j) .or. is_held(j))) then
                if (is_exact(j)) then
                    covariance(j, j) = max((epsilon(steps)*min(steps(j), 1.0e100_wp))**2, tiny(steps))
                end if
            end if
            ! A spare column takes the standard errors, whose squares may be out of range.
            if (size(covariance, 2) == size(steps)) cycle
            covariance(j, size(steps) + 1) = covariance(j, j)
            if (is_held(j) .or. is_loose(j)) cycle
            covariance(j, size(steps) + 1) = sqrt(covariance(j, j))
            if (covariance(j, j) >= tiny(steps) .and. covariance(j, j) <= huge(steps)) cycle
            covariance(j, size(steps) + 1) = sqrt(sum(directions(j, :)**2))*steps(j)
        end do
    contains
        pure logical function is_exact(k)
            integer, intent(in) :: k

            is_exact = all(is_finite(directions(k, :)))
            if (is_exact) is_exact = all(abs(directions(k, :)) <= 0)
        end function is_exact
    end subroutine sum_of_directions

    !> For variable i, in a covariance as `sum_of_directions` leaves it.
    pure subroutine mark_undetermined(covariance, i)
        real(wp), intent(inout) :: covariance(:, :)
        integer, intent(in) :: i

        covariance(:, i) = not_a_number
        covariance(i, :size(covariance, 1)) = not_a_number
        covariance(i, i) = infinity
        covariance(i, size(covariance, 1) + 1:) = infinity
    end subroutine mark_undetermined

end module bobyqa_covariance
