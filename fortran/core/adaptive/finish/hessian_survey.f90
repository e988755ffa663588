!> Measures the Hessian of f. Differences are taken along directions in which f rises by a set amount, far above its
!> blur and if possible well within one standard error. Where those directions prove to be far from conjugate, they are
!> turned and measured again, so that correlation does not magnify the errors.
module bobyqa_core_hessian_survey
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: decompose
    use bobyqa_covariance, only: sum_of_directions
    use bobyqa_pairs, only: pair_of
    use bobyqa_tuning
    use bobyqa_core_prober, only: begin_probing, stretch_direction, queue_line, long, short
    use bobyqa_core_error_survey, only: error_survey, is_off_centre
    implicit none
    private
    public :: survey_hessian

    integer, parameter :: long_stage = 1, short_stage = 2, pairs_stage = 3
    real(wp), parameter :: telling_shrinking = 0.3_wp  !! at which even a kink's second difference falls by over half
    real(wp), parameter :: widest_noise = 50  !! in deviations: the most by which noise parts the two lengths

    type, extends(error_survey) :: hessian_survey
        integer :: stage = long_stage, rounds = 0, turns = 0, new_targets = 0, retries = 0
        real(wp) :: target = 0  !! the rise that directions are stretched to
        real(wp) :: doubt = 0   !! the largest share by which the two lengths differ
        real(wp) :: suspected_noise = 0
        real(wp) :: first_target = 0, last_doubt = huge(1.0_wp)
        logical :: has_overshot = .false.  !! whether a target has been so high that f was no parabola
        !> For each variable, the root of the rough Hessian's diagonal over a typical step.
        real(wp), allocatable :: roots(:)
        !> For each direction that has just been shortened a long way, its second difference before; otherwise zero.
        real(wp), allocatable :: longer(:)
        logical, allocatable :: is_flat(:)
        !> Whether a direction can grow no longer; and whether f has risen faster than a parabola at the last target.
        logical, allocatable :: is_stretched_out(:), is_steep(:)
        real(wp), allocatable :: hessian(:, :), rotation(:, :), deviations(:, :)
    contains
        procedure :: review, results
    end type hessian_survey

