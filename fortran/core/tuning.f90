!> The constants of `minimize`'s method. docs/method.md gives the reason for each rule.
module bobyqa_tuning
    use bobyqa_kinds, only: wp
    implicit none
    public
    private :: wp

    ! Guards against overflow and underflow, which stand for no limit or for nothing.
    real(wp), parameter :: vast = 1.0e100_wp, minute = 1.0e-100_wp, endless = 1.0e50_wp, vast_length = 1.0e200_wp
    real(wp), parameter :: vast_slope = 1.0e260_wp, vast_step = 1.0e280_wp, nearly_huge = 1.0e300_wp
    real(wp), parameter :: nearly_tiny = 1.0e-300_wp
    !> Beyond this radius the fourth powers in H would leave the range of a double.
    real(wp), parameter :: longest_radius = 1.0e30_wp, run_away_share = 1.0e-30_wp

    ! The first steps.
    !> As a share of a variable's start.
    real(wp), parameter :: first_share_of_x = 0.35_wp, first_share_for_linear_models = 0.1_wp
    !> The first trust radius, in first steps; and rhoend, as a share of the first step.
    real(wp), parameter :: plain_first_radius = 8, penalty_first_radius = 4, default_accuracy = 1.0e-7_wp
    !> Rounds in which axes are taken again, and rounds of scattered points while every value fails.
    integer, parameter :: most_rounds = 8, most_searches = 45
    !> A point that failed is taken again on the way to the other, a little nearer in each round.
    real(wp), parameter :: retry_share = 0.5_wp, retry_rounds = 32
    !> What is left of an axis whose values are wild: at most, and at least.
    real(wp), parameter :: mild_taming = 0.1_wp, strong_taming = 1.0e-4_wp
    !> Shares of the largest change in f: one that is nothing, the one to aim for, and the least that is scaled up to
    !> that.
    real(wp), parameter :: idle_effect = 1.0e-6_wp, wanted_effect = 0.1_wp, least_scaled_effect = 1.0e-5_wp
    !> The slopes on the two sides of a straight axis differ by less than this share.
    real(wp), parameter :: straightness = 0.03_wp
    !> The near points, as a share of the first steps: for linear models, and for f alone. They span so many roundings.
    real(wp), parameter :: near_share = 1.0e-5_wp, near_share_for_bends = 1.0e-4_wp, near_grains = 1000
    !> A slope is believed if the check misses by this share of its effect; a bend, if by no more than this multiple.
    real(wp), parameter :: believed_miss = 0.1_wp, unexplained_miss = 8
    real(wp), parameter :: first_effect = 0.03_wp  !! of a fit's first step, as a share of the residuals
    !> A near point goes down the ladder if its effect is this share of the outputs: so many times, by at most this.
    real(wp), parameter :: large_effect = 3.0e-3_wp, steepest_descent = 1.0e-4_wp
    integer, parameter :: most_descents = 3
    !> It goes up until its effect is this multiple of the miss; by at most this factor, and to this share of a step.
    real(wp), parameter :: clear_effect = 100, longest_climb = 1000, longest_near = 0.03_wp
    real(wp), parameter :: check_of_long_steps = 0.03_wp  !! as a share of them
    !> A step may have leapt if it keeps under this share of its slope's promise. At most the next share is left of it,
    !> and at least so many near steps.
    real(wp), parameter :: kept_slope = 0.3_wp, shortening = 0.25_wp, least_far_step = 30
    !> In a typical step: first steps that were measured; and given ones, which may be short out of caution.
    real(wp), parameter :: most_first_steps = 30, most_given_steps = 1000
    !> A variable whose effect is under this share of f, or of the largest effect, is blind.
    real(wp), parameter :: faint_share = 1.0e-9_wp
    !> A variable has moved at twice this share of its first step. Above the other size, it says nothing of its scale.
    real(wp), parameter :: least_travel = 1.0e-3_wp, largest_telling_size = 1.0e15_wp
    !> Known points that span less than this share of a variable's first step do not bear that step out.
    real(wp), parameter :: least_known_span = 1.0e-3_wp
    !> The squared distance, in first steps, beyond which a known point is no neighbour.
    real(wp), parameter :: furthest_known = 1.0e12_wp

    ! The set and its models.
    !> A change of metric takes n³ operations at once, which for larger n is too long a pause.
    integer, parameter :: most_variables_for_metric = 200
    !> A value that rises this many times as far as those round it would swamp the model. They count as rising by at
    !> least the other share of f.
    real(wp), parameter :: wild_ratio = 1000, least_spread = 1.0e-6_wp
    !> A point joins the set if β is this share of its most. One whose Ω_tt d⁴ is smaller than the other cannot be
    !> spared.
    real(wp), parameter :: least_novelty = 1.0e-4_wp, least_omega_to_spare = 20
    !> The early steps go only half way to a bound that is further off than this.
    real(wp), parameter :: near_bound = 0.3_wp
    !> An allowance for rounding in a length.
    real(wp), parameter :: with_rounding = 1.01_wp
    !> How far one change of metric goes, as the number of square roots taken of the curvatures: 1 makes the model
    !> round.
    integer, parameter :: wary = 4, gentle = 3, thorough = 1
    !> The axes of the metric: sweeps of rotations, and the squared cosine at which two need none.
    real(wp), parameter :: nearly_orthogonal = 0.001_wp
    integer, parameter :: most_sweeps = 6
    !> A model is round if the variance of its curvatures is under this share of their squared mean.
    real(wp), parameter :: slight_spread = 0.4_wp
    !> Of a stretch: the least that is made, the most for a gentle and a thorough change, and the least curvature
    !> heeded.
    real(wp), parameter :: least_stretch = 0.01_wp, most_gentle_stretch = 2, most_thorough_stretch = 8
    real(wp), parameter :: least_curvature_share = 1.0e-10_wp
    !> Fading: the weight left to earlier steps; the evidence needed, of which a step adds at most 1; the γ above which
    !> nothing is done, and its least; and how far G is favoured over the identity where they predict alike.
    real(wp), parameter :: memory = 0.95_wp, enough_evidence = 2, stale = 0.75_wp, least_kept = 0.2_wp, ridge = 1.2_wp
    !> That γ under constraints; and the share of a row's change below which what it inherited is only rounding.
    real(wp), parameter :: stale_row = 0.95_wp, least_inherited = 1.0e-9_wp

    ! The descent.
    !> The search for a step ends when it gains less than this share. The metric keeps the model round, so that serves.
    real(wp), parameter :: rough_step_tolerance = 0.1_wp
    integer, parameter :: most_unchecked_falls = 3
    !> The values, for each variable, between changes of metric; and the share of Δ within which a step owes it nothing.
    real(wp), parameter :: metric_period = 1.5_wp, inner_step = 0.95_wp
    !> ρ falls to this share of itself, and is at its floor within this factor. It rises if Δ leads it by the third.
    real(wp), parameter :: fall_of_rho = 0.3_wp, near_floor = 1.5_wp, widest_lead = 1000
    !> A short step that lies within this share of the new radius need not be found again.
    real(wp), parameter :: reusable_step = 0.9_wp
    !> In radii: how far off a late point may be and still join the set, if it is the best and if not.
    real(wp), parameter :: reach_of_best = 1.0e4_wp, reach_of_others = 30
    !> In an audit's units: the reach within which its points are kept, and bounds are made a box.
    real(wp), parameter :: audit_span = 3
    !> What is left of a geometry step that has failed both ways.
    real(wp), parameter :: shortened_geometry = 0.3_wp

    !> A fit's variable gets a shorter unit once its column has grown so many times more than is usual.
    real(wp), parameter :: notable_steepening = 6

    !> Beyond this, a fit's step forms its normal equations only once.
    integer, parameter :: most_variables_for_moves = 100
    !> From so many variables on, a fit lays new points after a few geometry steps.
    integer, parameter :: fewest_to_renew = 20, geometry_before_renewal = 2
    !> Shares of the longest step on the old set: the span of the new points, and the first radius.
    real(wp), parameter :: renewal_spacing = 1.0e-3_wp, renewal_radius = 0.3_wp

    ! A tolerance on f.
    !> The values, for each variable, that make a lull and a very long one.
    real(wp), parameter :: lull_values = 0.5_wp, long_lull_values = 12
    !> A hard problem pauses for longer, so both grow by this share of the values before. The share of a trifle that
    !> is next to nothing allows for a flat direction that the model takes for curved.
    real(wp), parameter :: lull_share = 0.1_wp, idle_promise = 1.0e-3_wp

    ! Steps under a loss.
    !> Newton's moves end at this share of the gain; or, on a kink inside the radius, at the other.
    real(wp), parameter :: loss_step_tolerance = 0.003_wp, kink_step_tolerance = 1.0e-9_wp
    integer, parameter :: most_loss_moves = 20, most_narrowings = 20, most_line_trials = 24
    !> The share of the way from the curvatures to the secant weights: its fall with each move, its least, and that of
    !> the quadratic.
    real(wp), parameter :: caution_decay = 0.3_wp, least_caution = 0.003_wp, usual_caution = 0.1_wp
    real(wp), parameter :: emptiest_bin = 0.3_wp  !! the least expectation that weighs an empty bin in a step
    real(wp), parameter :: flat_line = 0.1_wp     !! the share of its first slope at which a line is left
    !> The width of a kink falls by factors in this range, once a move gains this share of it.
    real(wp), parameter :: first_narrowing = 0.2_wp, fastest_narrowing = 1.0e-4_wp, settled_width = 1.0e-3_wp
    !> A move that another kink stopped before this share of its way says less, and must gain under the other share.
    real(wp), parameter :: whole_move = 0.5_wp, jammed_width = 1.0e-9_wp
    !> The least width: as a share of a usual residual, in the quadratic, and at all.
    real(wp), parameter :: finest_width = 1.0e-12_wp, finest_touch = 1.0e-9_wp, least_width = 1.0e-155_wp
    !> A short step is taken if it falls by this share of the steepness, and gains the other share of the cost.
    real(wp), parameter :: corner_slope = 1.0e-4_wp, least_corner_gain = 1.0e-13_wp

    ! Failures.
    !> Fewer failures may well be chance. A barrier is forgotten a few times before it ends a run.
    integer, parameter :: fewest_failures = 3, most_failures_kept = 40, most_chances = 3
    !> The plane stands this share of the way to the failures. The search for it ends at this share of the widest
    !> margin, or when the hulls touch.
    real(wp), parameter :: plane_share = 0.3_wp, wide_margin = 0.9_wp, touching = 1.0e-12_wp
    !> Failures have blocked a run if the model has a way down of this length.
    real(wp), parameter :: blocked_length = 3

    ! Points for spare workers.
    !> Only so many points that are out are compared with a step, and one within this share of its length is the same.
    real(wp), parameter :: same_step = 0.03_wp
    integer, parameter :: most_compared = 64
    !> Scattered points lie this share of a step from its end, times a factor in a range.
    real(wp), parameter :: scatter_share = 0.25_wp, least_scatter = 0.7_wp, scatter_range = 0.6_wp
    !> The range, in first steps, of the points that look downhill.
    real(wp), parameter :: least_downhill = 0.2_wp, downhill_range = 1.5_wp

    ! Constraints.
    !> The weights rise by a factor until a step leaves no more than this share of the violation that it could remove,
    !> beside a slack in units of f's slope.
    real(wp), parameter :: weight_rise = 3, violation_left = 0.3_wp, violation_slack = 1.0e-6_wp
    !> A short step is taken, a few times for each ρ, if it divides the violation by this.
    real(wp), parameter :: restoration_factor = 10
    integer, parameter :: most_restorations = 6
    !> Beyond this, the rows' Hessians are held in two parts, and a step is first sought by products with them.
    integer, parameter :: most_variables_for_dense_rows = 64
    !> That search: its sets of active rows, its directions, and the share of the slope at which it ends.
    integer, parameter :: most_active_sets = 12, most_directions = 32
    real(wp), parameter :: slope_left = 0.03_wp
    !> Negative curvature is damped by this share of the largest, doubled as often as need be.
    real(wp), parameter :: least_damping = 1.0e-3_wp
    integer, parameter :: most_dampings = 20
    !> The squared share of a normal that is only rounding; and the violation, in radii, that is not worth a change.
    real(wp), parameter :: dependent_row = 1.0e-22_wp, idle_violation = 1.0e-13_wp
    !> A direction that no symmetry of a problem is likely to share.
    real(wp), parameter :: golden = 0.618034_wp, off_centre = 0.45_wp
    !> A variable's unit grows until it has this effect on a row within so many radii, and by no more than these
    !> factors.
    real(wp), parameter :: wanted_row_effect = 0.2_wp, near_row = 10, most_first_stretch = 1.0e4_wp
    real(wp), parameter :: most_later_stretch = 4, no_row_effect = 1.0e-30_wp
    !> The factors, up and down, that are worth forming H afresh; and the least that is then applied.
    real(wp), parameter :: notable_growth = 2.5_wp, notable_shrinkage = 2, least_rescaling = 1.5_wp
    !> A unit shrinks, to no less than this share, if its curvature's root is so many times the usual.
    real(wp), parameter :: most_tempering = 0.25_wp, unusual_curvature = 1.5_wp
    !> Their audit: a change that is so many roundings, the short step that finds its multipliers, and the share of f's
    !> slope that is nothing.
    real(wp), parameter :: least_roundings = 1.0e4_wp, short_check = 0.03_wp, smooth_slope = 1.0e-7_wp
    !> The search starts again while the violation falls to this share, with the weights this much higher.
    real(wp), parameter :: falling_violation = 0.9_wp, restart_weight_rise = 100

    ! Roughness.
    !> A noisy limit is approached to within so many deviations. Its weight keeps this share as ρ falls.
    real(wp), parameter :: noise_margin = 1.7_wp, kept_weight = 0.8_wp
    real(wp), parameter :: unbent_extent = 0.2_wp  !! typical steps, over which a ray shows only noise
    !> A constraint within twice this share of its value of a limit may bind.
    real(wp), parameter :: near_limit = 0.005_wp
    !> Noise under this share of a row's change over an audit's step is only rounding in double precision.
    real(wp), parameter :: lost_in_slope = 1.0e-8_wp
    !> The length of a ray in a fine and in a rough audit's units, and the factors by which the first may grow.
    real(wp), parameter :: fine_ray = 3, rough_ray = 0.7_wp, ray_growth(*) = [60, 40, 10]
    !> Where the near ray and the far one start, on the way to their ends; and the share of variables that go backward.
    real(wp), parameter :: ray_start = 0.32_wp, far_ray_start = 0.9_wp, backward_share = 0.3_wp
    integer, parameter :: fewest_ray_points = 7
    real(wp), parameter :: cancellation = 300  !! the multiple of the rounding that terms which cancel often leave
    !> The multiples of the rounding that are more than that, and of the noise that are a gain.
    real(wp), parameter :: clear_of_rounding = 30, rough_gain = 3
    !> The audit that prices the noise of constraints, over the default.
    real(wp), parameter :: pricing_look = 1000

    ! Kinks.
    !> The follower's proof takes n³ operations at once.
    integer, parameter :: most_variables_for_kinks = 500
    !> The descent crawls after so many values for each variable and so many more, if this share of its steps are poor.
    !> Each idle suspicion doubles its patience.
    integer, parameter :: crawl_values = 12, crawl_allowance = 40, most_doublings = 20
    real(wp), parameter :: crawl_share = 0.35_wp
    !> The longer step of the test for a crease, in an audit's units; and at least, in roundings of x.
    real(wp), parameter :: crease_reach = 30, least_crease_grains = 1.0e6_wp
    !> It is at most so many typical steps, since a wider one would take a narrow valley for a kink. Within that it may
    !> widen tenfold a few times.
    real(wp), parameter :: widest_fine_test = 0.01_wp, widest_rough_test = 0.1_wp
    integer, parameter :: most_widenings = 3
    !> Its second difference over that at a tenth of the step: the range of a crease, and that of a parabola.
    real(wp), parameter :: least_crease_ratio = 5, most_crease_ratio = 30, least_curved_ratio = 70, &
        flat_bottom_ratio = 200
    real(wp), parameter :: clear_crease = 30  !! the multiple of the blur that means something
    !> The follower: its start, in typical steps from the best point; and its differences, in its own metric.
    real(wp), parameter :: first_offset = 0.1_wp, finest_difference = 1.0e-4_wp, coarsest_difference = 0.1_wp
    !> What is left of the direction across a kink; the share of its promise at which a stride has crossed none; and
    !> the factors on the metric for two such strides, and for a first one that has. The second of each pair is for
    !> after a crawl.
    real(wp), parameter :: contraction(2) = [0.4_wp, 0.5_wp], full_stride = 0.5_wp, stride_growth = 1.6_wp, &
        stride_shrinkage(2) = [0.85_wp, 0.9_wp]
    !> It ends at a gain of this share of the first steps' effect, and of all that has been gained. It has confirmed a
    !> minimum within a multiple of the first, or of the blur.
    real(wp), parameter :: kink_accuracy = 1.0e-6_wp, kink_gain_share = 1.0e-7_wp, finest_kink_share = 1.0e-3_wp
    real(wp), parameter :: allowed_slack = 30, &
        allowed_blurs = 3000
    !> An attempt is spent when a stride promises this share of that gain, or so many blurs. The next is shorter.
    real(wp), parameter :: overshoot = 1.0e-4_wp, last_stride_blurs = 30, shorter_attempt = 0.01_wp
    !> In typical steps: the first attempt, and the most at which one that crawls gives way to another, so much longer.
    real(wp), parameter :: first_attempt = 3, longest_attempt = 10, longer_attempt = 10
    real(wp), parameter :: least_kink_step = 1.0e-6_wp  !! as a share of x, to which a typical step may be cut
    integer, parameter :: most_attempts = 2, most_halvings = 12
    integer, parameter :: long_way_back = 6  !! strides, after which they grow though they have found no new best
    !> So many gradients in a row that fail their check show noise.
    integer, parameter :: most_misfits = 3
    !> The planes that are kept; one more gradient between proofs for so many variables; and the share of its slope by
    !> which a plane may bend over a typical step.
    integer, parameter :: planes_per_variable = 3, spare_planes = 10, variables_per_proof = 10
    real(wp), parameter :: distrust = 0.1_wp, following_weight_rise = 3
    !> Walls: the shares of a step that are rounding, that show a wall to depend on others, and that are too little for
    !> a difference; and the most that the slope into them may be, over that along them.
    real(wp), parameter :: wall_rounding = 1.0e-11_wp, dependent_wall = 1.0e-8_wp, cramped_share = 1.0e-3_wp
    real(wp), parameter :: wall_lead = 300, hardest_push = 1.0e4_wp
    integer, parameter :: most_pushes = 6

    ! The audit.
    !> Its steps, in units of the floor of ρ, and at least in units of what the rounding of x can move them.
    real(wp), parameter :: audit_reach = 100, least_grains = 300
    !> New sets and audits that may be laid while f does not fall.
    integer, parameter :: most_restarts = 30
    !> Shares of what is at stake: a gain that is not worth a finer audit, or a thought; a blur that makes one coarse.
    real(wp), parameter :: slight_share = 1.0e-9_wp, negligible_share = 1.0e-14_wp, coarse_share = 1.0e-8_wp
    !> The gain that is worth another start along a failing region.
    real(wp), parameter :: blocked_gain = 1.0e-4_wp
    !> The changes in f at which a rough minimum is audited, in turn, in units of the blur; and the room that they need.
    real(wp), parameter :: levels(0:1) = [100, 10], level_headroom = 1.0e9_wp
    real(wp), parameter :: row_levels(0:1) = [20, 10]  !! under constraints, whose bends long steps would mistake
    !> Noise may be taken to fall with f to this share, or by this factor between rays.
    real(wp), parameter :: least_noise_share = 1.0e-3_wp, noise_decay = 1.5_wp
    !> The far ray shows ripples above this share of its values.
    real(wp), parameter :: ripple_share = 1.0e-6_wp
    !> The next audit has this share of the bend to look closer, or steps this much longer to work above noise.
    real(wp), parameter :: closer_look = 1.0e-4_wp, coarser_look = 10
    !> The ρ, in an audit's units, for which a measured Hessian is made round.
    real(wp), parameter :: measured_rho = 0.1_wp
    !> The inner point, as a share of the step on its axis.
    real(wp), parameter :: inner_share = 0.4_wp
    integer, parameter :: most_check_retries = 5
    !> The far point, as a share of a typical step; the most steps that relief is taken over; the least grain of x.
    real(wp), parameter :: far_share = 0.03_wp, longest_relief = 1.0e20_wp, least_grain = 1.0e-9_wp
    !> The departure from a parabola that is allowed, as a share of the bend: always, and at most for a long step.
    real(wp), parameter :: parabola_error = 0.003_wp, cubic_error = 0.1_wp
    !> At the far point, a bend under this share of the model's is a pit, and the Hessian holds within this error.
    real(wp), parameter :: pit_share = 0.1_wp, hessian_error = 0.02_wp
    !> The share of the way there at which a pit is checked, and by which a parabola may then err.
    real(wp), parameter :: way_share = 0.03_wp, way_error = 0.3_wp
    !> A metric is squeezed where the grain of x is so many roundings, or these shares of the audit's step.
    real(wp), parameter :: squeezed_roundings = 1.0e6_wp, squeezed_under_ceiling = 0.1_wp, squeezed_share = 1.0e-5_wp
    !> What is left of an axis that failed (much less would hide its slope), of one that was wild, and of any.
    real(wp), parameter :: after_failure = 0.8_wp, least_shrinking = 1.0e-3_wp
    !> An axis is taken again only for a larger change than this share.
    real(wp), parameter :: least_retake = 0.15_wp
    !> An axis with too little effect grows tenfold at a time, or as if it had at least these shares of the level: under
    !> roughness, and otherwise. It grows to no more than so many typical steps, and from no less than the last.
    real(wp), parameter :: widening_step = 10, rough_effect = 0.01_wp, smooth_effect = 1.0e-6_wp
    real(wp), parameter :: widest_axis = 1.0e4_wp, least_flat_axis = 1.0e-5_wp
    !> An axis of so many typical steps, with one end that does nothing, lies on a plateau, after a run of so
    !> many first steps.
    real(wp), parameter :: plateau_extent = 0.3_wp, plateau_travel = 10
    !> A variable within this share of its step of a bound may be held by it.
    real(wp), parameter :: held_share = 0.1_wp
    !> The search for a way down from a saddle steps a little short of the safe length.
    real(wp), parameter :: descent_caution = 1.1_wp

    ! The last tries.
    !> A variable is idle if a first step changes the model by less than this share of f. A try must gain the other
    !> share.
    real(wp), parameter :: idle_change = 0.01_wp, least_try_gain = 1.0e-10_wp
    !> Among more variables than this, each has so small a part in f that the first share falls as 1/n².
    real(wp), parameter :: few_variables = 20
    !> Of the way from its start, at which an idle variable is tried.
    real(wp), parameter :: recall_shares(3) = [0.0_wp, 0.03_wp, 0.3_wp]
    !> Blind variables move together by typical steps over these, each a little less than the one before.
    real(wp), parameter :: shortenings(4) = [1, 30, 900, 27000], joint_taper = 0.37_wp
    !> The multiples of their typical steps by which variables that f ignores are moved.
    real(wp), parameter :: far_reaches(*) = [1.0e2_wp, 1.0e4_wp, 1.0e7_wp, 1.0e10_wp, 1.0e14_wp, 1.0e18_wp]

    ! Standard errors.
    !> The share of the rise at one standard error that a step may promise when they are measured; and its factor if
    !> the outputs are rough.
    real(wp), parameter :: ripe_promise = 1.0e-3_wp, rough_ripeness = 100
    !> For exact data, the step in units of rhoend; and for a ragged fit, the idle values for each variable.
    real(wp), parameter :: ripe_length = 30, ragged_values = 4
    real(wp), parameter :: longest_last_step = 3.0e5_wp  !! in units of rhoend
    !> The effects of a near point and of a survey's first step, in deviations of a residual. The first is at least
    !> the last share of a typical step.
    real(wp), parameter :: near_effect = 1.0e-4_wp, survey_effect = 3, least_near_share = 1.0e-7_wp
    !> Correlation that magnifies an error by more than this is beyond the normal equations.
    real(wp), parameter :: most_inflation = 1.0e5_wp
    !> The shorter of a prober's two lengths, and the second point where there is room on one side only. That side is
    !> used if it has so many times the room of the other.
    real(wp), parameter :: short_share = 0.45_wp, inner_side = 0.6_wp, one_sided_gain = 3
    !> Noise of deviation 1 makes the slopes at the two lengths differ by this, and the bends by this over the other.
    real(wp), parameter :: even_noise = 1.72_wp, even_to_odd = 0.32_wp
    !> The share by which the two lengths may differ: that is aimed for, that is allowed, and at which a direction is
    !> still real. Errors in odd terms so many times those in even terms are not noise.
    real(wp), parameter :: wanted_doubt = 0.02_wp, allowed_doubt = 0.08_wp, real_direction = 0.25_wp, &
        smooth_odd_ratio = 4
    !> A fit's directions: their first length over the audit's, the most that they change in a round, and their longest
    !> in typical steps.
    real(wp), parameter :: longer_than_audit = 30, longest_rung = 50, longest_fit_direction = 2
    !> The shares of a change, and of a flat direction, that rounding may leave.
    real(wp), parameter :: double_rounding = 1.0e-13_wp, flat_leak = 1.0e-6_wp
    !> Shares of the rise at one standard error: a gain that is worth a step; one that leaves the errors as they
    !> are; one that is plain to see; and one that is a long way off.
    real(wp), parameter :: notable_rise = 1.0e-5_wp, harmless_rise = 0.02_wp, plain_rise = 0.3_wp, distant_rise = 30
    !> Newton's step is slight under this share of the prober's. It grows or shrinks by the factor.
    real(wp), parameter :: slight_step = 1.0e-4_wp, search_growth = 8
    integer, parameter :: most_surveys = 12, most_shrinkings = 6, most_search_trials = 40
    integer, parameter :: most_survey_rounds = 8, most_turns = 4, most_targets = 6
    !> In typical steps: the first length of a direction, and the length at which it is flat.
    real(wp), parameter :: first_direction = 0.01_wp, longest_direction = 100
    !> The rise that directions are stretched to, as a share of errordef and at least as a multiple of the blur; and
    !> its factors when the two lengths differ.
    real(wp), parameter :: survey_rise = 3.0e-4_wp, clear_of_blur = 300, higher_target = 20, highest_target = 5, &
        lower_target = 0.2_wp
    !> What is left of a direction that failed, and the least second difference that is stretched as it asks.
    real(wp), parameter :: after_survey_failure = 0.4_wp, least_second_difference = 2.0e-3_wp
    !> The least share of the long step's second difference that a smooth f leaves at the short step.
    real(wp), parameter :: least_steep_ratio = 0.1_wp
    !> The second difference, in units of that rise, that is flat.
    real(wp), parameter :: flat_difference = 1.0e-4_wp
    !> A Hessian with a unit diagonal is sound, whatever the doubt, if its eigenvalues are above this.
    real(wp), parameter :: sound_eigenvalue = 0.3_wp

    ! Intervals. Lengths are in standard errors, and gains are shares of the rise at the end of an interval.
    !> An end is found when the root of the rise errs by this share; or by the other, if the errors foretold it.
    real(wp), parameter :: end_tolerance = 0.02_wp, foretold_tolerance = 0.04_wp
    !> A move of this share of the way is too short to leave the valley; and a root above the other has left it.
    real(wp), parameter :: short_stride = 0.08_wp, wild_root = 2.5_wp
    !> A stride grows by at most this factor, and shrinks by the other. An end beyond so many sizes of x is open.
    real(wp), parameter :: widest_stride = 4, stride_retreat = 0.35_wp, open_distance = 1.0e4_wp
    !> The gains that may be left in the other variables: on the residuals' models, on f alone, and far from the end.
    real(wp), parameter :: fit_gain_left = 0.01_wp, plain_gain_left = 0.003_wp, far_gain_left = 0.05_wp
    !> A step that gains up to the first, and within the second share of its promise, has left next to nothing.
    real(wp), parameter :: modest_gain = 0.15_wp, kept_promise = 0.3_wp
    !> Differences: the shortest, and the multiple of the blur's share of the rise. A direction grows by at most the
    !> last.
    real(wp), parameter :: finest_spacing = 1.0e-3_wp, spacing_for_blur = 40, most_direction_growth = 5
    real(wp), parameter :: lower_minimum = 0.002_wp
    integer, parameter :: most_backtracks = 5, most_valley_steps = 15, most_strides = 150

end module bobyqa_tuning
