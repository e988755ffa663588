!> The interpolation set: the points, their values and H, kept consistent with each other.
module bobyqa_core_interpolation
    use bobyqa_kinds, only: wp, long
    use bobyqa_core_vectors, only: padded, copy, dot, place_of_largest
    use bobyqa_core_kernels, only: dots, combine
    use bobyqa_core_storage, only: allocate_matrix, swap, swap_columns
    use bobyqa_core_inverse, only: inverse, allocate_inverse, lagrange_values
    implicit none
    private
    public :: interpolation_set, step, allocate_set, allocate_step, aim, assess
    public :: centre_on, furthest_point, swap_points, store_point, advance_centre, times_points

    !> Points are displacements y_k from a base point. The best of them, `opt`, is called s.
    type, extends(inverse) :: interpolation_set
        integer :: opt = 1
        real(wp), allocatable :: y(:, :)
        real(wp), allocatable :: f(:)          !! in the objective's own units
        real(wp), allocatable :: s(:)
        real(wp), allocatable :: ys(:)         !! y_k·s
        real(wp), allocatable :: distance2(:)  !! ‖y_k - s‖²
        real(wp), allocatable :: w(:), u(:)    !! scratch, of lengths m and n
        real(wp), allocatable :: block(:, :)   !! scratch: a few columns of length n
    end type interpolation_set

    !> A candidate point s + d, with the products that an update needs.
    type :: step
        real(wp), allocatable :: point(:), d(:)
        real(wp), allocatable :: yd(:)  !! y_k·d
        real(wp), allocatable :: gd(:)  !! the model's Hessian times d
        real(wp) :: length2 = 0
        real(wp) :: change = 0          !! Q(s + d) - Q(s)
    end type step

contains

    subroutine allocate_set(set, n, capacity, stat)
        type(interpolation_set), intent(inout) :: set
        integer, intent(in) :: n, capacity
        integer, intent(out) :: stat

        call allocate_inverse(set%inverse, n, capacity, stat)
        call allocate_matrix(set%y, n, capacity, stat)
        call allocate_matrix(set%block, n, min(max(n/8, 8), 32), stat)
        if (stat == 0) allocate (set%f(set%mp), set%ys(set%mp), set%distance2(set%mp), set%w(set%mp), &
            set%s(set%np), set%u(set%np), source=0.0_wp, stat=stat)
    end subroutine allocate_set

    subroutine allocate_step(trial, set, stat)
        type(step), intent(inout) :: trial
        type(interpolation_set), intent(in) :: set
        integer, intent(inout) :: stat

        if (stat == 0) allocate (trial%point(set%np), trial%d(set%np), trial%gd(set%np), trial%yd(set%mp), &
            source=0.0_wp, stat=stat)
    end subroutine allocate_step

    !> Derives the step from its point.
    subroutine aim(trial, set)
        type(step), intent(inout) :: trial
        type(interpolation_set), intent(in) :: set
        integer(long) :: n

        n = padded(set%n)
        trial%d(:n) = trial%point(:n) - set%s(:n)
        trial%length2 = dot(set%n, trial%d, trial%d)
    end subroutine aim

    !> Finds v and β for a step whose `yd` is current.
    subroutine assess(set, trial)
        type(interpolation_set), intent(inout) :: set
        type(step), intent(in) :: trial
        real(wp) :: sd
        integer(long) :: m

        m = padded(set%mp)
        sd = trial%yd(set%opt)
        set%w(:m) = trial%yd(:m)*(trial%yd(:m)/2 + set%ys(:m))
        call lagrange_values(set%inverse, set%w, trial%d, &
            sd**2 + trial%length2*(set%ys(set%opt) + 2*sd + trial%length2/2), set%opt)
    end subroutine assess

    !> Makes point k the centre s, and computes afresh what is otherwise kept up to date.
    subroutine centre_on(set, k)
        type(interpolation_set), intent(inout) :: set
        integer, value :: k
        integer :: j

        set%opt = k
        set%s = set%y(1:set%np, k)
        set%ys = 0
        call dots(set%ld, set%n, set%m, set%y(1, 1), set%s, set%ys)
        do j = 1, set%m
            set%u(:padded(set%n)) = set%y(1:padded(set%n), j) - set%s(:padded(set%n))
            set%distance2(j) = dot(set%n, set%u, set%u)
        end do
    end subroutine centre_on

    pure integer function furthest_point(set) result(far)
        type(interpolation_set), intent(in) :: set

        far = place_of_largest(set%m, set%distance2)
    end function furthest_point

    !> Exchanges two points, but not their rows of H.
    pure subroutine swap_points(set, j, k)
        type(interpolation_set), intent(inout) :: set
        integer, value :: j, k

        if (j == k) return
        call swap_columns(set%y, j, k)
        call swap(set%f(j), set%f(k))
        call swap(set%ys(j), set%ys(k))
        call swap(set%distance2(j), set%distance2(k))
        if (set%opt == j) then
            set%opt = k
        else if (set%opt == k) then
            set%opt = j
        end if
    end subroutine swap_points

    !> Writes the step's point into place t.
    subroutine store_point(set, t, trial, f)
        type(interpolation_set), intent(inout) :: set
        integer, intent(in) :: t
        type(step), intent(inout) :: trial
        real(wp), intent(in) :: f

        call copy(set%n, trial%point, set%y(1, t))
        set%f(t) = f
        set%ys(t) = dot(set%n, trial%point, set%s)
        trial%yd(t) = dot(set%n, trial%point, trial%d)
        set%distance2(t) = trial%length2
    end subroutine store_point

    !> Moves s along the step to point t, without a pass over the points.
    subroutine advance_centre(set, t, trial)
        type(interpolation_set), intent(inout) :: set
        integer, intent(in) :: t
        type(step), intent(in) :: trial
        real(wp) :: offset
        integer(long) :: k

        offset = 2*dot(set%n, set%s, trial%d) + trial%length2
        !$omp simd
        do k = 1, padded(set%mp)
            set%distance2(k) = max(set%distance2(k) - 2*trial%yd(k) + offset, 0.0_wp)
            set%ys(k) = set%ys(k) + trial%yd(k)
        end do
        set%distance2(t) = 0
        call copy(set%n, trial%point, set%s)
        set%opt = t
    end subroutine advance_centre

    !> Adds Y (weights∘c) to each of the first `count` columns of `block`, a cache-sized panel of Y at a time.
    subroutine times_points(set, weights, c, next_point, next_column, count)
        type(interpolation_set), intent(inout) :: set
        real(wp), intent(in) :: weights(set%mp)
        real(wp), intent(in) :: c(0:*)  !! rows or columns of a matrix, according to the two strides
        integer, value :: next_point, next_column, count
        integer :: panel, first, points, j
        integer(long) :: k

        panel = 4*max(4, 1024/set%np)
        do first = 0, set%m - 1, panel
            points = min(panel, (set%m - first + 3)/4*4)
            do j = 0, count - 1
                do k = first, first + points - 1
                    set%w(k + 1) = weights(k + 1)*c(k*next_point + j*next_column)
                end do
                call combine(set%ld, set%n, points, set%y(1, first + 1), set%w(first + 1), set%block(1, j + 1))
            end do
        end do
    end subroutine times_points

end module bobyqa_core_interpolation
