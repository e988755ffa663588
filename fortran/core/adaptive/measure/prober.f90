!> Measures outputs along lines through a centre. A parabola through two points of a line gives each output's slope and
!> bend. A second pair of points, at a shorter length, gives them again, and so shows their errors.
module bobyqa_core_prober
    use bobyqa_kinds, only: wp, not_a_number
    use bobyqa_pairs, only: pair_of
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    implicit none
    private
    public :: prober, begin_probing, stretch_direction, queue_line, next_probe, absorb_probe, fails_on_one_side

    integer, parameter, public :: long = 1, short = 2

    !> The first lines are the directions, and any others are the sums of pairs of them.
    type :: prober
        integer :: count = 0  !! of the directions
        type(batch) :: queue
        real(wp), allocatable :: centre(:), lower(:), upper(:)
        !> The directions are in units of `step`, and have no part in a variable that a bound holds.
        real(wp), allocatable :: step(:), directions(:, :)
        logical, allocatable :: is_held(:)
        logical, allocatable :: is_one_sided(:)  !! whether the box leaves a direction room only ahead
        logical, allocatable :: has_failed(:, :)  !! ahead and behind, on each direction as it was last measured
        real(wp), allocatable :: origin(:)       !! the outputs at the centre
        !> By output, line and length, over the whole of a direction. NaN where a point failed.
        real(wp), allocatable :: slope(:, :, :), bend(:, :, :)
    end type prober

contains

    !> The directions are at first the axes, each one step long.
    subroutine begin_probing(self, x, outputs, lower, upper, steps, is_held, with_pairs, stat)
        type(prober), intent(out) :: self
        real(wp), intent(in) :: x(:), outputs(:), lower(:), upper(:), steps(:)
        logical, intent(in) :: is_held(:), with_pairs
        integer, intent(out) :: stat
        integer :: i, n, lines

        n = count(.not. is_held)
        lines = merge(n*(n + 1)/2, n, with_pairs)
        allocate (self%centre(size(x)), self%lower(size(x)), self%upper(size(x)), self%step(size(x)), &
            self%directions(size(x), n), self%origin(size(outputs)), self%slope(size(outputs), lines, 2), &
            self%bend(size(outputs), lines, 2), source=0.0_wp, stat=stat)
        if (stat == 0) allocate (self%is_held(size(x)), self%is_one_sided(n), self%has_failed(2, n), &
            source=.false., stat=stat)
        if (stat == 0) allocate (self%queue%member(4*lines), stat=stat)
        if (stat /= 0) return
        self%centre = x
        self%origin = outputs
        self%lower = lower
        self%upper = upper
        self%step = steps
        self%is_held = is_held
        do i = 1, size(x)
            if (self%is_held(i)) cycle
            self%count = self%count + 1
            self%directions(i, self%count) = 1
        end do
    end subroutine begin_probing

    !> By as much of this factor as the box and `longest` allow. The factor that is used is negative if the direction
    !> has turned round.
    real(wp) function stretch_direction(self, j, wanted, longest) result(factor)
        type(prober), intent(inout) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: wanted
        real(wp), intent(in) :: longest  !! in steps
        real(wp) :: ahead, behind, half, up, down
        integer :: i

        ahead = min(wanted, longest/max(maxval(abs(self%directions(:, j))), minute))
        behind = ahead
        do i = 1, size(self%centre)
            half = abs(self%directions(i, j))*min(self%step(i), nearly_huge)/2
            up = self%upper(i)/2 - self%centre(i)/2
            down = self%centre(i)/2 - self%lower(i)/2
            if (self%directions(i, j) < 0) call swap(up, down)
            if (up < ahead*half) ahead = up/half
            if (down < behind*half) behind = down/half
        end do
        if (fails_on_one_side(self, j)) then
            if (self%has_failed(1, j)) ahead = 0
            if (self%has_failed(2, j)) behind = 0
        end if
        self%has_failed(:, j) = .false.
        self%is_one_sided(j) = max(ahead, behind) > one_sided_gain*min(ahead, behind)
        factor = max(min(ahead, behind), minute)
        if (self%is_one_sided(j)) factor = merge(ahead, -behind, ahead > behind)
        self%directions(:, j) = factor*self%directions(:, j)
    end function stretch_direction

    !> If so, it is next measured on the other side, as if the box ended there.
    pure logical function fails_on_one_side(self, j)
        type(prober), intent(in) :: self
        integer, intent(in) :: j

        fails_on_one_side = count(self%has_failed(:, j)) == 1 .and. .not. self%is_one_sided(j)
    end function fails_on_one_side

    pure subroutine swap(a, b)
        real(wp), intent(inout) :: a, b
        real(wp) :: old

        old = a
        a = b
        b = old
    end subroutine swap

    !> A pair must be taken short, to stay in the box.
    pure subroutine queue_line(self, line, length)
        type(prober), intent(inout) :: self
        integer, intent(in) :: line, length

        self%slope(:, line, length) = 0
        self%bend(:, line, length) = 0
        call self%queue%add(2*(line - 1) + length)
        call self%queue%add(-(2*(line - 1) + length))
    end subroutine queue_line

    !> Where on which line a point and its partner lie.
    pure subroutine locate(self, index, line, length, own, other)
        type(prober), intent(in) :: self
        integer, intent(in) :: index
        integer, intent(out) :: line, length
        real(wp), intent(out) :: own, other
        integer :: i, j

        line = (abs(index) + 1)/2
        length = abs(index) - 2*(line - 1)
        i = line
        j = line
        if (line > self%count) call pair_of(line - self%count, i, j)
        own = merge(1.0_wp, short_share, length == long)
        other = own*merge(inner_side, -1.0_wp, self%is_one_sided(i) .or. self%is_one_sided(j))
        if (index < 0) call swap(own, other)
    end subroutine locate

    !> The queue must have more.
    subroutine next_probe(self, x, index)
        type(prober), intent(inout) :: self
        real(wp), intent(out) :: x(:)
        integer, intent(out) :: index
        real(wp) :: own, other
        integer :: line, length, i, j

        call self%queue%take_next(index)
        call locate(self, index, line, length, own, other)
        if (line <= self%count) then
            x = self%directions(:, line)
        else
            call pair_of(line - self%count, i, j)
            x = self%directions(:, i) + self%directions(:, j)
        end if
        x = min(max(self%centre + own*x*self%step, self%lower), self%upper)
    end subroutine next_probe

    pure subroutine absorb_probe(self, index, outputs)
        type(prober), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: outputs(:)  !! none if the point failed
        real(wp) :: own, other, term
        integer :: line, length, i

        call self%queue%note_told()
        call locate(self, index, line, length, own, other)
        if (size(outputs) == 0 .and. line <= self%count) self%has_failed(merge(1, 2, own > 0), line) = .true.
        do i = 1, size(self%origin)
            term = not_a_number
            if (size(outputs) > 0) term = 2*min(max(outputs(i)/2 - self%origin(i)/2, -nearly_huge), nearly_huge)
            term = term/(own*(own - other))
            self%slope(i, line, length) = self%slope(i, line, length) - other*term
            self%bend(i, line, length) = self%bend(i, line, length) + term
        end do
    end subroutine absorb_probe

end module bobyqa_core_prober
