!> The map between the user's variables and the search's. The search has only the free ones: not those that are fixed,
!> or that follow from kept equalities. A logarithmic one is 2 + log(x/x0) there, so that the start is exact and the
!> units leave no trace.
module bobyqa_space
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_elementary, only: logarithm, exponential
    use bobyqa_choices, only: choices, allowed_below
    use bobyqa_linear_rows, only: linear_rows, keeps_to, fill_dependents
    use bobyqa_shelf, only: same_point
    implicit none
    private
    public :: space, to_user, to_search, user_value, stretch, allows, use_logarithm, keep_digits, has_dependents

    type :: log_axis
        real(wp) :: origin = 0  !! zero unless the variable is logarithmic
        real(wp) :: lower = 0, upper = 0
        real(wp) :: given_u = 0, given_x = 0  !! a value of the user's, which must come back with the same bits
    end type log_axis

    type :: space
        real(wp), allocatable :: whole(:)   !! the start, with the fixed variables at their values
        integer, allocatable :: free(:)     !! where in it the free variables are
        real(wp), allocatable :: box(:, :)  !! their lower and upper bounds, in the search's units
        type(linear_rows) :: linear
        integer :: curved = 0               !! linear constraints that are not so in the search's variables
        !> These are for the free variables, and are allocated only if some need them.
        type(log_axis), allocatable :: logs(:)
        type(choices), allocatable :: sets(:)
    end type space

    !> The search takes a variable's size as the most that its scale is likely to be, and then measures that scale. This
    !> size gives a logarithm first steps that at most double x.
    real(wp), parameter :: log_start = 2
    real(wp), parameter :: longest_log = 700
    real(wp), parameter :: least_positive = tiny(1.0_wp)*epsilon(1.0_wp)

contains

    !> For free variable i. Its bounds and lengths become the search's; the user's lengths hold at the start.
    pure subroutine use_logarithm(self, i, lower, upper, rhobeg, rhoend)
        type(space), intent(inout) :: self
        integer, intent(in) :: i
        real(wp), intent(inout) :: lower, upper, rhobeg, rhoend

        associate (x0 => self%whole(self%free(i)))
            self%logs(i) = log_axis(x0, max(lower, 0.0_wp), upper, log_start, x0)
            lower = max(log_coordinate(lower, x0), -huge(x0))
            if (upper < huge(x0)) upper = log_coordinate(upper, x0)
            rhoend = log_length(rhoend/x0)
            rhobeg = log_length(rhobeg/x0)
        end associate
    end subroutine use_logarithm

    pure real(wp) function log_length(share)
        real(wp), intent(in) :: share

        log_length = min(merge(share, logarithm(1 + share), share < 1.0e-8_wp), longest_log)
    end function log_length

    pure real(wp) function log_coordinate(x, origin) result(u)
        real(wp), intent(in) :: x, origin

        u = logarithm(max(x, 0.0_wp)/origin)
        if (abs(u) >= longest_log) u = logarithm(max(x, 0.0_wp)) - logarithm(origin)
        u = log_start + u
    end function log_coordinate

    !> Of free variable i. An infinite u gives its bound.
    pure real(wp) function user_value(self, i, u) result(x)
        type(space), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: u

        x = u
        if (.not. allocated(self%logs)) return
        associate (axis => self%logs(i))
            if (axis%origin <= 0 .or. .not. abs(u) >= 0) return
            x = axis%origin*exponential(u - log_start)
            if (abs(u - log_start) >= longest_log) x = exponential(u - log_start + logarithm(axis%origin))
            if (u <= self%box(i, 1)) x = axis%lower
            if (u >= self%box(i, 2)) x = axis%upper
            if (is_finite(u)) x = min(max(x, axis%lower, least_positive), axis%upper)
            if (u > huge(u) .and. axis%upper >= huge(u)) x = u
            if (abs(u - axis%given_u) <= 0) x = axis%given_x
        end associate
    end function user_value

    !> How fast the user's variable moves with the search's, there.
    pure real(wp) function stretch(self, i, u)
        type(space), intent(in) :: self
        integer, intent(in) :: i
        real(wp), intent(in) :: u

        stretch = 1
        if (.not. allocated(self%logs)) return
        if (self%logs(i)%origin > 0) stretch = user_value(self, i, u)
    end function stretch

    pure subroutine to_user(self, u, x)
        type(space), intent(in) :: self
        real(wp), intent(in) :: u(size(self%free))
        real(wp), intent(inout) :: x(size(self%whole))
        integer :: i

        if (size(self%free) == size(x) .and. .not. allocated(self%logs)) then
            x = u
        else
            x = self%whole
            do i = 1, size(self%free)
                x(self%free(i)) = user_value(self, i, u(i))
            end do
        end if
        if (allocated(self%linear%dependent)) call fill_dependents(self%linear, x)
    end subroutine to_user

    pure subroutine to_search(self, x, u)
        type(space), intent(in) :: self
        real(wp), intent(in) :: x(size(self%whole))
        real(wp), intent(out) :: u(size(self%free))
        integer :: i

        do i = 1, size(u)
            u(i) = x(self%free(i))
            if (.not. allocated(self%logs)) cycle
            if (self%logs(i)%origin > 0) u(i) = log_coordinate(u(i), self%logs(i)%origin)
        end do
    end subroutine to_search

    !> From now on u gives exactly x.
    pure subroutine keep_digits(self, u, x)
        type(space), intent(inout) :: self
        real(wp), intent(in) :: u(size(self%free)), x(size(self%whole))
        integer :: i

        if (.not. allocated(self%logs)) return
        do i = 1, size(u)
            self%logs(i)%given_u = u(i)
            self%logs(i)%given_x = x(self%free(i))
        end do
    end subroutine keep_digits

    !> Whether x lies in the box, has allowed values, and satisfies the constraints that are kept.
    pure logical function allows(self, x)
        type(space), intent(in) :: self
        real(wp), intent(in) :: x(size(self%whole))
        logical :: is_right(size(x))
        real(wp) :: u(size(self%free))

        allows = all(is_finite(x))
        if (.not. allows) return
        call to_search(self, x, u)
        is_right = abs(x - self%whole) <= 0
        is_right(self%free) = u >= self%box(:, 1) .and. u <= self%box(:, 2)
        if (allocated(self%sets)) allows = all(allowed_below(self%sets, u) >= u)
        if (allocated(self%linear%dependent)) then
            is_right(self%linear%dependent) = .true.
            allows = allows .and. keeps_to(self%linear, x, 10*same_point)
        end if
        allows = allows .and. all(is_right)
    end function allows

    pure logical function has_dependents(self)
        type(space), intent(in) :: self

        has_dependents = allocated(self%linear%dependent)
        if (has_dependents) has_dependents = size(self%linear%dependent) > 0
    end function has_dependents

end module bobyqa_space
