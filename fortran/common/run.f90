!> The driver of a run: a state machine that never calls the objective. It owns the points that are out and
!> the status, and stands between a ledger and a method.
module bobyqa_run
    use bobyqa_kinds, only: wp, long, is_finite, not_a_number
    use bobyqa_status, only: bobyqa_running, bobyqa_converged, bobyqa_stopped, bobyqa_ftarget_reached, &
        bobyqa_no_finite_value, bobyqa_infeasible, bobyqa_outage, bobyqa_no_memory, bobyqa_stalled
    use bobyqa_linear_rows, only: join
    use bobyqa_space, only: to_user, to_search, stretch, has_dependents
    use bobyqa_options, only: settings
    use bobyqa_reader, only: count_omitted, note_witness, revise
    use bobyqa_ledger, only: ledger, open_ledger, read_outputs, follow_magnifier, state_limits, record_value, &
        unmagnified, own_outputs
    use bobyqa_alarm, only: has_rung, is_due
    use bobyqa_watch, only: is_suspicious, is_down
    use bobyqa_gate, only: name_start, admit, count_calls, reached_target, reason_to_stop, forget_best
    use bobyqa_pending, only: purpose, pending, make_room, hand_out, place_of, take_back, holds
    use bobyqa_method, only: method, moves_on, proposes, waits
    implicit none
    private
    public :: run, start, request, ask, tell, note, resume, halt, best_point, derivatives
    public :: read_value, limit_outputs, follow_reader, finish, has_derivatives

    integer, parameter, public :: wants_nothing = 0  !! the run has ended; see `status`
    integer, parameter, public :: wants_value = 1    !! `ask` for a point, or `tell` one that is out
    !> ρ has fallen, or an iteration has ended; `resume` when ready. Made only if the settings ask.
    integer, parameter, public :: wants_monitor = 2, wants_iteration = 3

    !> Why a point is out that the search did not ask for.
    integer, parameter :: far_explorer = 0, near_explorer = 1, outage_check = 2
    !> For each worker, so that an evaluation which hangs does not use up the budget.
    integer, parameter :: most_explored = 10
    integer, parameter :: most_throws = 8  !! for one that is new
    !> Moves in a row that give no point: after which the alarm is heeded whatever the size, and the search has stalled.
    integer, parameter :: many_idle_moves = 30, most_idle_moves = 5000
    !> Known values are trusted to this many times the change in the best when it is evaluated again.
    real(wp), parameter :: doubt_ratio = 1000

    type, extends(ledger) :: run
        class(method), allocatable :: search  !! never started if every variable is fixed
        type(pending) :: out, explorers
        integer :: explored = 0               !! how many more of those than of the search's own points, of late
        !> If it has adopted evaluations, the first point is the best of them, and has this number once it is out.
        logical :: begins_with_known = .false.
        integer(long) :: known_id = 0
        real(wp) :: magnifier = 1             !! that the search has been told of
        integer :: idle_moves = 0
        integer :: status = bobyqa_running
        integer(long) :: nit = 0
        real(wp) :: rho = 0                   !! the least so far, in the units of x
        !> A point that has been proposed, and not yet asked for.
        logical :: is_ready = .false.
        real(wp), allocatable :: next(:)
        type(purpose) :: why
        logical :: monitor_is_due = .false., iteration_is_due = .false.
    end type run

