!> A problem as a door states it, and the one check that the compiled doors share. Each words the fault itself.
module bobyqa_statement
    use, intrinsic :: iso_c_binding, only: c_int, c_ptr, c_null_ptr, c_associated, c_f_pointer
    use bobyqa_kinds, only: wp, is_finite, is_nan, infinity
    use bobyqa_options, only: option_room, default_options, faulty_option, npt_id, maxfev_id, powell_id, &
        resolutions_id, intervals_id, log_id, choices_id
    use bobyqa_problem, only: full_quadratic
    use bobyqa_linear_rows, only: linear_rows
    use bobyqa_choices, only: choices, category, allowed_above, allowed_below
    use bobyqa_beginning, only: variable
    implicit none
    private
    public :: statement, read_choices, variable_of, free_count, find_fault, find_fault_above, macheps, read_linear, &
        powells_statement

    !> As in abi.h. A length of zero asks for the default, except under Powell's rules. A null array is not given.
    type, bind(c) :: statement
        type(c_ptr) :: x0 = c_null_ptr, lower = c_null_ptr, upper = c_null_ptr
        type(c_ptr) :: rhobeg_each = c_null_ptr, rhoend_each = c_null_ptr
        real(wp) :: rhobeg = 0, rhoend = 0
        !> The matrix has the n coefficients of each linear constraint together.
        type(c_ptr) :: matrix = c_null_ptr, linear_lower = c_null_ptr, linear_upper = c_null_ptr, keep = c_null_ptr
        integer(c_int) :: n = 0, linear = 0
        real(wp) :: options(option_room) = default_options  !! by id
        type(c_ptr) :: counts = c_null_ptr, levels = c_null_ptr
        !> A flag for each variable; and for each, its form as in choices.f90.
        type(c_ptr) :: logs = c_null_ptr, sets = c_null_ptr
    end type statement

    !> The faults, as in abi.h.
    integer(c_int), parameter, public :: no_fault = 0, bad_option = 1, bad_rhobeg = 2, bad_rhoend = 3, &
        rhoend_above_rhobeg = 4, bad_start = 5, bad_bounds = 6, too_few_free = 7, bad_npt = 8, bad_log = 9, &
        bad_choices = 10, bad_choice_of_start = 11

    !> X02AJF, the least RHOEND that E04JCF takes.
    real(wp), parameter :: macheps = epsilon(1.0_wp)/2

