!> Minimises a convex quadratic within a ball and a box, by factorising it.
module bobyqa_core_ball_step
    use bobyqa_kinds, only: wp
    use bobyqa_core_vectors, only: padded, dot, most_short_rows
    use bobyqa_core_kernels, only: combine
    use bobyqa_core_cholesky, only: factorise, solve_lower, solve_upper
    implicit none
    private
    public :: ball_step

    !> The passes in which many variables may be freed at once, and the least share of the way that a slide tries.
    integer, parameter :: most_bold_passes = 20
    real(wp), parameter :: shortest_slide = 1.0e-3_wp

contains

    !> Minimises g·d + dᵀA d/2. A variable that meets a bound is held there exactly, until its slope frees it.
    subroutine ball_step(ld, n, a, g, lo, hi, radius, d, shift, factor)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), g(padded(n)), lo(padded(n)), hi(padded(n)), radius
        real(wp), intent(inout) :: d(padded(n))  !! on entry, a point in the ball and the box
        real(wp), intent(inout) :: shift         !! the ball's multiplier; on entry, a guess
        real(wp), intent(inout) :: factor(ld, *)
        real(wp), dimension(padded(n)) :: free, slope, held, aim
        real(wp) :: share, room
        integer :: pass, i, blocking, freed

        slope = g
        call combine(ld, n, n, a, d, slope)
        free = merge(0, 1, (d <= lo .and. slope > 0) .or. (d >= hi .and. slope < 0))
        free(n + 1:) = 0
        freed = 0
        do pass = 1, 2*n + 3
            held = (1 - free)*d
            slope = g
            if (any(abs(held) > 0)) call combine(ld, n, n, a, held, slope)
            slope = free*slope
            room = sqrt(max(radius**2 - dot(n, held, held), 0.0_wp))
            call minimise_in_ball(ld, n, a, slope, free, room, aim, shift, factor)
            aim = aim + held
            share = 1
            blocking = 0
            do i = 1, n
                room = min(max(aim(i), lo(i)), hi(i)) - d(i)
                if (abs(room) >= share*abs(aim(i) - d(i))) cycle
                share = abs(room/(aim(i) - d(i)))
                blocking = i
            end do
            if (blocking > 0 .and. n > most_short_rows) then
                if (slides_along_box(ld, n, a, g, lo, hi, aim, share, d)) then
                    where ((d <= lo .and. aim < lo) .or. (d >= hi .and. aim > hi)) free = 0
                    cycle
                end if
            end if
            if (blocking > 0) then
                d = min(max(d + share*(aim - d), lo), hi)
                d(blocking) = merge(lo(blocking), hi(blocking), aim(blocking) < d(blocking))
                free(blocking) = 0
                if (blocking == freed) return
                cycle
            end if
            d = min(max(aim, lo), hi)
            if (all(free(:n) > 0)) return
            slope = g + shift*d
            call combine(ld, n, n, a, d, slope)
            slope = (1 - free)*merge(-slope, slope, d <= lo)
            freed = maxloc(slope(:n), dim=1)
            if (.not. slope(max(freed, 1)) > 0) return
            free(freed) = 1
            if (n <= most_short_rows .or. pass > most_bold_passes) cycle
            where (slope(:n) > 0) free(:n) = 1
            freed = 0
        end do
    end subroutine ball_step

    !> Among many variables, a factor for each bound that is met would cost too much. So d goes on past the first, with
    !> each variable stopping at its own bound, if that gains more.
    logical function slides_along_box(ld, n, a, g, lo, hi, aim, blocked_share, d) result(has_slid)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), g(padded(n)), lo(padded(n)), hi(padded(n)), aim(padded(n)), blocked_share
        real(wp), intent(inout) :: d(padded(n))
        real(wp) :: share, to_beat

        to_beat = value_at(blocked_share)
        share = 1
        do while (share > max(blocked_share, shortest_slide))
            has_slid = value_at(share) < to_beat
            if (has_slid) d = min(max(d + share*(aim - d), lo), hi)
            if (has_slid) return
            share = share/2
        end do
        has_slid = .false.
    contains
        real(wp) function value_at(t)
            real(wp), intent(in) :: t
            real(wp) :: point(padded(n)), slope(padded(n))

            point = min(max(d + t*(aim - d), lo), hi)
            slope = 2*g
            call combine(ld, n, n, a, point, slope)
            value_at = dot(n, point, slope)
        end function value_at
    end function slides_along_box

    !> Newton's method on the reciprocal of the length (Moré and Sorensen, 1983), within a bracket on the shift.
    subroutine minimise_in_ball(ld, n, a, g, free, radius, d, shift, factor)
        integer, value :: ld, n
        real(wp), intent(in) :: a(ld, *), g(padded(n)), free(padded(n)), radius
        real(wp), intent(out) :: d(padded(n))
        real(wp), intent(inout) :: shift, factor(ld, *)
        real(wp) :: w(padded(n)), least, low, high, length
        integer :: iteration

        d = 0
        high = sqrt(dot(n, g, g))
        if (.not. (high > 1.0e-200_wp*radius .and. radius > 1.0e-100_wp)) return
        high = high/radius
        least = 1.0e-18_wp*high
        low = 0
        shift = min(max(shift, least), high)
        do iteration = 1, 30
            if (factorise(ld, n, a, shift, free, factor)) then
                d = -g
                call solve_lower(ld, n, factor, d)
                call solve_upper(ld, n, factor, d)
                length = sqrt(dot(n, d, d))
                if (length > radius) d = (radius/length)*d
                if (abs(length - radius) < 0.03_wp*radius .or. .not. length > 1.0e-100_wp) return
                if (length < radius .and. shift <= max(least, 1.1_wp*low)) return
                if (length > radius) low = shift
                if (length < radius) high = shift
                w = d*(1/min(length, radius))
                call solve_lower(ld, n, factor, w)
                shift = max(shift + (length/radius - 1)/dot(n, w, w), least)
            else
                low = shift
            end if
            if (shift <= low) shift = max(sqrt(low)*sqrt(high), least)
        end do
    end subroutine minimise_in_ball

end module bobyqa_core_ball_step
