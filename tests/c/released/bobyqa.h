/* bobyqa: minimise a function within bounds, without derivatives.
 *
 * The library has no global state and does no I/O. Any number of solves may be nested or run on threads;
 * one bobyqa_solver must be used by one thread at a time.
 *
 * The structs end in reserved space from which later fields will be taken, so their sizes never change.
 */
#ifndef BOBYQA_H
#define BOBYQA_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum bobyqa_status {
    BOBYQA_CONVERGED = 0,
    BOBYQA_INVALID_INPUT = 1,
    BOBYQA_MAXFEV_REACHED = 2,
    BOBYQA_STOPPED = 5,
    BOBYQA_FTARGET_REACHED = 6,
    BOBYQA_MAXTIME_REACHED = 7,
    BOBYQA_NO_FINITE_VALUE = 8,
    BOBYQA_DIVERGED = 9,
    BOBYQA_BLOCKED = 10,
    BOBYQA_STALLED = 11,
    BOBYQA_RUNNING = 12,
    BOBYQA_NO_MEMORY = -999
};

/* Sets *f, to NaN if the evaluation failed. Setting *inform below zero stops the run. */
typedef void bobyqa_objective(int n, const double *x, double *f, void *data, int *inform);

/* Zero means the default in every field, so start from `bobyqa_options options = {0};`. */
typedef struct bobyqa_options {
    double rhobeg;             /* the first step, in the units of x */
    double rhoend;             /* the absolute accuracy wanted in x */
    const double *rhobeg_each; /* or one for each variable */
    const double *rhoend_each;
    int64_t maxfev;            /* the most evaluations */
    double maxtime;            /* the most seconds */
    double ftarget;            /* stop at a value this low, if has_ftarget is nonzero */
    int has_ftarget;
    int npt;                   /* hold the number of interpolation points at this */
    int64_t reserved[24];      /* must be zero */
} bobyqa_options;

typedef struct bobyqa_result {
    double fun;        /* the value at the best point */
    double rho;        /* the resolution reached, in the units of x */
    int64_t nfev;      /* evaluations */
    int64_t nit;       /* iterations after the first points */
    int64_t nfail;     /* failed evaluations */
    int status;        /* an enum bobyqa_status */
    int success;       /* nonzero if the run converged or reached ftarget */
    char message[256]; /* what happened and what to try; for invalid input, which argument */
    int64_t reserved[26];
} bobyqa_result;

/* Minimises fun from x, leaves the best point in x, and returns the status. `lower`, `upper`, `options`
 * and `result` may each be NULL. An infinite bound is none, and equal bounds fix a variable. */
int bobyqa_minimize(bobyqa_objective *fun, void *data, int n, double *x, const double *lower, const double *upper,
                    const bobyqa_options *options, bobyqa_result *result);

/* The same run, driven by the caller:
 *
 *     while (bobyqa_ask(solver, x)) bobyqa_tell(solver, f(x));
 */
typedef struct bobyqa_solver bobyqa_solver;

/* Returns NULL for invalid input or lack of memory; `result`, if it is not NULL, then says which. */
bobyqa_solver *bobyqa_create(int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result);

/* Writes the point to evaluate, the same one until it is told, and returns 1. Returns 0 once the run has ended. */
int bobyqa_ask(bobyqa_solver *solver, double *x);

/* Returns the status. It is BOBYQA_INVALID_INPUT, and nothing changes, if no point has been asked for. */
int bobyqa_tell(bobyqa_solver *solver, double f);

/* Ends the run with BOBYQA_STOPPED. A point that was asked for and not told counts as an evaluation. */
void bobyqa_stop(bobyqa_solver *solver);

/* Writes the best point and the result so far, either of which may be NULL, and returns the status. */
int bobyqa_get_result(const bobyqa_solver *solver, double *x, bobyqa_result *result);

/* An independent solver in the same state. */
bobyqa_solver *bobyqa_copy(const bobyqa_solver *solver);

/* Accepts NULL. */
void bobyqa_destroy(bobyqa_solver *solver);

#ifdef __cplusplus
}
#endif

#endif
