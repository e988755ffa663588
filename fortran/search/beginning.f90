!> Makes a run from its variables: first its space, and then a search in what is left free.
module bobyqa_beginning
    use bobyqa_kinds, only: wp
    use bobyqa_status, only: bobyqa_infeasible
    use bobyqa_options, only: settings
    use bobyqa_choices, only: choices, continuous, allowed_above, allowed_below, nearest_allowed
    use bobyqa_linear_rows, only: linear_rows
    use bobyqa_constraints, only: constraints, copy_constraints
    use bobyqa_point_record, only: open_record
    use bobyqa_space, only: use_logarithm, to_search
    use bobyqa_method, only: method
    use bobyqa_ledger, only: open_ledger
    use bobyqa_run, only: run, start, finish
    use bobyqa_dispatch, only: prepare_linear
    implicit none
    private
    public :: variable, begin_run

    !> A zero asks for the default length, or for no interval.
    type :: variable
        real(wp) :: x0, lower, upper, rhobeg = 0, rhoend = 0, level = 0
        logical :: is_log = .false.
    end type variable

    abstract interface
        subroutine search_maker(fresh, options, n, stat)
            import :: method, settings
            implicit none
            class(method), allocatable, intent(inout) :: fresh
            type(settings), intent(in) :: options
            integer, intent(in) :: n
            integer, intent(out) :: stat
        end subroutine search_maker
    end interface

