!> Finds the ends of profile intervals: how far a variable can go, while the others follow it, before f has risen by a
!> set amount. The root of that rise is nearly straight in the variable, so a secant on it takes few strides.
module bobyqa_core_profiler
    use bobyqa_kinds, only: wp, is_finite, not_a_number, infinity
    use bobyqa_singular, only: length_of
    use bobyqa_loss, only: loss
    use bobyqa_pending, only: purpose
    use bobyqa_method, only: moves_on, proposes, waits
    use bobyqa_signals
    use bobyqa_tuning
    use bobyqa_core_quantiles, only: two_sided_quantile
    use bobyqa_core_valley, only: valley, allocate_valley, hold_variable, enter_valley, begin_settling, &
        place_valley_point, note_valley_value, settle_on
    implicit none
    private
    public :: profiler, allocate_profiler, begin_profiles, profile_move, absorb_profile

    integer, parameter :: between_ends = 1, stride_is_due = 2, stride_is_out = 3, stride_is_back = 4, settling = 5

    !> A place on the profile: its distance from the minimum, and the root of its share of the rise.
    type :: station
        real(wp) :: distance = 0, root = 0
    end type station

    type :: profiler
        real(wp), allocatable :: levels(:), ends(:, :)
        type(valley), private :: floor
        real(wp), allocatable, private :: centre(:), steps(:), slopes(:), directions(:, :)
        !> The last point of the profile, and how it moves with the variable.
        real(wp), allocatable, private :: last_x(:), tangent(:)
        real(wp), private :: f = 0, blur = 0, unit_rise = 0, rise = 0, distance = 0, first_distance = 0
        type(station), private :: last, inside, outside
        integer, private :: freedom = 0, stage = between_ends, done = 0, strides = 0, free_moves = 0
        logical, private :: has_fallen = .false.
    end type profiler

