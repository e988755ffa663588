/* bobyqa: minimise a function within bounds, without derivatives.
 *
 * These functions share no state and do no I/O, and leave the floating-point flags and traps as they found them.
 * Any number of solves may be nested or run on threads;
 * one bobyqa_solver must be used by one thread at a time.
 */
#ifndef BOBYQA_H
#define BOBYQA_H

#include <stddef.h>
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
    BOBYQA_INFEASIBLE = 14,
    BOBYQA_OUTAGE = 15,
    BOBYQA_NO_MEMORY = -999
};

enum bobyqa_loss {
    BOBYQA_LOSS_LINEAR,
    BOBYQA_LOSS_SOFT_L1,
    BOBYQA_LOSS_HUBER,
    BOBYQA_LOSS_CAUCHY,
    BOBYQA_LOSS_ARCTAN,
    BOBYQA_LOSS_L1,
    BOBYQA_LOSS_MAX,
    BOBYQA_LOSS_POISSON
};

/* Sets *f, to NaN if the evaluation failed. Setting *inform below zero stops the run. */
typedef void bobyqa_objective(int n, const double *x, double *f, void *data, int *inform);

/* Sets all m of r. The values of any nonlinear constraints follow the residuals. */
typedef void bobyqa_residuals(int n, const double *x, int m, double *r, void *data, int *inform);

/* Sets *f, unless this is a fit, and the m outputs: the residuals, and then the values of the nonlinear constraints. */
typedef void bobyqa_model(int n, const double *x, double *f, int m, double *outputs, void *data, int *inform);

/* Gets the best point whenever the resolution rho has reached a new low. It may stop the run as the objective may. */
typedef void bobyqa_monitor(int n, int64_t nfev, const double *x, double f, double rho, void *data, int *inform);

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
    double ftol, fatol;        /* converge once less than max(fatol, ftol |f|) is left to gain */
    const double *intervals;   /* the level of each variable's profile interval, or 0 for none */
    const double *counts;      /* for BOBYQA_LOSS_POISSON: one for each residual, which is expected - count */
    double f_scale;            /* the size of residual at which a robust loss begins to discount it */
    double quantile;           /* for BOBYQA_LOSS_L1 */
    int loss;                  /* an enum bobyqa_loss, for a fit */
    int omit_nan;              /* nonzero leaves out the residuals that are NaN when any is first finite */
    bobyqa_monitor *monitor;   /* called with the objective's data, by the functions that call the objective */
    double errordef;           /* the rise in f at one standard error, if the covariance is wanted */
    double ctol;               /* the violation that counts as feasible */
    const double *output_lower, *output_upper; /* the limits of each nonlinear constraint; NULL for none */
    const double *matrix;      /* the n coefficients of each linear constraint, one after another */
    const double *linear_lower, *linear_upper;
    const int *keep_feasible;  /* nonzero for each linear constraint that every point must satisfy */
    int outputs, linear;       /* the numbers of nonlinear and of linear constraints */
    int residuals;             /* their number, for a fit; f is then their cost under the loss */
    int absolute_sigma;        /* nonzero if they are already divided by their standard deviations */
    int workers;               /* the number of points that you mean to keep out at once */
    const int *log;            /* nonzero for each positive variable that is to be searched by its logarithm */
    const int *integrality;    /* nonzero for each variable that is a whole number */
    const int *choice_counts;  /* for each variable: how many values it may take, or 0 if it has no list */
    const double *choices;     /* those lists, one after another, each in ascending order */
    int known;                 /* the number of earlier evaluations. The run starts from the best; they do not count */
    const double *known_x;     /* their points, one after another */
    const double *known_f;     /* their values, with NaN for a failure; NULL for a fit */
    const double *known_outputs; /* for each in turn, as a bobyqa_model gives them */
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
    double roughness;  /* by which the objective was seen to depart from a smooth function; 0 if it was not */
    double maxcv;      /* the largest violation of a constraint */
} bobyqa_result;

/* Minimises fun from x, leaves the best point in x, and returns the status. `lower`, `upper`, `options`
 * and `result` may each be NULL. An infinite bound is none, and equal bounds fix a variable. */
int bobyqa_minimize(bobyqa_objective *fun, void *data, int n, double *x, const double *lower, const double *upper,
                    const bobyqa_options *options, bobyqa_result *result);

