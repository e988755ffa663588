!> How `minimize` keeps its set sound: points come and go, the metric changes, and H is rebuilt or the
!> set laid afresh when rounding has had its way.
module bobyqa_core_upkeep
    use bobyqa_kinds, only: wp
    use bobyqa_core_kernels, only: dots
    use bobyqa_core_vectors, only: dot
    use bobyqa_status, only: bobyqa_stalled
    use bobyqa_core_policy, only: shift_is_due, is_far
    use bobyqa_core_inverse, only: denominator
    use bobyqa_core_interpolation, only: aim, assess, furthest_point, store_point, centre_on
    use bobyqa_core_model, only: fold_all, fit_unit, rise, least_norm_interpolant
    use bobyqa_core_update, only: point_to_replace, replace_point, add_point, remove_point
    use bobyqa_core_rebuild, only: rebuild
    use bobyqa_core_metric, only: follow_valley, align_near_bounds
    use bobyqa_core_opening, only: lay_points_round_best
    use bobyqa_core_state, only: run_state, finish, move_base_to_best, trust_phase
    use bobyqa_tune
    implicit none
    private
    public :: take_in, shed_far_points, change_metric, make_room, repair, start_afresh, judge_memory, fade_memory

    integer, parameter :: most_restarts = 30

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
            call judge_memory(self, f)
            if (set%m < set%capacity .and. set%beta > tv(18, 1d-4)*trial%length2**2/2) then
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

    subroutine judge_memory(self, f)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp) :: plain, needed, added, size2

        self%set%w = self%model%unit*self%set%f - self%model%unit*self%set%f(self%set%opt)
        self%set%w(self%set%m + 1:) = 0
        plain = dot(self%set%m, self%set%v, self%set%w)
        needed = rise(self%model, self%set, f) - plain
        added = self%trial%change - plain
        size2 = needed**2 + added**2
        if (.not. size2 > 0) return
        self%agreement = tv(50, 0.7d0)*self%agreement + needed*added/size2
        self%evidence = tv(50, 0.7d0)*self%evidence + added**2/size2
    end subroutine judge_memory

    subroutine fade_memory(self)
        class(run_state), intent(inout) :: self
        real(wp) :: keep

        if (tv(51, -1d0) < 0) return
        keep = max((self%agreement + tv(52, 0.5d0))/(self%evidence + tv(52, 0.5d0)), 0.0_wp)
        if (keep > tv(51, -1d0)) return
        self%set%w = self%model%unit*self%set%f - self%model%unit*self%set%f(self%set%opt)
        call least_norm_interpolant(self%model, self%set)
        self%model%g = keep*self%model%g + (1 - keep)*self%model%new_g
        self%model%mu = keep*self%model%mu + (1 - keep)*self%model%new_mu
        self%model%explicit = keep*self%model%explicit
        self%agreement = 0
        self%evidence = 0
    end subroutine fade_memory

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

    !> Drops up to `most` far points, which costs no evaluation. `self%leaving` is then the furthest
    !> point if that is far and cannot be spared, and otherwise zero.
    subroutine shed_far_points(self, radius, most)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: radius
        integer, intent(in) :: most
        integer :: shed, t

        self%leaving = 0
        do shed = 1, most
            t = furthest_point(self%set)
            if (.not. self%set%distance2(t) > max(tv(19, 2d0)*radius, tv(20, 10d0)*self%rho)**2) return
            ! A small Ω_tt means that the point is needed for the gradient, not just for curvature.
            if (self%set%m <= merge(self%fewest, max(self%n + 2, int(tv(21, 2d0)*self%n) + 1), self%options%npt > 0) &
                .or. .not. self%set%diagonal(t)*self%set%distance2(t)**2 > tv(22, 0.1d0)) then
                if (self%set%distance2(t) > max(tv(48, 2d0)*radius, tv(49, 1d0)*self%rho)**2) self%leaving = t
                return
            end if
            call remove_point(self%set, self%model, t)
        end do
    end subroutine shed_far_points

    subroutine change_metric(self)
        class(run_state), intent(inout) :: self

        call unload(self)
        call follow_valley(self%space, self%set, self%model, self%radius, self%rho, self%first_step, self%unevenness)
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

        self%restarts = self%restarts + 1
        if (self%restarts > most_restarts) then
            call finish(self, bobyqa_stalled)
            return
        end if
        self%rho = max(self%rho, self%radius/2)
        call unload(self)
        call align_near_bounds(self%space, self%set, self%model, 3*self%rho)
        call lay_points_round_best(self)
    end subroutine start_afresh

end module bobyqa_core_upkeep
