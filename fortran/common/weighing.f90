!> How the residuals at a fit's minimum count towards its errors. Under a loss each is multiplied by the root of its
!> secant weight, which makes the minimum that of a plain sum of squares.
module bobyqa_weighing
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_dense, only: multiply, root_of_products
    use bobyqa_loss, only: loss, loss_weights, secant_weights, is_plain, is_robust, has_known_scale
    implicit none
    private
    public :: weighing, weigh, dispersion, scale_directions

    !> A datum counts as having no more leverage than this.
    real(wp), parameter :: most_leverage = 0.9_wp
    !> The scatter is singular where few residuals are not zero, so this share of its diagonal is added.
    real(wp), parameter :: scatter_ridge = 1.0e-10_wp
    !> Of the largest expectation, for an empty bin.
    real(wp), parameter :: least_expected_share = 1.0e-12_wp

    !> Of the largest real part: an imaginary one that rounding has left.
    real(wp), parameter :: rounded_part = 1.0e-9_wp

    type :: weighing
        logical :: is_absolute = .false.
        integer :: kept = 0                 !! residuals
        real(wp) :: squares = 0             !! of the weighted residuals
        real(wp), allocatable :: roots(:)   !! none for plain squares
        !> Only for a robust loss: the weighted residuals, and each curvature over its weight.
        real(wp), allocatable :: residuals(:), ratios(:)
    end type weighing

contains

    subroutine weigh(self, misfit, r, omitted, absolute_sigma, stat)
        type(weighing), intent(out) :: self
        type(loss), intent(in) :: misfit
        real(wp), contiguous, intent(in) :: r(:)
        integer, intent(in) :: omitted
        logical, intent(in) :: absolute_sigma
        integer, intent(out) :: stat

        stat = 0
        self%is_absolute = absolute_sigma .or. has_known_scale(misfit)
        self%kept = size(r) - omitted
        if (has_empty_half(r)) self%kept = self%kept/2
        self%squares = sum(r**2)
        if (is_plain(misfit)) return
        allocate (self%roots(size(r)), stat=stat)
        if (stat == 0 .and. is_robust(misfit)) allocate (self%residuals(size(r)), self%ratios(size(r)), stat=stat)
        if (stat /= 0) return
        call secant_weights(misfit, r, least_expected_share*maxval(abs(r)), self%roots)
        if (is_robust(misfit)) then
            call loss_weights(misfit, r, 0.0_wp, r, self%ratios)
            self%ratios = self%ratios/self%roots
            self%residuals = sqrt(self%roots)*r
        end if
        self%roots = sqrt(self%roots)
        self%squares = sum((self%roots*r)**2)
    end subroutine weigh

    !> Whether these are complex numbers with no imaginary part, which is then no datum.
    pure logical function has_empty_half(r)
        real(wp), intent(in) :: r(:)

        has_empty_half = modulo(size(r), 2) == 0 .and. size(r) > 2
        if (has_empty_half) has_empty_half = maxval(abs(r(2::2))) < rounded_part*maxval(abs(r(1::2)))
    end function has_empty_half

    !> Twice the rise in the cost at one standard error. It is not positive if that is unknown.
    pure real(wp) function dispersion(self, freedom)
        type(weighing), intent(in) :: self
        integer, intent(in) :: freedom
        real(wp) :: curvature

        dispersion = merge(1.0_wp, merge(self%squares/max(freedom, 1), 0.0_wp, freedom > 0), self%is_absolute)
        if (.not. allocated(self%ratios)) return
        curvature = (sum(self%ratios*self%roots**2) - (size(self%roots) - self%kept))/self%kept
        dispersion = 0
        if (freedom > 0 .and. curvature > 0) dispersion = sum((self%roots*self%residuals)**2)/freedom/curvature
    end function dispersion

    !> Makes these directions each one standard deviation long. On entry their images in the weighted residuals are
    !> orthonormal, or zero. False if the errors cannot be estimated.
    logical function scale_directions(self, rank, images, directions) result(is_known)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
        real(wp), intent(in) :: images(:, :)
        real(wp), intent(inout) :: directions(:, :)

        is_known = self%kept > rank .or. (self%is_absolute .and. .not. allocated(self%ratios))
        if (is_known .and. allocated(self%ratios)) then
            call sandwich(self, images, directions)
        else if (is_known) then
            directions = sqrt(dispersion(self, self%kept - rank))*directions
        end if
    end function scale_directions

    !> A⁻¹ B A⁻¹, where A is the curvature of the cost and B the scatter of its slope. A residual is smaller than its
    !> error by its leverage, which is allowed for. NaN unless A is definite.
    subroutine sandwich(self, images, directions)
        type(weighing), intent(in) :: self
        real(wp), intent(in) :: images(:, :)
        real(wp), intent(inout) :: directions(:, :)
        real(wp), allocatable :: root(:, :), pulls(:, :), shares(:)
        real(wp) :: largest
        integer :: j, stat
        logical :: is_known

        allocate (root(size(images, 2), size(images, 2)), shares(size(images, 1)), stat=stat)
        if (stat == 0) allocate (pulls, source=images, stat=stat)
        is_known = stat == 0
        if (is_known) is_known = root_of_products(images, .true., root, self%ratios)
        if (is_known) then
            call multiply(directions, root)
            call multiply(pulls, root)
            shares = 0
            do j = 1, size(pulls, 2)
                shares = shares + pulls(:, j)**2
            end do
            shares = self%residuals/sqrt(1 - min(self%ratios*shares, most_leverage))
            largest = max(maxval(abs(shares)), tiny(largest))
            do j = 1, size(pulls, 2)
                pulls(:, j) = pulls(:, j)*(shares/largest)
            end do
            is_known = root_of_products(pulls, .false., root, ridge=scatter_ridge)
        end if
        if (is_known) call multiply(directions, root)
        if (is_known) directions = largest*directions
        if (.not. is_known) directions = not_a_number
    end subroutine sandwich

end module bobyqa_weighing
