!> How `minimize` keeps its set sound: points come and go, the metric changes, and H is rebuilt or the
!> set laid afresh when rounding has had its way.
module bobyqa_core_upkeep
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_core_kernels, only: dots
    use bobyqa_status, only: bobyqa_stalled
    use bobyqa_core_policy, only: shift_is_due, poor_ratio, wild_ratio, snapped
    use bobyqa_core_frame, only: to_u
    use bobyqa_core_interpolation, only: aim, assess, furthest_point, store_point, centre_on
    use bobyqa_core_model, only: fold_all, fit_unit, rise, predict, clear_model
    use bobyqa_core_update, only: point_to_replace, replace_point, add_point, remove_point
    use bobyqa_core_fading, only: note_prediction, fade_if_stale
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_metric, only: follow_valley, align_near_bounds
    use bobyqa_core_opening, only: lay_points_round_best
    use bobyqa_core_state, only: run_state, finish, move_base_to_best, trust_phase, geometry_phase, reduction_phase
    implicit none
    private
    public :: take_in, shed_far_points, change_metric, make_room, repair, start_afresh, unload, is_wild, take_in_point
    public :: judge_step, step_failed

    integer, parameter :: most_restarts = 5

contains

    !> Puts the step's point into the set: as an extra point if there is room and it tells something
    !> new, otherwise in place of another. The step must have been predicted.
    subroutine take_in(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        integer :: t

        associate (set => self%set, trial => self%trial)
            if (shift_is_due(trial%length2, set%ys(set%opt))) then
                call move_base_to_best(self, with_inverse=.true.)
                call aim(trial, set)
            end if
            call dots(set%ld, set%n, set%m, set%y(1, 1), trial%d, trial%yd)
            call assess(set, trial)
            call note_prediction(self%past, set, self%model, trial, f)
            if (set%m < set%capacity .and. set%beta > 1.0e-4_wp*trial%length2**2/2) then
                call add_point(set, self%model, trial, f)
                return
            end if
            t = point_to_replace(set, trial, self%radius, improves=f < set%f(set%opt))
            if (t > 0) then
                call replace_point(set, self%model, t, trial, f)
            else
                call force_in(self, f)
            end if
        end associate
    end subroutine take_in

    !> The same for any point of the box.
    subroutine take_in_point(self, x, f, accepted)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: x(self%n), f
        logical, intent(out) :: accepted  !! false for a wild value

        call to_u(self%space, x, self%trial%point)
        call aim(self%trial, self%set)
        call predict(self%model, self%set, self%trial)
        accepted = .not. is_wild(self, f)
        if (accepted .and. self%trial%length2 > 0) call take_in(self, f)
    end subroutine take_in_point

    !> Whether the step's value failed, or lies so far above those in the set that it would swamp the model.
    logical function is_wild(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: spread

        is_wild = .not. is_finite(f)
        if (is_wild .or. f <= self%set%f(self%set%opt)) return
        spread = rise(self%model, self%set, maxval(self%set%f(:self%set%m))) + abs(self%trial%change) &
            + 1.0e-6_wp*self%model%unit*abs(self%set%f(self%set%opt))
        is_wild = spread > 0 .and. rise(self%model, self%set, f) > wild_ratio*spread
    end function is_wild

    !> H is damaged, so the point takes the place of the furthest, and H is rebuilt.
    subroutine force_in(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        integer :: t

        t = furthest_point(self%set)
        call fold_all(self%model, self%set)
        call store_point(self%set, t, self%trial, f)
        if (f < self%set%f(self%set%opt)) then
            self%model%g = self%model%g + self%trial%gd
            call centre_on(self%set, t)
        end if
        call repair(self)
    end subroutine force_in

    !> Drops the far points, which costs no evaluation. `self%leaving` is then the furthest point if
    !> that is far and cannot be spared, and otherwise zero.
    subroutine shed_far_points(self, radius, found)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: radius
        logical, intent(out) :: found  !! whether there was a far point at all
        real(wp) :: far2

        far2 = max(2*radius, 5*self%rho, 3*self%audit%spacing)**2
        found = .false.
        do
            self%leaving = furthest_point(self%set)
            if (.not. self%set%distance2(self%leaving) > far2) exit
            found = .true.
            ! A small Ω_tt means that the point is needed for the gradient, not just for curvature.
            if (self%set%m <= self%fewest) return
            if (.not. self%set%diagonal(self%leaving)*self%set%distance2(self%leaving)**2 > 0.1_wp) return
            call remove_point(self%set, self%model, self%leaving)
        end do
        self%leaving = 0
    end subroutine shed_far_points

    !> Chooses the next phase after a trust-region step that gained `ratio` of its prediction.
    subroutine judge_step(self, ratio)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: ratio
        logical :: had_far_points

        self%phase = trust_phase
        call fade_if_stale(self%past, self%set, self%model)
        self%rho = max(self%rho, self%radius/1000)  ! a search that has picked up speed is no longer at fine detail
        self%audit%good_steps = merge(self%audit%good_steps + 1, 0, abs(ratio - 1) < 0.5_wp)
        if (self%audit%good_steps >= 2) self%audit%smooth_curvature = huge(ratio)
        if (ratio >= poor_ratio) then
            self%unchecked_reductions = 0
            call shed_far_points(self, 4*self%radius, had_far_points)
            return
        end if
        call shed_far_points(self, self%radius, had_far_points)
        if (self%leaving > 0) then
            self%phase = geometry_phase
        else if (.not. (had_far_points .or. ratio > 0 .or. max(self%radius, self%length) > self%rho)) then
            self%phase = reduction_phase
        end if
    end subroutine judge_step

    !> After a wild value. At the least radius the barrier gets a few steps in which to find the edge.
    pure subroutine step_failed(self)
        class(run_state), intent(inout) :: self

        self%failures_in_a_row = self%failures_in_a_row + 1
        if (self%radius <= self%rho .and. self%failures_in_a_row > self%n + 2) self%phase = reduction_phase
        self%radius = snapped(min(self%radius, self%length)/2, self%rho)
    end subroutine step_failed

    subroutine change_metric(self)
        class(run_state), intent(inout) :: self

        call unload(self)
        call follow_valley(self%space, self%set, self%model, self%radius, self%rho, self%first_step)
        self%since_metric = 0
        call reload(self)
    end subroutine change_metric

    !> Makes the bounds within this length of s a box again, so that steps can respect them.
    subroutine make_room(self, length)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: length

        call unload(self)
        call align_near_bounds(self%space, self%set, self%model, 1.01_wp*length)
        call reload(self)
    end subroutine make_room

    subroutine repair(self)
        class(run_state), intent(inout) :: self

        call unload(self)
        call reload(self)
        self%evaluated_since_repair = .false.
    end subroutine repair

    !> Frees the points and the model from H.
    subroutine unload(self)
        class(run_state), intent(inout) :: self

        call fold_all(self%model, self%set)
        call move_base_to_best(self, with_inverse=.false.)
    end subroutine unload

    subroutine reload(self)
        class(run_state), intent(inout) :: self
        logical :: poised

        self%phase = trust_phase
        call fit_unit(self%model, maxval(abs(self%set%f(:self%set%m))))
        call rebuild(self%set, self%model, self%rho, poised)
        if (.not. poised) call start_afresh(self)
    end subroutine reload

    !> Carries on from the best point with new first points, in the same metric.
    subroutine start_afresh(self)
        class(run_state), intent(inout) :: self

        self%restarts = merge(1, self%restarts + 1, self%values%best_f < self%f_at_restart)
        self%f_at_restart = self%values%best_f
        self%audit%spacing = 0
        if (self%restarts > most_restarts) then
            call finish(self, bobyqa_stalled)
            return
        end if
        self%rho = max(self%rho, self%radius/2)
        call unload(self)
        call align_near_bounds(self%space, self%set, self%model, 3*self%rho)
        call clear_model(self%model)
        call lay_points_round_best(self)
    end subroutine start_afresh

end module bobyqa_core_upkeep
