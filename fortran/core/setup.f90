!> Allocates a solver, and chooses its start, its scale and its first steps.
module bobyqa_core_setup
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: most_variables, most_points, fewest_points, set_capacity, has_metric, default_first_step
    use bobyqa_core_interpolation, only: allocate_set, allocate_step
    use bobyqa_core_model, only: allocate_model
    use bobyqa_core_frame, only: allocate_frame, reset_frame, measure_box, half_width
    use bobyqa_core_stencil, only: allocate_stencil
    use bobyqa_core_trust_step, only: allocate_search
    use bobyqa_core_geometry_step, only: allocate_geometry
    use bobyqa_core_reset_test, only: allocate_interpolant
    use bobyqa_core_barrier, only: allocate_barrier
    use bobyqa_core_state, only: run_state
    implicit none
    private
    public :: allocate_solver, frame_for_powell, frame_for_minimize

contains

    !> All the memory of a run. `stat` is nonzero if it cannot be had, or the problem is past the limits.
    subroutine allocate_solver(self, stat)
        class(run_state), intent(inout) :: self
        integer, intent(out) :: stat
        integer :: n

        n = self%n
        stat = 1
        if (n > most_variables) return
        self%fewest = fewest_points(self%options, n)
        if (self%fewest > most_points) return
        call allocate_set(self%set, n, set_capacity(self%options, n), stat)
        call allocate_model(self%model, self%set, stat)
        call allocate_frame(self%space, n, has_metric(self%options, n), stat)
        call allocate_step(self%trial, self%set, stat)
        call allocate_stencil(self%steps, n, stat)
        call allocate_search(self%search, self%set, stat)
        call allocate_geometry(self%geometry, self%set, stat)
        if (stat == 0) allocate (self%queue(self%fewest), self%probe(n), source=0, stat=stat)
        if (stat == 0) allocate (self%x_free(n), source=0.0_wp, stat=stat)
        if (self%options%powell) then
            call allocate_interpolant(self%flat, self%set, stat)
            return
        end if
        call allocate_barrier(self%wall, self%set, stat)
        if (stat == 0) allocate (self%first_step(n), self%first_guess(n), self%accuracy(n), self%origin(n), &
            self%audit%x(n), source=0.0_wp, stat=stat)
        associate (round => self%round, workers => self%options%workers)
            if (stat == 0 .and. workers > 1) allocate (round%x(n, workers), round%f(workers), round%radius(workers), &
                round%length(workers), round%change(workers), round%centre(self%set%np), source=0.0_wp, stat=stat)
        end associate
    end subroutine allocate_solver

    !> Scales by a power of two, which changes no digit of Powell's points, and moves a start that is just
    !> inside a bound to distance ρ from it.
    pure subroutine frame_for_powell(self, rhobeg, rhoend)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: rhobeg, rhoend
        integer :: i

        associate (space => self%space)
            space%scale = scale(1.0_wp, exponent(rhobeg) - 1)
            self%rho = rhobeg/space%scale(1)
            self%rhoend = rhoend/space%scale(1)
            self%reported_rho = rhobeg
            call measure_box(space)
            do i = 1, self%n
                self%probe(i) = 0
                if (space%hi(i) > 0 .and. space%hi(i) <= self%rho .and. space%lo(i) < 0) self%probe(i) = 1
                if (space%lo(i) < 0 .and. space%lo(i) >= -self%rho .and. space%hi(i) > 0) self%probe(i) = -1
                if (self%probe(i) < 0) space%base(i) = space%lower(i) + rhobeg
                if (self%probe(i) > 0) space%base(i) = space%upper(i) - rhobeg
            end do
            call measure_box(space)
            do i = 1, self%n
                if (self%probe(i) < 0) space%lo(i) = -self%rho
                if (self%probe(i) > 0) space%hi(i) = self%rho
            end do
        end associate
    end subroutine frame_for_powell

    !> Scales each variable by its first step. A zero in `rhobeg` or `rhoend` asks for the default.
    subroutine frame_for_minimize(self, rhobeg, rhoend)
        class(run_state), intent(inout) :: self
        real(wp), intent(in) :: rhobeg(self%n), rhoend(self%n)
        real(wp) :: first
        integer :: i

        self%search%tolerance = 0.1_wp  ! the metric keeps the model round, so a rough step serves
        self%steps_are_given = all(rhobeg > 0)
        do i = 1, self%n
            first = rhobeg(i)
            if (.not. first > 0) then
                first = max(default_first_step(self%space%base(i), half_width(self%space, i), self%n), rhoend(i))
            end if
            ! A step lost in the rounding of x would see nothing.
            first = max(first, 64*epsilon(first)*abs(self%space%base(i)))
            self%first_step(i) = max(min(first, half_width(self%space, i)), tiny(first)*epsilon(first))
        end do
        self%origin = self%space%base
        call reset_frame(self%space, self%first_step)
        self%accuracy = rhoend
        self%reported_rho = maxval(self%first_step)
        call measure_box(self%space)
    end subroutine frame_for_minimize

end module bobyqa_core_setup
