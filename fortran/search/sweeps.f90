!> The descent of a discrete search in many variables, where a regression at each point would cost too much.
!>
!> A sweep evaluates both sides of each variable. That gives the slopes and the diagonal of each Hessian, and the change
!> of f's slopes since the last sweep gives its cross terms, by the BFGS formula. The best allowed point of these models
!> is tried within a box, which widens while they are right. So the cubic work is done a few times in 2n evaluations.
module bobyqa_sweeps
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_pending, only: pending, holds
    use bobyqa_point_record, only: visit_at, same_choice
    use bobyqa_visits, only: visits, pitch
    use bobyqa_regression, only: models, set_frame, weigh, step_to
    use bobyqa_branching, only: best_of_models
    use bobyqa_exchanges, only: exchange
    use bobyqa_sweep_points, only: lay_sweep, fit_separable
    use bobyqa_lattice_descent, only: walker, merit_of_visit, trust_box, reach_at, poor_ratio, good_ratio, trifle
    implicit none
    private
    public :: sweeper, allocate_sweeper, begin_sweeps, next_of_sweeps, begins_with_sweeps, only_sweeps

    type :: sweeper
        private
        real(wp), allocatable :: points(:, :)
        integer :: count = 0, asked = 0  !! of those
        integer :: best = 0          !! among the visits
        integer :: trials = 0        !! steps on these models
        logical :: is_separable = .false.  !! whether the models have dropped their cross terms
        logical :: has_had_last_try = .false.
        real(wp) :: width = 1        !! of the box, in reaches
        real(wp) :: promise = 0      !! of the latest step, until it has been judged
        real(wp), allocatable :: step(:), trial(:)  !! the latest: in reaches, and its end
        !> Of the last sweep, in the units of the coordinates: its centre, the slopes of each output, and f's Hessian.
        real(wp), allocatable :: origin(:), slopes(:, :), hessian(:, :)
    end type sweeper

    !> The variables for which the regression's points can fix a whole quadratic. With more, the first descent sweeps.
    !> The regression's work at each point grows as their cube, so above the second number it is not used.
    integer, parameter :: most_for_a_quadratic = 14, most_for_regression = 40
    integer, parameter :: most_trials = 8, trials_with_cross_terms = 4
    real(wp), parameter :: first_width = 4

