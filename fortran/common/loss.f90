!> What a fit makes least, as a function of its residuals: the cost, and its slope and curvature in each. The first
!> residuals may be those of priors, which are always squared.
module bobyqa_loss
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_options, only: settings
    use bobyqa_outputs, only: cost_of
    use bobyqa_elementary, only: log_of_one_plus, excess_over_log, arctangent
    implicit none
    private
    public :: loss, choose_loss, cost_under, cost_of_model, loss_slopes, loss_weights, secant_weights
    public :: secants_of_data, suits_counts
    public :: is_plain, is_robust, is_kinked, has_known_scale, shares_one_peak, magnify_loss

    !> As in bobyqa.h.
    enum, bind(c)
        enumerator :: linear, soft_l1, huber, cauchy, arctan, l1, largest, poisson
    end enum

    !> Beyond so many f_scale the powers of a residual would overflow.
    real(wp), parameter :: furthest = 1.0e70_wp
    !> An expectation under this share of its count is lost in the rounding of their difference.
    real(wp), parameter :: least_expected = 1.0e-13_wp

    type :: loss
        integer :: form = linear
        real(wp) :: f_scale = 1, quantile = 0.5_wp
        real(wp) :: magnifier = 1, given_scale = 1
        integer :: priors = 0
        real(wp), allocatable :: counts(:)
    end type loss

