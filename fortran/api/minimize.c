/* The public C functions: they check the arguments and word the outcome, which Fortran cannot do without
   its run-time library. handle.f90 does the rest. */
#include "bobyqa.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *bobyqa_private_start(int n, const double *x0, const double *lower, const double *upper, const double *rhobeg,
                           const double *rhoend, int npt, int64_t maxfev, double maxtime, double ftarget);
int bobyqa_private_point(void *run, double *x);
void bobyqa_private_tell(void *run, double f);
void bobyqa_private_halt(void *run, int calls);
int bobyqa_private_summary(void *run, double *x, double *f, double *rho, int64_t *nfev, int64_t *nit, int64_t *nfail);
void *bobyqa_private_copy(void *run);
void bobyqa_private_free(void *run);
void bobyqa_private_limits(int *variables, int *points);

struct bobyqa_solver {
    void *run;
    int asked;
};

static const char *status_message(int status)
{
    switch (status) {
    case BOBYQA_CONVERGED: return "Converged: no step as short as rhoend lowers the objective further.";
    case BOBYQA_MAXFEV_REACHED: return "maxfev was reached before convergence. Raise it, or carry on from x.";
    case BOBYQA_STOPPED: return "Stopped at the caller's request; x is the best point so far.";
    case BOBYQA_FTARGET_REACHED: return "The objective reached ftarget.";
    case BOBYQA_MAXTIME_REACHED: return "maxtime was reached before convergence. Raise it, or carry on from x.";
    case BOBYQA_NO_FINITE_VALUE: return "The objective gave no finite value. Check it, and start where it works.";
    case BOBYQA_DIVERGED: return "The objective seems unbounded below. Check its sign, or add bounds.";
    case BOBYQA_BLOCKED: return "The search ended against a region where the objective fails. Exclude it with bounds.";
    case BOBYQA_STALLED: return "x could not be confirmed as a minimum. Try a larger rhoend or another start.";
    default: return "The run has not ended; x is the best point so far.";
    }
}

/* Fills in the result of a run that never began. Returns 0, for use in a chain of checks. */
static int refuse(bobyqa_result *result, int status, const char *format, ...)
{
    va_list values;

    *result = (bobyqa_result){.fun = NAN, .status = status};
    va_start(values, format);
    vsnprintf(result->message, sizeof result->message, format, values);
    va_end(values);
    return 0;
}

#define INVALID(...) refuse(result, BOBYQA_INVALID_INPUT, __VA_ARGS__)

/* The problem with every optional array written out. A zero in rhobeg or rhoend asks for the default. */
typedef struct {
    double *lower, *upper, *rhobeg, *rhoend;
    int free;
} columns;

static int is_length(double value) { return isfinite(value) && value > 0; }

static int check_options(const bobyqa_options *o, bobyqa_result *result)
{
    static const bobyqa_options defaults;

    if (memcmp(o->reserved, defaults.reserved, sizeof o->reserved) != 0)
        return INVALID("options->reserved is not zero; start from `bobyqa_options options = {0};`");
    if (o->rhobeg != 0 && !is_length(o->rhobeg)) return INVALID("rhobeg is %g; it must be positive and finite", o->rhobeg);
    if (o->rhoend != 0 && !is_length(o->rhoend)) return INVALID("rhoend is %g; it must be positive and finite", o->rhoend);
    if (o->maxfev < 0) return INVALID("maxfev is %lld; it must be at least 1", (long long)o->maxfev);
    if (isnan(o->maxtime) || o->maxtime < 0) return INVALID("maxtime is %g; it must be positive", o->maxtime);
    if (o->has_ftarget && isnan(o->ftarget)) return INVALID("ftarget is nan; it must be a number");
    return 1;
}

static int check_variable(int i, double x0, const bobyqa_options *o, columns *c, bobyqa_result *result)
{
    double low = c->lower[i], high = c->upper[i];

    c->rhobeg[i] = o->rhobeg_each ? o->rhobeg_each[i] : o->rhobeg;
    c->rhoend[i] = o->rhoend_each ? o->rhoend_each[i] : o->rhoend;
    if (!isfinite(x0)) return INVALID("x is %g for variable %d (counting from 1); the start must be finite", x0, i + 1);
    if (!islessequal(low, high) || low == INFINITY || high == -INFINITY)
        return INVALID("lower is %g and upper is %g for variable %d (counting from 1); lower must not exceed upper", low,
                       high, i + 1);
    if (low == high) return 1;
    c->free++;
    if (o->rhobeg_each && !is_length(c->rhobeg[i]))
        return INVALID("rhobeg is %g for variable %d (counting from 1); it must be positive and finite", c->rhobeg[i], i + 1);
    if (o->rhoend_each && !is_length(c->rhoend[i]))
        return INVALID("rhoend is %g for variable %d (counting from 1); it must be positive and finite", c->rhoend[i], i + 1);
    if (c->rhobeg[i] > 0 && c->rhoend[i] > c->rhobeg[i])
        return INVALID("rhoend is %g but rhobeg is %g for variable %d (counting from 1); make rhoend no larger",
                       c->rhoend[i], c->rhobeg[i], i + 1);
    return 1;
}

