!> How far `minimize` lowers ρ, and the audit that lets it claim success.
!>
!> A short or failed step proves little in a narrow valley, where a small error in the Hessian spoils an
!> interpolated gradient. So before it claims success the run is *audited*: central differences round the
!> best point give a gradient that is free of that error, and the search goes on if they show a way down.
module bobyqa_core_ending
    use bobyqa_kinds, only: wp
    use bobyqa_problem, only: default_accuracy
    use bobyqa_gate, only: gate
    use bobyqa_core_vectors, only: dot
    use bobyqa_core_frame, only: frame, to_u
    use bobyqa_core_neighbourhood, only: neighbourhood
    use bobyqa_core_scales, only: scales
    implicit none
    private
    public :: audit_record, final_resolution, audit_stands, roughness, has_left_noise, rise_above_noise
    public :: widest_spacing, note_audit, note_curvature, note_ratio, void_audit, forget_audit, spend_chance

    !> Beyond this the fourth powers in H would leave the range of a double.
    real(wp), parameter, public :: longest_radius = 1.0e30_wp

    !> The spacing of an audit in units of the last ρ, and the radius after it in units of that spacing.
    real(wp), parameter, public :: audit_reach = 10

    !> An audit that sees this many times the model's curvature has seen noise.
    real(wp), parameter :: rough_ratio = 300

    !> Where the model was last checked by central differences.
    type :: audit_record
        real(wp), allocatable :: x(:)
        real(wp) :: f = huge(1.0_wp)
        real(wp) :: spacing = 0  !! of its points; zero if there is no audit, or the search has moved on
        !> Curvatures of f, in u: the largest that the audit saw, and the least of the largest that the model
        !> has had since it last predicted well.
        real(wp) :: curvature = 0, smooth_curvature = huge(1.0_wp)
        !> Where f has proved rough: by how much, at which value, and the ρ that rises above that.
        real(wp) :: noise = 0, noisy_f = 0, least_rho = 0
        integer :: good_steps = 0
        integer :: second_chances = 0  !! given to steps that the barrier forbade
    end type audit_record