contains

    !> Any linear constraints must be in the run's map, and any `sets` are for all the variables. The arguments are
    !> used up.
    subroutine begin_run(self, options, v, new_search, stat)
        type(run), intent(inout) :: self
        type(settings), intent(inout) :: options
        type(variable), intent(inout) :: v(:)
        procedure(search_maker) :: new_search
        integer, intent(out) :: stat
        real(wp), allocatable, target :: columns(:, :)
        logical, allocatable, target :: is_log(:)
        logical :: is_possible
        integer :: i, n

        allocate (self%map%whole(size(v)), columns(size(v), 5), stat=stat)
        if (stat /= 0) return
        do i = 1, size(v)
            if (associated(options%sets)) call round_inwards(v(i), options%sets(i))
            self%map%whole(i) = merge(v(i)%lower, merge(v(i)%upper, v(i)%x0, v(i)%x0 >= v(i)%upper), &
                v(i)%x0 <= v(i)%lower)
            columns(i, :) = [max(v(i)%lower, -huge(columns)), min(v(i)%upper, huge(columns)), v(i)%rhobeg, &
                v(i)%rhoend, v(i)%level]
            v(i)%is_log = v(i)%is_log .and. v(i)%lower < v(i)%upper
        end do
        if (associated(options%sets)) then
            if (.not. any(options%sets%form /= continuous .and. v%lower < v%upper)) nullify (options%sets)
        end if
        is_possible = .true.
        if (options%constrained) call take_linear(self, options, v, columns(:, 1), columns(:, 2), is_possible, stat)
        if (stat == 0) call leave_out_fixed(self, options, v, columns, stat)
        if (stat /= 0) return
        n = size(self%map%free)
        if (any(v%level > 0)) options%levels => columns(:n, 5)
        if (options%is_ledger) then
            self%holes%reviews_at_once = .true.
            call open_ledger(self%ledger, options, columns(:n, 1), columns(:n, 2), stat)
            if (stat == 0) call to_search(self%map, self%map%whole, self%values%best_x)
            if (stat == 0 .and. associated(options%sets)) allocate (self%asked, stat=stat)
            if (allocated(self%asked)) call open_record(self%asked, options%sets, columns(:n, 1), columns(:n, 2), stat)
            return
        end if
        if (allocated(self%map%logs)) allocate (is_log(n), stat=stat)
        if (allocated(is_log)) is_log(:) = self%map%logs%origin > 0
        if (allocated(is_log)) options%is_log => is_log
        if (stat == 0) call new_search(self%search, options, n, stat)
        if (stat == 0) call start(self, options, columns(:n, 1), columns(:n, 2), columns(:n, 3), columns(:n, 4), stat)
        if (stat /= 0) return
        ! Kept limits may allow no point at all. The start is then the answer.
        if (options%constrained) call to_search(self%map, self%map%whole, self%values%best_x)
        if (.not. is_possible) call finish(self, bobyqa_infeasible)
    end subroutine begin_run

    !> The search keeps a discrete variable in the user's units, so that its values stay exact.
    pure subroutine round_inwards(v, set)
        type(variable), intent(inout) :: v
        type(choices), intent(inout) :: set

        if (set%form == continuous) return
        set%is_log = v%is_log
        if (v%is_log) v%lower = max(v%lower, tiny(v%lower))
        v%lower = allowed_above(set, max(v%lower, -2.0_wp**53))
        v%upper = allowed_below(set, min(v%upper, 2.0_wp**53))
        v%is_log = .false.
    end subroutine round_inwards

    !> The rows of `columns` that are free move to its top, in the search's units.
    subroutine leave_out_fixed(self, options, v, columns, stat)
        type(run), intent(inout), target :: self
        type(settings), intent(inout) :: options
        type(variable), intent(in) :: v(:)
        real(wp), intent(inout) :: columns(:, :)
        integer, intent(out) :: stat
        integer :: i, n

        n = count(columns(:, 1) < columns(:, 2))
        allocate (self%map%free(n), stat=stat)
        if (stat == 0 .and. any(v%is_log)) allocate (self%map%logs(n), stat=stat)
        if (stat == 0 .and. associated(options%sets)) allocate (self%map%sets(n), stat=stat)
        if (stat /= 0) return
        n = 0
        do i = 1, size(v)
            if (.not. columns(i, 1) < columns(i, 2)) cycle
            n = n + 1
            self%map%free(n) = i
            columns(n, :) = columns(i, :)
            if (associated(options%sets)) self%map%sets(n) = options%sets(i)
            if (.not. v(i)%is_log) cycle
            call use_logarithm(self%map, n, columns(n, 1), columns(n, 2), columns(n, 3), columns(n, 4))
            if (allocated(self%values%limits%interior)) self%values%limits%interior(n) = 0
        end do
        if (associated(options%sets)) options%sets => self%map%sets
    end subroutine leave_out_fixed

    !> The bounds of a variable that follows from the others are made equal. In a logarithm a linear constraint is
    !> curved, and could not be kept; so if any is to be, the variables that they involve are only held positive.
    subroutine take_linear(self, options, v, lower, upper, is_possible, stat)
        type(run), intent(inout) :: self
        type(settings), intent(in) :: options
        type(variable), intent(inout) :: v(:)
        real(wp), intent(inout) :: lower(:), upper(:)
        logical, intent(out) :: is_possible
        integer, intent(out) :: stat
        type(constraints) :: linear
        logical :: is_kept(size(self%map%linear%is_kept))
        integer :: i

        associate (rows => self%map%linear, curved => self%map%curved)
            is_kept = rows%is_kept
            do i = 1, size(v)
                if (.not. (v(i)%is_log .and. any(abs(rows%matrix(i, :)) > 0))) cycle
                v(i)%is_log = .not. any(is_kept)
                if (v(i)%is_log) curved = size(is_kept)
                if (.not. (v(i)%is_log .or. lower(i) > 0)) lower(i) = epsilon(lower)*self%map%whole(i)
            end do
            linear%ctol = options%ctol
            if (associated(options%sets)) then
                call prepare_discrete(rows, options%sets, self%map%whole, lower, upper, linear, is_possible, stat)
            else
                call prepare_linear(rows, self%map%whole, lower, upper, linear, is_possible, stat)
            end if
            if (stat /= 0) return
            rows%is_kept = is_kept
            linear%is_kept(:size(is_kept)) = is_kept
            upper(rows%dependent) = lower(rows%dependent)
            if (curved > 0) then
                linear%nonlinear = curved
                deallocate (linear%gradients, linear%offsets, linear%is_kept, stat=stat)
                allocate (linear%gradients(count(lower < upper), 0), linear%offsets(0), linear%is_kept(0), stat=stat)
            end if
            if (stat == 0) call copy_constraints(linear, rows%lower(:curved), rows%upper(:curved), &
                self%values%limits, stat)
        end associate
    end subroutine take_linear

    !> A discrete variable cannot follow others, so none is eliminated. If no values at all could meet the kept
    !> constraints, x becomes the allowed point that is nearest to doing so.
    subroutine prepare_discrete(rows, sets, x, lower, upper, linear, is_possible, stat)
        type(linear_rows), intent(inout) :: rows
        type(choices), intent(in) :: sets(:)
        real(wp), intent(inout) :: x(:)
        real(wp), intent(in) :: lower(:), upper(:)
        type(constraints), intent(inout) :: linear
        logical, intent(out) :: is_possible
        integer, intent(out) :: stat
        type(constraints) :: relaxed
        real(wp) :: nearest(size(x))
        logical :: unused

        nearest = x
        call prepare_linear(rows, nearest, lower, upper, relaxed, is_possible, stat)
        if (stat == 0) deallocate (rows%dependent, rows%links, rows%box, stat=stat)
        if (stat /= 0) return
        if (.not. is_possible) x = nearest_allowed(sets, nearest, lower, upper)
        rows%is_kept = .false.
        call prepare_linear(rows, x, lower, upper, linear, unused, stat)
    end subroutine prepare_discrete

end module bobyqa_beginning