contains

    subroutine choose_loss(self, options, stat)
        type(loss), intent(inout) :: self
        type(settings), intent(in) :: options
        integer, intent(inout) :: stat

        self%form = options%loss
        self%f_scale = options%f_scale
        self%given_scale = options%f_scale
        self%quantile = options%quantile
        self%priors = options%priors
        if (stat == 0 .and. associated(options%counts)) allocate (self%counts, source=options%counts, stat=stat)
    end subroutine choose_loss

    !> For residuals that are this many times as large. Far above them, one scale is as good as another.
    pure subroutine magnify_loss(self, factor)
        type(loss), intent(inout) :: self
        real(wp), intent(in) :: factor

        self%magnifier = factor*self%magnifier
        self%f_scale = max(self%given_scale*self%magnifier, 1/furthest**2)
        if (self%magnifier > 1) self%f_scale = min(self%f_scale, sqrt(furthest))
    end subroutine magnify_loss

    pure logical function is_plain(self)
        type(loss), intent(in) :: self

        is_plain = self%form == linear
    end function is_plain

    !> Whether it is a smooth loss that discounts outliers, and no likelihood.
    pure logical function is_robust(self)
        type(loss), intent(in) :: self

        is_robust = self%form >= soft_l1 .and. self%form <= arctan
    end function is_robust

    pure logical function is_kinked(self)
        type(loss), intent(in) :: self

        is_kinked = self%form == l1 .or. self%form == largest
    end function is_kinked

    pure logical function has_known_scale(self)
        type(loss), intent(in) :: self

        has_known_scale = self%form == poisson
    end function has_known_scale

    !> Whether the residuals that have curvature may rise together without any, as the largest do.
    pure logical function shares_one_peak(self, slopes)
        type(loss), intent(in) :: self
        real(wp), intent(in) :: slopes(:)

        shares_one_peak = self%form == largest
        if (shares_one_peak) shares_one_peak = sum(abs(slopes)) > 0.99_wp
    end function shares_one_peak

    !> Whether so many residuals are one for each of a histogram's counts, if there is a histogram.
    pure logical function suits_counts(self, residuals)
        type(loss), intent(in) :: self
        integer, intent(in) :: residuals

        suits_counts = .true.
        if (allocated(self%counts)) suits_counts = residuals == self%priors + size(self%counts)
    end function suits_counts

    !> Of an evaluation. It is not finite if that failed.
    pure real(wp) function cost_under(self, r) result(cost)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)

        cost = cost_of(r)
        if (self%form == linear .or. .not. is_finite(cost)) return
        cost = not_a_number
        if (self%form == poisson) then
            if (.not. suits_counts(self, size(r))) return
            if (any(r(self%priors + 1:) < -self%counts)) return
        end if
        cost = cost_of_model(self, r)
    end function cost_under

    !> Of any finite residuals. Below zero an expectation's cost goes on in a straight line.
    pure real(wp) function cost_of_model(self, r) result(cost)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)

        cost = cost_of_data(self, r(self%priors + 1:))
        if (self%priors > 0) cost = cost + cost_of(r(:self%priors))
    end function cost_of_model

    pure real(wp) function cost_of_data(self, r) result(cost)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)

        associate (c => self%f_scale)
            select case (self%form)
            case (soft_l1)
                cost = c*sum(abs(r)*(size_of(r, c)/(1 + sqrt(1 + size_of(r, c)**2))))
            case (huber)
                cost = sum(min(abs(r), c)*(abs(r) - min(abs(r), c)/2))
            case (cauchy)
                cost = c*(c*sum(log_of_one_plus(size_of(r, c)**2)))/2
            case (arctan)
                cost = c*(c*sum(arctangent(size_of(r, c)**2)))/2
            case (l1)
                cost = sum(max((1 - self%quantile)*r, -self%quantile*r))
            case (largest)
                cost = maxval(abs(r))
            case (poisson)
                cost = sum(half_deviance(r, self%counts))
            case default
                cost = cost_of(r)
            end select
        end associate
    end function cost_of_data

    elemental real(wp) function size_of(r, f_scale)
        real(wp), intent(in) :: r, f_scale

        size_of = min(abs(r)/furthest, f_scale)/f_scale*furthest
    end function size_of

    elemental real(wp) function half_deviance(r, count)
        real(wp), intent(in) :: r, count

        half_deviance = r
        if (count > abs(r)/furthest) half_deviance = count*excess_over_log(max(r/count, least_expected - 1)) &
            + max(-r - count, 0.0_wp)/least_expected
    end function half_deviance

    !> Those of a kinked loss are the slopes of its Moreau envelope, which rounds each kink over this width.
    pure subroutine loss_slopes(self, r, width, slopes)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)
        real(wp), intent(in) :: width
        real(wp), contiguous, intent(out) :: slopes(:)

        select case (self%form)
        case (l1)
            slopes = min(max(r, -self%quantile*width), (1 - self%quantile)*width)*(1/width)
        case (largest)
            call share_out(r, width, slopes)
        case (poisson)
            slopes(:self%priors) = r(:self%priors)
            associate (excess => r(self%priors + 1:))
                slopes(self%priors + 1:) = merge(excess/max(excess + self%counts, least_expected*self%counts, &
                    abs(excess)/furthest, tiny(r)), 1.0_wp, self%counts > 0)
            end associate
        case default
            call secant_weights(self, r, 0.0_wp, slopes)
            slopes = slopes*r
        end select
    end subroutine loss_slopes

    !> Among the residuals that stand above a level, which lies as far below their sum as the width.
    pure subroutine share_out(r, width, shares)
        real(wp), contiguous, intent(in) :: r(:)
        real(wp), intent(in) :: width
        real(wp), contiguous, intent(out) :: shares(:)
        real(wp) :: peak, level
        integer :: above, before

        peak = maxval(abs(r))
        shares = abs(r) - peak
        level = -width
        before = 0
        do
            above = count(shares > level)
            if (above == before .or. above == 0) exit
            before = above
            level = max((sum(shares, shares > level) - width)/above, level)
        end do
        shares = sign(max(shares - max(level, -peak), 0.0_wp)*(1/width), r)
    end subroutine share_out

    !> Each slope over its residual. With these weights, a sum of squares has the slopes of the loss.
    pure subroutine secant_weights(self, r, least, weights)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)
        real(wp), intent(in) :: least  !! residual of a kinked loss, or expectation of an empty bin, that is heeded
        real(wp), contiguous, intent(out) :: weights(:)

        weights(:self%priors) = 1
        call secants_of_data(self, r(self%priors + 1:), least, weights(self%priors + 1:))
    end subroutine secant_weights

    pure subroutine secants_of_data(self, r, least, weights)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:)
        real(wp), intent(in) :: least
        real(wp), contiguous, intent(out) :: weights(:)

        select case (self%form)
        case (soft_l1)
            weights = 1/sqrt(1 + size_of(r, self%f_scale)**2)
        case (huber)
            weights = 1/max(size_of(r, self%f_scale), 1.0_wp)
        case (cauchy)
            weights = 1/(1 + size_of(r, self%f_scale)**2)
        case (arctan)
            weights = 1/(1 + size_of(r, self%f_scale)**4)
        case (l1, largest)
            call loss_slopes(self, r, least, weights)
            weights = abs(weights)/max(abs(r), least)
        case (poisson)
            weights = 1/max(r + self%counts, merge(least_expected*self%counts, least, self%counts > 0), 1/furthest)
        case default
            weights = 1
        end select
    end subroutine secants_of_data

    !> The second derivatives, given the slopes at this width. A robust loss has negative ones. A prior's secant
    !> weight is 1, which each robust formula leaves as it is.
    pure subroutine loss_weights(self, r, width, slopes, weights)
        type(loss), intent(in) :: self
        real(wp), contiguous, intent(in) :: r(:), slopes(:)
        real(wp), intent(in) :: width
        real(wp), contiguous, intent(out) :: weights(:)
        real(wp), parameter :: inside = 1 - 8*epsilon(1.0_wp)

        if (.not. is_kinked(self)) call secant_weights(self, r, 1.0_wp, weights)
        select case (self%form)
        case (soft_l1)
            weights = weights**3
        case (huber)
            weights = aint(weights)
        case (cauchy)
            weights = weights*(2*weights - 1)
        case (arctan)
            weights = weights*(4*weights - 3)
        case (l1)
            weights = merge(1/width, 0.0_wp, slopes > -inside*self%quantile .and. slopes < inside*(1 - self%quantile))
        case (largest)
            weights = merge(1/width, 0.0_wp, abs(slopes) > 0)
        case (poisson)
            weights(self%priors + 1:) = weights(self%priors + 1:)*(weights(self%priors + 1:)*self%counts)
        case default
        end select
    end subroutine loss_weights

end module bobyqa_loss