contains

    !> The map, other than its box, and the search must be set. The arrays are for the free variables.
    subroutine start(self, options, lower, upper, rhobeg, rhoend, stat)
        type(run), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: lower(:), upper(:), rhobeg(:), rhoend(:)
        integer, intent(out) :: stat  !! nonzero if memory cannot be had

        call open_ledger(self%ledger, options, lower, upper, stat)
        if (stat == 0) call make_room(self%out, size(lower), stat)
        if (stat == 0) allocate (self%next(size(lower)), stat=stat)
        if (stat /= 0) return
        self%is_ready = size(lower) == 0
        if (self%is_ready) return
        call to_search(self%map, self%map%whole, self%next)
        call self%search%start(options, self%next, lower, upper, rhobeg, rhoend, stat)
        if (stat == 0 .and. options%constrained) call self%search%constrain(self%values%limits, stat)
        if (stat /= 0) return
        self%capacity = self%search%capacity
        self%rho = self%search%resolution
        call prepare(self)
        call name_start(self%values, self%next)
    end subroutine start

    pure integer function request(self)
        type(run), intent(in) :: self

        request = merge(wants_value, wants_nothing, self%status == bobyqa_running)
        if (self%monitor_is_due) request = wants_monitor
        if (self%iteration_is_due) request = wants_iteration
    end function request

    !> Hands out a new point, and returns its number: zero if there is none until something else is done.
    integer(long) function ask(self, x) result(id)
        type(run), intent(inout) :: self
        real(wp), intent(inout) :: x(size(self%map%whole))
        integer :: stat

        id = 0
        if (self%begins_with_known) then
            if (self%known_id > 0 .or. self%status /= bobyqa_running) return
            x = self%known%x(:, self%known%ranking(1))
            self%out%issued = self%out%issued + 1
            self%known_id = self%out%issued
            id = self%known_id
            return
        end if
        if (.not. self%is_ready) call prepare(self)
        if (suspects_outage(self)) then
            id = ask_for_check(self, x)
            return
        end if
        if (.not. self%is_ready) then
            if (self%options%asynchronous) id = ask_explorer(self, x)
            return
        end if
        stat = 0
        if (self%out%count > 0) call make_room(self%out, size(self%next), stat)
        if (stat /= 0) return
        call hand_out(self%out, self%next, self%why)
        call to_user(self%map, self%next, x)
        self%is_ready = .false.
        self%explored = max(self%explored - 1, 0)
        id = self%out%issued
    end function ask

    integer(long) function ask_explorer(self, x) result(id)
        type(run), intent(inout) :: self
        real(wp), intent(inout) :: x(size(self%map%whole))
        logical :: is_near
        integer :: stat, try

        id = 0
        if (request(self) /= wants_value .or. size(self%map%free) == 0 &
            .or. count_out(self) >= self%options%workers) return
        if (self%values%nfev + count_out(self) >= self%options%maxfev &
            .or. reason_to_stop(self%values) /= bobyqa_running) return
        if (self%explored >= most_explored*self%options%workers) return
        call make_room(self%explorers, size(self%next), stat)
        if (stat /= 0) return
        do try = 1, most_throws
            if (.not. self%search%explore(self%next, is_near)) return
            if (is_new(self, self%next)) exit
        end do
        if (try > most_throws) return
        self%explored = self%explored + 1
        id = send_aside(self, self%next, merge(near_explorer, far_explorer, is_near), x)
    end function ask_explorer

    !> Bounds may draw several points to one corner.
    pure logical function is_new(self, x)
        type(run), intent(in) :: self
        real(wp), intent(in) :: x(:)

        is_new = any(abs(x/2 - self%values%best_x/2) > 0) .and. .not. (holds(self%out, x) .or. holds(self%explorers, x))
    end function is_new

    !> The search is then left as it is, so that it loses nothing if the objective is sound.
    pure logical function suspects_outage(self)
        type(run), intent(in) :: self

        suspects_outage = is_suspicious(self%values%lookout, self%search%status /= bobyqa_running)
        if (suspects_outage) suspects_outage = self%status == bobyqa_running .and. is_finite(self%values%best_f) &
            .and. .not. (self%options%powell .or. self%options%is_stage)
    end function suspects_outage

    !> It waits for the points that are out, since one of them may lift the suspicion.
    integer(long) function ask_for_check(self, x) result(id)
        type(run), intent(inout) :: self
        real(wp), intent(inout) :: x(size(self%map%whole))
        integer :: stat

        id = 0
        if (count_out(self) > 0) return
        call make_room(self%explorers, size(self%next), stat)
        if (stat /= 0) call finish(self, bobyqa_no_memory)
        if (request(self) == wants_value) id = send_aside(self, self%values%best_x, outage_check, x)
    end function ask_for_check

    !> Hands out a point that the search need not wait for. There must be room.
    integer(long) function send_aside(self, free_part, kind, x) result(id)
        type(run), intent(inout) :: self
        real(wp), contiguous, intent(in) :: free_part(:)
        integer, intent(in) :: kind
        real(wp), intent(inout) :: x(size(self%map%whole))

        self%explorers%issued = self%out%issued
        call hand_out(self%explorers, free_part, purpose(kind))
        self%out%issued = self%explorers%issued
        self%out%explorers = self%explorers%count
        call to_user(self%map, free_part, x)
        id = self%out%issued
    end function send_aside

    pure integer function count_out(self)
        type(run), intent(in) :: self

        count_out = self%out%count + self%explorers%count
    end function count_out

    !> See `read_outputs`.
    logical function read_value(self, f, outputs, given) result(fits)
        type(run), intent(inout), target :: self
        real(wp), intent(inout) :: f
        real(wp), contiguous, intent(in), target :: outputs(:)
        real(wp), pointer, contiguous, intent(out) :: given(:)

        fits = read_outputs(self%ledger, f, outputs, given)
        if (allocated(self%filled)) call follow_reader(self)
    end function read_value

    !> Tells the search which residuals are left out, and by how much the others are magnified.
    subroutine follow_reader(self)
        type(run), intent(inout) :: self

        if (.not. allocated(self%search)) return
        if (allocated(self%holes%is_omitted)) call self%search%omit(count_omitted(self%holes))
        if (abs(self%holes%magnifier - self%magnifier) <= 0) return
        call self%search%magnify(self%holes%magnifier/self%magnifier)
        self%magnifier = self%holes%magnifier
    end subroutine follow_reader

    !> See `state_limits`.
    logical function limit_outputs(self, lower, upper) result(is_done)
        type(run), intent(inout) :: self
        real(wp), intent(in) :: lower(:), upper(:)
        integer :: stat

        is_done = state_limits(self%ledger, lower, upper)
        if (.not. (is_done .and. allocated(self%search) .and. size(self%map%free) > 0)) return
        call self%search%constrain(self%values%limits, stat)
        is_done = stat == 0
    end function limit_outputs

    !> Takes the value of a point that is out. False, with nothing changed, if it is not.
    logical function tell(self, id, f, outputs, paid) result(told)
        type(run), intent(inout) :: self
        integer(long), intent(in) :: id  !! zero for the oldest
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)  !! as many as are expected, or none with an f that is not finite
        logical, intent(in) :: paid      !! false if the value was known beforehand, and is not to be counted
        integer :: place

        place = place_of(self%out, id)
        told = place > 0
        if (.not. told) then
            if (self%known_id > 0) told = id == 0 .or. id == self%known_id
            if (told) call start_from_known(self, f, outputs, paid)
            if (.not. told) told = tell_explorer(self, id, f, outputs, paid)
        else if (allocated(self%map%linear%lower) .and. is_finite(f)) then
            block
                real(wp) :: x(size(self%map%whole))

                call to_user(self%map, self%out%x(:, place), x)
                call join(self%map%linear, x, outputs, self%joined)
            end block
            call take_value(self, place, f, self%joined, paid)
        else
            call take_value(self, place, f, outputs, paid)
        end if
    end function tell

    logical function tell_explorer(self, id, f, outputs, paid) result(told)
        type(run), intent(inout) :: self
        integer(long), intent(in) :: id
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(in) :: paid
        real(wp) :: x(size(self%map%whole))
        integer :: place, kind

        place = place_of(self%explorers, id)
        told = place > 0
        if (.not. told) return
        call to_user(self%map, self%explorers%x(:, place), x)
        kind = self%explorers%why(place)%kind
        call take_back(self%explorers, place)
        self%out%explorers = self%explorers%count
        if (kind == outage_check) self%values%lookout%checks = self%values%lookout%checks + 1
        call note(self, x, f, outputs, paid, is_offered=kind == near_explorer)
        if (self%status == bobyqa_running .and. is_down(self%values%lookout)) call finish(self, bobyqa_outage)
        if (self%status == bobyqa_running .and. reached_target(self%values)) call finish(self, bobyqa_ftarget_reached)
        if (self%out%count == 0) call prepare(self)
    end function tell_explorer

    subroutine take_value(self, place, f, outputs, paid)
        type(run), intent(inout) :: self
        integer, intent(in) :: place
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(in) :: paid
        real(wp) :: value
        logical :: iterated

        value = admit(self%values, self%out%x(:, place), f, outputs, paid)
        call note_witness(self%holes, self%out%x(:, place), f)
        if (self%status == bobyqa_running .and. size(self%map%free) == 0) then
            call finish(self, bobyqa_converged)
        else if (self%status == bobyqa_running .and. self%search%status == bobyqa_running) then
            call self%search%absorb(self%out%x(:, place), self%out%why(place), value, outputs, iterated)
            if (iterated) self%nit = self%nit + 1
            if (iterated) self%iteration_is_due = self%options%report_iterations
        end if
        if (self%status == bobyqa_running) then
            call follow_search(self)
            if (count_out(self) > 1 .and. reached_target(self%values)) call finish(self, bobyqa_ftarget_reached)
        end if
        call take_back(self%out, place)
        ! While others are out, a later proposal may know more.
        if (self%out%count == 0) call prepare(self)
    end subroutine take_value

    !> Passes the gate a value that the search did not ask for.
    subroutine note(self, x, f, outputs, paid, is_offered)
        type(run), intent(inout) :: self
        real(wp), intent(in) :: x(size(self%map%whole)), f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(in) :: paid
        logical, intent(in) :: is_offered  !! to the search too
        real(wp) :: free_part(size(self%map%free)), value

        value = record_value(self%ledger, x, f, outputs, paid, free_part)
        if (self%status /= bobyqa_running .or. size(self%map%free) == 0) return
        if (self%search%status == bobyqa_running .and. is_finite(f) .and. allocated(self%joined)) then
            call self%search%offer(free_part, value, self%joined, is_offered)
        else if (self%search%status == bobyqa_running) then
            call self%search%offer(free_part, value, outputs, is_offered)
        end if
        call follow_search(self)
    end subroutine note

    !> Takes the value of the best known point, and gives the search the others that agree with it. If it has failed,
    !> the search begins as usual.
    subroutine start_from_known(self, f, outputs, paid)
        type(run), intent(inout) :: self
        real(wp), intent(in) :: f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(in) :: paid
        real(wp), allocatable :: x(:, :), values(:), joined(:, :)
        real(wp) :: doubt, gap
        integer :: rank, used, stat

        self%begins_with_known = .false.
        self%known_id = 0
        associate (known => self%known, order => self%known%ranking, limits => self%values%limits)
            call note(self, known%x(:, order(1)), f, outputs, paid, is_offered=.false.)
            allocate (x(size(self%map%free), size(order)), values(size(order)), &
                joined(size(outputs) + limits%count - own_outputs(self%ledger), size(order)), source=0.0_wp, &
                stat=stat)
            if (is_finite(f) .and. size(self%map%free) == 0) call finish(self, bobyqa_converged)
            if (allocated(joined) .and. is_finite(f) .and. self%status == bobyqa_running) then
                doubt = doubt_ratio*abs(f - known%f(order(1)))
                used = 0
                do rank = 2, size(order)
                    if (all(abs(known%x(:, order(rank)) - known%x(:, order(rank - 1))) <= 0)) cycle
                    if (is_finite(known%f(order(rank)))) then
                        ! A point that is not feasible may well be lower.
                        gap = known%f(order(rank)) - f
                        if (merge(abs(gap), gap, self%options%constrained) < doubt) cycle
                        if (size(known%outputs, 1) /= size(outputs)) cycle
                        if (.not. all(is_finite(known%outputs(:, order(rank))))) cycle
                        call join(self%map%linear, known%x(:, order(rank)), known%outputs(:, order(rank)), &
                            joined(:, used + 1))
                    end if
                    used = used + 1
                    call to_search(self%map, known%x(:, order(rank)), x(:, used))
                    values(used) = known%f(order(rank))
                end do
                call self%search%learn(self%values, x(:, :used), values(:used), joined(:, :used))
                call follow_search(self)
                self%is_ready = .false.
            end if
            deallocate (known%outputs, stat=stat)
        end associate
        call prepare(self)
    end subroutine start_from_known

    !> Answers `wants_monitor` or `wants_iteration`.
    subroutine resume(self)
        type(run), intent(inout) :: self

        if (.not. self%iteration_is_due) self%monitor_is_due = .false.
        self%iteration_is_due = .false.
        if (self%out%count == 0) call prepare(self)
    end subroutine resume

    !> Ends the run at the caller's wish.
    subroutine halt(self, calls)
        type(run), intent(inout) :: self
        integer, intent(in) :: calls  !! of the objective that asked to stop, and gave no value

        call count_calls(self%values, calls)
        self%monitor_is_due = .false.
        self%iteration_is_due = .false.
        call finish(self, bobyqa_stopped)
    end subroutine halt

    !> Lets the method work until it has a point, must wait, or has something to report. The alarm may cut that
    !> short, and `ask` then takes it up again.
    subroutine prepare(self)
        type(run), intent(inout) :: self
        integer :: verdict, reason
        logical :: was_cut

        was_cut = .false.
        if (count_out(self) > 0 .and. self%values%nfev + count_out(self) >= self%options%maxfev) return
        if (request(self) == wants_value .and. size(self%map%free) > 0) then
            do while (self%status == bobyqa_running .and. .not. (self%is_ready .or. self%monitor_is_due))
                if (suspects_outage(self)) exit
                call self%search%move(self%values, self%out, self%next, self%why, verdict)
                self%is_ready = verdict == proposes
                self%idle_moves = merge(self%idle_moves + 1, 0, verdict == moves_on)
                if (self%idle_moves > most_idle_moves) self%search%status = bobyqa_stalled
                call follow_search(self)
                if (self%search%resolution < self%rho) then
                    self%rho = self%search%resolution
                    self%monitor_is_due = self%options%report_resolutions
                end if
                if (verdict == waits) return
                if (verdict == proposes .or. self%status /= bobyqa_running) exit
                was_cut = has_rung(self%values%bell)
                if (self%idle_moves > many_idle_moves) was_cut = is_due(self%values%bell)
                if (was_cut) exit
            end do
        end if
        if (.not. (self%is_ready .or. was_cut .or. suspects_outage(self))) return
        reason = reason_to_stop(self%values)
        if (reason /= bobyqa_running) call finish(self, reason)
    end subroutine prepare

    !> An ending that failures may have caused waits for the check.
    subroutine follow_search(self)
        type(run), intent(inout) :: self

        if (self%search%status == bobyqa_running) return
        self%is_ready = .false.
        if (suspects_outage(self)) return
        if (.not. starts_afresh(self)) call finish(self, self%search%status)
    end subroutine follow_search

    !> If the residuals were misread, all the costs so far are void.
    logical function starts_afresh(self)
        type(run), intent(inout) :: self

        starts_afresh = self%status == bobyqa_running .and. is_finite(self%values%best_f) .and. self%out%count == 0
        self%next = self%values%best_x
        if (starts_afresh) starts_afresh = revise(self%holes, self%next, self%values%best_f)
        if (.not. starts_afresh) return
        if (reason_to_stop(self%values) /= bobyqa_running) then
            call finish(self, reason_to_stop(self%values))
        else
            call follow_magnifier(self%ledger)
            call follow_reader(self)
            call forget_best(self%values)
            call name_start(self%values, self%next)
            call self%search%restart(self%next)
        end if
    end function starts_afresh

    pure subroutine finish(self, status)
        type(run), intent(inout) :: self
        integer, intent(in) :: status

        self%status = status
        self%is_ready = .false.
        if (status == bobyqa_stopped .or. status == bobyqa_infeasible) return
        if (status == bobyqa_converged .and. .not. self%values%is_feasible) self%status = bobyqa_infeasible
        if (reached_target(self%values)) self%status = bobyqa_ftarget_reached
        if (.not. (self%options%powell .or. is_finite(self%values%best_f))) self%status = bobyqa_no_finite_value
    end subroutine finish

    pure subroutine best_point(self, x)
        type(run), intent(in) :: self
        real(wp), intent(out) :: x(size(self%map%whole))

        call to_user(self%map, self%values%best_x, x)
    end subroutine best_point

    !> Where some variables follow the others, nothing is known of how f changes with each alone.
    pure logical function has_derivatives(self)
        type(run), intent(in) :: self

        has_derivatives = size(self%map%free) > 0 .and. .not. has_dependents(self%map)
    end function has_derivatives

    !> Those of the model, in the free variables. NaN while there is no model.
    subroutine derivatives(self, gradient, hessian)
        type(run), intent(in) :: self
        real(wp), intent(out) :: gradient(size(self%map%free)), hessian(size(self%map%free), size(self%map%free))
        real(wp) :: slope
        integer :: i

        gradient = not_a_number
        hessian = not_a_number
        if (has_derivatives(self)) call self%search%derivatives(gradient, hessian)
        do i = 1, merge(size(gradient), 0, allocated(self%map%logs))
            if (self%map%logs(i)%origin <= 0) cycle
            slope = stretch(self%map, i, self%values%best_x(i))
            hessian(i, i) = hessian(i, i) - gradient(i)
            gradient(i) = gradient(i)/slope
            hessian(i, :) = hessian(i, :)/slope
            hessian(:, i) = hessian(:, i)/slope
        end do
        if (abs(self%magnifier - 1) <= 0) return
        gradient = unmagnified(self%ledger, gradient)
        hessian = unmagnified(self%ledger, hessian)
    end subroutine derivatives

end module bobyqa_run
