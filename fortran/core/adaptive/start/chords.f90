!> The length and the effect of each near point that the start has tried, and the noise that they show.
!>
!> Noise or curvature may keep a slope from being believed. A chord whose effect stands far above the noise is real all
!> the same, and so it shows whether a longer step on its axis has left the feature that made it.
module bobyqa_core_chords
    use bobyqa_kinds, only: wp
    use bobyqa_tuning, only: most_descents, clear_effect, longest_climb, kept_slope, minute, vast_length
    implicit none
    private
    public :: chord, chords, allocate_chords, forget_chords, note_chords, length_above_noise, shortening_of, climb_from
    public :: length_for_effect, has_shrunk

    integer, parameter :: most_rounds = most_descents + 2  !! with the first round, and one climb
    !> An effect is real at this multiple of the noise: in one number, and in a norm of many, which varies far less.
    real(wp), parameter :: clear_of_noise = 30, clear_in_a_norm = 10

    type :: chord
        real(wp) :: length = 0  !! in the units of x
        real(wp) :: effect = 0  !! zero if the point failed, or the rounding of the output hid it
    end type chord

    type :: chords
        private
        integer :: rounds = 0
        real(wp) :: noise = huge(1.0_wp), least_noise = 0, clear = clear_of_noise
        type(chord), allocatable :: tried(:, :)  !! for each axis and round
    end type chords

