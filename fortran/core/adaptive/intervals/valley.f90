!> Minimises f over the other variables, while one is held, as nearly as a profile needs. It works along directions in
!> which f should rise by half the square of the step. A fit's residuals show those anew with each set of differences;
!> for f alone they are updated by BFGS.
module bobyqa_core_valley
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: length_of
    use bobyqa_loss, only: loss, loss_slopes, loss_weights, secant_weights
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    implicit none
    private
    public :: valley, allocate_valley, hold_variable, enter_valley, begin_settling, place_valley_point, &
        note_valley_value, settle_on

    type :: valley
        type(batch) :: queue
        real(wp), allocatable :: x(:)    !! the lowest point
        real(wp) :: f = 0
        !> The findings: the step that would still be taken, and its gain. If steps failed to gain, it is in doubt.
        real(wp), allocatable :: way(:)
        real(wp) :: promise = 0
        logical :: is_doubtful = .false.
        real(wp), allocatable :: lower(:), upper(:)
        !> Column j moves the variable in place j of `order`, and none before it. Column 1 is that of the one held.
        real(wp), allocatable, private :: directions(:, :), points(:, :)
        integer, allocatable, private :: order(:)
        !> The values at `points`; and the residuals there, which become their changes along the directions.
        real(wp), allocatable, private :: seen(:), images(:, :), r(:), pulls(:), weights(:)
        !> The slopes along the directions; and those in x, and the move, before the last step.
        real(wp), allocatable, private :: slopes(:), old_slopes(:), move(:)
        real(wp), private :: rise = 0, floor = 0, spacing = 0, tolerance = 0
        integer, private :: steps = 0, backtracks = 0, retries = 0
        logical, private :: is_stepping = .false., is_chord = .false.
    end type valley

