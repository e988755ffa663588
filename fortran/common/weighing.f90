!> How the residuals at a fit's minimum count towards its errors: the degrees of freedom, the estimate of scatter, and
!> the sandwich covariance. Under a loss each residual is multiplied by the root of its secant weight, which makes the
!> minimum that of a plain sum of squares.
module bobyqa_weighing
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_dense, only: multiply, root_of_products
    use bobyqa_options, only: settings
    use bobyqa_loss, only: loss, loss_weights, secant_weights, secants_of_data, is_plain, is_robust, has_known_scale
    implicit none
    private
    public :: weighing, scatter_rule, rule_of, weigh, weigh_by_terms, terms_of_loss, dispersion, freedom_of, count_data
    public :: scale_directions, scatter_of_rows, noise_nodes, deviation_of_slope, pull_of_noise

    !> A binomial distribution of so many throws stands for the normal one.
    integer, parameter, public :: throws = 400

    !> A datum with this much leverage says nothing of its own scatter, and is given that of all.
    real(wp), parameter :: full_leverage = 0.1_wp
    real(wp), parameter :: outlying = 3  !! deviations, beyond which a known sigma does not explain a residual
    !> The scatter is singular where few residuals are not zero, so this share of its diagonal is added.
    real(wp), parameter :: scatter_ridge = 1.0e-10_wp
    !> Of the largest expectation, for an empty bin.
    real(wp), parameter :: least_expected_share = 1.0e-12_wp

    !> Of the largest real part: an imaginary one that rounding has left.
    real(wp), parameter :: rounded_part = 1.0e-9_wp

    !> What the settings say of the scatter. options.f90 describes the last three.
    type :: scatter_rule
        logical :: is_absolute = .false.
        integer :: priors = 0
        real(wp) :: prior_share = 0, deviation = 0
    end type scatter_rule

    type, extends(scatter_rule) :: weighing
        integer :: kept = 0                 !! data
        integer :: empty = 0                !! residuals that are no data: gaps, and imaginary parts that are all zero
        real(wp) :: squares = 0             !! of the weighted data
        real(wp) :: usual_pull = 0          !! the deviation of a robust loss's slope, if sigma is absolute
        real(wp), allocatable :: roots(:)   !! none for plain squares
        !> Only for a robust loss: the weighted residuals, and each curvature over its weight.
        real(wp), allocatable :: residuals(:), ratios(:)
        real(wp) :: curvature = 1           !! the mean of a robust loss's, over the data
    end type weighing

