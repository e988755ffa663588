/* Advances many solves in step, without the GIL. Each thread has a group of solvers, and they share one job. A solver
   that ends writes its row of the results, and its place goes to the next row that nobody has taken. */
#include "abi.h"

#include <stdatomic.h>
#include <string.h>

enum { INVALID_INPUT = 1, NO_MEMORY = -999 };

/* As in many.py, which owns all the memory. A stride is in numbers, and is zero if all rows are alike. */
typedef struct {
    const double *x0, *lower, *upper, *rhobeg, *rhoend, *options, *counts, *levels, *logs, *sets;
    int64_t x0_stride, lower_stride, upper_stride, counts_stride;
    double *x, *fun, *roughness, *covariance, *intervals;
    int64_t *nfev;
    int *status, *sides;
    int64_t rows, n;
    _Atomic int64_t taken, finished, is_cancelled;
} job;

typedef struct {
    job *work;
    run_handle *runs;
    int64_t *rows;
    double *x, *covariance;
    int *free;
    int64_t size, count;
} group;

static void write_covariance(const group *g, run_handle run, double *whole)
{
    int all, free;

    bobyqa_private_sizes(run, &all, &free);
    bobyqa_private_free_variables(run, free, g->free);
    bobyqa_private_uncertainty(run, free, 0, free, g->covariance, g->covariance);
    for (size_t j = 0; j < (size_t)free; j++)
        for (int i = 0; i < free; i++) whole[(size_t)(g->free[j] - 1) * all + g->free[i] - 1] = g->covariance[j * free + i];
}

static void finish(const group *g, run_handle run, int64_t row)
{
    job *w = g->work;
    summary s;

    bobyqa_private_summary(run, w->x + row * w->n, &s);
    w->fun[row] = s.f, w->roughness[row] = s.roughness, w->nfev[row] = s.nfev, w->status[row] = s.status;
    bobyqa_private_active_bounds(run, (int)w->n, w->sides + row * w->n);
    if (w->covariance) write_covariance(g, run, w->covariance + row * w->n * w->n);
    if (w->intervals) bobyqa_private_intervals(run, (int)w->n, w->intervals + 2 * row * w->n);
    bobyqa_private_destroy(run);
    w->finished++;
}

/* Zero if the row is refused. */
static run_handle start(job *w, int64_t row)
{
    statement s = {w->x0 + row * w->x0_stride, w->lower + row * w->lower_stride, w->upper + row * w->upper_stride,
                   .n = (int)w->n, .counts = w->counts ? w->counts + row * w->counts_stride : NULL, .levels = w->levels,
                   .logs = w->logs, .sets = w->sets};
    memcpy(s.options, w->options, sizeof s.options);
    int variable, fault = bobyqa_private_find_fault(&s, &variable);
    s.rhobeg_each = w->rhobeg, s.rhoend_each = w->rhoend; /* Python has checked these, and a zero is the default */
    run_handle run = fault ? 0 : bobyqa_private_create(&s);

    if (!run) w->status[row] = fault ? INVALID_INPUT : NO_MEMORY, w->finished++;
    return run;
}

static void keep(group *g, run_handle run, int64_t row)
{
    if (bobyqa_private_ask(run, g->x + g->count * g->work->n)) {
        g->runs[g->count] = run, g->rows[g->count++] = row;
        return;
    }
    if (bobyqa_private_request(run) == WANTS_VALUE) bobyqa_private_halt(run, 0); /* Ctrl-C cut it short */
    finish(g, run, row);
}

/* Starts rows until the group has this many solvers, or none is left. */
static void fill(group *g, int64_t count)
{
    job *w = g->work;

    for (int64_t row; !w->is_cancelled && g->count < count && (row = w->taken++) < w->rows;) {
        run_handle run = start(w, row);
        if (run) keep(g, run, row);
    }
}

/* Tells each solver of the group its `width` values, fills the group, and returns the count of points that it then
   wants. If the core refuses the width, that count is -1. With no values, it only fills. */
int64_t bobyqa_py_advance(int64_t address, int width, const double *values)
{
    group *g = (group *)(intptr_t)address;
    job *w = g->work;
    int64_t told = width ? g->count : 0, is_refused = 0;

    if (width) g->count = 0;
    for (int64_t k = 0; k < told; k++) {
        const double *own = values + k * width;
        int request = w->options[LEAST_SQUARES] ? bobyqa_private_tell_outputs(g->runs[k], OLDEST, 0, width, own, 1)
                                : bobyqa_private_tell(g->runs[k], OLDEST, *own, 1);
        if (request == WRONG_COUNT) is_refused = 1, bobyqa_private_halt(g->runs[k], 1);
        keep(g, g->runs[k], g->rows[k]);
        if (!is_refused) fill(g, k + 1); /* at once, so as to get the memory of one that has ended while it is in the cache */
    }
    if (is_refused) return -1;
    fill(g, g->size);
    return w->is_cancelled ? 0 : g->count;
}

/* The solves that are under way end with their best points so far. */
void bobyqa_py_abandon(int64_t address)
{
    group *g = (group *)(intptr_t)address;

    for (; g->count > 0; g->count--) {
        bobyqa_private_halt(g->runs[g->count - 1], 0);
        finish(g, g->runs[g->count - 1], g->rows[g->count - 1]);
    }
}

/* For the loop that Numba compiles. */
int64_t bobyqa_py_advance_address(void) { return (int64_t)(intptr_t)bobyqa_py_advance; }
