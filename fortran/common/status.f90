!> Why a run ended. The values 0 to 5 and -999 are E04JCF's IFAIL.
module bobyqa_status
    implicit none
    private

    integer, parameter, public :: bobyqa_converged = 0
    integer, parameter, public :: bobyqa_invalid_input = 1
    integer, parameter, public :: bobyqa_maxfev_reached = 2
    integer, parameter, public :: bobyqa_no_predicted_reduction = 3
    integer, parameter, public :: bobyqa_rescue_failed = 4
    integer, parameter, public :: bobyqa_stopped = 5
    integer, parameter, public :: bobyqa_ftarget_reached = 6
    integer, parameter, public :: bobyqa_maxtime_reached = 7
    integer, parameter, public :: bobyqa_no_finite_value = 8
    integer, parameter, public :: bobyqa_diverged = 9
    integer, parameter, public :: bobyqa_blocked = 10
    integer, parameter, public :: bobyqa_stalled = 11
    integer, parameter, public :: bobyqa_running = 12
    integer, parameter, public :: bobyqa_infeasible = 14
    integer, parameter, public :: bobyqa_outage = 15
    integer, parameter, public :: bobyqa_no_memory = -999

end module bobyqa_status
