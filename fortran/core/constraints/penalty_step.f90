!> The trust-region step under constraints. It minimises the penalty function of the quadratic models, by a few
!> steps of sequential quadratic programming on them. Each row is divided by its slope, so that its units do not matter.
module bobyqa_core_penalty_step
    use bobyqa_kinds, only: wp
    use bobyqa_alarm, only: alarm, has_rung
    use bobyqa_tuning
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_kernels, only: dots, rank_one
    use bobyqa_core_elastic_qp, only: elastic_qp, allocate_qp, factorise_qp, solve_qp, correction, free_length2, &
        hard, no_limit
    use bobyqa_core_products, only: add_outer_products
    use bobyqa_core_storage, only: allocate_matrix
    use bobyqa_core_point_set, only: point_set
    use bobyqa_core_krylov_qp, only: solve_by_products
    use bobyqa_core_row_hessians, only: is_implicit, add_hessians, multiply_rows, bends_along
    use bobyqa_core_output_model, only: output_model
    use bobyqa_core_weights, only: penalty_weights
    implicit none
    private
    public :: step_finder, allocate_finder, penalty_step, adopt_multipliers

    type, extends(elastic_qp) :: step_finder
        real(wp) :: curvature = 0  !! of the Lagrangian along the last step, in the units of f
        real(wp), allocatable :: foretold(:)  !! the change in each row over it
        real(wp), private :: pull = 0  !! the ball's multiplier times its radius
        logical, private :: is_damped = .false.  !! whether the last programme needed damping to be convex
        !> At the end of the step so far: the change in each row, and the gradient of f.
        real(wp), allocatable, private :: changes(:), g(:)
        !> The limits on those changes, and the factors that free the rows of their units.
        real(wp), allocatable, private :: least(:), most(:), factor(:)
        !> The Hessians times the step so far, and times the move that is being tried.
        real(wp), allocatable, private :: products(:), move_products(:)
        !> For many variables: the rest of the Lagrangian's Hessian, and room to work in.
        real(wp), allocatable, private :: mu(:), images(:, :)
    end type step_finder

