!> The best allowed point of the models within a box, by branch and bound. Each node is relaxed by a few steps of
!> sequential quadratic programming, and the nearer branch is taken first, so the work can end at any time.
module bobyqa_branching
    use bobyqa_kinds, only: wp, infinity
    use bobyqa_elementary, only: exponential
    use bobyqa_choices, only: continuous, category, next_allowed
    use bobyqa_pending, only: pending, holds
    use bobyqa_core_elastic_qp, only: elastic_qp, allocate_qp, factorise_qp, solve_qp, no_limit
    use bobyqa_point_record, only: visit_at
    use bobyqa_visits, only: visits, value_at, is_ordered, keeps_limits, linear_value, place_of_most
    use bobyqa_regression, only: models, step_to, predict, merit_of
    implicit none
    private
    public :: tree, allocate_tree, best_of_models

    type :: tree
        type(elastic_qp) :: qp
        real(wp), allocatable :: x(:)  !! the best so far
        real(wp) :: merit = infinity
        integer :: nodes_left = 0
        logical :: may_repeat = .false.
        real(wp) :: shift = 0          !! that last made the Hessian definite
    end type tree

    real(wp), parameter :: work = 3.0e4_wp  !! the nodes times the square of the number of variables
    integer, parameter :: most_nodes = 300, most_iterations = 4, most_branched = 40
    real(wp), parameter :: on_lattice = 1.0e-7_wp, too_near = 0.02_wp, least_shift = 1.0e-7_wp, small_step = 1.0e-3_wp

