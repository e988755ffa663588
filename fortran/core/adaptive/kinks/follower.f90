!> Follows kinks to their minimum, by Shor's r-algorithm on forward differences. Each step goes down the gradient until
!> it has crossed a kink, though f may then be higher. Space is contracted along the change in the gradient, which lies
!> across that kink. The differences are taken in that metric, so that they seldom straddle one.
module bobyqa_core_follower
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_singular, only: length_of
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_room, only: room, reset_metric, place_in_room, move_by, free_length, face_walls, scale_metric, &
        contract_along, slide_downhill, shorten_steps
    use bobyqa_core_bundle, only: bundle, open_bundle, add_plane, least_change, most_to_gain
    implicit none
    private
    public :: follower, begin_following, place_follower_point, note_follower_value, follow_on

    integer, parameter :: leaving_stage = 1, slopes_stage = 2, stride_stage = 3

    type :: follower
        type(batch) :: queue
        !> The findings: the best value, the most that is left to gain on it, and what would be little enough.
        real(wp) :: f = huge(1.0_wp), bound = huge(1.0_wp), allowed = 0
        logical :: is_confirmed = .false.
        type(bundle), private :: planes
        !> The sum of the exponents of the strides' promises, over the present stretch of gradients and the last.
        integer, private :: lately = 0, earlier = 0
        logical, private :: is_accuracy_given = .false.
        logical, private :: was_hidden = .false.  !! the present slopes, from shorter differences
        integer, private :: pace = 1  !! 2 once it has crawled
        logical, private :: is_cramped = .false.  !! whether the walls left a difference no room
        integer, private :: stage = leaving_stage, attempts = 0, strides = 0, retries = 0, misfits = 0, slopes_taken = 0
        real(wp), private :: value = 0     !! at the present point
        real(wp), private :: expected = 0  !! of the present stride, as a gain
        real(wp), private :: noise = 0, least_noise = 0, gain = 0, first_length = 1, f_at_attempt = 0, spacing = 0
        real(wp), private :: enough = 0
        real(wp), allocatable, private :: accuracy(:), scatter(:)  !! in z
        !> A step in u for each point of the queue, and its value. The last of the differences checks the others.
        real(wp), allocatable, private :: moves(:, :), seen(:)
    end type follower

