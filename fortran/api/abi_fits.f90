!> The part of the ABI that gives the formulas of a fit to searches outside the core. None of it needs a run.
!>
!> `terms` has three columns: the residuals, each one's slope over itself, and its curvature. A residual that is not
!> finite is a gap in the data. `pull` is zero unless the loss is robust; see `pull_of_noise`.
module bobyqa_abi_fits
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_kinds, only: wp, not_a_number, is_finite
    use bobyqa_options, only: settings, settings_of, option_room, counts_id
    use bobyqa_loss, only: loss, choose_loss
    use bobyqa_weighing, only: weighing, rule_of, weigh_by_terms, terms_of_loss, dispersion, freedom_of, count_data, &
        scatter_of_rows, noise_nodes, deviation_of_slope, pull_of_noise, throws
    use bobyqa_tolerance, only: negligible_gain, slight_gain, leaves_little
    use bobyqa_covariance, only: covariance_of_fit
    use bobyqa_core_quantiles, only: two_sided_quantile
    implicit none
    private

contains

    !> Fills the last two columns of `terms` for a loss of the core's, and returns its pull; or NaN without memory.
    real(wp) function loss_terms(values, counts, count, terms) result(pull) bind(c, name="bobyqa_private_loss_terms")
        real(wp), intent(in) :: values(option_room)
        real(wp), intent(in), target :: counts(int(values(counts_id)))
        integer(c_int), value :: count
        real(wp), intent(inout) :: terms(count, 3)
        type(settings) :: options
        type(loss) :: misfit
        integer :: stat

        options = settings_of(values)
        if (size(counts) > 0) options%counts => counts
        stat = 0
        call choose_loss(misfit, options, stat)
        pull = not_a_number
        if (stat /= 0) return
        call terms_of_loss(misfit, merge(terms(:, 1), 0.0_wp, is_finite(terms(:, 1))), terms(:, 2), terms(:, 3))
        pull = pull_of_noise(misfit)
    end function loss_terms

    !> For a loss that is the caller's own: the residuals at which `pull_of_secants` needs its secant weights.
    subroutine write_nodes(nodes) bind(c, name="bobyqa_private_noise_nodes")
        real(wp), intent(out) :: nodes(0:throws)

        call noise_nodes(nodes)
    end subroutine write_nodes

    real(wp) function pull_of_secants(secants) bind(c, name="bobyqa_private_pull_of_secants")
        real(wp), intent(in) :: secants(0:throws)

        pull_of_secants = deviation_of_slope(secants)
    end function pull_of_secants

    logical function is_weighed(weights, values, terms, pull)
        type(weighing), intent(out) :: weights
        real(wp), intent(in) :: values(option_room), terms(:, :), pull
        integer :: stat

        call weigh_by_terms(weights, rule_of(settings_of(values)), merge(terms(:, 1), 0.0_wp, is_finite(terms(:, 1))), &
            count(.not. is_finite(terms(:, 1))), terms(:, 2), terms(:, 3), pull, stat)
        is_weighed = stat == 0
    end function is_weighed

    integer(c_int) function data_count(length, r) bind(c, name="bobyqa_private_count_data")
        integer(c_int), value :: length
        real(wp), intent(in) :: r(length)

        data_count = count_data(merge(r, 0.0_wp, is_finite(r)), count(.not. is_finite(r)))
    end function data_count

    !> For a fit of this rank and cost: twice the rise in the cost at one standard error, which is not positive if it is
    !> unknown; the degrees of freedom of that estimate, or zero if it is no estimate; and the gain that may be left.
    subroutine fit_scatter(values, count, terms, pull, rank, cost, variance, freedom, tolerance) &
        bind(c, name="bobyqa_private_fit_scatter")
        real(wp), intent(in) :: values(option_room)
        integer(c_int), value :: count, rank
        real(wp), intent(in) :: terms(count, 3)
        real(wp), value :: pull, cost
        real(wp), intent(out) :: variance, tolerance
        integer(c_int), intent(out) :: freedom
        type(weighing) :: weights
        type(settings) :: options

        variance = 0
        freedom = 0
        tolerance = 0
        if (.not. is_weighed(weights, values, terms, pull)) return
        options = settings_of(values)
        variance = dispersion(weights, freedom_of(weights, rank))
        if (.not. weights%is_absolute) freedom = nint(freedom_of(weights, rank))
        associate (at_least_one => max(freedom_of(weights, rank), 1.0_wp))
            tolerance = negligible_gain(min(cost/at_least_one, dispersion(weights, at_least_one)/2), &
                slight_gain(cost, options%ftol, options%fatol))
        end associate
    end subroutine fit_scatter

    !> Returns 1 if a step that predicted this gain, and made that one, leaves about the tolerance or less.
    integer(c_int) function is_last_step(predicted, gain, tolerance) bind(c, name="bobyqa_private_is_last_step")
        real(wp), value :: predicted, gain, tolerance

        is_last_step = merge(1, 0, leaves_little(predicted, gain, tolerance))
    end function is_last_step

    !> See `covariance_of_fit`. The changes are those of the raw residuals, and the standard errors follow the
    !> covariance as a further column.
    subroutine fit_covariance(values, count, terms, pull, n, changes, steps, error, covariance) &
        bind(c, name="bobyqa_private_fit_covariance")
        real(wp), intent(in) :: values(option_room)
        integer(c_int), value :: count, n
        real(wp), intent(in) :: terms(count, 3), steps(n)
        real(wp), value :: pull, error
        real(wp), intent(inout) :: changes(count, n)
        real(wp), intent(out) :: covariance(n, n + 1)
        type(weighing) :: weights
        integer :: j

        covariance = not_a_number
        if (.not. is_weighed(weights, values, terms, pull)) return
        do j = 1, n
            changes(:, j) = merge(weights%roots*changes(:, j), 0.0_wp, is_finite(terms(:, 1)))
        end do
        call covariance_of_fit(changes, steps, error, weights, covariance)
    end subroutine fit_covariance

    !> For a robust fit whose Jacobian J is sparse: turns the diagonal of J A⁻¹ Jᵀ into the variance of each residual's
    !> slope. A is the curvature of the cost.
    subroutine slope_variances(values, count, terms, pull, rank, rows) bind(c, name="bobyqa_private_slope_variances")
        real(wp), intent(in) :: values(option_room)
        integer(c_int), value :: count, rank
        real(wp), intent(in) :: terms(count, 3)
        real(wp), value :: pull
        real(wp), intent(inout) :: rows(count)
        type(weighing) :: weights

        if (is_weighed(weights, values, terms, pull) .and. pull > 0) then
            rows = terms(:, 2)*rows
            call scatter_of_rows(weights, rank, rows)
            rows = terms(:, 2)*rows**2
        else
            rows = not_a_number
        end if
    end subroutine slope_variances

    real(wp) function quantile(level, freedom) bind(c, name="bobyqa_private_quantile")
        real(wp), value :: level
        integer(c_int), value :: freedom

        quantile = two_sided_quantile(level, freedom)
    end function quantile

end module bobyqa_abi_fits
