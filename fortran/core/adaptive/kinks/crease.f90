!> Tells a kink from a smooth minimum and from roughness. Across a kink the second difference grows as the step does;
!> it grows as its square where f is smooth, and not at all under noise. A kink also leaves f straight a little way off.
module bobyqa_core_crease
    use bobyqa_kinds, only: wp, is_finite
    use bobyqa_singular, only: length_of
    use bobyqa_tuning
    use bobyqa_core_batch, only: batch
    use bobyqa_core_room, only: room, face_walls, place_in_room, free_length
    implicit none
    private
    public :: crease_test, begin_test, place_test_point, note_test_value, judge_test

    integer, parameter, public :: is_unclear = 0, is_creased = 1, is_curved = 2, is_flat_bottom = 3

    !> As shares of the longer step: the pairs of points on both sides, and one that shows whether f is straight.
    real(wp), parameter :: places(*) = [1.0_wp, -1.0_wp, 0.1_wp, -0.1_wp, 0.9999_wp, 0.9998_wp]
    integer, parameter :: outer_pair = 1, inner_pair = 3, straight_pair = 5
    real(wp), parameter :: retry_shift = 1.0e-5_wp

    type :: crease_test
        type(batch) :: queue
        integer :: finding = is_unclear
        real(wp), private :: centre = 0, blur = 0, at(size(places)) = places, seen(size(places)) = 0
        integer, private :: retries = 0, widenings = 0
        logical, private :: is_rough = .false., proves_smoothness = .false., has_all = .false.
        real(wp), allocatable, private :: way(:)
    end type crease_test

contains

    !> The room must be newly opened.
    subroutine begin_test(self, space, way, centre, blur, is_rough, proves_smoothness, stat)
        type(crease_test), intent(out) :: self
        type(room), intent(inout) :: space
        real(wp), intent(in) :: way(:)  !! the longer step in z, before it is cut short and turned along any walls
        real(wp), intent(in) :: centre, blur
        logical, intent(in) :: is_rough           !! whether the blur has been measured
        logical, intent(in) :: proves_smoothness  !! or else any finding but a kink is unclear
        integer, intent(out) :: stat
        real(wp) :: share
        integer :: j

        allocate (self%way(size(way)), source=0.0_wp, stat=stat)
        if (stat == 0) allocate (self%queue%member(size(places)), stat=stat)
        if (stat /= 0) return
        self%centre = centre
        self%blur = blur
        self%is_rough = is_rough
        self%proves_smoothness = proves_smoothness
        share = widest(self)/max(maxval(abs(way)), widest(self))
        call face_walls(space, share*length_of(way))
        do j = space%faced + 1, size(way)
            self%way(j) = share*sum(space%axes(:, j)*way)
        end do
        if (space%faced == size(way)) return
        call queue_pair(self, outer_pair)
        call queue_pair(self, inner_pair)
    end subroutine begin_test

    pure real(wp) function widest(self)
        type(crease_test), intent(in) :: self

        widest = merge(widest_rough_test, widest_fine_test, self%is_rough)
    end function widest

    pure subroutine queue_pair(self, first)
        type(crease_test), intent(inout) :: self
        integer, intent(in) :: first

        call self%queue%add(first)
        call self%queue%add(first + 1)
    end subroutine queue_pair

    pure subroutine place_test_point(self, space, k, x)
        type(crease_test), intent(in) :: self
        type(room), intent(in) :: space
        integer, intent(in) :: k
        real(wp), intent(out) :: x(:)

        call place_in_room(space, self%at(k)*self%way, x)
    end subroutine place_test_point

    pure subroutine note_test_value(self, k, f)
        type(crease_test), intent(inout) :: self
        integer, intent(in) :: k
        real(wp), intent(in) :: f

        self%seen(k) = f
        call self%queue%note_told()
    end subroutine note_test_value

    !> When the queue is complete. It is left empty once the finding is made.
    pure subroutine judge_test(self, space)
        type(crease_test), intent(inout) :: self
        type(room), intent(in) :: space
        real(wp) :: rises(size(places)), outer, inner
        integer :: k

        self%finding = is_unclear
        if (self%queue%size == 0) return
        call self%queue%empty()
        do k = 1, merge(size(places), 0, self%retries < most_rounds)
            if (is_finite(self%seen(k))) cycle
            self%at(k) = (1 - retry_shift)*self%at(k)  ! the failure may have been chance
            call self%queue%add(k)
        end do
        if (self%queue%has_more()) self%retries = self%retries + 1
        if (.not. all(is_finite(self%seen))) return
        rises = self%seen/8 - self%centre/8
        outer = sum(rises(outer_pair:outer_pair + 1))
        inner = sign(1.0_wp, outer)*sum(rises(inner_pair:inner_pair + 1))
        self%finding = shape_of(outer, inner, self%blur)
        if (self%finding /= is_creased .and. self%finding /= is_curved .and. may_widen(self, space)) then
            ! The kink may lie further off than the shorter step.
            if (abs(outer)/least_crease_ratio >= abs(inner) .or. abs(outer) <= clear_crease*self%blur) then
                call widen(self)
                return
            end if
        end if
        if (self%finding /= is_creased .and. .not. self%proves_smoothness) self%finding = is_unclear
        if (self%finding == is_unclear .or. self%is_rough) return
        if (.not. self%has_all) then
            self%has_all = .true.
            call queue_pair(self, straight_pair)
        else if (.not. is_straight(self, rises)) then
            self%finding = is_unclear
        end if
    end subroutine judge_test

    !> From the second differences at the two lengths. The inner has the sign of the outer taken out.
    pure integer function shape_of(outer, inner, blur) result(shape)
        real(wp), intent(in) :: outer, inner, blur

        shape = is_unclear
        if (abs(outer)/least_crease_ratio < inner .or. inner < -blur .or. abs(outer) <= clear_crease*blur) return
        if (abs(outer)/most_crease_ratio < inner) then
            if (outer > 0) shape = is_creased
        else if (abs(outer)/flat_bottom_ratio > inner) then
            shape = is_flat_bottom
        else if (abs(outer)/least_curved_ratio > inner) then
            shape = is_curved
        end if
    end function shape_of

    pure logical function may_widen(self, space)
        type(crease_test), intent(in) :: self
        type(room), intent(in) :: space

        may_widen = self%widenings < most_widenings .and. .not. self%has_all .and. maxval(abs(self%way)) &
            < widest(self)/2
        if (may_widen) may_widen = min(free_length(space, self%way/places(inner_pair)), &
            free_length(space, -self%way/places(inner_pair))) >= 1
    end function may_widen

    !> The outer pair becomes the inner.
    pure subroutine widen(self)
        type(crease_test), intent(inout) :: self

        self%widenings = self%widenings + 1
        self%way = self%way/places(inner_pair)
        self%seen(inner_pair:inner_pair + 1) = self%seen(outer_pair:outer_pair + 1)
        self%at = places
        call queue_pair(self, outer_pair)
    end subroutine widen

    pure logical function is_straight(self, rises)
        type(crease_test), intent(in) :: self
        real(wp), intent(in) :: rises(:)
        real(wp) :: slopes(2)

        associate (at => self%at, a => outer_pair, b => straight_pair, c => straight_pair + 1)
            slopes = [(rises(a) - rises(b))/(at(a) - at(b)), (rises(b) - rises(c))/(at(b) - at(c))]*(at(a) - at(c))
        end associate
        is_straight = abs(slopes(1)) > 0 .and. abs(slopes(1) - slopes(2)) < straightness*abs(slopes(1)) + 2*self%blur
    end function is_straight

end module bobyqa_core_crease
