!> The geometry step: a replacement for point t that makes its Lagrange function Λ_t large, and so
!> keeps the set poised (Powell 2009, section 3).
module bobyqa_core_geometry_step
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, copy, dot, place_of_largest
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_inverse, only: omega_column, denominator
    use bobyqa_core_interpolation, only: interpolation_set, step, aim, assess
    use bobyqa_core_model, only: quadratic, predict
    implicit none
    private
    public :: geometry_search, allocate_geometry, geometry_step

    type :: geometry_search
        real(wp), allocatable :: gradient(:)  !! of Λ_t at s
        real(wp), allocatable :: cauchy(:), direction(:)
        integer, allocatable :: near(:)       !! the variables with a bound in reach
        integer :: near_count = 0
    end type geometry_search

contains

    subroutine allocate_geometry(work, set, stat)
        type(geometry_search), intent(inout) :: work
        type(interpolation_set), intent(in) :: set
        integer, intent(inout) :: stat

        if (stat == 0) allocate (work%gradient(set%np), work%cauchy(set%np), work%direction(set%np), &
            source=0.0_wp, stat=stat)
        if (stat == 0) allocate (work%near(set%n), stat=stat)
    end subroutine allocate_geometry

    !> Finds, predicts and assesses the step. `sound` is false if rounding has damaged H.
    subroutine geometry_step(work, set, model, lo, hi, t, radius, trial, sound)
        type(geometry_search), intent(inout) :: work
        type(interpolation_set), intent(inout) :: set
        type(quadratic), intent(in) :: model
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        logical, intent(out) :: sound
        real(wp) :: cauchy_square, sigma
        integer :: i

        call omega_column(set%inverse, t)
        set%w(:padded(set%mp)) = set%column(:padded(set%mp))*set%ys(:padded(set%mp))
        call copy(set%n, set%xi(1, t), work%gradient)
        call combine(set%ld, set%n, set%m, set%y(1, 1), set%w, work%gradient)
        work%near_count = 0
        do i = 1, set%n
            if (min(set%s(i) - lo(i), hi(i) - set%s(i)) > radius) cycle
            work%near_count = work%near_count + 1
            work%near(work%near_count) = i
        end do

        call dots(set%ld, set%n, set%m, set%y(1, 1), work%gradient, set%w)
        call cauchy_step(work, set, lo, hi, radius, cauchy_square)
        call line_step(work, set, lo, hi, t, radius, trial%point)
        call complete()
        if (sigma < cauchy_square) then
            call copy(set%n, work%cauchy, trial%point)
            call complete()
        end if
        sound = sigma > set%v(t)**2/2 .and. sigma < huge(sigma)
    contains
        subroutine complete()
            call aim(trial, set)
            call predict(model, set, trial)
            call assess(set, trial)
            sigma = denominator(set%inverse, t)
        end subroutine complete
    end subroutine geometry_step

    !> The best point on the lines from s through the other points. `set%w` holds y_k·∇Λ_t.
    subroutine line_step(work, set, lo, hi, t, radius, point)
        type(geometry_search), intent(in) :: work
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        integer, intent(in) :: t
        real(wp), intent(out) :: point(set%np)
        real(wp) :: best_score, best_a, slope_at_s, most
        integer :: k, best, best_stop
        integer(long) :: i

        ! Slopes along the lines, and each line's score if no bound were in the way. That is an upper
        ! limit for k /= t, so few lines need their bounds examined.
        slope_at_s = set%w(set%opt)
        !$omp simd private(most)
        do i = 1, padded(set%m)
            set%w(i) = set%w(i) - slope_at_s
            set%p(i) = radius/sqrt(max(set%distance2(i), 1.0e-30_wp*radius**2))
            most = (set%p(i)*(1 + set%p(i)))**2
            set%q(i) = (set%w(i)*most)**2*(set%w(i)**2 + set%diagonal(t)/2*set%distance2(i)**2)
        end do
        best = t
        best_a = 0
        best_stop = 0
        best_score = 0
        call try_line(t)
        call try_line(place_of_largest(set%m, set%q))
        do k = 1, set%m
            if (set%q(k) > best_score) call try_line(k)
        end do
        !$omp simd
        do i = 1, padded(set%n)
            point(i) = min(max(set%s(i) + best_a*(set%y(i, best) - set%s(i)), lo(i)), hi(i))
        end do
        if (best_stop < 0) point(-best_stop) = lo(-best_stop)
        if (best_stop > 0) point(best_stop) = hi(best_stop)
    contains
        subroutine try_line(line)
            integer, intent(in) :: line
            real(wp) :: candidates(3), values(3), bend, score
            integer :: stops(3), pick

            if (line == set%opt) return
            set%q(line) = 0
            call feasible_interval(work, set, lo, hi, line, set%p(line), candidates(1:2), stops(1:2))
            bend = set%w(line) - merge(1, 0, line == t)  ! Λ_t = a (slope - bend a) on the line
            candidates(3) = candidates(1)
            stops(3) = 0
            if ((set%w(line) - 2*bend*candidates(1))*(set%w(line) - 2*bend*candidates(2)) < 0) then
                candidates(3) = set%w(line)/(2*bend)
            end if
            values = abs(candidates*(set%w(line) - bend*candidates))
            pick = merge(2, 1, values(2) > values(1))
            if (values(3) > values(pick)) pick = 3
            score = values(pick)**2*(values(pick)**2 &
                + set%diagonal(t)/2*(candidates(pick)*(1 - candidates(pick))*set%distance2(line))**2)
            if (.not. score > best_score) return
            best_score = score
            best = line
            best_a = candidates(pick)
            best_stop = stops(pick)
        end subroutine try_line
    end subroutine line_step

    !> The a for which s + a (y_k - s) is feasible. Each of `stops` names the variable that ends the
    !> interval, negated for its lower bound, or is zero where the radius does.
    pure subroutine feasible_interval(work, set, lo, hi, k, reach, ends, stops)
        type(geometry_search), intent(in) :: work
        type(interpolation_set), intent(in) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np), reach
        integer, intent(in) :: k
        real(wp), intent(out) :: ends(2)
        integer, intent(out) :: stops(2)
        real(wp) :: rate, behind, ahead
        integer :: i, j

        ends = [-reach, reach]
        stops = 0
        do j = 1, work%near_count
            i = work%near(j)
            rate = set%y(i, k) - set%s(i)
            behind = merge(set%s(i) - lo(i), hi(i) - set%s(i), rate > 0)
            ahead = merge(hi(i) - set%s(i), set%s(i) - lo(i), rate > 0)
            if (behind < -ends(1)*abs(rate)) then
                ends(1) = -behind/abs(rate)
                stops(1) = merge(-i, i, rate > 0)
            end if
            if (ahead < ends(2)*abs(rate)) then
                ends(2) = max(ahead/abs(rate), min(1.0_wp, reach))  ! y_k itself is feasible
                stops(2) = merge(i, -i, rate > 0)
            end if
        end do
    end subroutine feasible_interval

    !> The better of the bent steepest-descent steps for Λ_t and -Λ_t, and the square of Λ_t there.
    subroutine cauchy_step(work, set, lo, hi, radius, square)
        type(geometry_search), intent(inout) :: work
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        real(wp), intent(out) :: square
        real(wp) :: slope, curvature, a, value, multiple
        integer :: sense
        integer(long) :: i, m

        m = padded(set%m)
        square = 0
        do sense = 1, -1, -2
            call bent_descent(work, set, lo, hi, radius, sense, multiple)
            if (multiple > 0) then
                set%q(:m) = multiple*set%w(:m)
            else
                call dots(set%ld, set%n, set%m, set%y(1, 1), work%direction, set%q)
            end if
            set%p(:m) = set%column(:m)*set%q(:m)
            curvature = sense*dot(set%m, set%p, set%q)
            slope = sense*dot(set%n, work%gradient, work%direction)
            a = 1
            if (curvature > -slope .and. curvature < -(1 + sqrt(2.0_wp))*slope) a = -slope/curvature
            value = a*(slope + a*curvature/2)
            if (.not. value**2 > square) cycle
            square = value**2
            !$omp simd
            do i = 1, padded(set%n)
                work%cauchy(i) = min(max(set%s(i) + a*work%direction(i), lo(i)), hi(i))
            end do
            if (multiple > 0 .or. a < 1) cycle
            where (work%direction <= lo - set%s) work%cauchy = lo
            where (work%direction >= hi - set%s) work%cauchy = hi
        end do
    end subroutine cauchy_step

    !> A step of the full radius down the gradient of sense × Λ_t, with what overshoots pinned to its bound.
    subroutine bent_descent(work, set, lo, hi, radius, sense, multiple)
        type(geometry_search), intent(inout) :: work
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: lo(set%np), hi(set%np), radius
        integer, intent(in) :: sense
        real(wp), intent(out) :: multiple  !! the step's length over the gradient's, or zero if it is bent
        real(wp) :: room, norm2, length, gap
        integer :: i, j
        logical :: pinned, bent
        integer(long) :: n

        n = padded(set%n)
        call clear(set%n, work%direction)
        set%u(:n) = -sense*work%gradient(:n)  ! the components still free
        room = radius**2
        multiple = 0
        bent = .false.
        do
            norm2 = dot(set%n, set%u, set%u)
            if (.not. (norm2 > 0 .and. room > 0)) return
            length = sqrt(room/norm2)
            pinned = .false.
            do j = 1, work%near_count
                i = work%near(j)
                gap = merge(hi(i), lo(i), set%u(i) > 0) - set%s(i)
                if (.not. length*abs(set%u(i)) > abs(gap)) cycle
                work%direction(i) = gap
                room = room - gap**2
                set%u(i) = 0
                pinned = .true.
            end do
            if (.not. pinned) exit
            bent = .true.
        end do
        work%direction(:n) = work%direction(:n) + length*set%u(:n)
        if (.not. bent) multiple = length
    end subroutine bent_descent

end module bobyqa_core_geometry_step
