!> The account of a call's evaluations. It reads each one, works out its cost, counts it, and keeps the best and those
!> that were known beforehand. A run is a ledger with a method. A call that needs several runs has a ledger of its own.
module bobyqa_ledger
    use bobyqa_kinds, only: wp, is_finite, not_a_number
    use bobyqa_constraints, only: constraints, copy_constraints, most_constraints, most_hessian_entries
    use bobyqa_linear_rows, only: join
    use bobyqa_space, only: space, to_search, keep_digits
    use bobyqa_options, only: settings
    use bobyqa_problem, only: default_budget, most_residual_entries
    use bobyqa_loss, only: loss, choose_loss, cost_under, magnify_loss, is_kinked, suits_counts
    use bobyqa_shelf, only: shelf
    use bobyqa_point_record, only: point_record
    use bobyqa_reader, only: reader, is_verbatim, read_residuals
    use bobyqa_gate, only: gate, open_gate, admit, forget_best
    implicit none
    private
    public :: ledger, open_ledger, read_outputs, fill_residuals, follow_magnifier, state_limits, record_value
    public :: magnified, unmagnified, own_outputs, most_outputs

    !> So many outputs make a step long enough to need the alarm.
    integer, parameter :: most_unwatched_outputs = 1000

    type :: ledger
        type(settings) :: options
        type(gate) :: values
        type(space) :: map
        type(shelf) :: known                  !! the evaluations that it has adopted
        type(point_record), allocatable :: asked  !! by the searches of a call that has discrete variables
        !> How many outputs the door gives with each value, once that is known. The values of the linear constraints
        !> follow them in `joined`.
        integer :: width = -1
        real(wp), allocatable :: joined(:)
        integer :: capacity = 1               !! the most points whose outputs a method keeps
        type(loss) :: misfit
        type(reader) :: holes
        real(wp), allocatable :: filled(:)    !! the latest outputs that needed reading
    end type ledger