contains

    subroutine allocate_profiler(self, levels, stat)
        type(profiler), allocatable, intent(inout) :: self
        real(wp), intent(in) :: levels(:)
        integer, intent(inout) :: stat

        if (stat == 0) allocate (self, stat=stat)
        associate (n => size(levels))
            if (stat == 0) allocate (self%levels(n), self%ends(2, n), self%centre(n), self%steps(n), self%slopes(n), &
                self%directions(n, n), self%last_x(n), self%tangent(n), source=not_a_number, stat=stat)
        end associate
        if (stat == 0) self%levels = levels
    end subroutine allocate_profiler

    !> The covariance may have gaps, for which the model's slopes and curvatures stand in.
    subroutine begin_profiles(self, x, f, lower, upper, steps, slopes, hessian, covariance, unit_rise, freedom, blur, &
        residuals, stat)
        type(profiler), intent(inout) :: self
        real(wp), intent(in) :: x(:), f, lower(:), upper(:)
        real(wp), intent(in) :: steps(:)  !! typical ones
        real(wp), intent(in) :: slopes(:), hessian(:, :), covariance(:, :)
        real(wp), intent(in) :: unit_rise, blur  !! of f at one standard error
        integer, intent(in) :: freedom           !! with which that was estimated; zero if it is known
        integer, intent(in) :: residuals
        integer, intent(out) :: stat
        real(wp) :: column(size(x))
        logical :: is_known(size(x))
        integer :: i, j

        stat = 0
        if (.not. allocated(self%floor%x)) call allocate_valley(self%floor, lower, upper, residuals, stat)
        self%centre = x
        self%f = f
        self%steps = steps
        self%blur = max(blur, 4*epsilon(f)*abs(f))
        self%unit_rise = unit_rise
        self%freedom = freedom
        self%ends = not_a_number
        self%stage = between_ends
        self%has_fallen = .false.
        self%done = merge(0, size(self%ends), unit_rise > self%blur)
        if (self%done > 0) return
        do i = 1, size(x)
            is_known(i) = is_finite(covariance(i, i))
        end do
        self%slopes = merge(slopes, 0.0_wp, x <= lower .or. x >= upper)
        self%directions = 0
        do j = 1, size(x)
            self%directions(j, j) = 1/max(sqrt(abs(hessian(j, j))), sqrt(2*unit_rise)/steps(j))
            if (.not. is_known(j)) cycle
            column = 0
            do i = j, size(x)
                if (is_known(i)) column(i) = covariance(i, j)/(2*unit_rise) &
                    - sum(self%directions(i, :j - 1)*self%directions(j, :j - 1))
            end do
            if (column(j) > epsilon(f)*covariance(j, j)/unit_rise) self%directions(:, j) = column/sqrt(column(j))
        end do
    end subroutine begin_profiles

    pure integer function variable(self)
        type(profiler), intent(in) :: self

        variable = self%done/2 + 1
    end function variable

    pure real(wp) function side(self)
        type(profiler), intent(in) :: self

        side = 2*modulo(self%done, 2) - 1
    end function side

    pure real(wp) function bound_ahead(self)
        type(profiler), intent(in) :: self

        bound_ahead = merge(self%floor%upper(variable(self)), self%floor%lower(variable(self)), side(self) > 0)
    end function bound_ahead

    pure real(wp) function room_ahead(self)
        type(profiler), intent(in) :: self

        room_ahead = 2*min(abs(bound_ahead(self)/2 - self%centre(variable(self))/2), nearly_huge)
    end function room_ahead

    !> It ends with has_profiled, or with has_found_scale at a lower minimum.
    integer function profile_move(self, misfit, x, why) result(verdict)
        type(profiler), intent(inout) :: self
        type(loss), intent(in) :: misfit
        real(wp), contiguous, intent(inout) :: x(:)
        type(purpose), intent(inout) :: why

        why%kind = for_profile
        verdict = moves_on
        if (self%floor%queue%has_more()) then
            call self%floor%queue%take_next(why%index)
            call place_valley_point(self%floor, why%index, x)
            verdict = proposes
        else if (self%stage == stride_is_out .or. .not. self%floor%queue%is_complete()) then
            verdict = waits
        else if (self%has_fallen) then
            verdict = has_found_scale
        else if (self%done == size(self%ends)) then
            verdict = has_profiled
        else if (self%stage == between_ends) then
            call begin_end(self)
        else if (self%stage == stride_is_due) then
            x = self%last_x + side(self)*(self%distance - self%last%distance)*self%tangent
            x = min(max(x, self%floor%lower), self%floor%upper)
            if (self%distance >= room_ahead(self)) x(variable(self)) = bound_ahead(self)
            self%stage = stride_is_out
            verdict = proposes
        else if (self%stage == stride_is_back) then
            call review_landing(self)
        else
            call settle_on(self%floor, misfit)
            if (.not. self%floor%queue%has_more()) call review_station(self)
        end if
    end function profile_move

    subroutine absorb_profile(self, index, x, f, outputs)
        type(profiler), intent(inout) :: self
        integer, intent(in) :: index
        real(wp), intent(in) :: x(:), f, outputs(:)

        if (is_finite(f)) then
            if (f < self%f - max(lower_minimum*self%unit_rise, 10*self%blur)) self%has_fallen = .true.
        end if
        if (self%stage == stride_is_out) then
            call enter_valley(self%floor, x, f, outputs)
            self%stage = stride_is_back
        else
            call note_valley_value(self%floor, index, f, outputs)
        end if
    end subroutine absorb_profile

    subroutine begin_end(self)
        type(profiler), intent(inout) :: self
        real(wp) :: deviation, slope
        integer :: i

        i = variable(self)
        if (.not. self%levels(i) > 0) then
            call close_end(self, not_a_number)
        else if (.not. room_ahead(self) > 0) then
            call close_end(self, bound_ahead(self))
        else
            self%rise = self%unit_rise*two_sided_quantile(self%levels(i), self%freedom)**2
            call hold_variable(self%floor, i, self%directions, self%f, self%rise, self%blur, self%tangent)
            deviation = length_of(self%directions(i, :))
            slope = abs(self%slopes(i))*deviation
            self%first_distance = deviation*(2*self%rise/(slope + length_of([slope, sqrt(2*self%rise)])))
            self%last_x = self%centre
            self%last = station()
            self%inside = station()
            self%outside = station(huge(slope), 0)
            self%strides = 0
            self%free_moves = 0
            call stride_to(self, self%first_distance)
        end if
    end subroutine begin_end

    pure subroutine close_end(self, end)
        type(profiler), intent(inout) :: self
        real(wp), value :: end

        self%ends(1 + modulo(self%done, 2), variable(self)) = end
        self%done = self%done + 1
        self%stage = between_ends
    end subroutine close_end

    !> The end is unknown if the strides have dwindled, or been too many.
    pure subroutine stride_to(self, distance)
        type(profiler), intent(inout) :: self
        real(wp), value :: distance

        self%distance = min(distance, room_ahead(self))
        self%strides = self%strides + 1
        self%stage = stride_is_due
        if (self%strides > most_strides .or. (abs(self%distance - self%last%distance) <= flat_leak*self%distance &
            .and. self%distance < room_ahead(self))) call close_end(self, not_a_number)
    end subroutine stride_to

    pure real(wp) function root_of(self, f) result(root)
        type(profiler), intent(in) :: self
        real(wp), intent(in) :: f

        root = sqrt(min(max(f/2 - self%f/2, 0.0_wp)/endless, self%rise)/self%rise*(2*endless))
    end function root_of

    !> The others are settled only where that may be the end, or the way on must be found.
    subroutine review_landing(self)
        type(profiler), intent(inout) :: self
        real(wp) :: root, share
        logical :: is_near

        root = endless
        if (is_finite(self%floor%f)) root = root_of(self, self%floor%f)
        is_near = abs(self%distance - self%last%distance) < short_stride*self%distance &
            .and. abs(self%last%root - 1) < foretold_tolerance
        if (size(self%centre) == 1 .and. root < endless .or. is_near .and. abs(root - 1) < end_tolerance &
            .or. root < 1 .and. self%distance >= room_ahead(self)) then
            call review_station(self)
        else if (root > wild_root*max(self%last%root, 1.0_wp)) then
            share = merge(max(1/root, 1/widest_stride**2), stride_retreat, self%last%distance <= 0 .and. root < endless)
            call stride_to(self, self%last%distance + share*(self%distance - self%last%distance))
        else if (self%last%distance <= 0 .and. self%free_moves < min(size(self%centre) - 2, 2) &
            .and. abs(root - 1) > foretold_tolerance .and. root > 1/wild_root .and. root < sqrt(2.0_wp)) then
            self%free_moves = self%free_moves + 1
            call stride_to(self, self%distance/root)
        else
            call begin_settling(self%floor)
            self%stage = settling
        end if
    end subroutine review_landing

    !> The floor's point is on the profile.
    subroutine review_station(self)
        type(profiler), intent(inout) :: self
        type(station) :: here
        real(wp) :: next, x(size(self%centre))
        integer :: i

        i = variable(self)
        here = station(self%distance, root_of(self, self%floor%f - self%floor%promise))
        if (self%floor%is_doubtful .and. here%root > 1 - 2*end_tolerance) then
            call stride_to(self, self%last%distance + stride_retreat*(here%distance - self%last%distance))
            return
        end if
        if (here%root < 1) self%inside = here
        if (here%root >= 1) self%outside = here
        ! A profile has no cliff, so the point beyond one had not found the valley's floor.
        if (here%root < 1 .and. self%outside%distance - here%distance < short_stride*here%distance*(1 - here%root)) then
            self%outside = station(huge(next), 0)
        end if
        next = next_distance(self, here)
        if (abs(here%root - 1) < merge(foretold_tolerance, end_tolerance, self%strides == 1 &
            .and. .not. abs(self%slopes(i)) > 0) + self%blur/self%rise .and. abs(next - here%distance) &
            < short_stride*here%distance) then
            call close_end(self, merge(bound_ahead(self), self%centre(i) + side(self)*next, next >= room_ahead(self)))
        else if (here%root < 1 .and. (here%distance >= room_ahead(self) .or. here%distance/open_distance &
            > max(self%first_distance, abs(self%centre(i)), self%steps(i)))) then
            call close_end(self, merge(bound_ahead(self), side(self)*infinity, abs(bound_ahead(self)) < huge(next)))
        else
            x = min(max(self%floor%x + self%floor%way, self%floor%lower), self%floor%upper)
            self%tangent = (x - self%last_x)/(side(self)*(here%distance - self%last%distance))
            self%tangent(i) = 1
            self%last_x = x
            self%last = here
            call stride_to(self, next)
        end if
    end subroutine review_station

    !> By the secant, within what is known to hold the end.
    pure real(wp) function next_distance(self, here) result(next)
        type(profiler), intent(in) :: self
        type(station), intent(in) :: here
        real(wp) :: stride, climb

        stride = abs(here%distance - self%last%distance)
        climb = (here%root - self%last%root)*sign(1.0_wp, here%distance - self%last%distance)
        next = here%distance + stride*((1 - here%root)/max(climb, abs(1 - here%root)/widest_stride**2, minute))
        if (self%outside%distance < huge(next)) then
            if (next <= self%inside%distance .or. next > self%outside%distance) then
                next = self%inside%distance/2 + self%outside%distance/2
            end if
        else
            next = min(next, here%distance + widest_stride*stride)
        end if
    end function next_distance

end module bobyqa_core_profiler
