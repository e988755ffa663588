!> The table of options, which every door reads. An option's id is its place in the table. Saved records hold the ids,
!> so a new option goes at the end, with a field in `settings`.
module bobyqa_options
    use, intrinsic :: iso_c_binding, only: c_int, c_char
    use bobyqa_kinds, only: wp, long, infinity, is_nan
    use bobyqa_choices, only: choices
    implicit none
    private
    public :: settings, settings_of, option_room, default_options, faulty_option, describe_option

    enum, bind(c)
        enumerator :: switch, whole_number, real_number
        enumerator :: list  !! whose value is its length. The statement has its address
    end enum

    !> A value must be the default, or lie from `least` to `most`.
    type :: option
        character(20) :: name
        integer :: form
        real(wp) :: default = 0, least = 0, most = 1
        character(80) :: cure = "it must be true or false"
    end type option

    real(wp), parameter :: positive = tiny(1.0_wp)*epsilon(1.0_wp), finite = huge(1.0_wp)

    type(option), parameter :: table(*) = [ &
        option("npt", whole_number, 0, -finite, finite, "it must be a whole number"), &
        option("maxfev", whole_number, 0, 1, infinity, "it must be at least 1"), &
        option("maxtime", real_number, infinity, positive, infinity, "it must be a positive number of seconds"), &
        option("ftarget", real_number, -infinity, -infinity, infinity, "it must be a number"), &
        option("errordef", real_number, 0, positive, finite, &
        "give 0.5 for a negative log-likelihood, or 1 for a chi-squared"), &
        option("ctol", real_number, 0, 0, finite, "give the violation that counts as feasible, such as 1e-6"), &
        option("absolute_sigma", switch), &
        option("workers", whole_number, 1, 1, 4096, "it must be from 1 to 4096"), &
        option("least_squares", switch), &
        option("constrained", switch), &
        option("asynchronous", switch), &
        option("powell", switch), &
        option("report_iterations", switch), &
        option("report_resolutions", switch), &
        option("loss", whole_number, 0, 0, 7, "it must be one of the losses"), &
        option("f_scale", real_number, 1, 1.0e-140_wp, 1.0e140_wp, &
        "give the positive size of residual at which outliers begin"), &
        option("quantile", real_number, 0.5_wp, 1.0e-9_wp, 1 - 1.0e-9_wp, "it must lie between 0 and 1"), &
        option("omit_nan", switch), &
        option("counts", list, 0, 1, 2.0e9_wp, "there must be one for each residual"), &
        option("intervals", list, 0, 1, 2.0e9_wp, "there must be a level for each variable"), &
        option("ftol", real_number, 0, 0, 0.5_wp, "give the share of f that is not worth gaining, such as 1e-3"), &
        option("fatol", real_number, 0, 0, finite, "give the change in f that is not worth gaining"), &
        option("log", list, 0, 1, 2.0e9_wp, "there must be a flag for each variable"), &
        option("choices", list, 0, 1, 2.0e9_wp, "there must be an entry for each variable"), &
        option("is_ledger", switch), &
        option("is_stage", switch), &
        option("priors", whole_number, 0, 0, 2.0e9_wp, "it must not be negative"), &
        option("prior_share", real_number, 0, 0, 2.0e9_wp, "it must not be negative"), &
        option("deviation", real_number, 0, 0, finite, "it must not be negative"), &
        option("is_noisy", switch)]

    enum, bind(c)
        enumerator :: npt_id = 1, maxfev_id, maxtime_id, ftarget_id, errordef_id, ctol_id, absolute_sigma_id, workers_id
        enumerator :: least_squares_id, constrained_id, asynchronous_id, powell_id, iterations_id, resolutions_id
        enumerator :: loss_id, f_scale_id, quantile_id, omit_nan_id, counts_id, intervals_id, ftol_id, fatol_id
        enumerator :: log_id, choices_id, is_ledger_id, is_stage_id, priors_id, prior_share_id, deviation_id
        enumerator :: is_noisy_id
    end enum
    public :: npt_id, maxfev_id, powell_id, resolutions_id, counts_id, intervals_id, log_id, choices_id

    !> The length of an array of values by id, as in abi.h.
    integer, parameter :: option_room = 32
    real(wp), parameter :: default_options(option_room) = [table%default, spread(0.0_wp, 1, option_room - size(table))]

    type :: settings
        integer :: npt = 0                      !! zero lets the size of the set vary
        integer(long) :: maxfev = 0             !! zero for the default
        real(wp) :: maxtime = infinity, ftarget = -infinity
        real(wp) :: errordef = 0                !! the rise in f at one standard error; zero for none
        real(wp) :: ctol = 0                    !! zero lets each constraint's tolerance follow its scale
        logical :: absolute_sigma = .false.
        integer :: workers = 1                  !! points to propose at a time
        logical :: least_squares = .false.      !! the outputs begin with residuals, and f is their cost
        logical :: constrained = .false.        !! the outputs end with the values of constraints
        logical :: asynchronous = .false.       !! whether to find a point for each worker, even while the search waits
        logical :: powell = .false.             !! follow Powell's policy to the letter, as E04JCF does
        logical :: report_iterations = .false., report_resolutions = .false.
        integer :: loss = 0                     !! its form
        real(wp) :: f_scale = 1, quantile = 0.5_wp
        logical :: omit_nan = .false.
        real(wp) :: ftol = 0, fatol = 0
        logical :: is_ledger = .false.          !! there is no method, and only the account is kept
        logical :: is_stage = .false.           !! another ledger watches for outages
        integer :: priors = 0                   !! the first residuals, which no loss changes, and which are no data
        real(wp) :: prior_share = 0             !! how many variables' worth they determine
        real(wp) :: deviation = 0               !! s, if it is not to be estimated from these residuals
        logical :: is_noisy = .false.           !! repeats are known to differ
        real(wp) :: cutoff = infinity           !! the run may end once it clearly cannot get below this value of f
        logical :: may_give_up = .false.        !! for that reason, or once it clearly cannot become feasible
        !> Only while the run is being made. The levels are for the free variables, and zero asks for no interval.
        real(wp), pointer, contiguous :: counts(:) => null(), levels(:) => null()
        type(choices), pointer, contiguous :: sets(:) => null()  !! likewise, if any variable is discrete
        logical, pointer, contiguous :: is_log(:) => null()      !! likewise, if any is searched by its logarithm
        !> Likewise: a guess for the first models of f and of the nonlinear constraints.
        real(wp), pointer, contiguous :: hessians(:, :, :) => null()
    end type settings

