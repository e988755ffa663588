!> What the parts of `minimize` say to its iteration, and what they write on the points that they propose.
module bobyqa_signals
    use bobyqa_method, only: waits
    implicit none
    public

    !> The purpose of a point. The value of one that comes before `for_axis` ends an iteration.
    enum, bind(c)
        enumerator :: for_trust = 1, for_geometry, for_spare
        enumerator :: for_last_step  !! the short step at the floor of ρ
        enumerator :: for_restoring  !! a step that is too short for the set, but removes a violation
        enumerator :: for_last_try, for_mirror, for_extrapolation
        enumerator :: for_axis, for_audit, for_kink, for_survey, for_profile
        enumerator :: for_crease     !! only the gate may take it for the best, so that an idle test changes nothing
        enumerator :: for_amplitudes, for_vanishing, for_edge
        enumerator :: for_gate       !! the best point, which the gate must see again
    end enum

    !> The verdicts of a move, beside those that every method has.
    enum, bind(c)
        enumerator :: has_model = waits + 1
        enumerator :: has_no_value
        enumerator :: walks_from_slopes !! that the ending has measured, and that lead further
        enumerator :: needs_audit       !! since what they promised was not kept
        enumerator :: needs_new_points  !! those in the set no longer give a model
        enumerator :: at_floor          !! ρ is as low as it goes
        enumerator :: gives_up          !! the cutoff, or the limits, are out of reach
        enumerator :: runs_away         !! Δ has outgrown the arithmetic
        enumerator :: waits_for_all     !! with no spare points meanwhile, which would keep it waiting for ever
        enumerator :: suspects_kink     !! along which the descent crawls
        enumerator :: inspects, walks_on  !! the ending has points of its own; and it has done with them
        enumerator :: audits_again, has_audited
        enumerator :: starts_again      !! from the best point, with no metric
        enumerator :: has_found_scale   !! the same, and the first steps must be judged again
        enumerator :: needs_new_scales  !! the same, since some variables have fallen far below those steps
        enumerator :: levels_off        !! along a valley that has no end, but in which nothing of note is left to gain
        enumerator :: has_tested_edge
        enumerator :: makes_last_tries, has_ended, surveys_again, has_surveyed, has_profiled, has_stalled, lacks_memory
    end enum

end module bobyqa_signals
