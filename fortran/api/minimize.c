/* The public C functions. They word the faults and the outcome, which Fortran cannot do without its run-time library. */
#include "bobyqa.h"

#include "abi.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct bobyqa_solver {
    run_handle run;
    int n, asked;
    double x[]; /* the point that was asked for */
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

static void word_outcome(const summary *s, bobyqa_result *result)
{
    const char *text = status_message(s->status);

    if (s->status == BOBYQA_CONVERGED && s->is_flat) text = "The objective never changed. Check that it depends on x.";
    if (s->roughness > 0)
        snprintf(result->message, sizeof result->message,
                 "%s The objective is rough by about %.1e, so fun may be several times that too high, or more on a kink. "
                 "Remove its noise or rounding, or write kinks as constraints.",
                 s->status == BOBYQA_CONVERGED ? "Converged as far as it can." : text, s->roughness);
    else
        strcpy(result->message, text);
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

static void word_fault(int fault, int variable, const statement *p, bobyqa_result *result)
{
    int i = variable - 1;
    double rhobeg = variable && p->rhobeg_each ? p->rhobeg_each[i] : p->rhobeg;
    double rhoend = variable && p->rhoend_each ? p->rhoend_each[i] : p->rhoend;
    char where[48] = "";

    if (variable) snprintf(where, sizeof where, " for variable %d (counting from 1)", variable);
    switch (fault) {
    case BAD_MAXFEV: INVALID("maxfev is %lld; it must be at least 1", (long long)p->maxfev); break;
    case BAD_RHOBEG: INVALID("rhobeg is %g%s; it must be positive and finite", rhobeg, where); break;
    case BAD_RHOEND: INVALID("rhoend is %g%s; it must be positive and finite", rhoend, where); break;
    case RHOEND_ABOVE_RHOBEG: INVALID("rhoend is %g but rhobeg is %g%s; make rhoend no larger", rhoend, rhobeg, where); break;
    case BAD_MAXTIME: INVALID("maxtime is %g; it must be positive", p->maxtime); break;
    case BAD_FTARGET: INVALID("ftarget is nan; it must be a number"); break;
    case BAD_START: INVALID("x is %g%s; the start must be finite", p->x0[i], where); break;
    case BAD_BOUNDS:
        INVALID("lower is %g and upper is %g%s; lower must not exceed upper", p->lower ? p->lower[i] : -INFINITY,
                p->upper ? p->upper[i] : INFINITY, where);
        break;
    default:
        INVALID("npt is %d; it must be from %lld to %lld here, or be left unset", p->npt, bobyqa_private_free_count(p) + 2LL,
                (p->n + 1LL) * (p->n + 2LL) / 2);
    }
}

static int is_valid(const statement *problem, const bobyqa_options *options, bobyqa_result *result)
{
    static const bobyqa_options defaults;
    int fault, variable;

    if (problem->n < 1) return INVALID("n is %d; there must be at least one variable", problem->n);
    if (!problem->x0) return INVALID("x is NULL; it must hold the start");
    if (memcmp(options->reserved, defaults.reserved, sizeof options->reserved) != 0)
        return INVALID("options->reserved is not zero; start from `bobyqa_options options = {0};`");
    if ((fault = bobyqa_private_find_fault(problem, &variable))) word_fault(fault, variable, problem, result);
    return !fault;
}

static size_t solver_size(int n) { return sizeof(bobyqa_solver) + (size_t)n * sizeof(double); }

bobyqa_solver *bobyqa_create(int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result)
{
    static const bobyqa_options defaults;
    const bobyqa_options *o = options ? options : &defaults;
    statement problem = {x0, lower, upper, o->rhobeg_each, o->rhoend_each, o->rhobeg, o->rhoend, o->maxtime,
                         o->has_ftarget ? o->ftarget : -INFINITY, o->maxfev, .n = n, .npt = o->npt};
    bobyqa_result unwanted;
    int most_variables, most_points, most_dense, most_constraints;

    if (!result) result = &unwanted;
    if (!is_valid(&problem, o, result)) return NULL;
    bobyqa_solver *solver = calloc(1, solver_size(n));
    if (solver && (solver->run = bobyqa_private_create(&problem))) {
        solver->n = n;
        bobyqa_get_result(solver, NULL, result);
        return solver;
    }
    free(solver);
    bobyqa_private_limits(&most_variables, &most_points, &most_dense, &most_constraints);
    refuse(result, BOBYQA_NO_MEMORY, "no memory for %d free variables; fix some or lower npt (the limits are %d and %d)",
           bobyqa_private_free_count(&problem), most_variables, most_points);
    return NULL;
}

int bobyqa_ask(bobyqa_solver *solver, double *x)
{
    if (!solver || !x) return 0;
    if (!solver->asked) solver->asked = bobyqa_private_ask(solver->run, solver->x) != 0;
    if (solver->asked) memcpy(x, solver->x, (size_t)solver->n * sizeof *x);
    return solver->asked;
}

int bobyqa_tell(bobyqa_solver *solver, double f)
{
    if (!solver || !solver->asked) return BOBYQA_INVALID_INPUT;
    solver->asked = 0;
    bobyqa_private_tell(solver->run, OLDEST, f, 1);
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
    summary s;

    if (!solver) {
        if (result) INVALID("solver is NULL; check what bobyqa_create returned");
        return BOBYQA_INVALID_INPUT;
    }
    bobyqa_private_summary(solver->run, x, &s);
    if (result) {
        int success = s.status == BOBYQA_CONVERGED || s.status == BOBYQA_FTARGET_REACHED;
        *result = (bobyqa_result){s.f, s.rho, s.nfev, s.nit, s.nfail, s.status, success, "", s.roughness, {0}};
        word_outcome(&s, result);
    }
    return s.status;
}

bobyqa_solver *bobyqa_copy(const bobyqa_solver *solver)
{
    bobyqa_solver *copy = solver ? malloc(solver_size(solver->n)) : NULL;

    if (!copy) return NULL;
    memcpy(copy, solver, solver_size(solver->n));
    if ((copy->run = bobyqa_private_duplicate(solver->run))) return copy;
    free(copy);
    return NULL;
}

void bobyqa_destroy(bobyqa_solver *solver)
{
    if (solver) bobyqa_private_destroy(solver->run);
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