contains

    !> For the classic calls, whose arrays are at these addresses.
    pure type(statement) function powells_statement(n, npt, x, lower, upper, rhobeg, rhoend, maxfev) result(problem)
        integer, intent(in) :: n
        real(wp), intent(in) :: npt, rhobeg, rhoend, maxfev
        type(c_ptr), intent(in) :: x, lower, upper

        problem = statement(x, lower, upper, rhobeg=rhobeg, rhoend=rhoend, n=n)
        problem%options([npt_id, maxfev_id, powell_id, resolutions_id]) = [npt, maxfev, 1.0_wp, 1.0_wp]
    end function powells_statement

    type(variable) function variable_of(problem, i) result(v)
        type(statement), intent(in) :: problem
        integer, intent(in) :: i

        v = variable(entry(problem%x0, 0.0_wp), entry(problem%lower, -infinity), entry(problem%upper, infinity), &
            entry(problem%rhobeg_each, problem%rhobeg), entry(problem%rhoend_each, problem%rhoend))
        if (problem%options(intervals_id) > 0) v%level = entry(problem%levels, 0.0_wp)
        if (problem%options(log_id) > 0) v%is_log = entry(problem%logs, 0.0_wp) > 0
    contains
        real(wp) function entry(address, missing)
            type(c_ptr), intent(in) :: address
            real(wp), intent(in) :: missing
            real(wp), pointer :: array(:)

            entry = missing
            if (.not. c_associated(address)) return
            call c_f_pointer(address, array, [problem%n])
            entry = array(i)
        end function entry
    end function variable_of

    subroutine read_linear(problem, linear, stat)
        type(statement), intent(in) :: problem
        type(linear_rows), intent(inout) :: linear
        integer, intent(out) :: stat
        real(wp), pointer :: matrix(:, :), limits(:)
        integer(c_int), pointer :: keep(:)

        associate (count => problem%linear)
            allocate (linear%matrix(problem%n, count), linear%lower(count), linear%upper(count), &
                linear%is_kept(count), stat=stat)
            if (stat /= 0 .or. count == 0) return
            call c_f_pointer(problem%matrix, matrix, [problem%n, count])
            linear%matrix = matrix
            call c_f_pointer(problem%linear_lower, limits, [count])
            linear%lower = max(limits, -huge(limits))
            call c_f_pointer(problem%linear_upper, limits, [count])
            linear%upper = min(limits, huge(limits))
            linear%is_kept = .false.
            if (.not. c_associated(problem%keep)) return
            call c_f_pointer(problem%keep, keep, [count])
            linear%is_kept = keep /= 0
        end associate
    end subroutine read_linear

    !> `stat` is also nonzero if the numbers are not a form for each variable, with its list in ascending order.
    subroutine read_choices(problem, sets, stat)
        type(statement), intent(in) :: problem
        type(choices), allocatable, intent(out) :: sets(:)
        integer, intent(out) :: stat
        real(wp), pointer :: numbers(:)
        integer :: i, used, k

        call c_f_pointer(problem%sets, numbers, [int(problem%options(choices_id))])
        allocate (sets(problem%n), stat=stat)
        if (.not. all(is_finite(numbers))) stat = 1
        used = 0
        do i = 1, problem%n
            used = used + 1
            if (used > size(numbers) .or. stat /= 0) exit
            if (numbers(used) < category .or. numbers(used) > size(numbers) - used) exit
            sets(i)%form = int(numbers(used))
            k = max(sets(i)%form, 0)
            allocate (sets(i)%values(k), source=numbers(used + 1:used + k), stat=stat)
            if (any(numbers(used + 2:used + k) <= numbers(used + 1:used + k - 1))) exit
            used = used + k
        end do
        if (i <= problem%n) stat = 1
    end subroutine read_choices

    integer function fault_in_choices(problem, i) result(fault)
        type(statement), intent(in) :: problem
        integer(c_int), intent(out) :: i
        type(choices), allocatable :: sets(:)
        type(variable) :: v
        integer :: stat

        i = 0
        fault = bad_choices
        call read_choices(problem, sets, stat)
        if (stat /= 0) return
        do i = 1, problem%n
            v = variable_of(problem, i)
            fault = bad_choices
            if (allowed_above(sets(i), max(v%lower, -huge(v%x0))) > min(v%upper, huge(v%x0))) return
            fault = bad_choice_of_start
            if (allowed_below(sets(i), v%x0) < v%x0) return
        end do
        i = 0
        fault = no_fault
    end function fault_in_choices

    !> The bounds must be numbers.
    integer(c_int) function free_count(problem) bind(c, name="bobyqa_private_free_count")
        type(statement), intent(in) :: problem
        type(variable) :: v
        integer :: i

        free_count = 0
        do i = 1, problem%n
            v = variable_of(problem, i)
            if (v%lower < v%upper) free_count = free_count + 1
        end do
    end function free_count

    integer(c_int) function find_fault(problem, i) result(fault) bind(c, name="bobyqa_private_find_fault")
        type(statement), intent(in) :: problem
        integer(c_int), intent(out) :: i  !! the option or the variable at fault, or zero

        fault = find_fault_above(macheps, problem, i)
    end function find_fault

    !> No NaN is compared, since that would trap in a program that enables traps.
    integer function find_fault_above(least_rhoend, problem, i) result(fault)
        real(wp), intent(in) :: least_rhoend  !! under Powell's rules
        type(statement), intent(in) :: problem
        integer(c_int), intent(out) :: i
        integer :: free

        i = faulty_option(problem%options)
        if (problem%options(powell_id) > 0 .and. problem%options(maxfev_id) < 1) i = maxfev_id
        fault = merge(bad_option, fault_in_lengths(problem, least_rhoend), i > 0)
        if (fault /= no_fault) return
        do i = 1, problem%n
            fault = fault_in_variable(problem, variable_of(problem, i))
            if (fault /= no_fault) return
        end do
        i = 0
        if (problem%options(choices_id) > 0) fault = fault_in_choices(problem, i)
        if (fault /= no_fault) return
        free = free_count(problem)
        associate (npt => problem%options(npt_id))
            if (problem%options(powell_id) > 0) then
                if (npt - 2 < free .or. npt > full_quadratic(free)) fault = bad_npt
                if (free < 2) fault = too_few_free
            else if (abs(npt) > 0) then
                if (npt - 2 < free .or. npt > full_quadratic(problem%n)) fault = bad_npt
            end if
        end associate
    end function find_fault_above

    pure integer function fault_in_lengths(problem, least_rhoend) result(fault)
        type(statement), intent(in) :: problem
        real(wp), intent(in) :: least_rhoend
        logical :: strict

        strict = problem%options(powell_id) > 0
        if (.not. is_length(problem%rhobeg, strict)) then
            fault = bad_rhobeg
        else if (.not. is_length(problem%rhoend, strict)) then
            fault = bad_rhoend
        else if (strict .and. problem%rhoend < least_rhoend) then
            fault = bad_rhoend
        else
            fault = merge(rhoend_above_rhobeg, no_fault, strict .and. problem%rhoend > problem%rhobeg)
        end if
    end function fault_in_lengths

    pure integer function fault_in_variable(problem, v) result(fault)
        type(statement), intent(in) :: problem
        type(variable), intent(in) :: v

        fault = merge(bad_bounds, bad_start, is_finite(v%x0))
        if (fault == bad_start .or. is_nan(v%lower) .or. is_nan(v%upper)) return
        if (v%lower > v%upper .or. v%lower >= infinity .or. v%upper <= -infinity) return
        if (v%lower >= v%upper) then
            fault = no_fault
        else if (v%is_log .and. (max(v%x0, v%lower) <= 0 .or. v%upper <= 0 &
            .or. v%lower < 0 .and. v%lower > -huge(v%x0))) then
            fault = bad_log
        else if (problem%options(powell_id) > 0) then
            if (v%upper/2 - v%lower/2 >= v%rhobeg) fault = no_fault
        else if (.not. is_length(v%rhobeg, c_associated(problem%rhobeg_each))) then
            fault = bad_rhobeg
        else if (.not. is_length(v%rhoend, c_associated(problem%rhoend_each))) then
            fault = bad_rhoend
        else
            fault = merge(rhoend_above_rhobeg, no_fault, v%rhobeg > 0 .and. v%rhoend > v%rhobeg)
        end if
    end function fault_in_variable

    pure logical function is_length(value, is_needed)
        real(wp), intent(in) :: value
        logical, intent(in) :: is_needed  !! otherwise it may be zero

        is_length = is_finite(value)
        if (is_length) is_length = value > 0 .or. (value >= 0 .and. .not. is_needed)
    end function is_length

end module bobyqa_statement
