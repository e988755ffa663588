/* Drives compiled objectives without the GIL, a slice of time at a stretch, so that Ctrl-C is seen. */
#include "abi.h"

#include <math.h>

static const double SLICE = 0.05; /* seconds */

typedef double returning_objective(int n, const double *x, void *data);
typedef void informing_objective(int n, const double *x, double *f, void *data, int *inform);
typedef void residual_function(int n, const double *x, int m, double *r, void *data, int *inform);

/* As in native.py. */
enum form { RETURNING, INFORMING, RESIDUALS };
enum outcome { EVALUATED, STOPS, RAISED };

/* All zero at the start of a slice. The clock costs as much as a quick objective, so it is then read less often. */
typedef struct {
    double end, last_look, unclocked;
} slice;

static int is_over(slice *s)
{
    if (--s->unclocked > 0) return 0;
    double now = bobyqa_private_seconds();
    if (s->end == 0) s->end = now + SLICE;
    s->unclocked = now - s->last_look < SLICE / 1000 ? 4 : 1;
    s->last_look = now;
    return now >= s->end;
}

/* After a value has been told: if the loop should go on, writes the next point and returns 1. */
static int go_on(run_handle run, int request, double *x, slice *s)
{
    if (request == WRONG_COUNT) return request;
    return request == WANTS_VALUE && !is_over(s) && bobyqa_private_ask(run, x);
}

static int step(run_handle run, double f, double *x, slice *s)
{
    return go_on(run, bobyqa_private_tell(run, OLDEST, f, 1), x, s);
}

static int step_residuals(run_handle run, int m, const double *residuals, double *x, slice *s)
{
    return go_on(run, bobyqa_private_tell_outputs(run, OLDEST, 0, m, residuals, 1), x, s);
}

/* For the loops that Numba compiles. */
void bobyqa_py_step_addresses(int64_t *for_value, int64_t *for_residuals)
{
    *for_value = (int64_t)(intptr_t)step;
    *for_residuals = (int64_t)(intptr_t)step_residuals;
}

/* A callback that raises cannot tell its caller, and returns zero. Python's hook for such exceptions calls this. */
static _Thread_local int has_raised;

void bobyqa_py_note_raised(void) { has_raised = 1; }

/* One call of a C function of any form, which gives m values. One that is left unset counts as a failure. */
int bobyqa_py_call_native(int64_t address, int form, int64_t data, int n, const double *x, int m, double *values)
{
    void *user = (void *)(intptr_t)data;
    int inform = 0;

    for (int i = 0; i < m; i++) values[i] = NAN;
    if (form == RETURNING)
        *values = ((returning_objective *)(intptr_t)address)(n, x, user);
    else if (form == INFORMING)
        ((informing_objective *)(intptr_t)address)(n, x, values, user, &inform);
    else
        ((residual_function *)(intptr_t)address)(n, x, m, values, user, &inform);
    if (!has_raised) return inform < 0 ? STOPS : EVALUATED;
    has_raised = 0;
    return RAISED;
}

/* x and `values` are room to work in. Returns what came of the last call. */
int bobyqa_py_run_native(run_handle run, int64_t address, int form, int64_t data, int n, double *x, int m, double *values)
{
    slice s = {0};
    int outcome = EVALUATED, going = bobyqa_private_ask(run, x) != 0;

    while (going > 0 && (outcome = bobyqa_py_call_native(address, form, data, n, x, m, values)) == EVALUATED)
        going = form == RESIDUALS ? step_residuals(run, m, values, x, &s) : step(run, *values, x, &s);
    return going < 0 ? going : outcome;
}