contains

    subroutine allocate_valley(self, lower, upper, residuals, stat)
        type(valley), intent(inout) :: self
        real(wp), intent(in) :: lower(:), upper(:)
        integer, intent(in) :: residuals
        integer, intent(inout) :: stat

        associate (n => size(lower), m => residuals)
            if (stat == 0) allocate (self%x(n), self%way(n), self%lower(n), self%upper(n), self%directions(n, n), &
                self%points(n, n), self%seen(n), self%images(m, n), self%r(m), self%pulls(m), self%weights(m), &
                self%slopes(n), self%old_slopes(n), self%move(n), source=0.0_wp, stat=stat)
            if (stat == 0) allocate (self%order(n), self%queue%member(n), stat=stat)
        end associate
        if (stat /= 0) return
        self%lower = lower
        self%upper = upper
    end subroutine allocate_valley

    !> For a new end. The tangent is how each variable moves with variable i, at first.
    pure subroutine hold_variable(self, i, directions, floor, rise, blur, tangent)
        type(valley), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: directions(:, :)
        real(wp), intent(in) :: floor, rise, blur  !! f at the minimum, and its rise at the end
        real(wp), intent(out) :: tangent(:)

        self%floor = floor
        self%rise = rise
        self%spacing = sqrt(rise)*max(finest_spacing, min(spacing_for_blur*sqrt(real(size(tangent), wp))*blur, &
            rise)/rise)
        self%directions = directions
        self%order(1) = i
        call eliminate(self, 1)
        tangent = self%directions(:, 1)/self%directions(i, 1)
        self%directions(:, 1) = 0
    end subroutine hold_variable

    !> Turns the columns from j on, so that only column j moves the variable in place j. Its share is positive.
    pure subroutine eliminate(self, j)
        type(valley), intent(inout) :: self
        integer, intent(in) :: j
        real(wp) :: mirror(j:size(self%order)), length
        integer :: i

        associate (d => self%directions, own => self%order(j))
            mirror = d(own, j:)
            length = length_of(mirror)
            if (length > 0) then
                mirror(j) = mirror(j) + sign(length, mirror(j))
                mirror = mirror/length_of(mirror)
                do i = 1, size(self%order)
                    d(i, j:) = d(i, j:) - 2*sum(d(i, j:)*mirror)*mirror
                end do
            end if
            d(own, j + 1:) = 0
            if (d(own, j) < 0) d(:, j) = -d(:, j)
            d(own, j) = max(d(own, j), nearly_tiny)
        end associate
    end subroutine eliminate

    pure subroutine enter_valley(self, x, f, outputs)
        type(valley), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, outputs(:)

        self%x = x
        self%f = f
        if (is_finite(f)) self%r = outputs(:size(self%r))
        self%way = 0
        self%promise = 0
        self%is_doubtful = .false.
    end subroutine enter_valley

    pure subroutine begin_settling(self)
        type(valley), intent(inout) :: self

        self%steps = 0
        self%move = 0
        call queue_slopes(self)
    end subroutine begin_settling

    !> Variables on a bound come first, so that the others' directions leave them there.
    pure subroutine queue_slopes(self)
        type(valley), intent(inout) :: self
        integer :: i, j, pass

        call self%queue%empty()
        j = 1
        do pass = 1, 2
            do i = 1, size(self%x)
                if (i == self%order(1) .or. (self%x(i) > self%lower(i) .and. self%x(i) &
                    < self%upper(i) .eqv. pass == 1)) then
                    cycle
                end if
                j = j + 1
                self%order(j) = i
                call eliminate(self, j)
                call aim_difference(self, j, merge(1, -1, self%upper(i)/2 - self%x(i)/2 >= self%x(i)/2 &
                    - self%lower(i)/2))
            end do
        end do
        self%is_stepping = .false.
        self%retries = 0
    end subroutine queue_slopes

    pure subroutine aim_difference(self, j, side)
        type(valley), intent(inout) :: self
        integer, intent(in) :: j, side
        real(wp) :: length

        associate (i => self%order(j))
            length = max(self%spacing, min(least_grains*epsilon(length)*abs(self%x(i)), self%directions(i, j)) &
                /self%directions(i, j))
        end associate
        self%points(:, j) = min(max(self%x + side*length*self%directions(:, j), self%lower), self%upper)
        call self%queue%add(j)
    end subroutine aim_difference

    pure subroutine place_valley_point(self, k, x)
        type(valley), intent(in) :: self
        integer, intent(in) :: k
        real(wp), intent(out) :: x(:)

        x = self%points(:, k)
    end subroutine place_valley_point

    pure subroutine note_valley_value(self, k, f, outputs)
        type(valley), intent(inout) :: self
        integer, intent(in) :: k
        real(wp), intent(in) :: f, outputs(:)

        self%seen(k) = f
        if (is_finite(f)) self%images(:, k) = outputs(:size(self%r))
        call self%queue%note_told()
    end subroutine note_valley_value

    !> When the queue is complete. It is left empty once the findings are made.
    pure subroutine settle_on(self, misfit)
        type(valley), intent(inout) :: self
        type(loss), intent(in) :: misfit
        integer :: j

        call self%queue%empty()
        if (self%is_stepping) then
            call review_step(self, misfit)
            return
        end if
        self%retries = self%retries + 1
        do j = 2, merge(size(self%x), 0, self%retries <= most_backtracks)
            if (.not. is_finite(self%seen(j))) call aim_difference(self, j, merge(-1, 1, &
                self%points(self%order(j), j) > self%x(self%order(j)))*(1 + self%retries/2))
        end do
        if (self%queue%has_more()) return
        self%is_doubtful = .not. all(is_finite(self%seen(2:)))
        if (self%is_doubtful) return
        call read_differences(self)
        if (size(self%r) > 0) call make_images_orthogonal(self, misfit)
        if (size(self%r) == 0) call update_directions(self)
        self%is_chord = .false.
        call aim_step(self, misfit)
        if (self%queue%has_more() .or. .not. hidden_gain(self) > self%tolerance) return
        self%steps = self%steps + 1
        self%is_doubtful = self%steps > most_valley_steps
        if (.not. self%is_doubtful) call queue_slopes(self)
    end subroutine settle_on

    !> A direction grows only so fast, and while it is too short its slope promises too little.
    pure real(wp) function hidden_gain(self) result(gain)
        type(valley), intent(in) :: self
        real(wp) :: squares
        integer :: j

        gain = 0
        do j = 2, merge(size(self%x), 0, size(self%r) > 0)
            squares = sum(self%weights*self%images(:, j)**2)
            if (squares < 0.5_wp .and. squares > minute) gain = gain + self%slopes(j)**2/(2*squares)
        end do
    end function hidden_gain

    !> A move in x as shares of the directions.
    pure function shares_of(self, move) result(u)
        type(valley), intent(in) :: self
        real(wp), intent(in) :: move(:)
        real(wp) :: u(size(move))
        integer :: j

        u = 0
        do j = 2, size(u)
            associate (row => self%directions(self%order(j), :))
                u(j) = move(self%order(j)) - sum(row(:j - 1)*u(:j - 1))
                u(j) = u(j)/max(row(j), abs(u(j))/endless)
            end associate
        end do
    end function shares_of

    !> The box and rounding may have turned a difference, but only towards later directions.
    pure subroutine read_differences(self)
        type(valley), intent(inout) :: self
        real(wp) :: u(size(self%x)), factor
        integer :: j, l

        do j = size(u), 2, -1
            u = self%points(:, j) - self%x
            u = shares_of(self, u)
            factor = merge(1/sign(max(abs(u(j)), minute), u(j)), 0.0_wp, abs(u(j)) > minute)
            self%slopes(j) = 0
            if (size(self%r) == 0) self%slopes(j) = (self%seen(j) - self%f - sum(u**2)/2 &
                - sum(u(j + 1:)*self%slopes(j + 1:)))*factor
            self%images(:, j) = self%images(:, j) - self%r
            do l = j + 1, size(u)
                self%images(:, j) = self%images(:, j) - u(l)*self%images(:, l)
            end do
            self%images(:, j) = factor*self%images(:, j)
        end do
    end subroutine read_differences

    !> In the metric of the loss.
    pure subroutine make_images_orthogonal(self, misfit)
        type(valley), intent(inout) :: self
        type(loss), intent(in) :: misfit
        real(wp) :: share
        integer :: j, l

        call loss_weights(misfit, self%r, 0.0_wp, self%r, self%weights)
        call secant_weights(misfit, self%r, emptiest_bin, self%pulls)
        self%weights = (1 - usual_caution)*max(self%weights, 0.0_wp) + usual_caution*self%pulls
        do j = 2, size(self%x)
            do l = 2, j - 1
                share = sum(self%weights*self%images(:, l)*self%images(:, j))
                self%images(:, j) = self%images(:, j) - share*self%images(:, l)
                self%directions(:, j) = self%directions(:, j) - share*self%directions(:, l)
            end do
            share = 1/max(sqrt(sum(self%weights*self%images(:, j)**2)), 1/most_direction_growth)
            if (maxval(abs(self%directions(:, j))) > vast) share = min(share, 1.0_wp)
            self%images(:, j) = share*self%images(:, j)
            self%directions(:, j) = share*self%directions(:, j)
        end do
    end subroutine make_images_orthogonal

    pure subroutine update_directions(self)
        type(valley), intent(inout) :: self
        real(wp) :: s(size(self%x)), y(size(self%x))
        integer :: j

        s = shares_of(self, self%move)
        do j = 1, size(s)
            y(j) = self%slopes(j) - sum(self%directions(:, j)*self%old_slopes)
        end do
        self%old_slopes = 0
        do j = size(s), 2, -1
            self%old_slopes(self%order(j)) = (self%slopes(j) - sum(self%directions(:, j)*self%old_slopes)) &
                /max(self%directions(self%order(j), j), abs(self%slopes(j))/vast_length)
        end do
        if (.not. sum(s*y) > sum(s*s)/most_direction_growth**4 + minute) return
        y = s/(sqrt(sum(s*y))*length_of(s)) - y/sum(s*y)
        do j = 1, size(s)
            self%directions(j, :) = self%directions(j, :) + self%move(j)*y
        end do
        self%slopes = self%slopes + sum(s*self%slopes)*y
    end subroutine update_directions

    !> Queues Newton's step, unless it would gain too little. One that reuses old images proves nothing by that.
    pure subroutine aim_step(self, misfit)
        type(valley), intent(inout) :: self
        type(loss), intent(in) :: misfit
        real(wp) :: u(size(self%x))
        integer :: j

        if (size(self%r) > 0) call loss_slopes(misfit, self%r, 0.0_wp, self%pulls)
        do j = 2, merge(size(u), 0, size(self%r) > 0)
            self%slopes(j) = sum(self%pulls*self%images(:, j))
        end do
        call step_in_box(self, u)
        ! f cannot fall below the minimum.
        associate (most => max(self%f - self%floor, self%rise))
            if (-sum(u*(self%slopes + u/2)) > most) u = (most/max(-sum(u*self%slopes), most))*u
        end associate
        do j = 1, size(u)
            self%way(j) = sum(self%directions(j, :)*u)
        end do
        self%promise = max(-sum(u*(self%slopes + u/2)), 0.0_wp)
        self%tolerance = self%rise*merge(fit_gain_left, plain_gain_left, size(self%r) > 0)
        if (self%f - self%floor < self%rise/2) self%tolerance = self%rise*far_gain_left
        self%backtracks = 0
        if (self%promise > self%tolerance) then
            call queue_step(self)
        else if (self%is_chord) then
            call queue_slopes(self)
        end if
    end subroutine aim_step

    !> Each variable that would cross its bound is held there in turn, the worst first.
    pure subroutine step_in_box(self, u)
        type(valley), intent(inout) :: self
        real(wp), intent(out) :: u(:)
        real(wp) :: normal(size(u)), end, gap, worst, needed
        integer :: held, i, chosen, l

        u = -self%slopes
        do held = 1, size(u) - 1
            worst = sqrt(epsilon(worst))
            chosen = 0
            needed = 0
            do i = 1, size(u)
                end = sum(self%directions(i, :)*u)
                gap = 2*min(max(end/2, self%lower(i)/2 - self%x(i)/2), self%upper(i)/2 - self%x(i)/2) - end
                if (.not. abs(gap) > worst*length_of(self%directions(i, :))) cycle
                worst = abs(gap)/length_of(self%directions(i, :))
                needed = gap
                chosen = i
            end do
            if (chosen == 0) return
            normal = self%directions(chosen, :)
            do l = 1, held - 1
                normal = normal - sum(normal*self%points(:, l))*self%points(:, l)
            end do
            gap = length_of(normal)
            if (.not. gap > dependent_wall*length_of(self%directions(chosen, :))) return
            self%points(:, held) = normal/gap
            u = u + (needed/gap)*self%points(:, held)
        end do
    end subroutine step_in_box

    !> A variable that ends within rounding of a bound goes onto it.
    pure subroutine queue_step(self)
        type(valley), intent(inout) :: self
        real(wp) :: slack
        integer :: i

        do i = 1, size(self%x)
            slack = flat_leak*max(abs(self%way(i)), min(maxval(abs(self%directions(i, :)))*self%spacing, nearly_huge))
            associate (x => self%points(i, 1))
                x = self%x(i) + self%way(i)
                if (x - slack <= self%lower(i)) x = self%lower(i)
                if (x + slack >= self%upper(i)) x = self%upper(i)
            end associate
        end do
        self%is_stepping = .true.
        call self%queue%add(1)
    end subroutine queue_step

    pure subroutine review_step(self, misfit)
        type(valley), intent(inout) :: self
        type(loss), intent(in) :: misfit
        real(wp) :: gain
        logical :: was_foretold

        gain = -1
        if (is_finite(self%seen(1))) gain = self%f - self%seen(1)
        if (.not. gain > 0) then
            self%backtracks = self%backtracks + 1
            self%way = stride_retreat*self%way
            self%promise = stride_retreat*self%promise
            if (self%is_chord) then
                call queue_slopes(self)
            else if (self%backtracks <= most_backtracks .and. self%promise > self%tolerance) then
                call queue_step(self)
            else
                self%is_doubtful = self%backtracks > 2
                self%way = 0
                self%promise = 0
            end if
            return
        end if
        was_foretold = abs(gain - self%promise) < kept_promise*self%promise .and. self%backtracks == 0
        self%move = self%points(:, 1) - self%x
        self%x = self%points(:, 1)
        self%f = self%seen(1)
        self%r = self%images(:, 1)
        self%way = 0
        self%promise = 0
        self%steps = self%steps + 1
        self%is_doubtful = self%steps > most_valley_steps + size(self%x)
        if (self%is_doubtful .or. (was_foretold .and. gain < modest_gain*self%rise .and. .not. self%is_chord)) return
        self%is_chord = size(self%r) > 0 .and. size(self%x) > 2 .and. was_foretold
        if (self%is_chord) call aim_step(self, misfit)
        if (.not. (self%is_chord .or. self%queue%has_more())) call queue_slopes(self)
    end subroutine review_step

end module bobyqa_core_valley