contains

    pure logical function begins_with_sweeps(ground)
        type(visits), intent(in) :: ground

        begins_with_sweeps = ground%n > most_for_a_quadratic
    end function begins_with_sweeps

    pure logical function only_sweeps(ground)
        type(visits), intent(in) :: ground

        only_sweeps = ground%n > most_for_regression
    end function only_sweeps

    subroutine allocate_sweeper(self, ground, stat)
        type(sweeper), intent(out) :: self
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        allocate (self%step(ground%n), self%origin(ground%n), self%slopes(ground%n, 0:ground%limits%nonlinear), &
            self%hessian(ground%n, ground%n), self%trial(ground%n), self%points(ground%n, 2*ground%n), &
            source=0.0_wp, stat=stat)
    end subroutine allocate_sweeper

    !> The walk must have been begun. It lends its centre, its radii and its models.
    subroutine begin_sweeps(self, walk, ground)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        real(wp) :: reach(ground%n), curvatures(ground%n)
        integer :: i

        call reach_at(ground, walk%centre, walk%radius, reach)
        do i = 1, ground%n
            reach(i) = max(reach(i), pitch(ground, i, ground%x(i, walk%centre)))
            curvatures(i) = self%hessian(i, i)
        end do
        call set_frame(walk%model, ground, ground%x(:, walk%centre), reach)
        self%best = walk%centre
        call lay_sweep(walk%model, ground, curvatures, self%points, self%count)
        self%asked = 0
        self%trials = 0
        self%is_separable = .false.
        self%has_had_last_try = .false.
        self%promise = 0
        self%width = first_width
    end subroutine begin_sweeps

    !> False if it must wait for the points that are out. If none is, the descent has ended at the walk's centre.
    logical function next_of_sweeps(self, walk, ground, out, x, stat) result(has_point)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        logical :: has_moved

        do
            do while (self%asked < self%count)
                self%asked = self%asked + 1
                x = self%points(:, self%asked)
                has_point = visit_at(ground, x) == 0 .and. .not. holds(out, x)
                if (has_point) return
            end do
            has_point = .false.
            if (out%count > 0) return
            if (self%trials == 0) call build_models(self, walk, ground, stat)
            if (stat == 0) has_point = takes_step(self, walk, ground, out, x, stat)
            if (has_point .or. stat /= 0) return
            has_moved = .not. same_choice(ground, ground%x(:, self%best), ground%x(:, walk%centre))
            if (.not. has_moved .and. walk%radius <= walk%least_radius) then
                if (self%has_had_last_try) exit
                self%has_had_last_try = .true.
                call drop_cross_terms(self, walk%model)
                self%trials = most_trials - 1
                self%promise = 0
                self%width = 1
                cycle
            end if
            call step_to(walk%model, ground, ground%x(:, self%best), self%step)
            ! The next sweep is no wider than the last move, since the differences should show the slopes near the end.
            walk%radius = max(walk%radius*min(sqrt(sum(self%step**2)/ground%n), 0.5_wp), walk%least_radius)
            walk%centre = self%best
            call begin_sweeps(self, walk, ground)
        end do
        walk%centre = self%best
    end function next_of_sweeps

    !> The measured terms are exact if f is separable, whereas the cross terms are only estimates. So they get steps of
    !> their own: when the others keep failing, and before the descent ends.
    subroutine drop_cross_terms(self, model)
        type(sweeper), intent(inout) :: self
        type(models), intent(inout) :: model
        integer :: i

        self%is_separable = .true.
        do i = 1, size(model%reach)
            model%bends(:, i, 0) = 0
            model%bends(i, i, 0) = self%hessian(i, i)*model%reach(i)**2
        end do
    end subroutine drop_cross_terms

    !> Where the points do not show a slope, it stays what the last sweep foretold.
    subroutine build_models(self, walk, ground, stat)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        integer, intent(inout) :: stat
        real(wp) :: before(ground%n), bends(ground%n)
        integer :: members(self%count), used, i, k

        used = 0
        do k = 1, self%count
            members(used + 1) = visit_at(ground, self%points(:, k))
            if (members(used + 1) == 0) cycle
            if (is_finite(ground%f(members(used + 1)))) used = used + 1
        end do
        associate (model => walk%model, last => ground%limits%nonlinear)
            model%level(0) = ground%f(walk%centre)
            model%level(1:) = ground%outputs(size(ground%outputs, 1) - ground%limits%count + 1:, walk%centre)
            before = self%slopes(:, 0)
            do i = 1, ground%n
                self%slopes(i, 0) = before(i) + sum(self%hessian(:, i)*(model%origin - self%origin))
                model%slopes(i, :last) = merge(self%slopes(i, :)*model%reach(i), 0.0_wp, is_finite(self%slopes(i, :)))
            end do
            call fit_separable(model, ground, members(:used), stat)
            do i = 1, ground%n
                self%slopes(i, :) = model%slopes(i, :last)/model%reach(i)
                bends(i) = model%bends(i, i, 0)/model%reach(i)/model%reach(i)
            end do
            call update_hessian(self, model%origin - self%origin, self%slopes(:, 0) - before, bends)
            self%origin = model%origin
            do i = 1, ground%n
                model%bends(:, i, 0) = self%hessian(:, i)*model%reach*model%reach(i)
            end do
            call weigh(model, ground)
        end associate
        do k = 1, used
            call keep_better(self, walk, ground, members(k))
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
    logical function takes_step(self, walk, ground, out, x, stat) result(has_point)
        type(sweeper), intent(inout) :: self
        type(walker), intent(inout) :: walk
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        integer, intent(inout) :: stat
        real(wp) :: low(ground%n), high(ground%n), gain, merit
        integer :: i, k

        has_point = .false.
        if (self%promise > 0) then
            k = visit_at(ground, self%trial)
            call keep_better(self, walk, ground, k)
            gain = merit_of_visit(walk, ground, walk%centre) - merit_of_visit(walk, ground, k)
            if (self%is_separable .and. gain > poor_ratio*self%promise) then
                do i = 1, ground%n
                    self%hessian(:i - 1, i) = 0
                    self%hessian(i + 1:, i) = 0
                end do
            end if
            if (gain > good_ratio*self%promise) then
                if (maxval(abs(self%step)) < 0.9_wp*self%width .or. self%best /= k) return
                self%width = 4*self%width
            else if (gain > poor_ratio*self%promise .and. self%best == k) then
                return
            else if (self%trials == trials_with_cross_terms .and. .not. self%is_separable) then
                call drop_cross_terms(self, walk%model)
                self%width = min(self%width, 2.0_wp)
            else if (is_finite(gain)) then
                call stiffen(walk%model, self%step, self%promise - gain)
            else
                self%width = maxval(abs(self%step))/2
            end if
        end if
        self%trials = self%trials + 1
        if (self%trials > most_trials) return
        call trust_box(walk, ground, self%width, low, high)
        x = walk%model%centre
        merit = merit_of_visit(walk, ground, walk%centre)
        if (best_of_models(walk%branches, walk%model, ground, out, low, high, may_repeat=.true.)) then
            if (walk%branches%merit < merit) x = walk%branches%x
            merit = min(merit, walk%branches%merit)
        end if
        call exchange(walk%model, ground, low, high, trifle*walk%model%sizes(0), x, merit, stat)
        self%trial = x
        call step_to(walk%model, ground, x, self%step)
        self%promise = merit_of_visit(walk, ground, walk%centre) - merit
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
