/* Drives compiled objectives without the GIL, a slice of time at a stretch, so that Ctrl-C is seen. */
#include "abi.h"

#include <math.h>

static const double SLICE = 0.05; /* seconds */

typedef double returning_objective(int n, const double *x, void *data);
typedef void informing_objective(int n, const double *x, double *f, void *data, int *inform);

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

/* Tells f. If the loop should go on, writes the next point and returns 1. */
static int step(run_handle run, double f, double *x, slice *s)
{
    return bobyqa_private_tell(run, OLDEST, f, 1) == WANTS_VALUE && !is_over(s) && bobyqa_private_ask(run, x);
}

/* For the loop that Numba compiles. */
int64_t bobyqa_py_step_address(void) { return (int64_t)(intptr_t)step; }

/* One call of a C function of either form. A value left unset counts as a failure. */
void bobyqa_py_call_native(int64_t address, int informs, int64_t data, int n, const double *x, double *f, int *inform)
{
    *f = NAN;
    *inform = 0;
    if (informs)
        ((informing_objective *)(intptr_t)address)(n, x, f, (void *)(intptr_t)data, inform);
    else
        *f = ((returning_objective *)(intptr_t)address)(n, x, (void *)(intptr_t)data);
}

/* x is room for a point. */
void bobyqa_py_run_native(run_handle run, int64_t address, int informs, int64_t data, int n, double *x)
{
    slice s = {0};
    double f;
    int inform;

    if (!bobyqa_private_ask(run, x)) return;
    do bobyqa_py_call_native(address, informs, data, n, x, &f, &inform);
    while (inform >= 0 && step(run, f, x, &s));
    if (inform < 0) bobyqa_private_halt(run, 1);
}