contains

    subroutine survey_hessian(survey, x, f, lower, upper, steps, hessian, errordef, blur, stat)
        class(error_survey), allocatable, intent(out) :: survey
        real(wp), intent(in) :: x(:), f, lower(:), upper(:)
        real(wp), intent(in) :: steps(:), hessian(:, :)  !! a typical step for each variable, and a rough Hessian
        real(wp), intent(in) :: errordef, blur
        integer, intent(out) :: stat
        type(hessian_survey), allocatable :: self
        integer :: i

        allocate (self, stat=stat)
        if (stat == 0) call begin_probing(self%lines, x, [f], lower, upper, steps, x <= lower .or. x >= upper, &
            .true., stat)
        if (stat /= 0) return
        associate (n => self%lines%count)
            allocate (self%hessian(n, n), self%rotation(n, n), self%deviations(size(x), n), self%is_flat(n), &
                self%is_stretched_out(n), self%is_steep(n), self%roots(size(x)), self%longer(n), &
                self%way(size(x)), self%trial(size(x)), stat=stat)
        end associate
        if (stat /= 0) return
        self%f = f
        self%harmless_share = ripe_promise/10
        self%rise = errordef
        do i = 1, size(x)
            self%roots(i) = sqrt(abs(hessian(i, i)))*steps(i)
        end do
        call begin_on_axes(self, blur)
        call move_alloc(self, survey)
    end subroutine survey_hessian

    !> The directions must lie along the axes.
    subroutine begin_on_axes(self, blur)
        class(hessian_survey), intent(inout) :: self
        real(wp), intent(in) :: blur
        integer :: i

        self%is_steep = .true.
        self%blur = blur
        self%target = max(min(max(survey_rise*self%rise, 10*clear_of_blur*min(blur, self%rise)), self%rise), &
            clear_of_blur*min(blur, nearly_huge))
        self%first_target = self%target
        do i = 1, size(self%roots)
            where (abs(self%lines%directions(i, :)) > 0) self%lines%directions(i, :) = &
                min(sqrt(2*self%target)/max(self%roots(i), minute), first_direction)
        end do
        call queue_long_steps(self, 1.0_wp)
    end subroutine begin_on_axes

    subroutine queue_long_steps(self, factor)
        class(hessian_survey), intent(inout) :: self
        real(wp), intent(in) :: factor
        real(wp) :: unused
        integer :: j

        do j = 1, self%lines%count
            unused = stretch_direction(self%lines, j, factor, longest_direction)
            call queue_line(self%lines, j, long)
        end do
        self%stage = long_stage
        self%longer = 0
        self%rounds = 0
        self%retries = 0
    end subroutine queue_long_steps

    !> Over a whole direction, in units of the target.
    pure real(wp) function second_difference(self, line, length)
        class(hessian_survey), intent(in) :: self
        integer, intent(in) :: line, length

        second_difference = 2*(min(max(self%lines%bend(1, line, length)/endless, -self%target), self%target) &
            /self%target)*endless
    end function second_difference

    !> What the blur may add to one.
    pure real(wp) function noise(self)
        class(hessian_survey), intent(in) :: self

        noise = 10*(self%blur/self%target)
    end function noise

    subroutine review(self)
        class(hessian_survey), intent(inout) :: self
        integer :: line

        self%has_flat_direction = any(self%lines%is_held)  ! whose slope is not measured
        self%is_sound = self%lines%count == 0
        if (self%is_sound) return
        if (self%stage == long_stage) then
            call review_long_steps(self)
        else if (.not. all(is_finite(self%lines%bend))) then
            ! A failure may have been chance.
            self%retries = self%retries + 1
            do line = 1, merge(size(self%lines%bend, 2), 0, self%retries <= most_survey_rounds &
                .and. all(is_finite(self%lines%bend(1, :, long))))
                if (.not. is_finite(self%lines%bend(1, line, short))) call queue_line(self%lines, line, short)
            end do
        else
            if (self%stage == short_stage) call review_short_steps(self)
            if (self%stage == pairs_stage .and. .not. self%lines%queue%has_more()) call review_pairs(self)
        end if
    end subroutine review

    !> A direction is stretched until its second difference is near 2.
    subroutine review_long_steps(self)
        class(hessian_survey), intent(inout) :: self
        real(wp) :: factor, before(size(self%way))
        logical :: was_one_sided
        integer :: j

        if (finds_noise(self)) return
        self%rounds = self%rounds + 1
        do j = 1, merge(self%lines%count, 0, self%rounds <= most_survey_rounds)
            factor = after_survey_failure
            if (is_finite(self%lines%bend(1, j, long))) then
                factor = sqrt(2/max(abs(second_difference(self, j, long)), least_second_difference))
            end if
            if (self%rounds > 3) factor = sqrt(factor)  ! it may rise as a fourth power
            before = self%lines%directions(:, j)
            was_one_sided = self%lines%is_one_sided(j)
            self%is_stretched_out(j) = factor > 2
            factor = abs(stretch_direction(self%lines, j, max(factor, least_shrinking), longest_direction))
            self%is_stretched_out(j) = self%is_stretched_out(j) .and. factor <= 2
            self%longer(j) = 0
            if (factor < telling_shrinking .and. is_finite(self%lines%bend(1, j, long))) then
                self%longer(j) = abs(second_difference(self, j, long))
            end if
            if (factor < 0.5_wp .or. factor > 2 .or. .not. is_finite(self%lines%bend(1, j, long))) then
                call queue_line(self%lines, j, long)
            else
                self%lines%directions(:, j) = before
                self%lines%is_one_sided(j) = was_one_sided
            end if
        end do
        if (self%lines%queue%has_more()) return
        self%stage = short_stage
        do j = 1, self%lines%count
            call queue_line(self%lines, j, short)
        end do
    end subroutine review_long_steps

    !> A second difference that does not fall when its step is shortened a long way is noise, which shorter steps
    !> would chase for ever. The survey then begins again above it.
    logical function finds_noise(self)
        class(hessian_survey), intent(inout) :: self
        real(wp) :: noise
        integer :: j

        noise = 0
        do j = 1, merge(self%lines%count, 0, self%turns == 0)
            if (.not. (self%longer(j) > 0 .and. is_finite(self%lines%bend(1, j, long)))) cycle
            if (abs(second_difference(self, j, long)) > self%longer(j)/2) then
                noise = max(noise, abs(self%lines%bend(1, j, long))/2)
            end if
        end do
        finds_noise = noise > 2*self%blur .and. self%new_targets < most_targets
        if (.not. finds_noise) return
        self%new_targets = self%new_targets + 1
        self%roughness = noise
        call begin_on_axes(self, noise)
    end function finds_noise

    !> Along a flat direction f rises by no more than its blur, by next to nothing over a long way, or by much less at
    !> the shorter length than a parabola does. Roughness that the audit missed can look like the last, so if the two
    !> lengths differ another target is tried first. So can a curved valley, at a target of many standard errors.
    subroutine review_short_steps(self)
        class(hessian_survey), intent(inout) :: self
        real(wp) :: whole, part, factor, most_doubt, departure, known_noise
        logical :: is_high, is_curved, has_excess
        integer :: j

        known_noise = max(self%blur, self%suspected_noise)
        is_high = self%target > highest_target*self%rise .and. known_noise > survey_rise*self%rise
        is_curved = .false.
        has_excess = .false.
        self%doubt = 0
        most_doubt = 0
        departure = 0
        do j = 1, self%lines%count
            whole = second_difference(self, j, long)
            part = second_difference(self, j, short)
            self%is_flat(j) = (abs(whole) <= 3*noise(self) .and. self%is_stretched_out(j)) &
                .or. (whole < flat_difference &
                .and. maxval(abs(self%lines%directions(:, j))) > longest_direction/4)
            if (self%is_flat(j)) cycle
            whole = sign(max(abs(whole), minute), whole)
            most_doubt = max(most_doubt, abs(part - whole)/abs(whole), 3*noise(self)/abs(whole)*allowed_doubt)
            departure = max(departure, abs(part - whole))
            ! The centre is the luckiest value, so noise adds most to the shorter step. Two lengths are a small sample
            ! of it, and a target that is far below one standard error can be raised at no risk.
            has_excess = has_excess .or. (part - whole > allowed_doubt/8*abs(whole) .and. self%target < self%rise/100)
            is_curved = is_curved .or. (whole - part)*self%target &
                > max(2*allowed_doubt*abs(whole)*self%target, widest_noise*known_noise)
            self%is_flat(j) = self%is_steep(j) .and. (whole < 0 .or. part < whole/2) .and. .not. is_high &
                .and. (part/whole > least_steep_ratio .or. maxval(abs(self%lines%directions(:, j))) > first_direction)
            self%is_steep(j) = whole < 0 .or. part < whole
            if (.not. self%is_flat(j)) self%doubt = max(self%doubt, (abs(part - whole) + noise(self))/max(whole, &
                minute))
        end do
        factor = 1
        if (is_high .and. is_curved) then
            self%has_overshot = .true.
            if (self%new_targets < 2*most_targets) factor = lower_target
        else if (self%doubt > allowed_doubt .or. (most_doubt > allowed_doubt .and. self%new_targets == 0) &
            .or. has_excess) then
            factor = next_target(self, most_doubt)/self%target
        end if
        if (is_high .and. factor > 1) factor = sqrt(factor)
        if ((factor > 1 .or. self%blur > least_roundings*epsilon(factor)*abs(self%f)) &
            .and. .not. (is_high .and. departure*self%target > widest_noise*known_noise)) then
            self%suspected_noise = max(self%suspected_noise, min(departure, 2.0_wp)*self%target/10)
        end if
        if (abs(factor - 1) > 0) then
            self%new_targets = self%new_targets + 1
            self%target = factor*self%target
            call queue_long_steps(self, sqrt(factor))
        else if (self%doubt <= 2*allowed_doubt) then
            if (most_doubt <= 2*allowed_doubt .and. self%target >= self%first_target) then
                self%roughness = max(self%roughness, self%suspected_noise)
            end if
            self%stage = pairs_stage
            do j = self%lines%count + 1, size(self%lines%bend, 2)
                call queue_line(self%lines, j, short)
            end do
        end if
    end subroutine review_short_steps

    !> Higher while that helps, or stays within a few standard errors. If it does not help, a lower one is tried once.
    real(wp) function next_target(self, doubt) result(target)
        class(hessian_survey), intent(inout) :: self
        real(wp), intent(in) :: doubt

        target = self%target
        if (self%new_targets >= most_targets .or. target < self%first_target .or. target > vast &
            .or. self%has_overshot) return
        if (target < highest_target*self%rise .or. doubt < self%last_doubt) then
            target = higher_target*target
        else if (self%first_target > self%rise/10 .and. 100*self%blur < lower_target*self%first_target) then
            target = lower_target*self%first_target
        end if
        self%last_doubt = doubt/2
    end function next_target

    !> Turns the directions into conjugate ones.
    subroutine review_pairs(self)
        class(hessian_survey), intent(inout) :: self
        real(wp) :: roots(self%lines%count), values(self%lines%count), slopes(self%lines%count)
        integer :: i

        associate (directions => self%lines%directions)
            roots = 1
            do i = 1, size(roots)
                if (.not. self%is_flat(i)) roots(i) = sqrt(second_difference(self, i, long))
            end do
            call decompose_hessian(self, roots, values)
            self%turns = self%turns + 1
            self%has_flat_direction = self%has_flat_direction .or. any(self%is_flat)
            self%is_sound = minval(values) > min(1000*self%doubt, sound_eigenvalue)
            values = sqrt(2/max(abs(values), flat_difference*merge(0, 1, self%is_sound), minute))
            do i = 1, size(directions, 1)
                directions(i, :) = turned(directions(i, :)/roots)
            end do
            if (.not. self%is_sound) then
                self%is_steep = .true.
                if (self%turns < most_turns) call queue_long_steps(self, 1.0_wp)
                return
            end if
            ! The cubic terms of f cancel in this mean of the two lengths' slopes.
            slopes = (self%lines%slope(1, :size(roots), short) - short_share**2*self%lines%slope(1, :size(roots), long))
            slopes = turned(merge(0.0_wp, slopes, self%is_flat)/((1 - short_share**2)*self%target*roots))
            self%promise = self%target*sum(slopes**2)/4
            do i = 1, size(directions, 1)
                self%way(i) = -sum(directions(i, :)*slopes)/2
            end do
        end associate
    contains
        pure function turned(before) result(after)
            real(wp), intent(in) :: before(:)
            real(wp) :: after(size(before))
            integer :: j

            do j = 1, size(before)
                after(j) = sum(before*self%rotation(:, j))*values(j)
            end do
        end function turned
    end subroutine review_pairs

    !> With a unit diagonal. A flat direction is left out, and so stays as it is.
    subroutine decompose_hessian(self, roots, values)
        class(hessian_survey), intent(inout) :: self
        real(wp), intent(in) :: roots(:)
        real(wp), intent(out) :: values(size(roots))
        integer :: i, j, k

        associate (n => size(roots), hessian => self%hessian)
            do k = 1, n*(n - 1)/2
                call pair_of(k, i, j)
                hessian(i, j) = (second_difference(self, n + k, short) - second_difference(self, i, short) &
                    - second_difference(self, j, short))/(2*roots(i)*roots(j))
                if (self%is_flat(i) .or. self%is_flat(j)) hessian(i, j) = 0
                hessian(j, i) = hessian(i, j)
            end do
            do j = 1, n
                hessian(j, j) = 1
            end do
            call decompose(self%hessian, self%rotation, values)
            do j = 1, n
                values(j) = sum(hessian(:, j)*self%rotation(:, j))
            end do
        end associate
    end subroutine decompose_hessian

    !> A flat direction can hold only so much of the others as its rise allows. A variable that it moves by more is
    !> loose. There are no errors if noise has kept the centre from the minimum in a narrow valley, where the
    !> Hessian changes quickly; or if it could hide the rise at one standard error along a flat direction.
    subroutine results(self, jacobian, covariance)
        class(hessian_survey), intent(inout) :: self
        real(wp), intent(inout) :: jacobian(:, :), covariance(:, :)
        real(wp) :: rise
        logical :: is_loose(size(covariance, 1))
        integer :: i, j

        if (.not. self%is_sound .or. (is_off_centre(self) .and. self%turns > 1)) return
        if (any(self%is_flat) .and. max(self%blur, self%roughness) > self%rise) return
        is_loose = .false.
        associate (directions => self%lines%directions)
            do j = 1, self%lines%count
                self%deviations(:, j) = merge(0.0_wp, sqrt(self%rise/self%target), self%is_flat(j))*directions(:, j)
                rise = min(max(abs(second_difference(self, j, long)), 3*noise(self), flat_difference), 2.0_wp)
                do i = 1, merge(size(is_loose), 0, self%is_flat(j))
                    if (directions(i, j)**2 > 10*rise*sum(directions(i, :)**2, .not. self%is_flat)) is_loose(i) = .true.
                end do
            end do
        end associate
        call sum_of_directions(self%deviations, self%lines%step, self%lines%is_held, is_loose, covariance)
    end subroutine results

end module bobyqa_core_hessian_survey