contains

    !> The values must be in range.
    pure type(settings) function settings_of(v)
        real(wp), intent(in) :: v(option_room)

        settings_of = settings(int(min(max(v(npt_id), -2.0e9_wp), 2.0e9_wp)), int(min(v(maxfev_id), 2.0_wp**62), &
            long), &
            v(maxtime_id), v(ftarget_id), v(errordef_id), v(ctol_id), v(absolute_sigma_id) > 0, int(v(workers_id)), &
            v(least_squares_id) > 0, v(constrained_id) > 0, v(asynchronous_id) > 0, v(powell_id) > 0, &
            v(iterations_id) > 0, v(resolutions_id) > 0, int(v(loss_id)), v(f_scale_id), v(quantile_id), &
            v(omit_nan_id) > 0, v(ftol_id), v(fatol_id), v(is_ledger_id) > 0, v(is_stage_id) > 0, &
            int(v(priors_id)), v(prior_share_id), v(deviation_id), v(is_noisy_id) > 0)
    end function settings_of

    !> The id of the first value that is out of range, or zero. No NaN is compared, since that could trap.
    pure integer function faulty_option(values) result(id)
        real(wp), intent(in) :: values(option_room)

        do id = 1, size(table)
            if (is_nan(values(id))) return
            if (values(id) >= default_options(id) .and. values(id) <= default_options(id)) cycle
            if (values(id) < table(id)%least .or. values(id) > table(id)%most) return
        end do
        id = 0
    end function faulty_option

    subroutine write_defaults(values) bind(c, name="bobyqa_private_default_options")
        real(wp), intent(out) :: values(option_room)

        values = default_options
    end subroutine write_defaults

    !> Returns its form, or -1 if there is no such option. The texts are padded with blanks.
    integer(c_int) function describe_option(id, name, cure, numbers) result(form) bind(c, name="bobyqa_private_option")
        integer(c_int), value :: id
        character(kind=c_char), intent(inout) :: name(20), cure(80)
        real(wp), intent(inout) :: numbers(3)  !! the default, the least and the most

        form = -1
        if (id < 1 .or. id > size(table)) return
        form = table(id)%form
        name = transfer(table(id)%name, name)
        cure = transfer(table(id)%cure, cure)
        numbers = [table(id)%default, table(id)%least, table(id)%most]
    end function describe_option

end module bobyqa_options
