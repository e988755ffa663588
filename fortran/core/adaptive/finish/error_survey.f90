!> Measures the Hessian at a minimum, for standard errors. Differences are taken along directions in which f rises
!> by a set amount, far above its blur and well within one standard error. Where those directions prove to be far
!> from conjugate, they are turned and measured again, so that correlation does not magnify the errors.
module bobyqa_core_error_survey
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_singular, only: decompose
    use bobyqa_covariance, only: sum_of_directions
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_pairs, only: pair_of
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    implicit none
    private
    public :: error_survey, begin_survey, survey_move, absorb_survey, surveyed_covariance

    integer, parameter :: whole_steps = 1, half_steps = 2, done = 3

    type :: error_survey
        private
        integer :: stage = whole_steps, rounds = 0, turns = 0, count = 0
        real(wp) :: errordef = 0, target = 0, blur = 0, f = 0
        logical :: is_sound = .false.
        type(batch) :: queue
        !> The directions are in units of `step`, and have no part in a variable that is held.
        real(wp), allocatable :: centre(:), lower(:), upper(:), step(:), room(:), directions(:, :)
        logical, allocatable :: is_held(:), is_flat(:)
        !> Second differences: over whole steps, and then over half steps and halves of pairs of them.
        real(wp), allocatable :: whole(:), halves(:)
        real(wp), allocatable :: hessian(:, :), rotation(:, :)
    end type error_survey