contains

    subroutine allocate_chords(self, n, stat)
        type(chords), intent(inout) :: self
        integer, intent(in) :: n
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self%tried(n, most_rounds), stat=stat)
    end subroutine allocate_chords

    pure subroutine forget_chords(self, are_norms)
        type(chords), intent(inout) :: self
        logical, intent(in) :: are_norms  !! whether the next effects will be

        self%clear = merge(clear_in_a_norm, clear_of_noise, are_norms)
        self%rounds = 0
        self%least_noise = 0
        self%noise = huge(1.0_wp)
    end subroutine forget_chords

    !> The effects and the check's miss all include the noise, so their median is seldom far below it. A small effect
    !> that has not shrunk with its step is noise too.
    pure subroutine note_chords(self, round, miss, small)
        type(chords), intent(inout) :: self
        type(chord), intent(in) :: round(:)
        real(wp), intent(in) :: miss, small
        real(wp) :: each
        integer :: i

        do i = 1, size(round)
            if (has_shrunk(self, i, round(i)) .or. round(i)%effect > small) cycle
            self%least_noise = max(self%least_noise, round(i)%effect/2)
        end do
        self%rounds = self%rounds + 1
        self%tried(:, self%rounds) = round
        do i = 0, size(round)
            each = merge(miss, round(max(i, 1))%effect, i == 0)
            if (.not. (each > 0 .and. each < self%noise)) cycle
            if (2*(count(round%effect <= each) + merge(1, 0, miss <= each)) > size(round) + 1) self%noise = each
        end do
        self%noise = max(self%noise, self%least_noise)
    end subroutine note_chords

    !> Whether this chord on axis i has much less effect than each that was far longer. Otherwise it shows only noise,
    !> or a feature that it has left, even if the check agrees by chance.
    pure logical function has_shrunk(self, i, latest)
        type(chords), intent(in) :: self
        integer, intent(in) :: i
        type(chord), intent(in) :: latest

        associate (earlier => self%tried(i, :self%rounds))
            has_shrunk = .not. any(earlier%length/clear_effect > latest%length .and. earlier%effect > 0 &
                .and. earlier%effect/4 < latest%effect)
        end associate
    end function has_shrunk

    !> The factor that should lift a near point's effect clear of the noise.
    elemental real(wp) function climb_from(effect, noise) result(factor)
        real(wp), intent(in) :: effect, noise

        factor = longest_climb
        if (effect - noise > noise*(clear_effect/longest_climb)) factor = clear_effect*(noise/(effect - noise))
    end function climb_from

    !> For a near point on axis i, once shorter ones have shown only noise. It follows from the shortest chord that
    !> stood out from the noise at all, or else from the first. A large effect may have levelled off, so the way to the
    !> next shorter chord is then halved, on a logarithmic scale.
    pure real(wp) function length_above_noise(self, i, large) result(length)
        type(chords), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: large
        integer :: k

        do k = self%rounds, 2, -1
            if (stands_out(self, self%tried(i, k))) exit
        end do
        associate (own => self%tried(i, max(k, 1)), next => self%tried(i, min(max(k, 1) + 1, self%rounds)))
            length = own%length*climb_from(own%effect, self%noise)
            if (own%effect > large .and. stands_out(self, own)) length = min(length, sqrt(own%length)*sqrt(next%length))
        end associate
    end function length_above_noise

    !> The length at which axis i changes the output by about this much, or by enough to stand clear of the noise. It is
    !> huge unless a real chord shows it. Effects grow at least as the length from below, and at most as its square.
    pure real(wp) function length_for_effect(self, i, wanted) result(length)
        type(chords), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: wanted
        type(chord) :: below
        real(wp) :: effect
        integer :: k

        length = huge(length)
        if (self%rounds == 0 .or. self%noise > vast_length) return
        effect = max(wanted, clear_effect*self%noise)
        do k = 1, self%rounds
            associate (each => self%tried(i, k))
                if (each%effect >= effect) length = min(length, each%length*sqrt(effect/each%effect))
            end associate
        end do
        below = longest_below(self, i, chord(huge(length), effect))
        if (below%effect < minute*effect) return
        if (is_real(self, below, effect) .or. (length < huge(length) .and. stands_out(self, below))) then
            length = min(length, below%length*(effect/below%effect))
        end if
    end function length_for_effect

    pure logical function stands_out(self, near)
        type(chords), intent(in) :: self
        type(chord), intent(in) :: near

        stands_out = near%effect/4 > self%noise
    end function stands_out

    !> The factor by which the long steps on axis i must shrink, or 1. On a convex function one of the two is at least
    !> as steep as any shorter chord. So if the next shorter one is real and much steeper, they have leapt over a
    !> feature. The new length is that at which a parabola through a chord inside it has a quarter of their effect.
    pure real(wp) function shortening_of(self, i, long, shortest) result(factor)
        type(chords), intent(in) :: self
        integer, intent(in) :: i
        type(chord), intent(in) :: long(:)
        real(wp), intent(in) :: shortest  !! a chord shows a leap only if it is longer
        type(chord) :: next, inside
        real(wp) :: share, length, most

        factor = 1
        most = maxval(long%effect)
        next = longest_below(self, i, chord(kept_slope/2*minval(long%length), huge(most)))
        if (next%length <= shortest .or. .not. is_real(self, next, most)) return
        share = maxval((long%effect/next%effect)*(next%length/long%length))
        if (.not. (share > 0 .and. share < kept_slope)) return
        inside = longest_below(self, i, chord(minval(long%length), most/4))
        length = share*maxval(long%length)/2
        if (inside%effect > minute*most) then
            associate (by_parabola => min(inside%length*sqrt(most/inside%effect)/2, length))
                ! A chord that is lost in the noise gives only a lower bound.
                length = merge(by_parabola, sqrt(by_parabola)*sqrt(length), is_real(self, inside, most))
            end associate
        end if
        factor = max(length/maxval(long%length), minute)
    end function shortening_of

    pure logical function is_real(self, near, long_effect)
        type(chords), intent(in) :: self
        type(chord), intent(in) :: near
        real(wp), intent(in) :: long_effect

        is_real = near%effect/self%clear > self%noise .and. near%effect > minute*long_effect
    end function is_real

    !> Of the chords on axis i that are shorter than this one, and have less effect; or nothing, if there is none. One
    !> may have crossed a minimum and show little, so of two with about the same length it is that with more effect.
    pure type(chord) function longest_below(self, i, limit) result(longest)
        type(chords), intent(in) :: self
        integer, intent(in) :: i
        type(chord), intent(in) :: limit
        integer :: k

        longest = chord(0, 0)
        do k = 1, self%rounds
            associate (each => self%tried(i, k))
                if (each%length >= limit%length .or. each%effect >= limit%effect) cycle
                if (each%length/4 > longest%length &
                    .or. (each%length > longest%length/4 .and. each%effect > longest%effect)) longest = each
            end associate
        end do
    end function longest_below

end module bobyqa_core_chords
