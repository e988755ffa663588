!> What a door tells the core about a run, and every default that the core chooses.
module bobyqa_problem
    use bobyqa_kinds, only: wp, long
    implicit none
    private
    public :: settings, most_variables, most_points, full_quadratic, fewest_points, set_capacity, has_metric
    public :: default_budget, default_first_step, neutral_step, first_radius, default_accuracy
    public :: residual_rows, most_dense_variables, most_residual_entries

    !> The limits on size. At both, a solver takes about 9 GB.
    integer, parameter :: most_variables = 10000, most_points = 25000

    !> Fits, constraints and standard errors take n³ operations a step.
    integer, parameter :: most_dense_variables = 1000

    !> Of the residuals times the points that the set can hold: about 4 GB.
    integer(long), parameter :: most_residual_entries = 400000000

    !> rhoend, as a fraction of the first step.
    real(wp), parameter :: default_accuracy = 1.0e-7_wp

    !> The first trust radius of `minimize`, in first steps.
    real(wp), parameter :: first_radius = 8

    type :: settings
        logical :: powell = .false.             !! follow Powell's policy to the letter, as E04JCF does
        integer :: npt = 0                      !! zero lets the size of the set vary
        integer :: workers = 1                  !! points to propose at a time
        integer(long) :: maxfev = 0             !! zero for the default
        real(wp) :: maxtime = huge(1.0_wp)
        real(wp) :: ftarget = -huge(1.0_wp)
        logical :: least_squares = .false.      !! the outputs begin with residuals, and f is their cost
        logical :: absolute_sigma = .false.
        real(wp) :: errordef = 0                !! the rise in f at one standard error; zero for none
        logical :: constrained = .false.        !! the outputs end with the values of constraints
        logical :: asynchronous = .false.       !! whether to find a point for each worker, even while the search waits
        logical :: report_iterations = .false.
        logical :: report_resolutions = .false.
    end type settings

contains

    pure integer(long) function full_quadratic(n)
        integer, intent(in) :: n

        full_quadratic = (n + 1_long)*(n + 2_long)/2
    end function full_quadratic

    !> The size of the set at the start, below which no point is removed.
    pure integer function fewest_points(options, n)
        type(settings), intent(in) :: options
        integer, intent(in) :: n

        fewest_points = merge(n + 1, 2*n + 1, options%least_squares .or. options%constrained)
        if (options%npt > 0) fewest_points = int(min(int(max(options%npt, n + 2), long), full_quadratic(n)))
    end function fewest_points

    !> The size to which the set may grow: a full quadratic up to n = 12. Beyond that the extra points
    !> are held to a constant number, since more save no evaluations and an iteration costs their square.
    pure integer function set_capacity(options, n)
        type(settings), intent(in) :: options
        integer, intent(in) :: n

        set_capacity = fewest_points(options, n)
        if (options%npt > 0) return
        if (options%least_squares) then
            set_capacity = set_capacity + max(min(3*n, n + 20), min(4*options%workers, 1000))
        else
            set_capacity = 2*n + 1 + max(merge(66, 32, n <= 12), min(4*options%workers, 1000))
        end if
        set_capacity = int(min(int(set_capacity, long), full_quadratic(n)))
    end function set_capacity

    !> The length at which each of this many vectors of residuals is held: whole, or as coordinates in their span.
    pure integer function residual_rows(count, vectors) result(rows)
        integer, intent(in) :: count, vectors

        rows = (vectors + max(8, vectors/4) + 7)/8*8
        if (count <= max(2*rows, 64)) rows = count
    end function residual_rows

    !> A change of metric takes n³ operations at once, which for larger n is too long a pause.
    pure logical function has_metric(n)
        integer, intent(in) :: n

        has_metric = n <= 200
    end function has_metric

    pure integer(long) function default_budget(n)
        integer, intent(in) :: n

        default_budget = 1000*(n + 1_long)
    end function default_budget

    !> The first step for a variable that starts at x: in proportion to its own size, where it has one.
    pure real(wp) function default_first_step(x, half_width, is_fit) result(step)
        real(wp), intent(in) :: x, half_width
        logical, intent(in) :: is_fit  !! whose first models are linear

        step = neutral_step(half_width)
        if (abs(x) > 0) step = min(merge(0.1_wp, 0.35_wp, is_fit)*abs(x), half_width/2)
    end function default_first_step

    !> The first step when the start says nothing about a variable's scale.
    pure real(wp) function neutral_step(half_width)
        real(wp), intent(in) :: half_width

        neutral_step = min(0.15_wp, half_width/2)
    end function neutral_step

end module bobyqa_problem