static int check_npt(int npt, int n, int free, bobyqa_result *result)
{
    long long most = ((long long)n + 1) * ((long long)n + 2) / 2;

    if (npt == 0 || (npt >= (long long)free + 2 && npt <= most)) return 1;
    return INVALID("npt is %d; it must be from %lld to %lld here, or be left unset", npt, (long long)free + 2, most);
}

static void *start_run(int n, const double *x0, const bobyqa_options *o, columns *c, bobyqa_result *result)
{
    int most_variables, most_points;

    for (int i = 0; i < n; i++)
        if (!check_variable(i, x0[i], o, c, result)) return NULL;
    if (!check_npt(o->npt, n, c->free, result)) return NULL;
    void *run = bobyqa_private_start(n, x0, c->lower, c->upper, c->rhobeg, c->rhoend, o->npt, o->maxfev,
                                     o->maxtime > 0 ? o->maxtime : INFINITY, o->has_ftarget ? o->ftarget : -INFINITY);
    if (run) return run;
    bobyqa_private_limits(&most_variables, &most_points);
    refuse(result, BOBYQA_NO_MEMORY, "no memory for %d free variables; fix some or lower npt (the limits are %d and %d)",
           c->free, most_variables, most_points);
    return NULL;
}

static int check_start(int n, const double *x0, bobyqa_result *result)
{
    if (n < 1) return INVALID("n is %d; there must be at least one variable", n);
    if (!x0) return INVALID("x is NULL; it must hold the start");
    return 1;
}

bobyqa_solver *bobyqa_create(int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result)
{
    static const bobyqa_options defaults;
    bobyqa_result unwanted;

    if (!result) result = &unwanted;
    if (!options) options = &defaults;
    if (!check_start(n, x0, result) || !check_options(options, result)) return NULL;

    size_t length = (size_t)n;
    double *space = calloc(length, 4 * sizeof *space);
    bobyqa_solver *solver = calloc(1, sizeof *solver);
    if (space && solver) {
        columns c = {space, space + length, space + 2 * length, space + 3 * length, 0};
        for (int i = 0; i < n; i++) {
            c.lower[i] = lower ? lower[i] : -INFINITY;
            c.upper[i] = upper ? upper[i] : INFINITY;
        }
        solver->run = start_run(n, x0, options, &c, result);
    } else {
        refuse(result, BOBYQA_NO_MEMORY, "no memory for %d variables", n);
    }
    free(space);
    if (solver && solver->run) {
        bobyqa_get_result(solver, NULL, result);
        return solver;
    }
    free(solver);
    return NULL;
}

int bobyqa_ask(bobyqa_solver *solver, double *x)
{
    if (!solver || !x) return 0;
    return solver->asked = bobyqa_private_point(solver->run, x);
}

int bobyqa_tell(bobyqa_solver *solver, double f)
{
    if (!solver || !solver->asked) return BOBYQA_INVALID_INPUT;
    solver->asked = 0;
    bobyqa_private_tell(solver->run, f);
    return bobyqa_get_result(solver, NULL, NULL);
}

void bobyqa_stop(bobyqa_solver *solver)
{
    if (bobyqa_get_result(solver, NULL, NULL) != BOBYQA_RUNNING) return;
    bobyqa_private_halt(solver->run, solver->asked);
    solver->asked = 0;
}

int bobyqa_get_result(const bobyqa_solver *solver, double *x, bobyqa_result *result)
{
    double f, rho;
    int64_t nfev, nit, nfail;

    if (!solver) {
        if (result) INVALID("solver is NULL; check what bobyqa_create returned");
        return BOBYQA_INVALID_INPUT;
    }
    int status = bobyqa_private_summary(solver->run, x, &f, &rho, &nfev, &nit, &nfail);
    if (result) {
        int success = status == BOBYQA_CONVERGED || status == BOBYQA_FTARGET_REACHED;
        *result = (bobyqa_result){f, rho, nfev, nit, nfail, status, success, "", {0}};
        strcpy(result->message, status_message(status));
    }
    return status;
}

bobyqa_solver *bobyqa_copy(const bobyqa_solver *solver)
{
    bobyqa_solver *copy = solver ? malloc(sizeof *copy) : NULL;

    if (!copy) return NULL;
    *copy = (bobyqa_solver){bobyqa_private_copy(solver->run), solver->asked};
    if (copy->run) return copy;
    free(copy);
    return NULL;
}

void bobyqa_destroy(bobyqa_solver *solver)
{
    if (solver) bobyqa_private_free(solver->run);
    free(solver);
}

int bobyqa_minimize(bobyqa_objective *fun, void *data, int n, double *x, const double *lower, const double *upper,
                    const bobyqa_options *options, bobyqa_result *result)
{
    bobyqa_result unwanted;

    if (!result) result = &unwanted;
    if (!fun) INVALID("fun is NULL; it must point to the objective");
    bobyqa_solver *solver = fun ? bobyqa_create(n, x, lower, upper, options, result) : NULL;
    if (!solver) return result->status;

    while (bobyqa_ask(solver, x)) {
        double f = NAN;
        int inform = 0;

        fun(n, x, &f, data, &inform);
        if (inform < 0)
            bobyqa_stop(solver);
        else
            bobyqa_tell(solver, f);
    }
    bobyqa_get_result(solver, x, result);
    bobyqa_destroy(solver);
    return result->status;
}
