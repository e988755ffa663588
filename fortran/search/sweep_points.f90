!> The points of a sweep, and the separable quadratics that they give. Each point moves one variable to one side. Where
!> that breaks a linear constraint that is kept, a few other variables move too, and restore it.
module bobyqa_sweep_points
    use bobyqa_kinds, only: wp, is_finite, infinity
    use bobyqa_choices, only: category, nearest_allowed
    use bobyqa_constraints, only: violation
    use bobyqa_core_vectors, only: padded
    use bobyqa_core_storage, only: allocate_matrix, leading_dimension
    use bobyqa_core_cholesky, only: factorise, solve_lower, solve_upper
    use bobyqa_visits, only: visits, coordinate, value_at, keeps_limits, linear_value, place_of_most
    use bobyqa_regression, only: models, step_to, slope_variance
    implicit none
    private
    public :: lay_sweep, fit_separable

    !> The variables that may move to restore the constraints; and the tries at an exchange that is new.
    integer, parameter :: most_partners = 7, most_tries = 3
    real(wp), parameter :: ridge = 1.0e-13_wp  !! since points that keep an equality may be linearly dependent
    !> Of a partner's move, which only decides between equal violations; and the least share of that.
    real(wp), parameter :: move_cost = 1.0e-6_wp, least_price = 1.0e-4_wp

