!> The roughness of f and of the constraints, as a program that prints few digits or is noisy gives them, and the steps
!> of an audit that stands clear of it.
module bobyqa_core_rough_rows
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_x, half_width
    use bobyqa_core_weights, only: penalty_weights, rounding_of
    use bobyqa_core_surrogate, only: surrogate, confine, newest
    use bobyqa_core_scales, only: scales, local_step, typical_step
    use bobyqa_core_dice, only: dice, throw
    use bobyqa_core_ray, only: ray_nodes, noise_on_ray, has_repeats
    implicit none
    private
    public :: rough_rows, has_hidden_slope, aim_ray, place_on_ray, note_ray, judge_ray, cost_of_noise, fit_lengths

    type :: rough_rows
        logical :: is_rough = .false.
        real(wp) :: level = rough_level      !! the bend over an audit's step, in units of the noise
        real(wp), allocatable :: lengths(:)  !! of the audit's steps, if it is
        real(wp), allocatable, private :: least(:)
        !> The ray, in the audit's units, and the values of the rows on it.
        real(wp), allocatable, private :: start(:), far(:), seen(:, :)
        logical, allocatable, private :: is_measured(:)
        integer, private :: lengthenings = 0
    end type rough_rows

contains

    !> Whether row i is f, or a constraint that may bind.
    pure logical function matters(here, weights, i)
        type(surrogate), intent(in) :: here
        type(penalty_weights), intent(in) :: weights
        integer, intent(in) :: i

        matters = i == 0
        if (matters) return
        associate (value => here%rows%centre(i), limits => here%rows%limits)
            matters = abs(weights%multiplier(i)) > 0 .or. min(value/2 - limits%lower(i)/2, limits%upper(i)/2 &
                - value/2) &
                <= near_limit*abs(value)
        end associate
    end function matters

    !> Whether such a row is exactly the same at all the audit's points, though it has varied before, or at just one end
    !> of an axis. The set must hold those points in their order.
    pure logical function has_hidden_slope(here, weights) result(is_hidden)
        type(surrogate), intent(in) :: here
        type(penalty_weights), intent(in) :: weights
        real(wp) :: changes(2*here%set%n)
        integer :: i

        is_hidden = .false.
        associate (n => here%set%n, slot => here%set%slot)
            do i = 0, here%rows%limits%nonlinear
                if (.not. (matters(here, weights, i) .and. weights%has_varied(i))) cycle
                changes = abs(here%rows%table(i, slot(2:2*n + 1))/2 - here%rows%table(i, slot(1))/2)
                is_hidden = is_hidden .or. all(changes <= 0) .or. any(min(changes(:n), changes(n + 1:)) <= 0 &
                    .and. max(changes(:n), changes(n + 1:)) > wild_ratio*rounding_of(here%rows, i, here%best_x))
            end do
        end associate
    end function has_hidden_slope

    !> At first the ray keeps clear of the centre, where there may be a kink. Once the rows are known to be rough it
    !> passes through, since the last digit may be worth more on one side.
    subroutine aim_ray(self, here, luck, stat)
        type(rough_rows), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(dice), intent(inout) :: luck
        integer, intent(out) :: stat
        integer :: i

        stat = 0
        associate (n => here%set%n, rows => here%rows%limits%nonlinear)
            if (.not. allocated(self%far)) allocate (self%lengths(n), self%least(n), self%start(here%set%np), &
                self%far(here%set%np), self%seen(size(ray_nodes), 0:rows), self%is_measured(0:rows), stat=stat)
            if (stat /= 0) return
            self%far = 0
            do i = 1, n
                self%far(i) = merge(rough_ray, fine_ray, self%is_rough)*(1 + throw(luck))/2
                if (throw(luck) < 0.3_wp) self%far(i) = -self%far(i)
            end do
        end associate
        self%is_measured = .false.
        self%lengthenings = 0
        call fit_ray(self, here)
    end subroutine aim_ray

    subroutine fit_ray(self, here)
        type(rough_rows), intent(inout) :: self
        type(surrogate), intent(in) :: here

        associate (lo => here%space%lo, hi => here%space%hi)
            where (self%far < lo .or. self%far > hi) self%far = merge(min(abs(self%far), hi), &
                max(-abs(self%far), lo), hi > -lo)
            self%start = min(max(merge(-1.0_wp, ray_start, self%is_rough)*self%far, lo), hi)
        end associate
        call confine(here, self%far, from_base=.true.)
        call confine(here, self%start, from_base=.true.)
    end subroutine fit_ray

    subroutine place_on_ray(self, here, k, x)
        type(rough_rows), intent(in) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(out) :: x(here%set%n)

        call to_x(here%space, self%start + ray_nodes(k)*(self%far - self%start), x)
    end subroutine place_on_ray

    pure subroutine note_ray(self, here, k, f)
        type(rough_rows), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k, :) = not_a_number
        if (is_finite(f)) self%seen(k, :) = here%rows%table(:here%rows%limits%nonlinear, newest)
    end subroutine note_ray

    !> Notes each row's noise in the weights. False if the ray has been lengthened, for a row whose digits hid it.
    logical function judge_ray(self, here, weights, sizes) result(is_done)
        type(rough_rows), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(penalty_weights), intent(inout) :: weights
        type(scales), intent(in) :: sizes
        real(wp) :: noise
        logical :: is_last, is_found
        integer :: i

        is_last = self%is_rough .or. self%lengthenings == size(ray_growth)
        is_done = .true.
        is_found = .false.
        do i = 0, here%rows%limits%nonlinear
            if (.not. self%is_measured(i)) then
                if (has_repeats(self%seen(:, i)) .and. .not. is_last) then
                    is_done = is_done .and. .not. (matters(here, weights, i) .and. weights%has_varied(i))
                    cycle
                end if
                noise = noise_on_ray(self%seen(:, i))
                if (noise/30 <= rounding_of(here%rows, i, here%best_x)) noise = 0
                ! Terms that cancel leave more rounding than the value and x suggest.
                if (noise <= lost_in_slope*maxval(abs(here%rows%gradients(1:here%set%n, i + 1)))) noise = 0
                weights%noise(i) = max(noise, merge(weights%noise(i)/noise_decay, 0.0_wp, self%is_rough))
                self%is_measured(i) = .true.
            end if
            is_found = is_found .or. (weights%noise(i) > 0 .and. matters(here, weights, i))
        end do
        if (.not. is_done) then
            self%lengthenings = self%lengthenings + 1
            self%far = ray_growth(self%lengthenings)*self%far
            call fit_ray(self, here)
        else if (.not. (is_found .or. self%is_rough)) then
            weights%noise = 0
        else if (.not. self%is_rough) then
            self%is_rough = .true.
            self%least = fine_ray*product(ray_growth(:self%lengthenings))/30*here%space%scale
            do i = 1, here%set%n
                self%lengths(i) = min(max(10*self%least(i), first_direction*local_step(sizes, i, here%best_x(i))), &
                    half_width(here%space, i))
            end do
        end if
    end function judge_ray

    !> In f: its own, and what that of each constraint can cost.
    pure real(wp) function cost_of_noise(weights) result(cost)
        type(penalty_weights), intent(in) :: weights

        cost = weights%noise(0) + sum(abs(weights%multiplier)*weights%noise(1:))
    end function cost_of_noise

    !> Sets each length so that the Lagrangian bends over it by a multiple of the noise. False if they were far off.
    logical function fit_lengths(self, here, weights, sizes) result(were_fit)
        type(rough_rows), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(penalty_weights), intent(in) :: weights
        type(scales), intent(in) :: sizes
        real(wp) :: level, bend, slope, length, longest
        integer :: i, j

        level = max(self%level*cost_of_noise(weights), tiny(level))
        were_fit = .true.
        associate (n => here%set%n, hessians => here%rows%hessians)
            do j = 1, n
                bend = abs(hessians(j, j))/2
                slope = abs(here%rows%gradients(j, 1)) &
                    + sum(abs(weights%multiplier*here%rows%gradients(j, 2:size(weights%noise))))
                do i = 1, here%rows%limits%nonlinear
                    bend = bend + abs(weights%multiplier(i)*hessians(j, i*n + j))/2
                end do
                length = here%space%scale(j)*sqrt(level/min(max(bend - 2*level/self%level, level/100), 100*level))
                longest = here%space%scale(j)*(level/max(slope/clear_slope, level/100))
                longest = min(max(longest, typical_step(sizes, here%space, j)/2), &
                    longest_rough_step*typical_step(sizes, here%space, j), half_width(here%space, j)/2)
                length = min(max(length, self%least(j)), longest)
                were_fit = were_fit .and. length < 2*here%space%scale(j) .and. 3*length > here%space%scale(j)
                self%lengths(j) = length
            end do
        end associate
    end function fit_lengths

end module bobyqa_core_rough_rows
