!> Prepares the linear constraints that every point must satisfy. The start moves onto them, their equalities remove
!> variables, and a point is found well within the rest, towards which other points can be drawn.
module bobyqa_core_polytope
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: default_first_step
    use bobyqa_tuning, only: first_share_of_x
    use bobyqa_constraints, only: constraints
    use bobyqa_linear_rows, only: linear_rows, fill_dependents
    use bobyqa_core_elastic_qp, only: elastic_qp, allocate_qp, factorise_qp, solve_qp, no_limit
    implicit none
    private
    public :: prepare_linear

    real(wp), parameter :: firm = 1.0e9_wp  !! the cap of each row, in first steps
    integer, parameter :: most_descriptions = 8

    !> The rows that are kept and then the box, in units of `step` from the start, with normals of unit length.
    type :: polytope
        type(elastic_qp) :: qp
        real(wp), allocatable :: step(:), lower(:), upper(:)
        real(wp), allocatable :: stated(:, :)  !! the lower and upper limits as they were given
        real(wp), allocatable :: length(:)     !! that the normal had
    end type polytope

contains

    !> `limits` gets the linear constraints in the variables that are left, and the bounds of those that are not.
    subroutine prepare_linear(linear, x, lower, upper, limits, is_possible, stat)
        type(linear_rows), intent(inout) :: linear
        real(wp), intent(inout) :: x(:)
        real(wp), intent(in) :: lower(:), upper(:)
        type(constraints), intent(inout) :: limits
        logical, intent(out) :: is_possible  !! false if the kept constraints contradict; x is then the nearest point
        integer, intent(out) :: stat
        type(polytope) :: shape
        real(wp) :: interior(size(x)), start(size(x))

        stat = 0
        is_possible = .true.
        start = x
        interior = x
        if (any(linear%is_kept)) call move_inside(shape, linear, x, lower, upper, start, is_possible, stat)
        if (any(linear%is_kept) .and. is_possible .and. stat == 0) call find_interior(shape, start, interior)
        if (stat /= 0) return
        if (any(linear%is_kept) .and. is_possible) then
            call eliminate(shape, linear, x, lower, upper, stat)
        else
            allocate (linear%dependent(0), linear%links(size(x), 0), linear%box(2, 0), stat=stat)
        end if
        if (stat == 0) call fill_dependents(linear, x)
        if (stat == 0) call reduce(linear, lower < upper, min(max(interior, lower), upper), limits, stat)
    end subroutine prepare_linear

    !> Moves x to the nearest point within the kept constraints, or else to the least infeasible one. The polytope is
    !> then described round `start`. The scale of a variable at zero is only a guess, so longer ones are tried before
    !> the constraints are said to contradict, and the polytope is described anew after a long move.
    subroutine move_inside(self, linear, x, lower, upper, start, is_possible, stat)
        type(polytope), intent(inout) :: self
        type(linear_rows), intent(in) :: linear
        real(wp), intent(inout) :: x(:)
        real(wp), intent(in) :: lower(:), upper(:)
        real(wp), intent(out) :: start(:)
        logical, intent(out) :: is_possible
        integer, intent(inout) :: stat
        real(wp) :: first(size(x)), stretch
        integer :: attempt

        is_possible = .false.
        stretch = 1
        start = x
        do attempt = 1, most_descriptions
            call describe(self, linear, start, lower, upper, stretch, stat)
            if (stat /= 0) return
            is_possible = fits_within(self, 0.0_wp, start, x)
            x = min(max(x, lower), upper)
            if (attempt == 1) first = x
            if (is_possible) then
                ! A stretched step hides violations, so only a plain description can confirm the point.
                if (stretch <= 1 .and. (attempt == most_descriptions .or. all(abs(x/2 - start/2) <= self%step))) return
                start = x
                stretch = 1
            else
                if (all(abs(start) > 0)) exit
                stretch = 1000*stretch
            end if
        end do
        is_possible = .false.
        x = first
    end subroutine move_inside

    subroutine describe(self, linear, x, lower, upper, stretch, stat)
        type(polytope), intent(out) :: self
        type(linear_rows), intent(in) :: linear
        real(wp), intent(in) :: x(:), lower(:), upper(:)
        real(wp), intent(in) :: stretch  !! of the steps of the variables that are zero
        integer, intent(inout) :: stat
        real(wp) :: a(size(x)), gaps(2)
        integer :: i, k, n, rows

        n = size(x)
        rows = count(linear%is_kept) + n
        call allocate_qp(self%qp, n, rows, stat)
        if (stat == 0) allocate (self%step(n), self%lower(rows), self%upper(rows), self%length(rows), self%stated(2, &
            rows), stat=stat)
        if (stat /= 0) return
        do i = 1, n
            self%step(i) = max(default_first_step(x(i), upper(i)/2 - lower(i)/2, first_share_of_x), 0.0_wp)
            if (abs(x(i)) <= 0) self%step(i) = min(stretch*self%step(i), upper(i)/2 - lower(i)/2)
            self%qp%hessian(i, i) = 1
        end do
        k = 0
        do i = 1, size(linear%lower) + n
            if (i <= size(linear%lower)) then
                if (.not. linear%is_kept(i)) cycle
                a = linear%matrix(:, i)
                self%stated(:, k + 1) = [linear%lower(i), linear%upper(i)]
            else
                a = 0
                a(i - size(linear%lower)) = 1
                self%stated(:, k + 1) = [lower(i - size(linear%lower)), upper(i - size(linear%lower))]
            end if
            k = k + 1
            self%length(k) = maxval(abs(a*self%step))
            if (.not. self%length(k) > 0) self%length(k) = max(sum(abs(a*x)), 1.0e-100_wp)
            gaps = min(max(self%stated(:, k) - sum(a*x), -no_limit*self%length(k)), &
                no_limit*self%length(k))/self%length(k)
            self%lower(k) = gaps(1)
            self%upper(k) = gaps(2)
            self%qp%normals(1:n, k) = a*self%step/self%length(k)
        end do
        self%qp%cap(:rows) = firm
        self%qp%lower(rows + 1:) = -no_limit
        self%qp%upper(rows + 1:) = no_limit
    end subroutine describe

    !> Whether there is a point this far within each row that is not an equality. x is the nearest to the start.
    logical function fits_within(self, margin, start, x) result(fits)
        type(polytope), intent(inout) :: self
        real(wp), intent(in) :: margin, start(:)
        real(wp), intent(out) :: x(:)
        real(wp) :: g(self%qp%np), p(self%qp%np)

        associate (qp => self%qp, rows => self%qp%count)
            qp%lower(:rows) = self%lower + min(margin, (self%upper - self%lower)/4)
            qp%upper(:rows) = self%upper - min(margin, (self%upper - self%lower)/4)
            qp%cap(:rows) = firm*max(1.0_wp, maxval(self%lower), maxval(-self%upper))
            g = 0
            fits = factorise_qp(qp, 0.0_wp)
            call solve_qp(qp, g, 1.0e-14_wp, p)
            x = start + self%step*p(:size(x))
            where (abs(x) < 1.0e-12_wp*self%step .and. abs(p(:size(x))) > 0) x = 0  ! or rounding would pass for a scale
            fits = all(abs(qp%multiplier(:rows)) < qp%cap(:rows) .or. qp%side(:rows) /= 0)
            if (.not. fits .and. margin <= 0) fits = largest_violation() <= 1.0e-12_wp*max(1.0_wp, maxval(abs(p)))
        end associate
    contains
        pure real(wp) function largest_violation() result(largest)
            integer :: k

            largest = 0
            do k = 1, self%qp%count
                largest = max(largest, self%lower(k) - sum(self%qp%normals(1:size(p), k)*p), &
                    sum(self%qp%normals(1:size(p), k)*p) - self%upper(k))
            end do
        end function largest_violation
    end function fits_within

    !> Inequalities that leave no room between them are equalities.
    subroutine find_interior(self, start, interior)
        type(polytope), intent(inout) :: self
        real(wp), intent(in) :: start(:)
        real(wp), intent(out) :: interior(:)
        integer :: attempt, power, k

        do attempt = 1, self%qp%count
            do power = 0, 11
                if (fits_within(self, scale(1.0_wp, -3*power), start, interior)) return
            end do
            do k = 1, self%qp%count
                if (self%qp%multiplier(k) > self%qp%cap(k)/1.0e4_wp) then
                    self%lower(k) = self%upper(k)
                    self%stated(1, k) = self%stated(2, k)
                else if (self%qp%multiplier(k) < -self%qp%cap(k)/1.0e4_wp) then
                    self%upper(k) = self%lower(k)
                    self%stated(2, k) = self%stated(1, k)
                end if
            end do
        end do
    end subroutine find_interior

    !> Gauss-Jordan elimination. For choice, a variable that is to follow the others is one with room to move.
    subroutine eliminate(self, linear, x, lower, upper, stat)
        type(polytope), intent(in) :: self
        type(linear_rows), intent(inout) :: linear
        real(wp), intent(in) :: x(:), lower(:), upper(:)
        integer, intent(inout) :: stat
        real(wp), allocatable :: system(:, :)
        real(wp) :: row(size(x) + 1), appeal(size(x))
        integer :: pivots(size(x)), found, i, j, k, n

        n = size(x)
        allocate (system(n + 1, n), stat=stat)
        if (stat /= 0) return
        appeal = self%step*max(min(x - lower, upper - x, 3*self%step), self%step/30)/max(self%step, tiny(x))
        found = 0
        i = 0
        do k = 1, self%qp%count
            row = 0
            if (k <= self%qp%count - n) then
                i = i + findloc(linear%is_kept(i + 1:), .true., dim=1)
                row(:n) = linear%matrix(:, i)
            else
                row(k - self%qp%count + n) = 1
            end if
            if (self%stated(1, k) < self%stated(2, k)) cycle
            row(n + 1) = self%stated(1, k)
            do j = 1, found
                row = row - row(pivots(j))*system(:, j)
            end do
            if (.not. maxval(abs(row(:n))*self%step) > 1.0e-11_wp*self%length(k)) cycle
            found = found + 1
            pivots(found) = maxloc(abs(row(:n))*appeal, dim=1)
            system(:, found) = row/row(pivots(found))
            do j = 1, found - 1
                system(:, j) = system(:, j) - system(pivots(found), j)*system(:, found)
            end do
        end do
        allocate (linear%dependent(found), linear%offset(found), linear%links(n, found), linear%box(2, found), &
            stat=stat)
        do j = 1, merge(found, 0, stat == 0)
            linear%dependent(j) = pivots(j)
            linear%offset(j) = system(n + 1, j)
            linear%links(:, j) = system(:n, j)
            linear%links(pivots(j), j) = 0
            linear%box(:, j) = [lower(pivots(j)), upper(pivots(j))]
        end do
    end subroutine eliminate

    subroutine reduce(linear, is_free, interior, limits, stat)
        type(linear_rows), intent(in) :: linear
        logical, intent(in) :: is_free(:)
        real(wp), intent(in) :: interior(:)
        type(constraints), intent(inout) :: limits
        integer, intent(inout) :: stat
        real(wp) :: a(size(is_free)), terms(size(is_free))
        logical :: is_left(size(is_free))
        integer :: i, k, stated

        is_left = is_free
        is_left(linear%dependent) = .false.
        stated = size(linear%lower)
        limits%count = stated + size(linear%dependent)
        allocate (limits%lower(limits%count), limits%upper(limits%count), limits%is_kept(limits%count), &
            limits%gradients(count(is_left), limits%count), limits%offsets(limits%count), stat=stat)
        if (stat == 0 .and. any(linear%is_kept)) allocate (limits%interior(count(is_left)), stat=stat)
        if (stat /= 0) return
        if (any(linear%is_kept)) call keep_left(interior, limits%interior)
        limits%lower(:stated) = linear%lower
        limits%upper(:stated) = linear%upper
        limits%is_kept(:stated) = linear%is_kept
        limits%lower(stated + 1:) = linear%box(1, :)
        limits%upper(stated + 1:) = linear%box(2, :)
        limits%is_kept(stated + 1:) = .true.
        do i = 1, limits%count
            a = 0
            if (i <= stated) a = linear%matrix(:, i)
            if (i > stated) a(linear%dependent(i - stated)) = 1
            terms = abs(a)
            limits%offsets(i) = 0
            do k = 1, size(linear%dependent)
                terms = terms + abs(a(linear%dependent(k))*linear%links(:, k))
                limits%offsets(i) = limits%offsets(i) + a(linear%dependent(k))*linear%offset(k)
                a = a - a(linear%dependent(k))*linear%links(:, k)
            end do
            limits%offsets(i) = limits%offsets(i) + sum(a*interior, .not. is_free)
            where (abs(a) <= 1.0e-12_wp*terms) a = 0
            call keep_left(a, limits%gradients(:, i))
        end do
    contains
        pure subroutine keep_left(whole, part)
            real(wp), intent(in) :: whole(:)
            real(wp), intent(out) :: part(:)
            integer :: j, place

            place = 0
            do j = 1, size(whole)
                if (.not. is_left(j)) cycle
                place = place + 1
                part(place) = whole(j)
            end do
        end subroutine keep_left
    end subroutine reduce

end module bobyqa_core_polytope
