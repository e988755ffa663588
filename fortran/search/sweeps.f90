!> The descent of a discrete search in many variables, where a regression at each point would cost too much.
!>
!> A sweep evaluates both sides of each variable. That gives the slopes and the diagonal of each Hessian, and the change
!> of f's slopes since the last sweep gives its cross terms, by the BFGS formula. The best allowed point of these models
!> is tried within a box, which widens while they are right. So the cubic work is done a few times in 2n evaluations.
module bobyqa_sweeps
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_choices, only: category
    use bobyqa_pending, only: pending, holds
    use bobyqa_point_record, only: visit_at, same_choice
    use bobyqa_visits, only: visits, coordinate, value_at, pitch, keeps_limits
    use bobyqa_regression, only: models, set_frame, weigh, step_to
    use bobyqa_branching, only: best_of_models
    use bobyqa_lattice_descent, only: walker, merit_of_visit, trust_box, reach_at, poor_ratio, good_ratio, trifle
    implicit none
    private
    public :: sweeper, allocate_sweeper, begin_sweeps, next_of_sweeps, begins_with_sweeps, only_sweeps

    type :: sweeper
        private
        integer :: probes = 0        !! that this sweep has dealt with, of 2n
        integer :: best = 0          !! among the visits
        integer :: trials = 0        !! steps on these models
        real(wp) :: width = 1        !! of the box, in reaches
        real(wp) :: promise = 0      !! of the latest step, until it has been judged
        real(wp), allocatable :: step(:)  !! the latest, in reaches
        !> Of the last sweep, in the units of the coordinates: its centre, the slopes of each output, and f's Hessian.
        real(wp), allocatable :: origin(:), slopes(:, :), hessian(:, :)
    end type sweeper

    !> The variables for which the regression's points can fix a whole quadratic. With more, the first descent sweeps.
    !> The regression's work at each point grows as their cube, so above the second number it is not used.
    integer, parameter :: most_for_a_quadratic = 14, most_for_regression = 40
    integer, parameter :: most_trials = 8
    real(wp), parameter :: first_width = 4