contains

    !> The ρ at which no variable can move by more than its accuracy, or at which a step is lost in the
    !> rounding of x or of f.
    pure real(wp) function final_resolution(audit, space, sizes, values, present_rho, curvature) result(rho)
        type(audit_record), intent(in) :: audit
        type(frame), intent(in) :: space
        type(scales), intent(in) :: sizes
        type(gate), intent(in) :: values
        real(wp), intent(in) :: present_rho
        real(wp), intent(in) :: curvature  !! the model's largest
        real(wp) :: wanted, rounding, share
        integer :: i

        rho = 1.0e50_wp
        share = default_share(space, sizes, values%best_f, min(curvature, audit%smooth_curvature))
        do i = 1, space%n
            wanted = merge(sizes%accuracy(i), share*sizes%first_step(i), sizes%accuracy(i) > 0)
            wanted = max(wanted, 8*epsilon(rho)*abs(values%best_x(i)), tiny(rho))
            if (wanted/rho < space%reach(i)) rho = wanted/space%reach(i)
        end do
        rounding = 16*epsilon(rho)*abs(values%best_f)
        if (sqrt(curvature)*rho < sqrt(rounding)) then
            if (sqrt(curvature)*present_rho > sqrt(rounding)) then
                rho = sqrt(rounding)/sqrt(curvature)
            else
                rho = max(rho, min(present_rho, 1.0e4_wp*rho))
            end if
        end if
        rho = max(rho, audit%least_rho, 1/longest_radius)
    end function final_resolution

    !> The default accuracy, as a share of the first step. That step may have been far too long for the
    !> scale on which f varies, so the last steps must also change f by little beside what the run has gained.
    pure real(wp) function default_share(space, sizes, best_f, curvature) result(share)
        type(frame), intent(in) :: space
        type(scales), intent(in) :: sizes
        real(wp), intent(in) :: best_f, curvature
        real(wp) :: gain

        share = default_accuracy
        if (.not. (abs(sizes%first_f) > 0 .and. curvature > 0)) return
        gain = max(sizes%first_f/2 - best_f/2, abs(sizes%first_f)/1000)
        share = min(share, 1.0e-5_wp*(sqrt(gain)/sqrt(curvature))*maxval(space%reach/sizes%first_step))
        share = max(share, 1.0e-10_wp*default_accuracy)
    end function default_share

    !> Whether the search has stayed where it was audited, or gained only in the last digits of f.
    logical function audit_stands(audit, here, best_f)
        type(audit_record), intent(in) :: audit
        type(neighbourhood), intent(in) :: here
        real(wp), intent(in) :: best_f
        real(wp) :: u(here%set%np)

        audit_stands = audit%spacing > 0
        if (.not. audit_stands) return
        if (audit%f/2 - best_f/2 <= 1.0e-13_wp*abs(audit%f) + audit%noise) return
        call to_u(here%space, audit%x, u)
        u = u - here%set%s
        audit_stands = dot(here%set%n, u, u) <= (2*audit%spacing)**2
    end function audit_stands

    !> The size of the noise in f, or zero. An audit that is too fine for a rough function sees a
    !> curvature far above the true one, or, if f has few digits, none at all.
    pure real(wp) function roughness(audit, best_f) result(noise)
        type(audit_record), intent(in) :: audit
        real(wp), intent(in) :: best_f

        noise = 0
        associate (seen => audit%curvature, smooth => audit%smooth_curvature)
            if (.not. smooth > 0) return
            if (seen/rough_ratio > smooth) noise = seen*min(audit%spacing, 1.0_wp)**2/2
            if (seen < 1.0e-6_wp*smooth) noise = epsilon(1.0)*abs(best_f)
        end associate
    end function roughness

    pure logical function has_left_noise(audit, best_f)
        type(audit_record), intent(in) :: audit
        real(wp), intent(in) :: best_f

        has_left_noise = audit%noise > 0 .and. (audit%noisy_f/2 - best_f/2)/100 > audit%noise
    end function has_left_noise

    !> ρ may have fallen into the noise while there was still a way down, so the audit is to be made again
    !> with points far enough apart to see it.
    pure subroutine rise_above_noise(audit, best_f, widest)
        type(audit_record), intent(inout) :: audit
        real(wp), intent(in) :: best_f, widest

        audit%noise = roughness(audit, best_f)
        audit%noisy_f = best_f
        audit%least_rho = min(2*sqrt(audit%noise)/sqrt(audit%smooth_curvature), widest)
    end subroutine rise_above_noise

    !> At which no variable moves by more than a tenth of its first step.
    pure real(wp) function widest_spacing(space, sizes)
        type(frame), intent(in) :: space
        type(scales), intent(in) :: sizes

        widest_spacing = minval(sizes%first_step/space%reach)/10
    end function widest_spacing

    pure subroutine note_audit(audit, values, spacing)
        type(audit_record), intent(inout) :: audit
        type(gate), intent(in) :: values
        real(wp), intent(in) :: spacing

        audit%x = values%best_x
        audit%f = values%best_f
        audit%spacing = spacing
    end subroutine note_audit

    pure subroutine note_curvature(audit, curvature, is_audit)
        type(audit_record), intent(inout) :: audit
        real(wp), intent(in) :: curvature
        logical, intent(in) :: is_audit

        if (is_audit) then
            audit%curvature = curvature
        else
            audit%smooth_curvature = min(audit%smooth_curvature, curvature)
        end if
    end subroutine note_curvature

    pure subroutine note_ratio(audit, ratio)
        type(audit_record), intent(inout) :: audit
        real(wp), intent(in) :: ratio

        audit%good_steps = merge(audit%good_steps + 1, 0, abs(ratio - 1) < 0.5_wp)
        if (audit%good_steps >= 2) audit%smooth_curvature = huge(ratio)
    end subroutine note_ratio

    !> The failures may have been chance, so the barrier is forgotten a few times before it is believed.
    logical function spend_chance(audit) result(had_one)
        type(audit_record), intent(inout) :: audit

        audit%second_chances = audit%second_chances + 1
        had_one = audit%second_chances <= 3
    end function spend_chance

    pure subroutine void_audit(audit)
        type(audit_record), intent(inout) :: audit

        audit%spacing = 0
    end subroutine void_audit

    pure subroutine forget_audit(audit)
        type(audit_record), intent(inout) :: audit

        audit%spacing = 0
        audit%noise = 0
        audit%least_rho = 0
        audit%second_chances = 0
        audit%smooth_curvature = huge(1.0_wp)
    end subroutine forget_audit

end module bobyqa_core_ending