contains

    pure type(scatter_rule) function rule_of(options) result(rule)
        type(settings), intent(in) :: options

        rule = scatter_rule(options%absolute_sigma .or. has_known_scale(loss(options%loss)), options%priors, &
            options%prior_share, options%deviation)
    end function rule_of

    !> Those that are omitted must be zero.
    subroutine weigh(self, rule, misfit, r, omitted, stat)
        type(weighing), intent(out) :: self
        type(scatter_rule), intent(in) :: rule
        type(loss), intent(in) :: misfit
        real(wp), contiguous, intent(in) :: r(:)
        integer, intent(in) :: omitted
        integer, intent(out) :: stat
        real(wp), allocatable :: secants(:), curvatures(:)

        stat = 0
        if (is_plain(misfit)) then
            call count_rows(self, rule, r, omitted)
        else
            allocate (secants(size(r)), curvatures(size(r)), stat=stat)
            if (stat /= 0) return
            call terms_of_loss(misfit, r, secants, curvatures)
            call weigh_by_terms(self, rule, r, omitted, secants, curvatures, pull_of_noise(misfit), stat)
        end if
        self%deviation = self%deviation*misfit%magnifier
    end subroutine weigh

    !> Each residual's slope over itself, and the curvature that counts for the errors: for counts, the expected one.
    pure subroutine terms_of_loss(misfit, r, secants, curvatures)
        type(loss), intent(in) :: misfit
        real(wp), contiguous, intent(in) :: r(:)
        real(wp), contiguous, intent(out) :: secants(:), curvatures(:)

        call secant_weights(misfit, r, least_expected_share*maxval(abs(r)), secants)
        curvatures = secants
        if (is_robust(misfit)) call loss_weights(misfit, r, 0.0_wp, r, curvatures)
    end subroutine terms_of_loss

    !> For any smooth loss. It is robust if `usual_pull` is positive.
    subroutine weigh_by_terms(self, rule, r, omitted, secants, curvatures, usual_pull, stat)
        type(weighing), intent(out) :: self
        type(scatter_rule), intent(in) :: rule
        real(wp), intent(in) :: r(:), secants(:), curvatures(:), usual_pull
        integer, intent(in) :: omitted
        integer, intent(out) :: stat
        integer :: first

        call count_rows(self, rule, r, omitted)
        first = self%priors + 1
        allocate (self%roots(size(r)), stat=stat)
        if (stat == 0 .and. usual_pull > 0) allocate (self%residuals(size(r)), self%ratios(size(r)), stat=stat)
        if (stat /= 0) return
        self%roots = sqrt(secants)
        self%squares = sum((self%roots(first:)*r(first:))**2)
        if (.not. usual_pull > 0) return
        self%usual_pull = usual_pull
        self%ratios = curvatures/secants
        self%residuals = self%roots*r
        ! The empty rows are zero, and so have the curvature of the smallest residual.
        self%curvature = (sum(self%ratios(first:)*self%roots(first:)**2) &
            - self%empty*curvatures(first - 1 + minloc(abs(r(first:)), 1)))/self%kept
    end subroutine weigh_by_terms

    pure subroutine count_rows(self, rule, r, omitted)
        type(weighing), intent(inout) :: self
        type(scatter_rule), intent(in) :: rule
        real(wp), intent(in) :: r(:)
        integer, intent(in) :: omitted

        self%scatter_rule = rule
        self%kept = count_data(r(rule%priors + 1:), omitted)
        self%empty = size(r) - rule%priors - self%kept
        self%squares = sum(r(rule%priors + 1:)**2)
    end subroutine count_rows

    !> Complex residuals count as two each, unless none has an imaginary part. Those that are omitted must be zero.
    pure integer function count_data(r, omitted) result(kept)
        real(wp), intent(in) :: r(:)
        integer, intent(in) :: omitted

        kept = size(r) - omitted
        if (modulo(size(r), 2) /= 0 .or. size(r) <= 2) return
        if (maxval(abs(r(2::2))) < rounded_part*maxval(abs(r(1::2)))) kept = kept/2
    end function count_data

    !> Residuals of deviation 1 at which `deviation_of_slope` needs the secant weights.
    pure subroutine noise_nodes(r)
        real(wp), intent(out) :: r(0:throws)
        integer :: k

        do k = 0, throws
            r(k) = (2*k - throws)/sqrt(real(throws, wp))
        end do
    end subroutine noise_nodes

    !> Of a loss's slope, for normal residuals of deviation 1.
    pure real(wp) function deviation_of_slope(secants) result(pull)
        real(wp), intent(in) :: secants(0:throws)
        real(wp) :: r(0:throws), chance
        integer :: k

        call noise_nodes(r)
        chance = scale(1.0_wp, -throws)
        pull = 0
        do k = 0, throws
            pull = pull + chance*(secants(k)*r(k))**2
            chance = chance*(throws - k)/(k + 1)
        end do
        pull = max(sqrt(pull), tiny(pull))
    end function deviation_of_slope

    !> That deviation for a robust loss, and zero for any other.
    pure real(wp) function pull_of_noise(misfit) result(pull)
        type(loss), intent(in) :: misfit
        real(wp) :: r(0:throws), secants(0:throws)

        pull = 0
        if (.not. is_robust(misfit)) return
        call noise_nodes(r)
        call secants_of_data(misfit, r, 0.0_wp, secants)
        pull = deviation_of_slope(secants)
    end function pull_of_noise

    !> The degrees of freedom of the data. As far as a prior determines a variable, that takes none from them.
    pure real(wp) function freedom_of(self, rank)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank

        freedom_of = self%kept - rank + self%prior_share
    end function freedom_of

    !> Twice the rise in the cost at one standard error. It is not positive if that is unknown.
    pure real(wp) function dispersion(self, freedom)
        type(weighing), intent(in) :: self
        real(wp), intent(in) :: freedom
        real(wp) :: squares
        integer :: i

        dispersion = 0
        if (self%deviation > 0) then
            dispersion = self%deviation**2
        else if (.not. allocated(self%ratios)) then
            if (freedom > 0) dispersion = self%squares/freedom
            if (self%is_absolute) dispersion = 1
        else if (freedom > 0 .and. self%curvature > 0) then
            squares = 0
            do i = self%priors + 1, size(self%roots)
                squares = squares + merge(self%usual_pull, self%roots(i)*self%residuals(i), is_explained(self, i))**2
            end do
            if (self%is_absolute) squares = (squares - self%empty*self%usual_pull**2)*freedom/self%kept
            dispersion = squares/freedom/self%curvature
        end if
    end function dispersion

    !> Whether a known sigma accounts for this residual, so that its scatter need not be estimated.
    pure logical function is_explained(self, i)
        type(weighing), intent(in) :: self
        integer, intent(in) :: i

        is_explained = self%is_absolute .and. abs(self%residuals(i)) < outlying*self%roots(i)
    end function is_explained

    !> Makes these directions each one standard deviation long. On entry their images in the weighted residuals are
    !> orthonormal, or zero. False if the errors cannot be estimated.
    logical function scale_directions(self, rank, images, directions) result(is_known)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
        real(wp), intent(in) :: images(:, :)
        real(wp), intent(inout) :: directions(:, :)

        is_known = freedom_of(self, rank) > 0 .or. (self%is_absolute .and. .not. allocated(self%ratios))
        if (is_known .and. allocated(self%ratios)) then
            call sandwich(self, rank, images, directions)
        else if (is_known) then
            directions = sqrt(dispersion(self, freedom_of(self, rank)))*directions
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
    !> the loss looks more curved there than it is on the mean. A prior has the scatter by which it was multiplied.
    pure subroutine scatter_of_rows(self, rank, rows)
        type(weighing), intent(in) :: self
        integer, intent(in) :: rank
        real(wp), intent(inout) :: rows(:)  !! on entry, each leverage over its ratio
        real(wp) :: usual, curvature, leverage, share
        integer :: i, first

        first = self%priors + 1
        usual = sqrt(sum((self%roots(first:)*self%residuals(first:))**2)/freedom_of(self, rank))
        if (self%is_absolute) usual = self%usual_pull
        curvature = max(self%curvature, full_leverage)
        rows(:self%priors) = merge(1.0_wp, sqrt(dispersion(self, freedom_of(self, rank))), self%is_absolute)
        do i = first, size(rows)
            leverage = min(max(self%ratios(i)*rows(i), 0.0_wp), 1.0_wp)
            share = merge(1.0_wp, min(leverage/full_leverage, 1.0_wp), is_explained(self, i))
            rows(i) = self%residuals(i)**2*(1 - share)/(1 - min(leverage, full_leverage))
            if (share > 0) rows(i) = rows(i) + share*(usual/self%roots(i)/(1 - leverage*(1 - curvature)))**2
            rows(i) = sqrt(rows(i))
        end do
    end subroutine scatter_of_rows

end module bobyqa_weighing