contains

    !> Sweeps move one variable at a time, which a kept equality does not allow.
    pure logical function begins_with_sweeps(ground)
        type(visits), intent(in) :: ground

        begins_with_sweeps = ground%n > most_for_a_quadratic
        associate (limits => ground%limits, k => ground%limits%nonlinear)
            if (limits%count <= k) return
            if (any(limits%is_kept .and. limits%lower(k + 1:) >= limits%upper(k + 1:))) begins_with_sweeps = .false.
        end associate
    end function begins_with_sweeps

    pure logical function only_sweeps(ground)
        type(visits), intent(in) :: ground

        only_sweeps = begins_with_sweeps(ground) .and. ground%n > most_for_regression
    end function only_sweeps

    subroutine allocate_sweeper(self, ground, stat)
        type(sweeper), intent(out) :: self
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        allocate (self%step(ground%n), self%origin(ground%n), self%slopes(ground%n, 0:ground%limits%nonlinear), &
            self%hessian(ground%n, ground%n), source=0.0_wp, stat=stat)
    end subroutine allocate_sweeper

    !> The walk must have been begun. It lends its centre, its radii and its models.
    subroutine begin_sweeps(self, walk, ground)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        real(wp) :: reach(ground%n)
        integer :: i

        call reach_at(ground, walk%centre, walk%radius, reach)
        do i = 1, ground%n
            reach(i) = max(reach(i), pitch(ground, i, ground%x(i, walk%centre)))
        end do
        call set_frame(walk%model, ground, ground%x(:, walk%centre), reach)
        self%best = walk%centre
        self%probes = 0
        self%trials = 0
        self%promise = 0
        self%width = first_width
    end subroutine begin_sweeps

    !> False if it must wait for the points that are out. If none is, the descent has ended at the walk's centre.
    logical function next_of_sweeps(self, walk, ground, out, x) result(has_point)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        logical :: has_moved

        do
            do while (self%probes < 2*ground%n)
                self%probes = self%probes + 1
                has_point = probe(walk%model, ground, (self%probes + 1)/2, 2*modulo(self%probes, 2) - 1, x)
                if (has_point) has_point = visit_at(ground, x) == 0 .and. .not. holds(out, x)
                if (has_point) return
            end do
            has_point = .false.
            if (out%count > 0) return
            if (self%trials == 0) call build_models(self, walk, ground)
            has_point = takes_step(self, walk, ground, out, x)
            if (has_point) return
            has_moved = .not. same_choice(ground, ground%x(:, self%best), ground%x(:, walk%centre))
            if (.not. has_moved .and. walk%radius <= walk%least_radius) exit
            call step_to(walk%model, ground, ground%x(:, self%best), self%step)
            ! The next sweep is no wider than the last move, since the differences should show the slopes near the end.
            walk%radius = max(walk%radius*min(sqrt(sum(self%step**2)/ground%n), 0.5_wp), walk%least_radius)
            walk%centre = self%best
            call begin_sweeps(self, walk, ground)
        end do
        walk%centre = self%best
    end function next_of_sweeps

    !> The point one reach to this side of variable i; or at a bound, two reaches to the other. False if it is
    !> not allowed.
    logical function probe(model, ground, i, side, x) result(is_allowed)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        integer, intent(in) :: i, side
        real(wp), intent(out) :: x(:)

        x = model%centre
        is_allowed = ground%sets(i)%form /= category
        if (.not. is_allowed) return
        x(i) = value_at(ground, i, model%origin(i) + side*model%reach(i))
        if (abs(x(i) - model%centre(i)) <= 0) x(i) = value_at(ground, i, model%origin(i) - 2*side*model%reach(i))
        is_allowed = abs(x(i) - model%centre(i)) > 0 .and. keeps_limits(ground, x)
    end function probe

    !> A variable whose probes have no values keeps its last slopes.
    subroutine build_models(self, walk, ground)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        real(wp) :: x(ground%n), before(ground%n), bends(ground%n), t(2), chords(0:ground%limits%nonlinear, 2)
        real(wp) :: bend(0:ground%limits%nonlinear)
        integer :: probed(2, ground%n), i, side, sides, k

        associate (model => walk%model, last => ground%limits%nonlinear, &
            first => size(ground%outputs, 1) - ground%limits%count)
            model%level(0) = ground%f(walk%centre)
            model%level(1:) = ground%outputs(first + 1:, walk%centre)
            before = self%slopes(:, 0)
            bends = 0
            probed = 0
            do i = 1, ground%n
                sides = 0
                do side = -1, 1, 2
                    if (.not. probe(model, ground, i, side, x)) cycle
                    k = visit_at(ground, x)
                    if (k == 0 .or. any(probed(:, i) == k)) cycle
                    if (.not. is_finite(ground%f(k))) cycle
                    sides = sides + 1
                    probed(sides, i) = k
                    t(sides) = coordinate(ground%sets(i), x(i)) - model%origin(i)
                    chords(0, sides) = (ground%f(k) - model%level(0))/t(sides)
                    chords(1:, sides) = (ground%outputs(first + 1:first + last, k) - model%level(1:last))/t(sides)
                end do
                bend = 0
                if (sides == 2) bend = 2*(chords(:, 1) - chords(:, 2))/(t(1) - t(2))
                if (sides > 0) self%slopes(i, :) = chords(:, 1) - bend*t(1)/2
                bends(i) = bend(0)
                model%slopes(i, :last) = self%slopes(i, :)*model%reach(i)
                model%bends(i, i, :) = bend*model%reach(i)**2
            end do
            call update_hessian(self, model%origin - self%origin, self%slopes(:, 0) - before, bends)
            self%origin = model%origin
            do i = 1, ground%n
                model%bends(:, i, 0) = self%hessian(:, i)*model%reach*model%reach(i)
            end do
            call weigh(model, ground)
        end associate
        do i = 1, ground%n
            do side = 1, 2
                if (probed(side, i) > 0) call keep_better(self, walk, ground, probed(side, i))
            end do
        end do
    end subroutine build_models

    !> By the BFGS formula for the step s and the change y of the slopes, and then scaled to the measured diagonal.
    pure subroutine update_hessian(self, s, y, diagonal)
        type(sweeper), intent(inout) :: self
        real(wp), intent(in) :: s(:), y(:), diagonal(:)
        real(wp) :: hs(size(s)), factors(size(s)), sy, shs
        integer :: i

        associate (h => self%hessian)
            do i = 1, size(s)
                hs(i) = sum(h(:, i)*s)
            end do
            sy = sum(s*y)
            shs = sum(s*hs)  ! zero at the first sweep
            if (sy > 0 .and. shs > 0) then
                do i = 1, size(s)
                    h(:, i) = h(:, i) + y*(y(i)/sy) - hs*(hs(i)/shs)
                end do
            end if
            do i = 1, size(s)
                factors(i) = 0
                if (diagonal(i) > 0 .and. h(i, i) > 0) factors(i) = sqrt(diagonal(i))/sqrt(h(i, i))
            end do
            do i = 1, size(s)
                h(:, i) = merge(h(:, i)*factors*factors(i), 0.0_wp, is_finite(h(:, i)))
                h(i, i) = diagonal(i)
            end do
        end associate
    end subroutine update_hessian

    pure subroutine keep_better(self, walk, ground, k)
        type(sweeper), intent(inout) :: self
        type(walker), intent(in) :: walk
        type(visits), intent(in) :: ground
        integer, intent(in) :: k

        if (merit_of_visit(walk, ground, k) < merit_of_visit(walk, ground, self%best)) self%best = k
    end subroutine keep_better

    !> False once these models have no more to give. A step that breaks its promise shows the curvature along it.
    logical function takes_step(self, walk, ground, out, x) result(has_point)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        real(wp) :: low(ground%n), high(ground%n), gain
        integer :: k

        has_point = .false.
        if (self%promise > 0) then
            k = visit_at(ground, walk%branches%x)
            call keep_better(self, walk, ground, k)
            gain = merit_of_visit(walk, ground, walk%centre) - merit_of_visit(walk, ground, k)
            if (gain > good_ratio*self%promise) then
                if (maxval(abs(self%step)) < 0.9_wp*self%width .or. self%best /= k) return
                self%width = 4*self%width
            else if (gain > poor_ratio*self%promise .and. self%best == k) then
                return
            else if (is_finite(gain)) then
                call stiffen(walk%model, self%step, self%promise - gain)
            else
                self%width = maxval(abs(self%step))/2
            end if
        end if
        self%trials = self%trials + 1
        if (self%trials > most_trials) return
        call trust_box(walk, ground, self%width, low, high)
        if (.not. best_of_models(walk%branches, walk%model, ground, out, low, high, may_repeat=.true.)) return
        x = walk%branches%x
        call step_to(walk%model, ground, x, self%step)
        self%promise = merit_of_visit(walk, ground, walk%centre) - walk%branches%merit
        has_point = self%promise > trifle*walk%model%sizes(0) .and. visit_at(ground, x) == 0
    end function takes_step

    !> Adds to f's model the curvature along the step s that makes it rise by so much more there.
    pure subroutine stiffen(model, s, rise)
        type(models), intent(inout) :: model
        real(wp), intent(in) :: s(:), rise
        integer :: i

        do i = 1, size(s)
            model%bends(:, i, 0) = model%bends(:, i, 0) + 2*max(rise, 0.0_wp)*(s/sum(s**2))*(s(i)/sum(s**2))
        end do
    end subroutine stiffen

end module bobyqa_sweeps
