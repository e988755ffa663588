#include "sizes.h"
!> Measures the roughness of f and of each nonlinear constraint, on a ray near the base.
module bobyqa_core_roughness
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_frame, only: to_x
    use bobyqa_core_surrogate, only: surrogate, confine, smooth_value, newest
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_ray, only: ray_nodes, noise_on_ray, has_repeats
    implicit none
    private
    public :: noise_ray, aim_near_ray, aim_far_ray, place_on_ray, note_ray, judge_ray, has_hidden_slope

    type :: noise_ray
        real(wp), allocatable :: noise(:)  !! of f, and then of the constraints
        integer :: taken = 0               !! of its points. A few serve to show that a lone f is smooth
        real(wp) :: growth = 1              !! by which it had to be lengthened
        real(wp), allocatable, private :: far(:), ends(:, :), seen(:, :)
        logical, allocatable, private :: is_measured(:)
        real(wp), private :: start = 0     !! as a share of the way to its far end
        integer, private :: lengthenings = 0
    end type noise_ray

contains

    !> Whether a constraint that is heeded is exactly the same at all the audit's points, or at just one end of an axis.
    !> Digits that are not printed may then hide its slope.
    pure logical function has_hidden_slope(here, is_heeded) result(is_hidden)
        type(surrogate), intent(in) :: here
        logical, intent(in) :: is_heeded(0:)
        real(wp) :: changes(2*N(here%set))
        integer :: i

        is_hidden = .false.
        if (.not. HAS_ROWS(here)) return
        associate (n => N(here%set), slot => here%set%slot, table => here%rows%table)
            do i = 0, ubound(is_heeded, 1)
                if (.not. is_heeded(i)) cycle
                changes = abs(table(i, slot(2:2*n + 1))/2 - table(i, slot(1))/2)
                is_hidden = is_hidden .or. all(changes <= 0) .or. any(min(changes(:n), changes(n + 1:)) <= 0 &
                    .and. max(changes(:n), changes(n + 1:)) > least_roundings*epsilon(changes)*abs(table(i, slot(1))))
            end do
        end associate
    end function has_hidden_slope

    !> At first it keeps clear of the centre, where there may be a kink. Once the outputs are known to be rough it
    !> passes through, since the last digit may be worth more on one side.
    subroutine aim_near_ray(self, here, luck, is_rough, stat)
        type(noise_ray), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(dice), intent(inout) :: luck
        logical, intent(in) :: is_rough
        integer, intent(out) :: stat
        real(wp) :: far(NP(here%set))
        integer :: i

        far = 0
        do i = 1, N(here%set)
            far(i) = merge(rough_ray, fine_ray, is_rough)*(1 + throw(luck))/2
            if (throw(luck) < backward_share) far(i) = -far(i)
        end do
        call aim_ray(self, here, far, merge(-1.0_wp, ray_start, is_rough), stat)
        if (.not. is_rough) self%lengthenings = 0
        if (is_rough) self%taken = size(ray_nodes)
    end subroutine aim_near_ray

    subroutine aim_far_ray(self, here, far, stat)
        type(noise_ray), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: far(NP(here%set))
        integer, intent(out) :: stat

        call aim_ray(self, here, far, far_ray_start, stat)
    end subroutine aim_far_ray

    subroutine aim_ray(self, here, far, start, stat)
        type(noise_ray), intent(out) :: self
        type(surrogate), intent(in) :: here
        real(wp), intent(in) :: far(NP(here%set)), start
        integer, intent(out) :: stat

        associate (last => here%rows%limits%nonlinear)
            allocate (self%noise(0:last), self%far(NP(here%set)), self%ends(N(here%set), 2), &
                self%seen(size(ray_nodes), 0:last), source=0.0_wp, stat=stat)
            if (stat == 0) allocate (self%is_measured(0:last), source=.false., stat=stat)
        end associate
        if (stat /= 0) return
        self%far = far
        self%seen = not_a_number
        self%taken = merge(size(ray_nodes), fewest_ray_points, HAS_ROWS(here))
        self%start = start
        self%lengthenings = size(ray_growth)
        call fit_ray(self, here)
    end subroutine aim_ray

    subroutine fit_ray(self, here)
        type(noise_ray), intent(inout) :: self
        type(surrogate), intent(in) :: here
        real(wp) :: start(NP(here%set))

        associate (lo => here%space%lo, hi => here%space%hi)
            where (self%far < lo .or. self%far > hi) self%far = merge(min(abs(self%far), hi), &
                max(-abs(self%far), lo), hi > -lo)
            start = min(max(self%start*self%far, lo), hi)
        end associate
        call confine(here, self%far, from_base=.true.)
        call confine(here, start, from_base=.true.)
        call to_x(here%space, start, self%ends(:, 1))
        call to_x(here%space, self%far, self%ends(:, 2))
    end subroutine fit_ray

    pure subroutine place_on_ray(self, k, x)
        type(noise_ray), intent(in) :: self
        integer, intent(in) :: k
        real(wp), intent(out) :: x(:)

        associate (near => self%ends(:, 1), far => self%ends(:, 2))
            x = min(max(near + ray_nodes(k)*(far - near), min(near, far)), max(near, far))
        end associate
    end subroutine place_on_ray

    pure subroutine note_ray(self, here, k, f)
        type(noise_ray), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k, :) = merge(smooth_value(here, f, newest), not_a_number, is_finite(f))
        if (is_finite(f) .and. HAS_ROWS(here)) self%seen(k, :) = here%rows%table(:here%rows%limits%nonlinear, newest)
    end subroutine note_ray

    !> Queues the rest of the ray if its first points show more than slight noise, and a longer ray for an output whose
    !> digits hid this one.
    subroutine judge_ray(self, queue, here, is_heeded, slight, longest)
        type(noise_ray), intent(inout) :: self
        type(batch), intent(inout) :: queue
        type(surrogate), intent(in) :: here
        logical, intent(in) :: is_heeded(0:)
        real(wp), intent(in) :: slight
        real(wp), intent(in) :: longest  !! growth
        logical :: is_done
        integer :: i

        if (self%taken < size(ray_nodes)) then
            self%noise(0) = noise_on_ray(self%seen(:, 0))
            if (all(is_finite(self%seen(:self%taken, 0))) .and. .not. has_repeats(self%seen(:, 0)) &
                .and. self%noise(0) <= slight) return
            self%taken = size(ray_nodes)
            queue%size = self%taken
            return
        end if
        is_done = .true.
        do i = 0, ubound(self%noise, 1)
            if (self%is_measured(i)) cycle
            if (has_repeats(self%seen(:, i)) .and. self%lengthenings < size(ray_growth) .and. 2*self%growth &
                < longest) then
                is_done = is_done .and. .not. is_heeded(i)
            else
                self%noise(i) = noise_on_ray(self%seen(:, i))
                self%is_measured(i) = .true.
            end if
        end do
        if (is_done) return
        self%lengthenings = self%lengthenings + 1
        associate (factor => min(ray_growth(self%lengthenings), longest/self%growth))
            self%far = factor*self%far
            self%growth = factor*self%growth
        end associate
        call fit_ray(self, here)
        call queue%count_to(self%taken)
    end subroutine judge_ray

end module bobyqa_core_roughness