contains

    !> Round the centre of the models. There must be room for 2n points. The straightest variables make the best
    !> partners, since their own errors enter many points.
    subroutine lay_sweep(model, ground, curvatures, points, count)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: curvatures(:)  !! of f, as far as they are known
        real(wp), intent(inout) :: points(:, :)
        integer, intent(out) :: count
        real(wp) :: ends(2), prices(ground%n)
        logical :: is_barred(ground%n)
        integer :: i, side, try

        prices = abs(curvatures)*model%reach*model%reach
        prices = move_cost*(least_price + merge(prices/max(maxval(prices), tiny(prices)), 1.0_wp, is_finite(prices)))
        count = 0
        do i = 1, ground%n
            if (ground%sets(i)%form == category) cycle
            ends = [end_of_axis(model, ground, i, 1), end_of_axis(model, ground, i, -1)]
            do side = 1, merge(2, 1, abs(ends(1) - ends(2)) > 0)
                if (abs(ends(side) - model%centre(i)) <= 0) cycle
                is_barred = ground%sets%form == category
                is_barred(i) = .true.
                do try = 1, most_tries
                    points(:, count + 1) = model%centre
                    points(i, count + 1) = ends(side)
                    if (.not. restores_limits(model, ground, prices, is_barred, points(:, count + 1))) exit
                    if (repeats_exchange(model%centre, points(:, :count + 1))) cycle
                    count = count + 1
                    exit
                end do
            end do
        end do
    end subroutine lay_sweep

    !> One reach to this side of variable i; or at a bound, two reaches to the other.
    pure real(wp) function end_of_axis(model, ground, i, side) result(x)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        integer, intent(in) :: i, side

        x = value_at(ground, i, model%origin(i) + side*model%reach(i))
        if (abs(x - model%centre(i)) <= 0) x = value_at(ground, i, model%origin(i) - 2*side*model%reach(i))
    end function end_of_axis

    !> Whether the last point moves several variables, and an earlier one moves the same ones the same ways. Exchanges
    !> with a single partner cannot tell its curvature from that of all the others.
    pure logical function repeats_exchange(centre, points) result(repeats)
        real(wp), intent(in) :: centre(:), points(:, :)
        integer :: k

        repeats = .false.
        associate (x => points(:, size(points, 2)))
            do k = 1, merge(size(points, 2) - 1, 0, count(abs(x - centre) > 0) > 1)
                repeats = all((points(:, k) > centre .eqv. x > centre) .and. (points(:, k) < centre .eqv. x < centre))
                if (repeats) return
            end do
        end associate
    end function repeats_exchange

    !> Moves one variable after another to mend the worst violation, each time the one that leaves the least in all.
    !> Those that have moved are barred, so a second call finds others.
    logical function restores_limits(model, ground, prices, is_barred, x) result(is_kept)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: prices(:)  !! of a move by one reach
        logical, intent(inout) :: is_barred(:)
        real(wp), intent(inout) :: x(:)
        real(wp), dimension(ground%limits%count - ground%limits%nonlinear) :: values, weights
        real(wp) :: mended(ground%n), costs(ground%n), wanted
        integer :: turn, row, i

        is_kept = keeps_limits(ground, x)
        associate (k => ground%limits%nonlinear, normals => ground%limits%gradients)
            associate (lower => ground%limits%lower(k + 1:), upper => ground%limits%upper(k + 1:))
                do turn = 1, most_partners
                    if (is_kept) return
                    do row = 1, size(values)
                        values(row) = linear_value(ground, k + row, x)
                        weights(row) = merge(1, 0, ground%limits%is_kept(row)) &
                            /max(maxval(abs(model%slopes(:, k + row))), sqrt(tiny(x)))
                    end do
                    row = place_of_most(weights*violation(values, lower, upper))
                    costs = infinity
                    do i = 1, ground%n
                        if (is_barred(i) .or. abs(normals(i, row)) <= 0) cycle
                        wanted = x(i) + (min(max(values(row), lower(row)), upper(row)) - values(row))/normals(i, row)
                        mended(i) = nearest_allowed(ground%sets(i), wanted, ground%lower(i), ground%upper(i))
                        if (abs(mended(i) - x(i)) <= 0) cycle
                        costs(i) = sum(weights*violation(values + normals(i, :)*(mended(i) - x(i)), lower, upper)) &
                            + prices(i)*abs(coordinate(ground%sets(i), mended(i)) - model%origin(i))/model%reach(i)
                    end do
                    i = place_of_most(-costs)
                    if (.not. is_finite(costs(i))) return
                    x(i) = mended(i)
                    is_barred(i) = .true.
                    is_kept = keeps_limits(ground, x)
                end do
            end associate
        end associate
    end function restores_limits

    !> Makes the models of f and the nonlinear constraints interpolate these visits, by the least change to their
    !> slopes and to the diagonals of their Hessians, which must be zero. A slope changes far more readily, so a
    !> variable with one point gets no curvature, and one with two gets central differences.
    subroutine fit_separable(model, ground, members, stat)
        type(models), intent(inout) :: model
        type(visits), intent(in) :: ground
        integer, intent(in) :: members(:)
        integer, intent(inout) :: stat
        real(wp), allocatable :: s(:, :), gram(:, :), factor(:, :)
        real(wp) :: y(padded(size(members)) + 8), is_free(size(y))
        integer :: i, j, k

        associate (m => size(members), ld => leading_dimension(size(members)), &
            first => size(ground%outputs, 1) - ground%limits%count)
            if (m == 0) return
            allocate (s(ground%n, m), stat=stat)
            call allocate_matrix(gram, m, m, stat)
            call allocate_matrix(factor, m, m, stat)
            if (stat /= 0) return
            do k = 1, m
                call step_to(model, ground, ground%x(:, members(k)), s(:, k))
            end do
            do k = 1, m
                do i = 1, ground%n
                    if (abs(s(i, k)) <= 0) cycle
                    gram(1:m, k) = gram(1:m, k) + s(i, :)*s(i, k)*(slope_variance + s(i, :)*s(i, k)/4)
                end do
                gram(k, k) = gram(k, k)*(1 + ridge)
            end do
            is_free = 0
            is_free(:m) = 1
            if (.not. factorise(ld, m, gram(1, 1), 0.0_wp, is_free, factor(1, 1))) return
            do j = 0, ground%limits%nonlinear
                y = 0
                do k = 1, m
                    if (j == 0) y(k) = ground%f(members(k))
                    if (j > 0) y(k) = ground%outputs(first + j, members(k))
                    y(k) = y(k) - model%level(j) - sum(model%slopes(:, j)*s(:, k))
                end do
                call solve_lower(ld, m, factor(1, 1), y)
                call solve_upper(ld, m, factor(1, 1), y)
                do i = 1, ground%n
                    model%slopes(i, j) = model%slopes(i, j) + slope_variance*sum(y(:m)*s(i, :))
                    model%bends(i, i, j) = sum(y(:m)*s(i, :)**2)/2
                end do
            end do
        end associate
    end subroutine fit_separable

end module bobyqa_sweep_points
