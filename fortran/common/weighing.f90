!> How the residuals at a fit's minimum count towards its errors. Under a loss each is multiplied by the root of its
!> secant weight, which makes the minimum that of a plain sum of squares.
module bobyqa_weighing
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_dense, only: multiply, root_of_products
    use bobyqa_loss, only: loss, loss_weights, secant_weights, is_plain, is_robust, has_known_scale
    implicit none
    private
    public :: weighing, weigh, dispersion, scale_directions

    !> A datum with this much leverage says nothing of its own scatter, and is given that of all.
    real(wp), parameter :: full_leverage = 0.1_wp
    real(wp), parameter :: outlying = 3  !! deviations, beyond which a known sigma does not explain a residual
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
        real(wp) :: usual_pull = 0          !! the deviation of a robust loss's slope, if sigma is absolute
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
            self%usual_pull = pull_of_noise(misfit)
        end if
        self%roots = sqrt(self%roots)
        self%squares = sum((self%roots*r)**2)
    end subroutine weigh

    !> The deviation of the loss's slope for residuals of deviation 1. A binomial distribution stands for the normal.
    real(wp) function pull_of_noise(misfit) result(pull)
        type(loss), intent(in) :: misfit
        integer, parameter :: throws = 400
        real(wp) :: r(0:throws), weights(0:throws), chance
        integer :: k

        do k = 0, throws
            r(k) = (2*k - throws)/sqrt(real(throws, wp))
        end do
        call secant_weights(misfit, r, 0.0_wp, weights)
        chance = scale(1.0_wp, -throws)
        pull = 0
        do k = 0, throws
            pull = pull + chance*(weights(k)*r(k))**2
            chance = chance*(throws - k)/(k + 1)
        end do
        pull = sqrt(pull)
    end function pull_of_noise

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
        curvature = mean_curvature(self)
        dispersion = 0
        if (freedom > 0 .and. curvature > 0) dispersion = sum((self%roots*self%residuals)**2)/freedom/curvature
    end function dispersion

    pure real(wp) function mean_curvature(self)
        type(weighing), intent(in) :: self

        mean_curvature = (sum(self%ratios*self%roots**2) - (size(self%roots) - self%kept))/self%kept
    end function mean_curvature

    !> Makes these directions each one standard deviation long. On entry their images in the weighted residuals are
    !> orthonormal, or zero. False if the errors cannot be estimated.
    logical function scale_directions(self, rank, images, directions) result(is_known)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
        real(wp), intent(in) :: images(:, :)
        real(wp), intent(inout) :: directions(:, :)

        is_known = self%kept > rank .or. (self%is_absolute .and. .not. allocated(self%ratios))
        if (is_known .and. allocated(self%ratios)) then
            call sandwich(self, rank, images, directions)
        else if (is_known) then
            directions = sqrt(dispersion(self, self%kept - rank))*directions
        end if
    end function scale_directions

    !> A⁻¹ B A⁻¹, where A is the curvature of the cost and B the scatter of its slope. NaN unless A is definite.
    subroutine sandwich(self, rank, images, directions)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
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
            call scatter_of_rows(self, rank, shares)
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

    !> Of each weighted residual. A fit passes close to a datum with much leverage, whatever its error, so
    !> the loss looks more curved there than it is on the mean.
    pure subroutine scatter_of_rows(self, rank, rows)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
        real(wp), intent(inout) :: rows(:)  !! on entry, each leverage over its ratio
        real(wp) :: usual, curvature, leverage, share
        integer :: i

        usual = sqrt(sum((self%roots*self%residuals)**2)/(self%kept - rank))
        if (self%is_absolute) usual = self%usual_pull
        curvature = max(mean_curvature(self), full_leverage)
        do i = 1, size(rows)
            leverage = min(max(self%ratios(i)*rows(i), 0.0_wp), 1.0_wp)
            share = min(leverage/full_leverage, 1.0_wp)
            if (self%is_absolute .and. abs(self%residuals(i)) < outlying*self%roots(i)) share = 1
            rows(i) = self%residuals(i)**2*(1 - share)/(1 - min(leverage, full_leverage))
            if (share > 0) rows(i) = rows(i) + share*(usual/self%roots(i)/(1 - leverage*(1 - curvature)))**2
            rows(i) = sqrt(rows(i))
        end do
    end subroutine scatter_of_rows

end module bobyqa_weighing