contains

    !> The map, other than its box, must be set. The bounds are those of the free variables.
    subroutine open_ledger(self, options, lower, upper, stat)
        type(ledger), intent(inout) :: self
        type(settings), intent(in) :: options
        real(wp), contiguous, intent(in) :: lower(:), upper(:)
        integer, intent(out) :: stat  !! nonzero if memory cannot be had

        self%options = options
        nullify (self%options%counts, self%options%levels, self%options%sets, self%options%hessians)
        self%holes%omits_nan = options%omit_nan
        self%holes%may_magnify = .not. associated(options%counts)
        if (options%maxfev == 0) self%options%maxfev = default_budget(size(lower))
        allocate (self%map%box(size(lower), 2), stat=stat)
        call choose_loss(self%misfit, options, stat)
        call open_gate(self%values, size(lower), self%options%maxfev, options%maxtime, options%ftarget, stat)
        if (stat /= 0) return
        if (.not. (options%least_squares .or. options%constrained)) self%width = 0
        self%map%box(:, 1) = lower
        self%map%box(:, 2) = upper
    end subroutine open_ledger

    !> Works out f, and the outputs to tell with it: none if the evaluation failed. False if their number is wrong, or
    !> their mask.
    logical function read_outputs(self, f, outputs, given) result(fits)
        type(ledger), intent(inout), target :: self
        real(wp), intent(inout) :: f
        real(wp), contiguous, intent(in), target :: outputs(:)
        real(wp), pointer, contiguous, intent(out) :: given(:)
        integer :: residuals, stat

        given => outputs
        residuals = max(size(outputs) - own_outputs(self), 0)
        fits = .true.
        if (residuals > 0) then
            f = cost_under(self%misfit, outputs(:residuals))
            if (.not. is_verbatim(self%holes, f)) then
                deallocate (self%filled, stat=stat)
                allocate (self%filled, source=outputs, stat=stat)
                fits = stat == 0
                if (fits) fits = fill_residuals(self, self%filled(:residuals))
                if (.not. fits) return
                given => self%filled
                f = cost_under(self%misfit, given(:residuals))
            end if
        end if
        if (.not. all(is_finite(outputs(residuals + 1:)))) f = not_a_number
        if (.not. is_finite(f)) given => outputs(:0)
        if (is_finite(f) .and. size(outputs) /= self%width) fits = expect_outputs(self, size(outputs))
    end function read_outputs

    !> Those that are left out become zeros. False if they do not suit the mask or the counts.
    logical function fill_residuals(self, residuals) result(fits)
        type(ledger), intent(inout) :: self
        real(wp), intent(inout) :: residuals(:)

        fits = suits_counts(self%misfit, size(residuals)) .or. .not. any(is_finite(residuals))
        if (fits) fits = read_residuals(self%holes, residuals)
        if (fits) call follow_magnifier(self)
        if (self%holes%has_closed_gap) call forget_best(self%values)
        self%holes%has_closed_gap = .false.
    end function fill_residuals

    !> Puts the loss and the target into the units that the reader has chosen for the residuals.
    subroutine follow_magnifier(self)
        type(ledger), intent(inout) :: self

        if (abs(self%holes%magnifier - self%holes%followed) <= 0) return
        call magnify_loss(self%misfit, self%holes%magnifier/self%holes%followed)
        self%holes%followed = self%holes%magnifier
        self%values%ftarget = magnified(self, self%options%ftarget)
    end subroutine follow_magnifier

    !> A value of f, or a change in it, as the magnified residuals give it.
    elemental real(wp) function magnified(self, f)
        type(ledger), intent(in) :: self
        real(wp), intent(in) :: f

        magnified = f*self%holes%magnifier*merge(1.0_wp, self%holes%magnifier, is_kinked(self%misfit))
    end function magnified

    !> A value of f, or a change in it, as the user's residuals give it.
    elemental real(wp) function unmagnified(self, f)
        type(ledger), intent(in) :: self
        real(wp), intent(in) :: f

        unmagnified = f
        if (abs(self%holes%magnifier - 1) <= 0) return
        unmagnified = f/self%holes%magnifier/merge(1.0_wp, self%holes%magnifier, is_kinked(self%misfit))
    end function unmagnified

    !> The first evaluation that has outputs shows how many there are. False if this is not their number, or they
    !> cannot be held.
    logical function expect_outputs(self, count) result(fits)
        type(ledger), intent(inout) :: self
        integer, intent(in) :: count
        integer :: stat

        associate (limits => self%values%limits, residuals => count - own_outputs(self))
            fits = merge(residuals > 0 .and. residuals <= most_outputs(self), residuals == 0, &
                self%options%least_squares)
            if (self%width < 0 .and. fits) then
                allocate (self%values%best_outputs(residuals + limits%count), source=not_a_number, stat=stat)
                if (stat == 0 .and. allocated(self%map%linear%lower)) allocate (self%joined(residuals + limits%count), &
                    stat=stat)
                if (stat == 0) self%width = count
                self%holes%is_settled = .true.
                if (count + limits%count > most_unwatched_outputs) self%values%bell%is_set = .true.
            end if
        end associate
        fits = self%width == count
    end function expect_outputs

    !> States the limits of the nonlinear constraints, before the first value that has not failed. False if it is too
    !> late, or they cannot be held.
    logical function state_limits(self, lower, upper) result(is_done)
        type(ledger), intent(inout) :: self
        real(wp), intent(in) :: lower(:), upper(:)
        type(constraints) :: linear
        real(wp) :: sides(size(lower) + self%map%curved, 2)
        integer :: stat

        is_done = self%options%constrained .and. self%width < 0
        if (is_done) is_done = size(self%map%linear%lower) + size(lower) <= most_constraints &
            .and. size(lower)*real(size(self%map%free), wp)**2 <= most_hessian_entries
        if (.not. is_done) return
        call copy_constraints(self%values%limits, lower(:0), upper(:0), linear, stat)
        sides(:size(lower), 1) = lower
        sides(:size(lower), 2) = upper
        sides(size(lower) + 1:, 1) = self%map%linear%lower(:self%map%curved)
        sides(size(lower) + 1:, 2) = self%map%linear%upper(:self%map%curved)
        if (stat == 0) call copy_constraints(linear, sides(:, 1), sides(:, 2), self%values%limits, stat)
        is_done = stat == 0
    end function state_limits

    !> Counts an evaluation at the user's x, whose outputs have been read. Returns f, or NaN if it failed. Any linear
    !> constraints are then in `joined`.
    real(wp) function record_value(self, x, f, outputs, paid, free_part) result(value)
        type(ledger), intent(inout) :: self
        real(wp), intent(in) :: x(size(self%map%whole)), f
        real(wp), contiguous, intent(in) :: outputs(:)
        logical, intent(in) :: paid
        real(wp), intent(out) :: free_part(size(self%map%free))

        call to_search(self%map, x, free_part)
        if (is_finite(f) .and. allocated(self%joined)) then
            call join(self%map%linear, x, outputs, self%joined)
            value = admit(self%values, free_part, f, self%joined, paid)
        else
            value = admit(self%values, free_part, f, outputs, paid)
        end if
        if (all(abs(self%values%best_x - free_part) <= 0)) call keep_digits(self%map, free_part, x)
    end function record_value

    !> How many values of nonlinear constraints the door gives.
    pure integer function own_outputs(self)
        type(ledger), intent(in) :: self

        own_outputs = self%values%limits%nonlinear - self%map%curved
    end function own_outputs

    pure integer function most_outputs(self)
        type(ledger), intent(in) :: self

        most_outputs = int(most_residual_entries/(self%capacity + 10))
    end function most_outputs

end module bobyqa_ledger