contains

    subroutine begin_survey(self, x, f, lower, upper, steps, hessian, errordef, blur, stat)
        type(error_survey), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, lower(:), upper(:)
        real(wp), intent(in) :: steps(:), hessian(:, :)  !! a typical step for each variable, and a rough Hessian
        real(wp), intent(in) :: errordef, blur
        integer, intent(out) :: stat
        real(wp) :: curvature
        integer :: i, n

        n = size(x)
        allocate (self%centre(n), self%lower(n), self%upper(n), self%step(n), self%room(n), self%directions(n, n), &
            self%whole(n), &
            self%halves(n*(n + 1)/2), self%hessian(n, n), self%rotation(n, n), source=0.0_wp, stat=stat)
        if (stat == 0) allocate (self%is_held(n), self%is_flat(n), source=.false., stat=stat)
        if (stat == 0) allocate (self%queue%member(n*(n + 1)), stat=stat)
        if (stat /= 0) return
        self%errordef = errordef
        self%blur = blur
        self%target = max(min(max(survey_rise*errordef, 3000*min(blur, errordef)), errordef), 30*blur)
        self%centre = x
        self%f = f
        self%lower = lower
        self%upper = upper
        self%step = steps
        do i = 1, n
            self%room(i) = min(upper(i)/2 - x(i)/2, x(i)/2 - lower(i)/2)
            self%room(i) = 2*(min(self%room(i), longest_direction*min(self%step(i), nearly_huge))/self%step(i))
            self%is_held(i) = self%room(i) < no_room
            if (self%is_held(i)) cycle
            self%count = self%count + 1
            curvature = sqrt(abs(hessian(i, i)))*self%step(i)
            self%directions(i, self%count) = first_direction
            if (curvature > 100*sqrt(self%target)) self%directions(i, self%count) = sqrt(2*self%target)/curvature
        end do
        call queue_whole_steps(self)
    end subroutine begin_survey

    subroutine queue_whole_steps(self)
        type(error_survey), intent(inout) :: self
        integer :: j

        call self%queue%empty()
        do j = 1, self%count
            call retake(self, j, min(1.0_wp, widest(self, j)))
        end do
        self%stage = whole_steps
        self%rounds = 0
    end subroutine queue_whole_steps

    !> The most by which direction j can be stretched, within the box.
    pure real(wp) function widest(self, j)
        type(error_survey), intent(in) :: self
        integer, intent(in) :: j

        widest = minval(self%room/max(abs(self%directions(:, j)), minute), .not. self%is_held)
    end function widest

    pure subroutine retake(self, j, factor)
        type(error_survey), intent(inout) :: self
        integer, intent(in) :: j
        real(wp), intent(in) :: factor

        self%directions(:, j) = factor*self%directions(:, j)
        self%whole(j) = 0
        call self%queue%add(j)
        call self%queue%add(-j)
    end subroutine retake

    integer function survey_move(self, x, why) result(verdict)
        type(error_survey), intent(inout) :: self
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why
        integer :: i, j

        verdict = merge(moves_on, waits, self%queue%is_complete())
        if (self%queue%has_more()) then
            call self%queue%take_next(why%index)
            why%kind = for_survey
            j = abs(why%index)
            if (j <= self%count) then
                x = self%directions(:, j)
            else
                call pair_of(j - self%count, i, j)
                x = self%directions(:, i) + self%directions(:, j)
            end if
            x = self%centre + (sign(1, why%index)*merge(1.0_wp, 0.5_wp, self%stage == whole_steps))*x*self%step
            x = min(max(x, self%lower), self%upper)
            verdict = proposes
        end if
        if (verdict /= moves_on) return
        if (self%stage == whole_steps) then
            call review_whole_steps(self)
        else
            call review_half_steps(self)
        end if
        if (self%stage == done) verdict = has_surveyed
    end function survey_move

    pure subroutine absorb_survey(self, index, f)
        type(error_survey), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: f
        real(wp) :: rise

        call self%queue%note_told()
        rise = not_a_number
        if (is_finite(f)) rise = 2*(min(max(f/2 - self%f/2, -endless*self%target), endless*self%target)/self%target)
        if (self%stage == whole_steps) then
            self%whole(abs(index)) = self%whole(abs(index)) + rise
        else
            self%halves(abs(index)) = self%halves(abs(index)) + 4*rise
        end if
    end subroutine absorb_survey

    !> A direction is stretched until its second difference, in units of the target, is near 2.
    subroutine review_whole_steps(self)
        type(error_survey), intent(inout) :: self
        real(wp) :: factor
        integer :: j

        call self%queue%empty()
        self%rounds = self%rounds + 1
        do j = 1, merge(self%count, 0, self%rounds <= most_survey_rounds)
            factor = after_survey_failure
            if (is_finite(self%whole(j))) factor = sqrt(2/max(abs(self%whole(j)), least_second_difference))
            if (self%rounds > 3) factor = sqrt(factor)  ! it may rise as a fourth power
            factor = min(max(factor, least_shrinking), widest(self, j))
            if (factor < 0.5_wp .or. factor > 2) call retake(self, j, factor)
        end do
        if (self%queue%has_more()) return
        self%stage = half_steps
        self%halves = 0
        do j = 1, self%count*(self%count + 1)/2
            call self%queue%add(j)
            call self%queue%add(-j)
        end do
    end subroutine review_whole_steps

    !> Turns the directions into conjugate ones. Along one that is flat, f rises by no more than its blur, by
    !> next to nothing over a long way, or by much less at half the distance than a parabola does.
    subroutine review_half_steps(self)
        type(error_survey), intent(inout) :: self
        real(wp) :: roots(self%count), values(self%count), row(self%count), noise, doubt, least
        logical :: is_kinked
        integer :: i

        associate (n => self%count, whole => self%whole(:self%count), halves => self%halves)
            self%stage = done
            self%is_sound = n == 0
            if (n == 0 .or. .not. (all(is_finite(whole)) .and. all(is_finite(halves)))) return
            noise = 10*self%blur/self%target
            do i = 1, n
                self%is_flat(i) = whole(i) <= 3*noise .or. halves(i) < 0.5_wp*whole(i) &
                    .or. (whole(i) < flat_difference .and. maxval(abs(self%directions(:, i))) > longest_direction/4)
            end do
            is_kinked = any(.not. self%is_flat(:n) .and. halves(:n) > kinked_halves*whole + noise)
            roots = sqrt(merge(1.0_wp, whole, self%is_flat(:n)))
            doubt = maxval(merge(0.0_wp, abs(halves(:n) - whole) + noise, self%is_flat(:n))/roots**2)
            call decompose_hessian(self, n, roots, self%hessian, self%rotation, values)
            least = minval(values)
            self%turns = self%turns + 1
            self%is_sound = least > min(1000*doubt, sound_eigenvalue) .and. .not. is_kinked
            do i = 1, size(self%centre)
                call rotate_row(n, self%directions(i, :n)/roots, self%rotation, row)
                self%directions(i, :n) = row*sqrt(2/max(abs(values), flat_difference*merge(0, 1, self%is_sound), &
                    minute))
            end do
        end associate
        if (.not. (self%is_sound .or. is_kinked) .and. self%turns < most_turns) call queue_whole_steps(self)
    end subroutine review_half_steps

    !> With a unit diagonal. A flat direction is left out, and so stays as it is.
    subroutine decompose_hessian(self, n, roots, hessian, rotation, values)
        type(error_survey), intent(in) :: self
        integer, intent(in) :: n
        real(wp), intent(in) :: roots(n)
        real(wp), intent(out) :: hessian(n, n), rotation(n, n), values(n)
        integer :: i, j, k

        do k = 1, n*(n - 1)/2
            call pair_of(k, i, j)
            hessian(i, j) = (self%halves(n + k) - self%halves(i) - self%halves(j))/(2*roots(i)*roots(j))
            if (self%is_flat(i) .or. self%is_flat(j)) hessian(i, j) = 0
            hessian(j, i) = hessian(i, j)
        end do
        do j = 1, n
            hessian(j, j) = 1
        end do
        call decompose(hessian, rotation, values)
        do j = 1, n
            values(j) = sum(hessian(:, j)*rotation(:, j))
        end do
    end subroutine decompose_hessian

    pure subroutine rotate_row(n, before, rotation, after)
        integer, intent(in) :: n
        real(wp), intent(in) :: before(:), rotation(n, n)
        real(wp), intent(out) :: after(n)
        integer :: j

        do j = 1, n
            after(j) = sum(before*rotation(:, j))
        end do
    end subroutine rotate_row

    !> Left as it was unless the survey ended with a sound Hessian.
    pure subroutine surveyed_covariance(self, covariance)
        type(error_survey), intent(inout) :: self
        real(wp), intent(inout) :: covariance(:, :)
        logical :: is_loose(size(covariance, 1))
        integer :: i, j

        if (.not. self%is_sound) return
        associate (n => self%count, scaled => self%hessian)
            do j = 1, n
                scaled(:, j) = merge(0.0_wp, sqrt(self%errordef/self%target), self%is_flat(j))*self%directions(:, j)
            end do
            do i = 1, size(is_loose)
                is_loose(i) = sum(self%directions(i, :n)**2, self%is_flat(:n)) &
                    > 20*sum(self%directions(i, :n)**2, .not. self%is_flat(:n))
            end do
            call sum_of_directions(scaled(:, :n), self%step, self%is_held, is_loose, covariance)
        end associate
    end subroutine surveyed_covariance

end module bobyqa_core_error_survey