/* Minimises the sum of the squares of m residuals. `covariance`, unless it is NULL, receives that of x: n by n. */
int bobyqa_least_squares(bobyqa_residuals *fun, void *data, int n, int m, double *x, const double *lower,
                         const double *upper, const bobyqa_options *options, bobyqa_result *result, double *covariance);

/* Any run, held by the caller, who may drive it:
 *
 *     while (bobyqa_ask(solver, x)) bobyqa_tell(solver, f(x));
 */
typedef struct bobyqa_solver bobyqa_solver;

/* Returns NULL for invalid input or lack of memory; `result`, if it is not NULL, then says which. */
bobyqa_solver *bobyqa_create(int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result);

/* Evaluates until the run ends, and returns the status. */
int bobyqa_run(bobyqa_solver *solver, bobyqa_model *fun, void *data);

/* Writes the point to evaluate, the same one until it is told, and returns 1. Returns 0 once the run has ended. */
int bobyqa_ask(bobyqa_solver *solver, double *x);

/* Returns the status. It is BOBYQA_INVALID_INPUT, and nothing changes, if no point has been asked for. */
int bobyqa_tell(bobyqa_solver *solver, double f);

/* Writes a new point, while others may be out, and returns its ticket. Returns 0 if the run has ended, or must wait. */
int64_t bobyqa_ask_new(bobyqa_solver *solver, double *x);

/* Tells any point that is out: ticket 0 is that of bobyqa_ask. `outputs` is as for a bobyqa_model, and may be NULL
 * if there are none or f is NaN. Returns as bobyqa_tell does. */
int bobyqa_tell_point(bobyqa_solver *solver, int64_t ticket, double f, const double *outputs);

/* The ticket of the point that has this place among those that are out, counting from 0; or 0 if there is none.
 * It is written to x, unless that is NULL. */
int64_t bobyqa_pending(const bobyqa_solver *solver, int place, double *x);

/* Ends the run with BOBYQA_STOPPED. A point that was asked for and not told counts as an evaluation. */
void bobyqa_stop(bobyqa_solver *solver);

/* Carries on after a stop, a limit, an outage or BOBYQA_NO_FINITE_VALUE, and returns the status. Only maxfev, maxtime
 * and ftarget are read from `options`, which may be NULL. maxfev counts all the evaluations, and maxtime counts from
 * now. A limit that is not set stays as it was, unless it ended the run: it then has its default. The points that were
 * stopped, or that failed at the end, are asked for again and no longer count. After an error nothing has changed. */
int bobyqa_resume(bobyqa_solver *solver, const bobyqa_options *options);

/* Writes the best point and the result so far, either of which may be NULL, and returns the status. */
int bobyqa_get_result(const bobyqa_solver *solver, double *x, bobyqa_result *result);

/* Each array may be NULL, and gets NaN where a number is not known. Each function returns the status, or
 * BOBYQA_NO_MEMORY. The gradient and the n by n Hessian are those of the model: estimates. */
int bobyqa_get_derivatives(const bobyqa_solver *solver, double *gradient, double *hessian);

/* For a fit, or with errordef: n by n. The Jacobian has the derivatives of all the residuals by each variable in turn. */
int bobyqa_get_covariance(const bobyqa_solver *solver, double *covariance, double *jacobian);

/* The lower and the upper end of each variable's interval in turn: 2n numbers. An end may be a bound, or infinite. */
int bobyqa_get_intervals(const bobyqa_solver *solver, double *ends);

/* At the best point. The last two have an entry for each nonlinear constraint, and then for each linear one. */
int bobyqa_get_outputs(const bobyqa_solver *solver, double *residuals, double *constraints, double *multipliers);

/* Returns the size of a record of the settings, the evaluations and the points that are out, and writes it if
 * `capacity` is enough. Every later release can load it, on any machine. Returns 0 if memory ran out. */
size_t bobyqa_save(const bobyqa_solver *solver, void *bytes, size_t capacity);

/* As bobyqa_create, from such a record. Bytes that are damaged are invalid input. A record holds no monitor. */
bobyqa_solver *bobyqa_load(const void *bytes, size_t size, bobyqa_result *result);

/* An independent solver in the same state. */
bobyqa_solver *bobyqa_copy(const bobyqa_solver *solver);

/* Accepts NULL. */
void bobyqa_destroy(bobyqa_solver *solver);

#ifdef __cplusplus
}
#endif

#endif
