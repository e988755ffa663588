!> The limits on the size of a problem, and the defaults that depend on it.
module bobyqa_problem
    use bobyqa_kinds, only: wp, long
    implicit none
    private
    public :: most_variables, most_points, most_dense_variables, most_mixed_variables, most_residual_entries
    public :: full_quadratic, residual_rows, default_budget, default_first_step, neutral_step

    !> At both limits, a solver takes about 9 GB.
    integer, parameter :: most_variables = 10000, most_points = 25000
    !> Fits, constraints and standard errors take n³ operations a step.
    integer, parameter :: most_dense_variables = 1000
    !> If any is discrete, since a step then solves many quadratic programs.
    integer, parameter :: most_mixed_variables = 200

    !> Of the residuals times the points that the set can hold: about 4 GB.
    integer(long), parameter :: most_residual_entries = 400000000

contains

    pure integer(long) function full_quadratic(n)
        integer, intent(in) :: n

        full_quadratic = (n + 1_long)*(n + 2_long)/2
    end function full_quadratic

    !> The length at which each of this many vectors of residuals is held: whole, or as coordinates in their span.
    pure integer function residual_rows(count, vectors) result(rows)
        integer, intent(in) :: count, vectors

        rows = (vectors + max(8, vectors/4) + 7)/8*8
        if (count <= max(merge(3, 2, vectors > 60)*rows, 64)) rows = count
    end function residual_rows

    pure integer(long) function default_budget(n)
        integer, intent(in) :: n

        default_budget = 1000*(n + 1_long)
    end function default_budget

    !> The first step for a variable that starts at x: in proportion to its own size, where it has one.
    pure real(wp) function default_first_step(x, half_width, share) result(step)
        real(wp), intent(in) :: x, half_width, share

        step = neutral_step(half_width)
        if (abs(x) > 0) step = min(share*abs(x), half_width/2)
    end function default_first_step

    !> The first step when the start says nothing about a variable's scale.
    pure real(wp) function neutral_step(half_width)
        real(wp), intent(in) :: half_width

        neutral_step = min(0.15_wp, half_width/2)
    end function neutral_step

end module bobyqa_problem