contains

    !> From the room's origin, whose value is f.
    subroutine begin_following(self, space, f, noise, gain, enough, is_accuracy_given, scatter, stat)
        type(follower), intent(out) :: self
        type(room), intent(inout) :: space
        real(wp), intent(in) :: f, noise
        real(wp), intent(in) :: gain            !! of the run so far
        real(wp), intent(in) :: enough          !! a gain that is not worth having
        logical, intent(in) :: is_accuracy_given
        real(wp), intent(in) :: scatter(:)      !! a direction that no symmetry shares
        integer, intent(out) :: stat

        associate (n => size(scatter))
            allocate (self%accuracy(n), self%scatter(n), self%moves(n, n + 1), self%seen(n + 1), &
                self%queue%member(n + 1), &
                stat=stat)
            if (stat == 0) call open_bundle(self%planes, n, space%walls, stat)
        end associate
        if (stat /= 0) return
        self%scatter = scatter/length_of(scatter)
        self%noise = noise
        self%first_length = first_attempt
        self%least_noise = noise
        self%gain = gain
        self%enough = enough
        self%is_accuracy_given = is_accuracy_given
        call leave_crease(self, space, space%origin, f)
    end subroutine begin_following

    !> An attempt begins a little way from the best point, whose own gradient is not defined.
    subroutine leave_crease(self, space, x, f)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space
        real(wp), intent(in) :: x(:), f

        self%attempts = self%attempts + 1
        self%f_at_attempt = f
        self%value = f
        self%stage = leaving_stage
        self%retries = 0
        self%slopes_taken = 0
        self%lately = 0
        space%z = (x - space%origin)/space%step
        call reset_metric(space, first_offset*self%first_length)
        space%slopes = self%scatter
        call slide_downhill(space, self%moves(:, 1))
        if (length_of(self%moves(:, 1)) < 0.5_wp) space%slopes = -space%slopes
        call slide_downhill(space, self%moves(:, 1))
        self%moves(:, 1) = first_offset*self%moves(:, 1)
        call reset_metric(space, self%first_length)
        call self%queue%empty()
        call self%queue%add(1)
    end subroutine leave_crease

    pure subroutine place_follower_point(self, space, k, x)
        type(follower), intent(in) :: self
        type(room), intent(in) :: space
        integer, intent(in) :: k
        real(wp), intent(out) :: x(:)

        call place_in_room(space, self%moves(:, k), x)
    end subroutine place_follower_point

    pure subroutine note_follower_value(self, k, f)
        type(follower), intent(inout) :: self
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k) = f
        if (is_finite(f)) then
            if (abs(f) > vast_slope) self%seen(k) = not_a_number
        end if
        call self%queue%note_told()
    end subroutine note_follower_value

    !> When the queue is complete. It is left empty once the findings are made.
    subroutine follow_on(self, space, best_x, best_f, accuracy, may_end)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space
        real(wp), intent(in) :: best_x(:), best_f
        real(wp), intent(in) :: accuracy(:)  !! in x
        logical, intent(in) :: may_end       !! before it has gone as far as it can
        logical :: is_spent

        self%accuracy = min(accuracy/space%step, merge(1.0_wp, kink_accuracy, self%is_accuracy_given))

        call self%queue%empty()
        if (is_far_too_long(self, space)) then
            call shorten_steps(space, 1/longer_attempt)
            call self%queue%add(1)
            return
        else if (self%stage /= slopes_stage) then
            is_spent = .not. review_stride(self, space, best_f)
        else if (retake_failures(self, space)) then
            return
        else if (lengthen_differences(self, space)) then
            return
        else
            is_spent = .not. all(is_finite(self%seen))
            if (.not. is_spent) is_spent = .not. review_slopes(self, space)
            if (may_end .and. .not. is_spent) is_spent = self%expected < overshoot*wanted(self, space)
            self%slopes_taken = self%slopes_taken + 1
            if (is_crawling(self, size(best_x)) .and. self%first_length < longest_attempt) then
                self%first_length = longer_attempt*self%first_length
                self%pace = 2
                self%attempts = self%attempts - 1
                call self%queue%empty()
                call leave_crease(self, space, best_x, best_f)
                return
            end if
            if (modulo(self%slopes_taken, 1 + size(best_x)/variables_per_proof) == 0 .and. may_end) then
                call weigh_planes(self, space, best_x, best_f)
                if (self%bound <= wanted(self, space)) call self%queue%empty()
                if (self%bound <= wanted(self, space)) return
            end if
        end if
        if (.not. is_spent) return
        call self%queue%empty()
        call weigh_planes(self, space, best_x, best_f)
        if (self%is_confirmed .or. maxval(abs(space%z)) > longest_radius) return
        if (self%f_at_attempt - best_f > self%allowed) then
            self%attempts = self%attempts - 1
        else
            self%first_length = shorter_attempt*self%first_length
        end if
        if (self%attempts < most_attempts) call leave_crease(self, space, best_x, best_f)
    end subroutine follow_on

    !> Whether the very first step changes f by far more than the whole run has, so that it came from a start that says
    !> nothing of the scale.
    pure logical function is_far_too_long(self, space)
        type(follower), intent(in) :: self
        type(room), intent(in) :: space
        real(wp) :: rise

        is_far_too_long = self%stage == leaving_stage .and. self%planes%added == 0 .and. all(abs(space%z) <= 0) &
            .and. is_finite(self%seen(1)) .and. all(space%step > least_kink_step*abs(space%origin))
        if (.not. is_far_too_long) return
        rise = self%seen(1) - self%value
        is_far_too_long = rise/wild_ratio > self%gain .and. least_kink_step*rise > wild_ratio*blur(self, space)
    end function is_far_too_long

    !> Whether the strides have stopped shrinking, as they do once they hug a kink that curves. From further off, they
    !> would not.
    logical function is_crawling(self, n)
        type(follower), intent(inout) :: self
        integer, intent(in) :: n

        associate (stretch => 2*n + spare_planes)
            self%lately = self%lately + exponent(self%expected)
            is_crawling = modulo(self%slopes_taken, stretch) == 0
            if (.not. is_crawling) return
            is_crawling = self%slopes_taken > stretch .and. self%earlier - self%lately < stretch
        end associate
        self%earlier = self%lately
        self%lately = 0
    end function is_crawling

    subroutine weigh_planes(self, space, best_x, best_f)
        type(follower), intent(inout) :: self
        type(room), intent(in) :: space
        real(wp), intent(in) :: best_x(:), best_f

        self%f = best_f
        self%bound = max(most_to_gain(self%planes, space, (best_x - space%origin)/space%step, best_f), &
            blur(self, space))
        self%allowed = max(allowed_slack*least_change(self%planes, self%accuracy), allowed_blurs*blur(self, space), &
            self%enough)
        self%is_confirmed = self%bound <= self%allowed
    end subroutine weigh_planes

    !> The bound on the gain at which to end.
    pure real(wp) function wanted(self, space)
        type(follower), intent(in) :: self
        type(room), intent(in) :: space

        wanted = least_change(self%planes, self%accuracy)
        if (.not. self%is_accuracy_given) wanted = min(wanted, max(kink_gain_share*self%gain, finest_kink_share*wanted))
        wanted = max(wanted, clear_crease*blur(self, space), self%enough)
    end function wanted

    !> The noise, or what the rounding of f and of x makes of a value.
    pure real(wp) function blur(self, space)
        type(follower), intent(in) :: self
        type(room), intent(in) :: space
        integer :: i

        blur = abs(self%value)
        do i = 1, size(space%z)
            blur = blur + abs(sum(space%duals(i, :)*space%slopes))*(abs(space%origin(i))/space%step(i) &
                + abs(space%z(i)))
        end do
        blur = max(epsilon(blur)*blur, self%noise, tiny(blur))
    end function blur

    !> False if the attempt can go no further.
    logical function review_stride(self, space, best_f) result(goes_on)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space
        real(wp), intent(in) :: best_f
        real(wp) :: gained, spacing
        logical :: is_wild

        is_wild = .not. is_finite(self%seen(1))
        gained = 0
        if (.not. is_wild) gained = self%value - self%seen(1)
        if (self%stage == stride_stage) is_wild = is_wild .or. -gained/wild_ratio**2 > self%expected
        if (is_wild) then
            self%retries = self%retries + 1
            self%moves(:, 1) = self%moves(:, 1)/2
            self%expected = self%expected/2
            call self%queue%add(1)
            goes_on = self%retries <= most_halvings
            return
        end if
        call move_by(space, self%moves(:, 1))
        if (self%retries > 1) call contract_along(space, self%moves(:, 1), 0.5_wp)
        self%value = self%seen(1)
        self%strides = self%strides + 1
        goes_on = max(maxval(abs(space%z)), maxval(abs(space%axes))) <= longest_radius
        if (self%stage == stride_stage) then
            if (gained >= full_stride*self%expected .and. self%retries == 0) then
                if (modulo(self%strides, 2) == 0 .and. (self%value <= best_f .or. self%strides > long_way_back)) then
                    call scale_metric(space, stride_growth, size(space%z))
                end if
                if (aim_stride(self, space)) return
            else if (self%strides == 1) then
                call scale_metric(space, stride_shrinkage(self%pace), size(space%z))
            end if
        end if
        spacing = merge(coarsest_difference/10, finest_difference, self%noise > 0)
        if (self%stage == stride_stage) spacing = max(finest_difference, sqrt(4*blur(self, space)/self%expected))
        call queue_differences(self, space, spacing)
    end function review_stride

    !> False if it would gain nothing.
    logical function aim_stride(self, space) result(is_aimed)
        type(follower), intent(inout) :: self
        type(room), intent(in) :: space
        real(wp) :: expected

        call slide_downhill(space, self%moves(:, 1))
        expected = -sum(space%slopes*self%moves(:, 1))
        is_aimed = expected > last_stride_blurs*blur(self, space)
        if (.not. is_aimed) return
        self%expected = expected
        self%stage = stride_stage
        self%retries = 0
        call self%queue%add(1)
    end function aim_stride

    !> One along each axis. Near walls, the first few each lead off one of them and along the others.
    subroutine queue_differences(self, space, spacing)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space
        real(wp), value :: spacing
        integer :: i, j

        self%spacing = min(spacing, coarsest_difference)
        call face_walls(space, 2*self%spacing)
        self%moves = 0
        self%is_cramped = .false.
        do j = 1, size(space%z)
            associate (u => self%moves(:, j))
                u(j) = 1
                do i = j, space%faced
                    u(i) = -(merge(1, 0, i == j) + sum(space%triangle(i, j:i - 1)*u(j:i - 1)))/space%triangle(i, i)
                end do
                u = (self%spacing/length_of(u))*u
                self%is_cramped = self%is_cramped .or. free_length(space, u) < cramped_share
                u = max(free_length(space, u), wall_rounding)*u
            end associate
            call self%queue%add(j)
        end do
        call queue_check(self)
        self%stage = slopes_stage
        self%retries = 0
    end subroutine queue_differences

    !> At the centre of the simplex, a convex f has the mean of the values only if it is linear there.
    pure subroutine queue_check(self)
        type(follower), intent(inout) :: self
        integer :: i

        do i = 1, size(self%moves, 1)
            self%moves(i, size(self%seen)) = sum(self%moves(i, :size(self%seen) - 1))/size(self%seen)
        end do
        call self%queue%add(size(self%seen))
    end subroutine queue_check

    !> A little nearer, and on the other side if no wall is there. False if none failed, or they have failed too often.
    logical function retake_failures(self, space) result(is_queued)
        type(follower), intent(inout) :: self
        type(room), intent(in) :: space
        integer :: j

        self%retries = self%retries + 1
        do j = 1, merge(size(self%seen), 0, self%retries <= most_halvings)
            if (is_finite(self%seen(j))) cycle
            self%moves(:, j) = merge(-1, 1, j > space%faced .and. j < size(self%seen))*after_failure*self%moves(:, j)
            call self%queue%add(j)
        end do
        is_queued = self%queue%has_more()
    end function retake_failures

    !> If they left f exactly as it was, digits that are not printed may hide its slope. False if they did not, or are
    !> as long as they may be.
    logical function lengthen_differences(self, space) result(is_queued)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space

        is_queued = all(is_finite(self%seen))
        if (is_queued) is_queued = all(abs(self%seen - self%value) <= 0) .and. self%spacing < coarsest_difference
        self%was_hidden = self%was_hidden .or. is_queued
        if (is_queued) call queue_differences(self, space, clear_crease*self%spacing)
    end function lengthen_differences

    !> False if the attempt can go no further.
    logical function review_slopes(self, space) result(goes_on)
        type(follower), intent(inout) :: self
        type(room), intent(inout) :: space
        real(wp) :: slopes(size(space%z)), change(size(space%z)), misfit, along_walls
        integer :: j, n

        n = size(slopes)
        do j = n, 1, -1
            slopes(j) = (self%seen(j) - self%value - sum(slopes(j + 1:)*self%moves(j + 1:, j)))/self%moves(j, j)
        end do
        if (self%was_hidden) self%least_noise = max(self%least_noise, maxval(abs(self%seen - self%value))/clear_crease)
        if (self%noise > 0 .and. .not. any(abs(slopes) > 0)) self%least_noise = max(self%least_noise, self%expected)
        self%was_hidden = .false.
        self%noise = max(self%noise, self%least_noise)
        change = slopes - space%slopes
        if (.not. any(abs(space%slopes) > 0)) change = 0
        space%slopes = slopes
        misfit = abs(self%seen(n + 1) - self%value - sum(slopes*self%moves(:, n + 1)))
        self%misfits = self%misfits + 1
        if (misfit <= 4*blur(self, space) + self%spacing**2*max(length_of(slopes), length_of(change))) then
            self%misfits = 0
            self%noise = max(self%least_noise, min(misfit, self%noise), self%noise/noise_decay)
            if (.not. self%is_cramped) call add_plane(self%planes, space, self%value)
        else if (self%misfits >= most_misfits) then
            self%noise = max(self%noise, min(misfit, 10*blur(self, space)))
        end if
        if (length_of(change) > self%spacing*length_of(slopes(space%faced + 1:))) then
            call contract_along(space, change, contraction(self%pace))
        end if
        self%strides = 0
        goes_on = aim_stride(self, space)
        if (.not. goes_on) return
        ! The slopes into a wall would otherwise come to drown those along it.
        along_walls = wall_lead*self%expected
        if (length_of(space%slopes) > along_walls) then
            call face_walls(space, 2*self%spacing)
            if (length_of(space%slopes(:space%faced)) > along_walls) then
                call scale_metric(space, max(along_walls/length_of(space%slopes(:space%faced)), contraction(1)), &
                    space%faced)
            end if
            call self%queue%empty()
            goes_on = aim_stride(self, space)
        end if
    end function review_slopes

end module bobyqa_core_follower
