/* The one way into the core, for the doors that are written in C. It is not installed, and may change.
   statement.f90, abi.f90 and abi_results.f90 define and describe it. */
#ifndef BOBYQA_ABI_H
#define BOBYQA_ABI_H

#include <stdint.h>

typedef int64_t run_handle;

/* Places among the options, each one less than its id, as far as C needs to name them. */
enum { NPT, MAXFEV, MAXTIME, FTARGET, ERRORDEF, CTOL, ABSOLUTE_SIGMA, WORKERS, LEAST_SQUARES, CONSTRAINED, ASYNCHRONOUS, POWELL };
enum { LOSS = 14, F_SCALE, QUANTILE, OMIT_NAN, COUNTS, INTERVALS, FTOL, FATOL, LOG, CHOICES };
enum { OPTION_ROOM = 32, NAME_LENGTH = 20, CURE_LENGTH = 80 };

typedef struct {
    const double *x0, *lower, *upper, *rhobeg_each, *rhoend_each;
    double rhobeg, rhoend;
    const double *matrix, *linear_lower, *linear_upper;
    const int *keep;
    int n, linear;
    double options[OPTION_ROOM];
    const double *counts, *levels, *logs, *sets;
} statement;

typedef struct {
    double f, rho, roughness;
    int64_t nfev, nit, nfail;
    int status, is_flat;
} summary;

enum fault { NO_FAULT, BAD_OPTION, BAD_RHOBEG, BAD_RHOEND, RHOEND_ABOVE_RHOBEG, BAD_START, BAD_BOUNDS, TOO_FEW_FREE, BAD_NPT,
             BAD_LOG, BAD_CHOICES, BAD_CHOICE_OF_START };

enum request { WRONG_COUNT = -2, NOT_OUT, WANTS_NOTHING, WANTS_VALUE, WANTS_MONITOR, WANTS_ITERATION };

enum { OLDEST = 0 }; /* of the points that are out */

double bobyqa_private_seconds(void);
void bobyqa_private_watch_interrupts(int (*is_pending)(void));
void bobyqa_private_limits(int *variables, int *points, int *dense_variables, int *constraints, int *mixed);
void bobyqa_private_default_options(double *options);
int bobyqa_private_option(int id, char *name, char *cure, double numbers[3]);
int bobyqa_private_find_fault(const statement *problem, int *place);
int bobyqa_private_free_count(const statement *problem);
run_handle bobyqa_private_create(const statement *problem);
run_handle bobyqa_private_duplicate(run_handle run);
void bobyqa_private_destroy(run_handle run);
void bobyqa_private_sizes(run_handle run, int *all, int *free);
int bobyqa_private_request(run_handle run);
int64_t bobyqa_private_ask(run_handle run, double *x);
int bobyqa_private_tell(run_handle run, int64_t id, double f, int paid);
int bobyqa_private_tell_outputs(run_handle run, int64_t id, double f, int count, const double *outputs, int paid);
int bobyqa_private_limit_outputs(run_handle run, int count, const double *lower, const double *upper);
void bobyqa_private_constraints(run_handle run, int count, double *values, double *multipliers, double *violation,
                                int *is_feasible);
void bobyqa_private_outputs(run_handle run, int *count, int *most);
void bobyqa_private_best_outputs(run_handle run, int count, double *outputs);
void bobyqa_private_derivatives(run_handle run, int free, double *gradient, double *hessian);
void bobyqa_private_uncertainty(run_handle run, int free, int count, int columns, double *jacobian, double *covariance);
void bobyqa_private_intervals(run_handle run, int n, double *ends);
void bobyqa_private_active_bounds(run_handle run, int n, int *sides);
int bobyqa_private_first_gap(run_handle run);
double bobyqa_private_violation(run_handle run, const double *x, int count, const double *outputs);
int bobyqa_private_failures_in_a_row(run_handle run);
void bobyqa_private_free_variables(run_handle run, int free, int *places);
int bobyqa_private_note(run_handle run, const double *x, double f, int count, const double *outputs, int paid, int is_offered);
int bobyqa_private_adopt(run_handle run, int count, int width, const double *x, const double *f, const double *outputs, int *is_paid);
int bobyqa_private_recall(run_handle run, const double *x);
void bobyqa_private_resume(run_handle run);
void bobyqa_private_halt(run_handle run, int calls);
void bobyqa_private_summary(run_handle run, double *x, summary *figures);

#endif
