#include "sizes.h"
!> What `minimize` does about a kink that it suspects at its best point: it tests for one, follows it, and keeps the
!> verdict for as long as nothing much better is found.
module bobyqa_core_kinks
    use bobyqa_kinds, only: wp
    use bobyqa_singular, only: length_of
    use bobyqa_method, only: moves_on, waits
    use bobyqa_signals
    use bobyqa_tolerance, only: final_share
    use bobyqa_tuning
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_surrogate, only: surrogate, smooth_value, best, newest
    use bobyqa_dice, only: dice, throw
    use bobyqa_core_scales, only: scales, typical_step, local_step
    use bobyqa_core_goal, only: goal, blur, gain, trifle, unit_rise
    use bobyqa_core_room, only: room, open_room
    use bobyqa_core_crease, only: crease_test, begin_test, place_test_point, note_test_value, judge_test
    use bobyqa_core_follower, only: follower, begin_following, place_follower_point, note_follower_value, follow_on
    implicit none
    private
    public :: kinks, test_for_crease, follow_crease, next_kink_point, absorb_kink_value, advance_kinks, has_verdict

    type :: kinks
        type(crease_test) :: test
        type(follower) :: path
        logical :: is_following = .false.
        type(room), private :: space
    end type kinks

contains

    !> The line is scattered in x, so that it crosses any kink that the metric has squeezed.
    subroutine test_for_crease(self, here, sizes, aims, luck, length, proves_smoothness, stat)
        type(kinks), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(in) :: aims
        type(dice), intent(inout) :: luck
        real(wp), intent(in) :: length  !! in u, of the longer step
        logical, intent(in) :: proves_smoothness
        integer, intent(out) :: stat
        real(wp) :: way(N(here%set)), x(N(here%set)), u(NP(here%set)), grain

        call open_at_best_point(self, here, sizes, luck, way, stat)
        if (stat /= 0) return
        associate (space => here%space, steps => self%space%step)
            x = min(max(space%base + widest_rough_test*way*steps, space%lower), space%upper)
            call to_u(space, x, u)
            grain = least_crease_grains*epsilon(grain)*maxval(abs(here%best_x)/steps)
            way = max(widest_rough_test*length/max(length_of(u), length), grain)*way
        end associate
        call begin_test(self%test, self%space, way, smooth_value(here, here%best_f, best), blur(aims, here), &
            aims%noise > 0, proves_smoothness, stat)
        self%is_following = .false.
    end subroutine test_for_crease

    subroutine follow_crease(self, here, sizes, aims, luck, stat)
        type(kinks), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(goal), intent(in) :: aims
        type(dice), intent(inout) :: luck
        integer, intent(out) :: stat
        real(wp) :: way(N(here%set)), enough

        enough = trifle(aims, here)
        if (.not. any(sizes%accuracy > 0)) enough = max(enough, final_share*unit_rise(aims, here)/10)
        call open_at_best_point(self, here, sizes, luck, way, stat)
        if (stat == 0) call begin_following(self%path, self%space, here%best_f, aims%noise, gain(here, sizes), &
            enough, any(sizes%accuracy > 0), way, stat)
        self%is_following = .true.
    end subroutine follow_crease

    pure subroutine wanted_accuracy(here, sizes, accuracy)
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        real(wp), intent(out) :: accuracy(N(here%set))
        integer :: i

        do i = 1, N(here%set)
            accuracy(i) = kink_accuracy*local_step(sizes, i, here%best_x(i))
            if (sizes%accuracy(i) > 0) accuracy(i) = sizes%accuracy(i)
        end do
    end subroutine wanted_accuracy

    subroutine open_at_best_point(self, here, sizes, luck, way, stat)
        type(kinks), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        type(dice), intent(inout) :: luck
        real(wp), intent(out) :: way(N(here%set))  !! scattered, with no part near zero
        integer, intent(out) :: stat
        real(wp) :: steps(N(here%set))
        integer :: i

        do i = 1, N(here%set)
            steps(i) = min(typical_step(sizes, here%space, i), &
                max(local_step(sizes, i, here%best_x(i)), abs(here%best_x(i))/4))
            way(i) = throw(luck) - 0.5_wp
            way(i) = way(i) + sign(0.5_wp, way(i))
        end do
        call open_room(self%space, here%best_x, steps, here%space%lower, here%space%upper, here%rows%limits, stat)
    end subroutine open_at_best_point

    !> False if none is queued.
    logical function next_kink_point(self, x, k) result(has_point)
        type(kinks), intent(inout) :: self
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: k

        has_point = merge(self%path%queue%has_more(), self%test%queue%has_more(), self%is_following)
        if (has_point .and. self%is_following) then
            call self%path%queue%take_next(k)
            call place_follower_point(self%path, self%space, k, x)
        else if (has_point) then
            call self%test%queue%take_next(k)
            call place_test_point(self%test, self%space, k, x)
        end if
    end function next_kink_point

    !> The test must not take an active constraint for a kink, while the follower treats it as one more.
    subroutine absorb_kink_value(self, here, k, f)
        type(kinks), intent(inout) :: self
        type(surrogate), intent(in) :: here
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        if (self%is_following) then
            call note_follower_value(self%path, k, f)
        else
            call note_test_value(self%test, k, smooth_value(here, f, newest))
        end if
    end subroutine absorb_kink_value

    !> When no point is queued: waits, moves_on if more have been, or has_ended.
    integer function advance_kinks(self, here, sizes, is_feasible) result(verdict)
        type(kinks), intent(inout) :: self
        type(surrogate), intent(in) :: here
        type(scales), intent(in) :: sizes
        logical, intent(in) :: is_feasible
        real(wp) :: accuracy(N(here%set))

        verdict = waits
        if (self%is_following .and. self%path%queue%is_complete()) then
            call wanted_accuracy(here, sizes, accuracy)
            call follow_on(self%path, self%space, here%best_x, here%best_f, accuracy, is_feasible)
            verdict = merge(moves_on, has_ended, self%path%queue%has_more())
        else if (self%test%queue%is_complete() .and. .not. self%is_following) then
            call judge_test(self%test, self%space)
            verdict = merge(moves_on, has_ended, self%test%queue%has_more())
        end if
    end function advance_kinks

    pure logical function has_verdict(self, here)
        type(kinks), intent(in) :: self
        type(surrogate), intent(in) :: here

        has_verdict = self%path%f < huge(1.0_wp)
        if (has_verdict) has_verdict = self%path%f/2 - here%best_f/2 &
            <= min(self%path%allowed, self%path%bound)
    end function has_verdict

end module bobyqa_core_kinks
