!> How a run adopts evaluations that were made before it: known points, and the rows of a stored run that it does not
!> repeat. Every door has this one contract.
!>
!> They come in any order, failures included. The run first asks for the best of them. The door answers that point, and
!> any later one that `take` finds on the shelf, for nothing; unless it distrusts their digits, and evaluates it again.
module bobyqa_adoption
    use bobyqa_kinds, only: wp, is_finite, not_a_number, infinity
    use bobyqa_status, only: bobyqa_running
    use bobyqa_constraints, only: judge
    use bobyqa_gate, only: count_earlier, reason_to_stop
    use bobyqa_shelf, only: stock
    use bobyqa_linear_rows, only: join
    use bobyqa_space, only: allows
    use bobyqa_loss, only: cost_under
    use bobyqa_ledger, only: ledger, own_outputs, fill_residuals
    use bobyqa_run, only: run, resume, follow_reader
    implicit none
    private
    public :: adopt, excess

contains

    !> Once, before the first `ask`. The outputs are any residuals, and then the values of the nonlinear constraints.
    !> Those that are not finite were not kept; or, in a row that this run has paid for, failed.
    subroutine adopt(self, x, f, outputs, is_paid, stat)
        type(run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        logical, intent(in) :: is_paid(:)  !! and so counts against the budget
        integer, intent(out) :: stat

        call shelve(self%ledger, x, f, outputs, is_paid, stat)
        if (stat /= 0) return
        associate (known => self%known)
            if (size(known%ranking) > 0) self%begins_with_known = is_finite(known%f(known%ranking(1)))
        end associate
        call follow_reader(self)
        if (allocated(self%search) .and. .not. self%begins_with_known) call resume(self)
    end subroutine adopt

    !> Reads, counts and ranks them.
    subroutine shelve(self, x, f, outputs, is_paid, stat)
        type(ledger), intent(inout) :: self
        real(wp), contiguous, intent(in) :: x(:, :), f(:), outputs(:, :)
        logical, intent(in) :: is_paid(:)
        integer, intent(out) :: stat
        real(wp), allocatable :: scores(:, :)
        logical, allocatable :: is_usable(:)
        integer :: k, residuals

        associate (known => self%known)
            allocate (scores(3, size(f)), is_usable(size(f)), known%is_free(size(f)), known%f(size(f)), stat=stat)
            if (stat == 0) allocate (known%x, source=x, stat=stat)
            if (stat == 0) allocate (known%outputs, source=outputs, stat=stat)
            if (stat /= 0) return
            residuals = size(outputs, 1) - own_outputs(self)
            do k = 1, size(f)
                known%is_free(k) = fill_residuals(self, known%outputs(:residuals, k))
                known%is_free(k) = known%is_free(k) .and. all(is_finite(known%outputs(:, k))) &
                    .and. (residuals > 0 .eqv. self%options%least_squares)
                known%f(k) = f(k)
                if (known%is_free(k) .and. residuals > 0) then
                    known%f(k) = cost_under(self%misfit, known%outputs(:residuals, k))
                end if
                if (.not. is_finite(known%f(k)) .or. is_paid(k) .and. .not. known%is_free(k)) known%f(k) = not_a_number
                known%is_free(k) = known%is_free(k) .or. .not. is_finite(known%f(k))
                is_usable(k) = allows(self%map, x(:, k))
                scores(:, k) = [merge(0.0_wp, 1.0_wp, is_finite(known%f(k))), 0.0_wp, known%f(k)]
                if (is_usable(k)) scores(2, k) = excess(self, x(:, k), outputs(residuals + 1:, k))
            end do
            call count_earlier(self%values, known%f, is_paid, 2*size(x, 1) + 1)
            if (reason_to_stop(self%values) /= bobyqa_running) is_usable = is_usable .and. known%is_free
            call stock(known, scores, is_usable, stat)
        end associate
    end subroutine shelve

    !> The largest violation at x: zero if the gate would call it feasible, and infinite if it is unknown.
    real(wp) function excess(self, x, outputs)
        type(ledger), intent(in) :: self
        real(wp), intent(in) :: x(:), outputs(:)
        real(wp) :: values(self%values%limits%count)
        logical :: is_feasible

        excess = infinity
        if (.not. all(is_finite(outputs))) return
        call join(self%map%linear, x, outputs, values)
        call judge(self%values%limits, values, excess, is_feasible)
        if (is_feasible) excess = 0
    end function excess

end module bobyqa_adoption
