!> The part of the ABI for a ledger that serves several runs. Its handle is that of a run with no method, so the
!> functions that only read, adopt or recall evaluations take either kind.
module bobyqa_abi_ledger
    use, intrinsic :: iso_c_binding, only: c_int
    use bobyqa_kinds, only: wp, long, is_finite, not_a_number
    use bobyqa_arithmetic, only: host_arithmetic, hold, release
    use bobyqa_point_record, only: visit_at, record_point, is_exhausted
    use bobyqa_space, only: to_search
    use bobyqa_watch, only: is_suspicious, is_down
    use bobyqa_gate, only: gate, count_calls, failures, reason_to_stop, set_tolerance, expect_size
    use bobyqa_ledger, only: read_outputs, record_value, magnified, unmagnified
    use bobyqa_run, only: run
    use bobyqa_abi, only: held
    implicit none
    private

contains

    !> Counts an evaluation that the ledger has read. `cost` replaces that of its residuals, unless it is NaN. Returns 1
    !> if x is then the best point.
    integer(c_int) function record(handle, x, f, count, outputs, cost, paid, is_check) &
        bind(c, name="bobyqa_private_record")
        integer(long), value :: handle
        integer(c_int), value :: count, paid
        integer(c_int), value :: is_check  !! nonzero if it was made to tell an outage
        real(wp), intent(in), target :: x(*), outputs(count)
        real(wp), value :: f, cost
        type(run), pointer :: self
        real(wp), pointer, contiguous :: given(:)
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        block
            real(wp) :: free_part(size(self%map%free)), unused, best(2)

            if (.not. read_outputs(self%ledger, f, outputs, given)) f = not_a_number
            if (is_finite(f) .and. is_finite(cost)) f = magnified(self%ledger, cost)
            if (is_check /= 0) self%values%lookout%checks = self%values%lookout%checks + 1
            best = [self%values%best_f, self%values%best_violation]
            unused = record_value(self%ledger, x, f, given, paid /= 0, free_part)
            record = 0
            if (is_finite(f) .and. .not. is_finite(best(1))) then
                record = 1
            else if (is_finite(f)) then
                record = merge(1, 0, any(abs(best - [self%values%best_f, self%values%best_violation]) > 0))
            end if
        end block
        call release(host)
    end function record

    !> `outlook` is 1 if an outage is suspected should the search end now, 2 if it is anyway, and 3 if it is certain.
    subroutine read_account(handle, nfev, nfail, budget, reason, outlook) bind(c, name="bobyqa_private_account")
        integer(long), value :: handle
        integer(long), intent(out) :: nfev, nfail, budget
        integer(c_int), intent(out) :: reason, outlook
        type(run), pointer :: self

        self => held(handle)
        nfev = self%values%nfev
        nfail = failures(self%values)
        budget = self%values%maxfev
        reason = reason_to_stop(self%values)
        associate (lookout => self%values%lookout)
            outlook = count([is_suspicious(lookout, .true.), is_suspicious(lookout, .false.)])
            if (is_down(lookout)) outlook = 3
        end associate
        if (.not. is_finite(self%values%best_f)) outlook = 0
    end subroutine read_account

    subroutine add_calls(handle, calls) bind(c, name="bobyqa_private_count_calls")
        integer(long), value :: handle
        integer(c_int), value :: calls
        type(run), pointer :: self

        self => held(handle)
        call count_calls(self%values, calls)
    end subroutine add_calls

    !> Whether some free variable is discrete, so that the ledger has the record that the next two functions need.
    integer(c_int) function has_record(handle) bind(c, name="bobyqa_private_has_record")
        integer(long), value :: handle
        type(run), pointer :: self

        self => held(handle)
        has_record = merge(1, 0, allocated(self%asked))
    end function has_record

    !> The number of x in the ledger's record, which takes it if it is new. Zero if memory cannot be had.
    integer(c_int) function number_point(handle, x) bind(c, name="bobyqa_private_number_point")
        integer(long), value :: handle
        real(wp), intent(in) :: x(*)
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        block
            real(wp) :: free_part(size(self%map%free))
            integer :: stat

            call to_search(self%map, x, free_part)
            number_point = visit_at(self%asked, free_part)
            if (number_point == 0) then
                call record_point(self%asked, free_part, stat)
                if (stat == 0) number_point = self%asked%count
            end if
        end block
        call release(host)
    end function number_point

    integer(c_int) function has_every_point(handle) bind(c, name="bobyqa_private_is_exhausted")
        integer(long), value :: handle
        type(run), pointer :: self
        type(host_arithmetic) :: host

        self => held(handle)
        call hold(host)
        has_every_point = merge(1, 0, is_exhausted(self%asked))
        call release(host)
    end function has_every_point

    !> Gives the ledger what a run of its problem has measured: the size of an ordinary value, by which a penalty is
    !> told, and the tolerances of the constraints.
    subroutine inform(handle, stage) bind(c, name="bobyqa_private_inform")
        integer(long), value :: handle, stage
        type(run), pointer :: self, source

        self => held(handle)
        source => held(stage)
        call expect_size(self%values, magnified(self%ledger, unmagnified(source%ledger, source%values%ordinary)))
        if (self%values%limits%count == 0 .or. source%values%limits%count /= self%values%limits%count) return
        call set_tolerance(self%values, source%values%limits%tolerance)
    end subroutine inform

    !> Lets a compiled loop drive a stage directly. Until `take_back`, that keeps the budget and watches for outages.
    subroutine lend(handle, stage) bind(c, name="bobyqa_private_lend")
        integer(long), value :: handle, stage
        type(run), pointer :: self, borrower

        self => held(handle)
        borrower => held(stage)
        call add_counts(self%values, borrower%values, -1)
        borrower%values%maxfev = self%values%maxfev - self%values%nfev
        borrower%values%lookout = self%values%lookout
        borrower%options%is_stage = .false.
    end subroutine lend

    subroutine take_back(handle, stage) bind(c, name="bobyqa_private_take_back")
        integer(long), value :: handle, stage
        type(run), pointer :: self, borrower

        self => held(handle)
        borrower => held(stage)
        call add_counts(self%values, borrower%values, 1)
        self%values%lookout = borrower%values%lookout
        borrower%options%is_stage = .true.
    end subroutine take_back

    pure subroutine add_counts(total, part, factor)
        type(gate), intent(inout) :: total
        type(gate), intent(in) :: part
        integer, intent(in) :: factor

        total%nfev = total%nfev + factor*part%nfev
        total%not_finite = total%not_finite + factor*part%not_finite
        total%penalties = total%penalties + factor*part%penalties
    end subroutine add_counts

end module bobyqa_abi_ledger
