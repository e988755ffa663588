!> A local search on the models, which moves one or two ordered variables to their next values while the merit falls.
!> In many variables branch and bound can afford few nodes, so the point that it finds can often be improved.
module bobyqa_exchanges
    use bobyqa_kinds, only: wp
    use bobyqa_choices, only: next_allowed
    use bobyqa_visits, only: visits, coordinate, is_ordered, keeps_limits, linear_value
    use bobyqa_regression, only: models, step_to, predict, merit_of
    implicit none
    private
    public :: exchange

contains

    !> x stays in the box, and within the constraints that are kept. `merit` is the models' at x, before and after.
    subroutine exchange(model, ground, low, high, least_gain, x, merit, stat)
        type(models), intent(in) :: model
        type(visits), intent(in) :: ground
        real(wp), intent(in) :: low(:), high(:), least_gain
        real(wp), intent(inout) :: x(:), merit
        integer, intent(inout) :: stat
        !> Of each move: its variable, that one's new value, the step, and the change in each output.
        integer :: axes(2*ground%n)
        real(wp) :: ends(2*ground%n), steps(2*ground%n)
        real(wp), allocatable :: changes(:, :)
        real(wp) :: values(0:ground%limits%count), trial(ground%n), least
        integer :: pass, count, best(2)

        allocate (changes(0:ground%limits%count, 2*ground%n), stat=stat)
        do pass = 1, merge(ground%n, 0, stat == 0)
            call list_moves()
            call find_best_pair()
            if (best(1) == 0) return
            trial = x
            trial(axes(best(1))) = ends(best(1))
            trial(axes(best(2))) = ends(best(2))
            if (.not. keeps_limits(ground, trial)) return
            x = trial
            merit = least
        end do
    contains
        subroutine list_moves()
            real(wp) :: s(ground%n), gradient(ground%n)
            integer :: i, j, side

            count = 0
            do i = 1, ground%n
                do side = -1, merge(1, -2, is_ordered(ground%sets(i))), 2
                    ends(count + 1) = next_allowed(ground%sets(i), x(i), side)
                    if (ends(count + 1) < low(i) .or. ends(count + 1) > high(i)) cycle
                    count = count + 1
                    axes(count) = i
                    steps(count) = (coordinate(ground%sets(i), ends(count)) - coordinate(ground%sets(i), x(i))) &
                        /model%reach(i)
                end do
            end do
            call step_to(model, ground, x, s)
            do j = 0, ground%limits%count
                if (j <= ground%limits%nonlinear) values(j) = predict(model, j, s, gradient)
                if (j > ground%limits%nonlinear) values(j) = linear_value(ground, j, x)
                do side = 1, count
                    i = axes(side)
                    if (j <= ground%limits%nonlinear) then
                        changes(j, side) = steps(side)*(gradient(i) + steps(side)*model%bends(i, i, j)/2)
                    else
                        changes(j, side) = (ends(side) - x(i))*ground%limits%gradients(i, j - ground%limits%nonlinear)
                    end if
                end do
            end do
        end subroutine list_moves

        !> A move that is paired with itself stands for that move alone. Zero if none gains enough.
        subroutine find_best_pair()
            real(wp) :: after(0:ground%limits%count), own
            integer :: a, b

            best = 0
            least = merit - least_gain
            do b = 1, count
                do a = 1, b
                    if (axes(a) == axes(b) .and. a /= b) cycle
                    after = values + changes(:, b)
                    if (a /= b) then
                        after = after + changes(:, a)
                        after(:ground%limits%nonlinear) = after(:ground%limits%nonlinear) &
                            + steps(a)*steps(b)*model%bends(axes(a), axes(b), :)
                    end if
                    if (.not. after(0) < least) cycle
                    own = merit_of(model, ground, after(0), after(1:))
                    if (own < least) best = [a, b]
                    least = min(least, own)
                end do
            end do
        end subroutine find_best_pair
    end subroutine exchange

end module bobyqa_exchanges