contains

    subroutine allocate_tree(self, ground, stat)
        type(tree), intent(out) :: self
        type(visits), intent(in) :: ground
        integer, intent(out) :: stat

        allocate (self%x(ground%n), stat=stat)
        call allocate_qp(self%qp, ground%n, ground%limits%count, stat)
    end subroutine allocate_tree

    !> False if there is none. The box has allowed values at its ends, and holds each category.
    logical function best_of_models(self, model, ground, out, low, high, may_repeat) result(is_found)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(in) :: low(:), high(:)
        logical, intent(in) :: may_repeat  !! whether it may have been visited
        real(wp) :: s(ground%n), from(ground%n), to(ground%n)

        self%merit = infinity
        self%may_repeat = may_repeat
        self%shift = 0
        self%qp%multiplier = 0
        s = 0
        from = low
        to = high
        call dive(self, model, ground, from, to, s)
        call search_box(from, to)
        if (self%merit >= infinity .and. any(from > low .or. to < high)) call search_box(low, high)
        is_found = self%merit < infinity
    contains
        subroutine search_box(lower, upper)
            real(wp), intent(in) :: lower(:), upper(:)

            self%nodes_left = max(min(int(work/ground%n**2), most_nodes), &
                count(is_ordered(ground%sets) .and. lower < upper) + 10)
            call branch(self, model, ground, out, lower, upper, s)
        end subroutine search_box
    end function best_of_models

    !> While many ordered variables are free, fixes the quarter of them that the relaxation puts nearest to an allowed
    !> value, since a node for each would cost too much. It fixes fewer if the rest could not then meet the constraints.
    subroutine dive(self, model, ground, low, high, s)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(inout) :: low(:), high(:), s(:)
        real(wp), dimension(ground%n) :: x, nearness, from, to, trial
        real(wp) :: penalty, new_penalty
        integer :: free, share, k, i

        share = 4
        free = count(is_ordered(ground%sets) .and. low < high)
        if (free > most_branched) penalty = penalty_in(low, high, s)
        do while (free > most_branched .and. free/share > 1)
            call round(model, ground, s, low, high, x)
            call step_to(model, ground, x, nearness)
            nearness = merge(-abs(s - nearness)*model%reach, -infinity, is_ordered(ground%sets) .and. low < high)
            from = low
            to = high
            do k = 1, free/share
                i = place_of_most(nearness)
                nearness(i) = -infinity
                from(i) = x(i)
                to(i) = x(i)
            end do
            trial = s
            new_penalty = penalty_in(from, to, trial)
            if (new_penalty <= penalty + small_step*model%sizes(0)/ground%n) then
                low = from
                high = to
                s = trial
                free = free - free/share
            else
                share = 2*share
            end if
        end do
    contains
        real(wp) function penalty_in(lower, upper, step)
            real(wp), intent(in) :: lower(:), upper(:)
            real(wp), intent(inout) :: step(:)
            real(wp) :: gradient(ground%n)

            penalty_in = relaxed(self, model, ground, lower, upper, step)
            penalty_in = penalty_in - predict(model, 0, step, gradient)
        end function penalty_in
    end subroutine dive

    recursive subroutine branch(self, model, ground, out, low, high, near)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(in) :: low(:), high(:), near(:)
        real(wp) :: s(ground%n), x(ground%n), off(ground%n), bound, cut
        integer :: i

        if (self%nodes_left <= merge(0, -2*most_nodes, self%merit < infinity) .or. any(low > high)) return
        self%nodes_left = self%nodes_left - 1
        s = near
        bound = relaxed(self, model, ground, low, high, s)
        if (.not. bound < self%merit) return
        call round(model, ground, s, low, high, x)
        call step_to(model, ground, x, off)
        off = merge(s - off, 0.0_wp, is_ordered(ground%sets) .and. low < high)
        i = place_of_most(abs(off))
        if (abs(off(i)) <= on_lattice) then
            if (takes_leaf(self, model, ground, out, x, low, high, s)) return
            i = place_of_most(merge(1.0_wp, 0.0_wp, is_ordered(ground%sets) .and. low < high))
            if (.not. (is_ordered(ground%sets(i)) .and. low(i) < high(i))) return
        end if
        cut = x(i)
        call descend(cut, cut)
        if (off(i) > 0) call descend(next_allowed(ground%sets(i), cut, 1), high(i))
        call descend(low(i), next_allowed(ground%sets(i), cut, -1))
        if (off(i) <= 0) call descend(next_allowed(ground%sets(i), cut, 1), high(i))
    contains
        recursive subroutine descend(from, to)
            real(wp), intent(in) :: from, to
            real(wp) :: box(ground%n, 2)

            box(:, 1) = low
            box(:, 2) = high
            box(i, :) = [from, to]
            if (bound < self%merit) call branch(self, model, ground, out, box(:, 1), box(:, 2), s)
        end subroutine descend
    end subroutine branch

    pure subroutine round(model, ground, s, low, high, x)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: s(:), low(:), high(:)
        real(wp), intent(out) :: x(:)
        integer :: i

        do i = 1, ground%n
            x(i) = min(max(value_at(ground, i, model%origin(i) + model%reach(i)*s(i)), low(i)), high(i))
        end do
    end subroutine round

    !> False if the point is not new, or breaks a constraint that is kept.
    logical function takes_leaf(self, model, ground, out, x, low, high, near) result(is_taken)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        type(pending), intent(in) :: out
        real(wp), intent(inout) :: x(:)
        real(wp), intent(in) :: low(:), high(:), near(:)
        real(wp) :: s(ground%n), merit
        logical :: is_smooth(ground%n)

        is_smooth = ground%sets%form == continuous
        if (.not. keeps_limits(ground, x) .and. any(is_smooth)) then
            s = near
            merit = relaxed(self, model, ground, merge(low, x, is_smooth), merge(high, x, is_smooth), s)
            call round(model, ground, s, merge(low, x, is_smooth), merge(high, x, is_smooth), x)
        end if
        is_taken = keeps_limits(ground, x) .and. .not. holds(out, x, merge(too_near*model%reach, 0.0_wp, is_smooth))
        if (is_taken .and. .not. self%may_repeat) then
            is_taken = visit_at(ground, x, too_near*model%reach) == 0
        end if
        if (.not. is_taken) return
        call step_to(model, ground, x, s)
        merit = merit_at(model, ground, s, x)
        if (merit < self%merit) self%x = x
        self%merit = min(self%merit, merit)
    end function takes_leaf

    !> The point of a step, before it is rounded.
    pure subroutine unrounded(model, ground, s, low, x)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: s(:), low(:)
        real(wp), intent(out) :: x(:)

        x = model%origin + model%reach*s
        where (ground%sets%is_log) x = exponential(x)
        where (ground%sets%form == category) x = low
    end subroutine unrounded

    real(wp) function merit_at(model, ground, s, x) result(merit)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: s(:), x(:)
        real(wp) :: values(0:ground%limits%count), gradient(ground%n)
        integer :: j

        do j = 0, ground%limits%count
            if (j <= ground%limits%nonlinear) values(j) = predict(model, j, s, gradient)
            if (j > ground%limits%nonlinear) values(j) = linear_value(ground, j, x)
        end do
        merit = merit_of(model, ground, values(0), values(1:))
    end function merit_at

    !> The least merit in the box, if every value were allowed. s is the start, and receives the step.
    real(wp) function relaxed(self, model, ground, low, high, s) result(merit)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: low(:), high(:)
        real(wp), intent(inout) :: s(:)
        real(wp) :: from(ground%n), to(ground%n), x(ground%n), trial(ground%n), g(self%qp%np), p(self%qp%np), lower
        integer :: iteration, halving

        call step_to(model, ground, low, from)
        call step_to(model, ground, high, to)
        s = min(max(s, from), to)
        call unrounded(model, ground, s, low, x)
        merit = merit_at(model, ground, s, x)
        do iteration = 1, merge(most_iterations, 0, any(from < to))
            call unrounded(model, ground, s, low, x)
            if (.not. linearise(self, model, ground, s, x, from < to, g)) return
            self%qp%lower(self%qp%count + 1:) = merge(from - s, -no_limit, from < to)
            self%qp%upper(self%qp%count + 1:) = merge(to - s, no_limit, from < to)
            call solve_qp(self%qp, g, 1.0e-14_wp, p)
            do halving = 0, 4
                trial = min(max(s + p(:ground%n), from), to)
                call unrounded(model, ground, trial, low, x)
                lower = merit_at(model, ground, trial, x)
                if (lower < merit .or. halving == 0 .and. lower <= merit + small_step**3*model%sizes(0)) exit
                p = p/3
            end do
            if (halving > 4) return
            s = trial
            merit = lower
            if (maxval(abs(p)) < small_step .or. ground%limits%nonlinear == 0 .and. self%shift <= least_shift) return
        end do
    end function relaxed

    !> The quadratic program at s, with each output over its size. The variables that are not free take no part.
    logical function linearise(self, model, ground, s, x, is_free, g) result(is_definite)
        type(tree), intent(inout) :: self
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: s(:), x(:)
        logical, intent(in) :: is_free(:)
        real(wp), intent(out) :: g(:)
        real(wp) :: gradient(ground%n), value
        integer :: i, j

        associate (qp => self%qp, n => ground%n, limits => ground%limits)
            value = predict(model, 0, s, gradient)
            g = 0
            g(:n) = merge(gradient/model%sizes(0), 0.0_wp, is_free)
            qp%hessian(1:n, :n) = model%bends(:, :, 0)/model%sizes(0)
            do j = 1, limits%count
                if (j <= limits%nonlinear) then
                    value = predict(model, j, s, gradient)
                    if (abs(qp%multiplier(j)) > 0) qp%hessian(1:n, :n) = qp%hessian(1:n, :n) &
                        + qp%multiplier(j)/model%sizes(j)*model%bends(:, :, j)
                else
                    value = linear_value(ground, j, x)
                    gradient = limits%gradients(:, j - limits%nonlinear)*model%reach &
                        *merge(x, 1.0_wp, ground%sets%is_log)
                end if
                qp%normals(1:n, j) = merge(gradient/model%sizes(j), 0.0_wp, is_free)
                qp%cap(j) = model%weights(j)*model%sizes(j)/model%sizes(0)
                qp%lower(j) = -no_limit
                qp%upper(j) = no_limit
                if (qp%cap(j) <= 0 .or. all(abs(qp%normals(1:n, j)) <= 0)) cycle
                qp%lower(j) = min(max((limits%lower(j) - value)/model%sizes(j), -no_limit), no_limit)
                qp%upper(j) = min(max((limits%upper(j) - value)/model%sizes(j), -no_limit), no_limit)
            end do
            do i = 1, n
                if (is_free(i)) cycle
                qp%hessian(1:n, i) = 0
                qp%hessian(i, :n) = 0
                qp%hessian(i, i) = 1
            end do
            self%shift = max(self%shift/16, least_shift)
            do i = 1, 30
                is_definite = factorise_qp(qp, self%shift)
                if (is_definite) return
                self%shift = max(4*self%shift, small_step)
            end do
        end associate
    end function linearise

end module bobyqa_branching