contains

    subroutine allocate_finder(self, rows, set, stat)
        type(step_finder), intent(out) :: self
        type(output_model), intent(in) :: rows
        type(point_set), intent(in) :: set
        integer, intent(inout) :: stat

        associate (count => rows%limits%count)
            call allocate_qp(self%elastic_qp, set%n, count, stat)
            if (is_implicit(rows%row_hessians)) call allocate_matrix(self%images, set%n, most_directions, stat)
            if (stat /= 0) return
            allocate (self%changes(0:count), self%foretold(0:count), self%g(self%np), self%least(count), &
                self%most(count), self%factor(0:count), self%mu(set%mp), self%products(size(rows%products)), &
                self%move_products(size(rows%products)), source=0.0_wp, stat=stat)
        end associate
    end subroutine allocate_finder

    subroutine penalty_step(self, rows, set, weights, tilt, lo, hi, radius, heeds_f, bell, d)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(inout) :: rows
        type(point_set), intent(in) :: set
        type(penalty_weights), intent(in) :: weights
        real(wp), intent(in) :: tilt(self%np)            !! to add to the gradient of f
        real(wp), intent(in) :: lo(self%np), hi(self%np), radius  !! the box is on d
        logical, intent(in) :: heeds_f                   !! false for the least violation
        type(alarm), intent(in) :: bell
        real(wp), intent(inout) :: d(self%np)            !! on entry, where to begin
        real(wp) :: p(self%np), gain, gained, surprise
        integer :: iteration, misses

        call prepare_finder(self, rows, weights, tilt, heeds_f)
        p = d
        d = 0
        if (any(abs(p) > 0)) then
            call multiply_rows(rows%row_hessians, set, p)
            self%move_products = rows%products
            call advance_rows(self, rows, p, d)
        end if
        gained = 0
        misses = 0
        do iteration = 1, merge(30, 8, any(abs(d) > 0))
            call linearise(self, rows, lo, hi, d)
            call solve_programme(self, set, d, radius, heeds_f, p)
            call search_arc(self, rows, set, lo, hi, radius, p, d, gain, surprise)
            gained = gained + gain
            if (.not. gain > 0) misses = misses + 1
            if (misses > 1 .or. max(gain, surprise) <= 0.02_wp*gained) exit
            if (has_rung(bell)) exit
        end do
        call review_step(self, rows, d)
    end subroutine penalty_step

    subroutine solve_programme(self, set, d, radius, heeds_f, p)
        type(step_finder), intent(inout) :: self
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: d(self%np), radius
        logical, intent(in) :: heeds_f
        real(wp), intent(out) :: p(self%np)
        real(wp) :: shift
        logical :: is_solved

        self%is_damped = .false.
        if (allocated(self%images)) then
            shift = self%pull/radius
            is_solved = heeds_f
            if (heeds_f) then
                is_solved = solve_by_products(self%elastic_qp, set, self%mu, self%g, d, radius, self%images(1, 1), &
                    shift, p)
            end if
            if (is_solved) self%pull = shift*radius
            if (is_solved) return
            call add_outer_products(self%ld, self%n, set%m, set%y(1, 1), self%mu, self%hessian(1, 1))
        end if
        call solve_in_ball(self, d, radius, .not. heeds_f, p)
    end subroutine solve_programme

    subroutine prepare_finder(self, rows, weights, tilt, heeds_f)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(in) :: rows
        type(penalty_weights), intent(in) :: weights
        real(wp), intent(in) :: tilt(self%np)
        logical, intent(in) :: heeds_f
        real(wp) :: unit
        integer :: i

        self%factor = 1/weights%slope
        unit = self%factor(0)
        if (.not. heeds_f) then
            self%factor(0) = 0
            unit = 1/max(maxval(weights%weight*weights%slope(1:)), tiny(unit))
        end if
        self%changes = 0
        self%products = 0
        self%g = self%factor(0)*(rows%gradients(1:self%np, 1) + tilt)
        do i = 1, self%count
            self%normals(1:self%np, i) = self%factor(i)*rows%gradients(1:self%np, i + 1)
            self%least(i) = scaled_gap(rows%limits%lower(i) + weights%margin(i), rows%centre(i), weights%slope(i))
            self%most(i) = scaled_gap(rows%limits%upper(i) - weights%margin(i), rows%centre(i), weights%slope(i))
            self%cap(i) = min(weights%weight(i)*weights%slope(i)*unit, hard/1.0e6_wp)
            self%multiplier(i) = weights%multiplier(i)*weights%slope(i)*self%factor(0)
            self%multiplier(i) = min(max(self%multiplier(i), -self%cap(i)), self%cap(i))
            self%side(i) = merge(merge(1, -1, self%multiplier(i) > 0), 0, weights%is_active(i) .and. heeds_f)
            if (i <= rows%limits%nonlinear) cycle
            if (.not. rows%limits%is_kept(i - rows%limits%nonlinear)) cycle
            self%cap(i) = hard
            self%least(i) = min(self%least(i), 0.0_wp)
            self%most(i) = max(self%most(i), 0.0_wp)
        end do
    end subroutine prepare_finder

    pure real(wp) function scaled_gap(limit, value, slope) result(gap)
        real(wp), intent(in) :: limit, value, slope

        gap = limit/2 - value/2
        if (abs(gap)*(2/no_limit) >= slope) then
            gap = sign(no_limit, gap)
        else
            gap = 2*(gap/slope)
        end if
    end function scaled_gap

    !> Makes those of the last step the penalty's.
    pure subroutine adopt_multipliers(self, weights)
        type(step_finder), intent(in) :: self
        type(penalty_weights), intent(inout) :: weights

        weights%multiplier = self%multiplier(:self%count)*(self%factor(1:)*weights%slope(0))
        weights%is_active = self%side(:self%count) /= 0
    end subroutine adopt_multipliers

    !> States the quadratic programme at d, with the Hessian of the Lagrangian.
    subroutine linearise(self, rows, lo, hi, d)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: lo(self%np), hi(self%np), d(self%np)
        real(wp) :: factors(0:rows%last)

        self%lower(:self%count) = self%least - self%changes(1:)
        self%upper(:self%count) = self%most - self%changes(1:)
        self%lower(self%count + 1:) = lo(:self%n) - d(:self%n)
        self%upper(self%count + 1:) = hi(:self%n) - d(:self%n)
        factors(0) = self%factor(0)
        factors(1:) = self%multiplier(:rows%last)*self%factor(1:rows%last)
        call add_hessians(rows%row_hessians, factors, self%hessian(1, 1), self%mu)
    end subroutine linearise

    !> Finds the multiplier of the ball by Newton's method on the reciprocal of the length, within a bracket.
    subroutine solve_in_ball(self, d, radius, is_flat, p)
        type(step_finder), intent(inout) :: self
        real(wp), intent(in) :: d(self%np), radius
        logical, intent(in) :: is_flat  !! whether there is no gradient to set a scale
        real(wp), intent(out) :: p(self%np)
        real(wp) :: g(self%np), tilted(self%np), whole(self%np), damping, shift, low, high, length, steep, newton
        integer :: attempt
        logical :: has_tried_zero

        p = 0
        shift = self%pull/radius
        damping = merge(1.0e-4_wp, 1.0e-10_wp, is_flat)/radius
        g = self%g
        if (.not. convexify(self, radius, g, damping)) return
        low = 0
        high = huge(high)
        has_tried_zero = .false.
        do attempt = 1, 16
            has_tried_zero = has_tried_zero .or. shift <= 0
            if (attempt > 1 .or. shift > 0) then
                if (.not. factorise_qp(self%elastic_qp, damping + shift)) return
            end if
            tilted = g + shift*d
            call solve_qp(self%elastic_qp, tilted, idle_violation*radius, p)
            whole = d + p
            length = sqrt(dot(self%n, whole, whole))
            if (length <= 1.1_wp*radius .and. (length >= 0.85_wp*radius .or. shift <= 0)) exit
            if (length > radius) low = shift
            if (length < radius) high = shift
            if (high < 1.05_wp*low .or. attempt == 16) exit
            steep = (1 + maxval(abs(self%multiplier(:self%count))))/radius
            newton = shift + (length/radius - 1)*length**2/max(free_length2(self%elastic_qp, whole), &
                1.0e-10_wp*length**2/steep, tiny(low))
            shift = min(newton, max(5*shift, steep))
            if (shift <= low .or. shift >= high) shift = merge(max(sqrt(low)*sqrt(high), high/30), 0.0_wp, &
                has_tried_zero)
        end do
        self%pull = shift*radius
        if (length > 1.1_wp*radius) p = (radius/length)*whole - d
    end subroutine solve_in_ball

    !> Makes the Hessian definite, and leaves it factorised. Curvature across the rows that were active does not change
    !> the solution while they stay so. Only what is then left needs damping, which slows the steps.
    logical function convexify(self, radius, g, damping) result(is_definite)
        type(step_finder), intent(inout) :: self
        real(wp), intent(in) :: radius
        real(wp), intent(inout) :: g(self%np), damping
        real(wp) :: normal(self%np), stiff(self%np), largest, gap
        integer :: i, attempt

        is_definite = factorise_qp(self%elastic_qp, damping)
        if (is_definite) return
        largest = maxval(abs(self%hessian(1:self%n, :self%n)))
        do i = 1, self%count + self%n
            gap = merge(self%upper(i), self%lower(i), self%side(i) > 0)
            if (self%side(i) == 0 .or. abs(gap) > radius/4) cycle
            normal = 0
            if (i <= self%count) normal = self%normals(1:self%np, i)
            if (i > self%count) normal(i - self%count) = 1
            stiff = (30.0_wp*largest)*normal
            call rank_one(self%ld, self%n, self%n, self%hessian(1, 1), stiff, normal)
            g = g - gap*stiff
        end do
        do attempt = 1, 14
            is_definite = factorise_qp(self%elastic_qp, damping)
            if (is_definite) return
            self%is_damped = .true.
            damping = max(4*damping, 1.0e-3_wp*largest)
        end do
    end function convexify

    !> Moves d along t p + t² c, where c keeps the active rows on their limits, as far as the penalty function gains.
    subroutine search_arc(self, rows, set, lo, hi, radius, p, d, gain, surprise)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(inout) :: rows
        type(point_set), intent(in) :: set
        real(wp), intent(in) :: lo(self%np), hi(self%np), radius, p(self%np)
        real(wp), intent(inout) :: d(self%np)
        real(wp), intent(out) :: gain
        real(wp), intent(out) :: surprise  !! what the linear rows would have promised beyond that
        real(wp), dimension(0:self%count + self%n) :: along_p, along_c, pp, pc, cc
        real(wp) :: c(self%np), move(self%np), t, share, straight, curved
        integer :: i, k

        call multiply_rows(rows%row_hessians, set, p)
        self%move_products = rows%products
        call expand_rows(self, rows, p, rows%products, along_p, pp)
        call correction(self%elastic_qp, pp(1:), c)
        pc = 0
        do i = 0, rows%limits%nonlinear
            pc(i) = self%factor(i)*dot(self%n, c, rows%products(i*self%n + 1))
        end do
        if (any(abs(c) > 0)) call multiply_rows(rows%row_hessians, set, c)
        call expand_rows(self, rows, c, rows%products, along_c, cc)
        share = share_of_correction(self, radius, d, p, c, along_p, along_c)
        if (.not. any(abs(c) > 0)) share = 0
        c = share*c
        pc = share*pc
        along_c = share*along_c
        cc = share*share*cc
        surprise = gain_of(1.0_wp, 0.0_wp, 0.0_wp)
        t = 1
        do k = 1, 12
            straight = gain_of(t, 0.0_wp, 1.0_wp)
            curved = gain_of(t, t*t, 1.0_wp)
            gain = max(straight, curved, 0.0_wp)
            if (gain > 0) exit
            t = 0.4_wp*t
        end do
        surprise = merge(0.0_wp, surprise - gain, k == 1)
        if (.not. gain > 0) return
        if (self%is_damped .and. k == 1) call lengthen()
        move = t*p + merge(t*t, 0.0_wp, curved >= straight)*c
        self%move_products = t*self%move_products + merge(t*t*share, 0.0_wp, curved >= straight)*rows%products
        call advance_rows(self, rows, move, d)
        d = min(max(d, lo), hi)
        do i = 1, self%n
            if (d(i) - lo(i) < 1.0e-12_wp*radius) d(i) = lo(i)
            if (hi(i) - d(i) < 1.0e-12_wp*radius) d(i) = hi(i)
        end do
    contains
        !> Damping may have made the step far shorter than the models ask. The descent would then crawl, and take the
        !> short steps for convergence.
        subroutine lengthen()
            real(wp) :: gains(2), changes(self%count), arc
            integer :: turn

            do turn = 1, 20
                gains = [gain_of(4*t, 0.0_wp, 1.0_wp), gain_of(4*t, 16*t*t, 1.0_wp)]
                arc = merge(16*t*t, 0.0_wp, gains(2) >= gains(1))
                move = d + 4*t*p + arc*c
                if (.not. (maxval(gains) > 2*gain .and. dot(self%n, move, move) <= radius**2)) return
                if (any(move < lo - 1.0e-12_wp*radius .or. move > hi + 1.0e-12_wp*radius)) return
                changes = 4*t*along_p(1:self%count) + arc*along_c(1:self%count)
                if (any(self%cap(:self%count) >= hard .and. max(self%lower(:self%count) - changes, &
                    changes - self%upper(:self%count)) > 1.0e-12_wp*radius)) return
                t = 4*t
                straight = gains(1)
                curved = gains(2)
                gain = maxval(gains)
            end do
        end subroutine lengthen

        !> For the move a p + b c, with or without the rows' curvature.
        pure real(wp) function gain_of(a, b, bends) result(total)
            real(wp), intent(in) :: a, b, bends
            real(wp) :: change
            integer :: j

            total = -(a*along_p(0) + b*along_c(0) + bends*(a*a*pp(0) + a*b*pc(0) + b*b*cc(0)))
            do j = 1, self%count
                if (self%cap(j) >= hard) cycle
                change = a*along_p(j) + b*along_c(j) + bends*(a*a*pp(j) + a*b*pc(j) + b*b*cc(j))
                total = total + self%cap(j)*(max(self%lower(j), -self%upper(j), 0.0_wp) &
                    - max(self%lower(j) - change, change - self%upper(j), 0.0_wp))
            end do
        end function gain_of
    end subroutine search_arc

    !> The first and second terms of each row's change along v, the box included.
    subroutine expand_rows(self, rows, v, products, along, bends)
        type(step_finder), intent(in) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: v(self%np), products(size(rows%products))  !! of the Hessians with v
        real(wp), intent(out) :: along(0:self%count + self%n), bends(0:self%count + self%n)
        real(wp) :: slopes(self%count + 3)

        call dots(self%ld, self%n, self%count, self%normals(1, 1), v, slopes)
        along(0) = dot(self%n, self%g, v)
        along(1:self%count) = slopes(:self%count)
        along(self%count + 1:) = v(:self%n)
        call bends_along(rows%row_hessians, v, products, bends)
        bends(:self%count) = bends(:self%count)*self%factor
    end subroutine expand_rows

    !> As much of it as keeps to the ball, the box and the rows that must hold.
    pure real(wp) function share_of_correction(self, radius, d, p, c, along_p, along_c) result(share)
        type(step_finder), intent(in) :: self
        real(wp), intent(in) :: radius, d(self%np), p(self%np), c(self%np), along_p(0:), along_c(0:)
        real(wp) :: room, length
        integer :: i

        share = 1
        length = sqrt(sum(c**2))
        if (length > sqrt(sum(p**2))) share = sqrt(sum(p**2))/length
        do while (sum((d + p + share*c)**2) > (1.25_wp*radius)**2 .and. share > 0)
            share = merge(share/2, 0.0_wp, share > 0.01_wp)
        end do
        do i = 1, self%count + self%n
            if (self%cap(i) < hard .or. self%side(i) /= 0) cycle
            room = max(merge(self%upper(i) - along_p(i), along_p(i) - self%lower(i), along_c(i) > 0), 0.0_wp)
            if (share*abs(along_c(i)) > room) share = room/abs(along_c(i))
        end do
    end function share_of_correction

    !> By the move whose products are held.
    subroutine advance_rows(self, rows, move, d)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: move(self%np)
        real(wp), intent(inout) :: d(self%np)
        real(wp), dimension(0:self%count + self%n) :: along, bends
        integer :: i

        call expand_rows(self, rows, move, self%move_products, along, bends)
        self%changes = self%changes + (along(:self%count) + bends(:self%count))
        self%g(:self%n) = self%g(:self%n) + self%factor(0)*self%move_products(:self%n)
        do i = 1, rows%limits%nonlinear
            self%normals(1:self%n, i) = self%normals(1:self%n, i) &
                + self%factor(i)*self%move_products(i*self%n + 1:(i + 1)*self%n)
        end do
        self%products = self%products + self%move_products
        d = d + move
    end subroutine advance_rows

    subroutine review_step(self, rows, d)
        type(step_finder), intent(inout) :: self
        type(output_model), intent(in) :: rows
        real(wp), intent(in) :: d(self%np)
        real(wp) :: bends(0:self%count), slopes(0:self%count + 3)

        call bends_along(rows%row_hessians, d, self%products, bends)
        call dots(self%ld, self%n, self%count + 1, rows%gradients(1, 1), d, slopes)
        self%foretold = bends + slopes(:self%count)
        self%curvature = 0
        if (.not. (self%factor(0) > 0 .and. dot(self%n, d, d) > 0)) return
        self%curvature = bends(0) + sum(self%multiplier(:self%count)*self%factor(1:)*bends(1:))/self%factor(0)
        self%curvature = 2*self%curvature/dot(self%n, d, d)
    end subroutine review_step

end module bobyqa_core_penalty_step
