#include "sizes.h"
!> The geometry step: a replacement for point t that makes its Lagrange function Λ_t large, and so
!> keeps the set poised (Powell 2009, section 3).
module bobyqa_core_geometry_step
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, clear, copy, dot, place_of_largest
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_inverse, only: omega_column, denominator
    use bobyqa_core_point_set, only: point_set, step, aim, project, assess, add_gradient_at_centre
    implicit none
    private
    public :: geometry_step, keeps_poise

contains

    !> Finds and assesses the step. The values play no part in it.
    subroutine geometry_step(set, lo, hi, t, radius, trial)
        type(point_set), intent(inout) :: set
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set)), radius
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        real(wp) :: gradient(NP(set)), slopes(MP(set))  ! of Λ_t at s, and its product with each y_k
        real(wp) :: cauchy(NP(set)), cauchy_square
        integer :: near(N(set)), count, i              ! the variables with a bound in reach

        call omega_column(set%inverse, t)
        call copy(N(set), set%xi(1, t), gradient)
        call add_gradient_at_centre(set, set%column, gradient)
        count = 0
        do i = 1, N(set)
            if (min(set%s(i) - lo(i), hi(i) - set%s(i)) > radius) cycle
            count = count + 1
            near(count) = i
        end do

        call clear(MP(set), slopes)
        call dots(LD(set), N(set), M(set), set%y(1, 1), gradient, slopes)
        call cauchy_step(set, gradient, slopes, near(:count), lo, hi, radius, cauchy, cauchy_square)
        call line_step(set, slopes, near(:count), lo, hi, t, radius, trial%point)
        call complete()
        if (denominator(set%inverse, t) < cauchy_square) then
            call copy(N(set), cauchy, trial%point)
            call complete()
        end if
    contains
        subroutine complete()
            call aim(trial, set)
            call project(trial, set)
            call assess(set, trial)
        end subroutine complete
    end subroutine geometry_step

    !> Whether the assessed step may replace point t. After a geometry step, only rounding makes this false.
    pure logical function keeps_poise(set, t)
        type(point_set), intent(in) :: set
        integer, intent(in) :: t

        keeps_poise = denominator(set%inverse, t) > set%v(t)**2/2 .and. denominator(set%inverse, t) < huge(1.0_wp)
    end function keeps_poise

    !> The best point on the lines from s through the other points.
    subroutine line_step(set, slopes, near, lo, hi, t, radius, point)
        type(point_set), intent(in) :: set
        real(wp), intent(inout) :: slopes(MP(set))  !! become those along the lines
        integer, intent(in) :: near(:), t
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set)), radius
        real(wp), intent(out) :: point(NP(set))
        real(wp) :: reach(MP(set)), promise(MP(set)), best_score, best_a, slope_at_s, most
        integer :: k, best, best_stop
        integer(long) :: i

        ! A line's promise is its score if no bound were in the way. That is an upper limit for k /= t, so
        ! few lines need their bounds examined.
        slope_at_s = slopes(set%opt)
        !$omp simd private(most)
        do i = 1, padded(MP(set))
            slopes(i) = slopes(i) - slope_at_s
            reach(i) = radius/sqrt(max(set%distance2(i), 1.0e-30_wp*radius**2))
            most = (reach(i)*(1 + reach(i)))**2
            promise(i) = (slopes(i)*most)**2*(slopes(i)**2 + set%diagonal(t)/2*set%distance2(i)**2)
        end do
        best = t
        best_a = 0
        best_stop = 0
        best_score = 0
        call try_line(t)
        call try_line(place_of_largest(M(set), promise))
        do k = 1, M(set)
            if (promise(k) > best_score) call try_line(k)
        end do
        !$omp simd
        do i = 1, padded(N(set))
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
            promise(line) = 0
            call feasible_interval(set, near, lo, hi, line, reach(line), candidates(1:2), stops(1:2))
            bend = slopes(line) - merge(1, 0, line == t)  ! Λ_t = a (slope - bend a) on the line
            candidates(3) = candidates(1)
            stops(3) = 0
            if ((slopes(line) - 2*bend*candidates(1))*(slopes(line) - 2*bend*candidates(2)) < 0) then
                candidates(3) = slopes(line)/(2*bend)
            end if
            values = abs(candidates*(slopes(line) - bend*candidates))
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
    pure subroutine feasible_interval(set, near, lo, hi, k, reach, ends, stops)
        type(point_set), intent(in) :: set
        integer, intent(in) :: near(:), k
        real(wp), intent(in) :: lo(NP(set)), hi(NP(set)), reach
        real(wp), intent(out) :: ends(2)
        integer, intent(out) :: stops(2)
        real(wp) :: rate, behind, ahead
        integer :: i, j

        ends(1) = -reach
        ends(2) = reach
        stops = 0
        do j = 1, size(near)
            i = near(j)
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
    subroutine cauchy_step(set, gradient, slopes, near, lo, hi, radius, point, square)
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: gradient(NP(set)), slopes(MP(set)), lo(NP(set)), hi(NP(set)), radius
        integer, intent(in) :: near(:)
        real(wp), intent(out) :: point(NP(set)), square
        real(wp) :: d(NP(set)), yd(MP(set)), slope, curvature, a, value, multiple
        real(wp) :: weighted(MP(set))
        integer :: sense
        integer(long) :: i, m

        m = padded(MP(set))
        square = 0
        call copy(N(set), set%s, point)
        do sense = 1, -1, -2
            call bent_descent(set, gradient, near, lo, hi, radius, sense, d, multiple)
            yd(:m) = multiple*slopes(:m)
            if (.not. multiple > 0) call dots(LD(set), N(set), M(set), set%y(1, 1), d, yd)
            weighted(:m) = set%column(:m)*yd(:m)
            curvature = sense*dot(MP(set), weighted, yd)
            slope = sense*dot(N(set), gradient, d)
            a = 1
            if (curvature > -slope .and. curvature < -(1 + sqrt(2.0_wp))*slope) a = -slope/curvature
            value = a*(slope + a*curvature/2)
            if (.not. value**2 > square) cycle
            square = value**2
            !$omp simd
            do i = 1, padded(N(set))
                point(i) = min(max(set%s(i) + a*d(i), lo(i)), hi(i))
            end do
            if (multiple > 0 .or. a < 1) cycle
            where (d <= lo - set%s) point = lo
            where (d >= hi - set%s) point = hi
        end do
    end subroutine cauchy_step

    !> A step of the full radius down sense × the gradient, with what overshoots pinned to its bound.
    subroutine bent_descent(set, gradient, near, lo, hi, radius, sense, d, multiple)
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: gradient(NP(set)), lo(NP(set)), hi(NP(set)), radius
        integer, intent(in) :: near(:), sense
        real(wp), intent(out) :: d(NP(set))
        real(wp), intent(out) :: multiple  !! the step's length over the gradient's, or zero if it is bent
        real(wp) :: descent(NP(set)), room, norm2, length, gap
        integer :: i, j
        logical :: pinned, bent
        integer(long) :: n

        n = padded(N(set))
        call clear(N(set), d)
        descent(:n) = -sense*gradient(:n)  ! in the components still free
        room = radius**2
        multiple = 0
        bent = .false.
        do
            norm2 = dot(N(set), descent, descent)
            if (.not. (norm2 > 0 .and. room > 0)) return
            length = sqrt(room/norm2)
            pinned = .false.
            do j = 1, size(near)
                i = near(j)
                gap = merge(hi(i), lo(i), descent(i) > 0) - set%s(i)
                if (.not. length*abs(descent(i)) > abs(gap)) cycle
                d(i) = gap
                room = room - gap**2
                descent(i) = 0
                pinned = .true.
            end do
            if (.not. pinned) exit
            bent = .true.
        end do
        d(:n) = d(:n) + length*descent(:n)
        if (.not. bent) multiple = length
    end subroutine bent_descent

end module bobyqa_core_geometry_step
