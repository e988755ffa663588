/* The functions that call the objective. They free what they hold even if it throws a C++ exception. */
#include "solver.h"

#include <math.h>
#include <stdlib.h>

#ifdef __GNUC__
#define UNTIL_EXIT(release) __attribute__((cleanup(release)))
#else
#define UNTIL_EXIT(release)
#endif

static void release(double **room)
{
    free(*room);
    *room = NULL;
}

/* One of the three is set. */
typedef struct {
    bobyqa_objective *objective;
    bobyqa_residuals *residuals;
    bobyqa_model *model;
    void *data;
} callee;

/* Returns 0 if the monitor stops the run. */
static int report(bobyqa_solver *solver, double *x, void *data, double *rho)
{
    summary s;
    int inform = 0;

    bobyqa_private_summary(solver->run, x, &s);
    if (s.rho < *rho) solver->monitor(solver->n, s.nfev, x, s.f, s.rho, data, &inform);
    *rho = s.rho;
    return inform >= 0;
}

/* Returns 0 if the objective stops the run. */
static int evaluate(const callee *fun, int n, double *x, double *f, int m, double *outputs)
{
    int inform = 0;

    *f = NAN;
    for (int i = 0; i < m; i++) outputs[i] = NAN;
    if (fun->objective)
        fun->objective(n, x, f, fun->data, &inform);
    else if (fun->residuals)
        fun->residuals(n, x, m, outputs, fun->data, &inform);
    else
        fun->model(n, x, f, m, outputs, fun->data, &inform);
    return inform >= 0;
}

/* x is room to work in. Returns 0 if there is no memory. A solver that the caller does not hold needs no tickets or
   record, so its points go straight to the core. */
static int drive(bobyqa_solver *solver, int is_held, const callee *fun, double *x)
{
    int m = width_of(solver), has_room = 1;
    double *outputs UNTIL_EXIT(release) = m ? malloc((size_t)m * sizeof *outputs) : NULL, f;
    run_handle run = solver->run;
    summary start;

    if (m && !outputs) return 0;
    bobyqa_private_summary(run, NULL, &start);
    while (has_room && (is_held ? bobyqa_ask(solver, x) : bobyqa_private_ask(run, x))) {
        if (!evaluate(fun, solver->n, x, &f, m, outputs)) {
            is_held ? bobyqa_stop(solver) : bobyqa_private_halt(run, 1);
            break;
        }
        if (is_held)
            has_room = bobyqa_tell_point(solver, 0, f, outputs) != BOBYQA_NO_MEMORY;
        else if (m)
            has_room = bobyqa_private_tell_outputs(run, OLDEST, f, m, outputs, 1) != WRONG_COUNT;
        else
            bobyqa_private_tell(run, OLDEST, f, 1);
        if (solver->monitor && !report(solver, x, fun->data, &start.rho)) bobyqa_stop(solver);
    }
    release(&outputs);
    return bobyqa_get_result(solver, NULL, NULL) != BOBYQA_RUNNING;
}

int bobyqa_run(bobyqa_solver *solver, bobyqa_model *fun, void *data)
{
    if (!solver || !fun) return BOBYQA_INVALID_INPUT;
    double *x UNTIL_EXIT(release) = malloc((size_t)solver->n * sizeof *x);
    int has_ended = x && drive(solver, 1, &(callee){.model = fun, .data = data}, x);

    release(&x);
    return has_ended ? bobyqa_get_result(solver, NULL, NULL) : BOBYQA_NO_MEMORY;
}

static void destroy(bobyqa_solver **solver)
{
    bobyqa_destroy(*solver);
    *solver = NULL;
}

/* Known points need a solver that keeps its rows. Any other run is quicker without. */
static int solve(const callee *fun, int n, double *x, const double *lower, const double *upper,
                 const bobyqa_options *options, bobyqa_result *result, double *covariance)
{
    bobyqa_solver bare UNTIL_EXIT(bobyqa_private_end) = {0}, *held UNTIL_EXIT(destroy) = NULL, *solver = NULL;
    task stated;

    if (!fun->objective && !fun->residuals)
        INVALID("fun is NULL; it must point to the objective");
    else if (options->known)
        solver = held = bobyqa_create(n, x, lower, upper, options, result);
    else {
        if (bobyqa_private_translate(&stated, n, x, lower, upper, options, result) && bobyqa_private_begin(&bare, &stated, result)) solver = &bare;
        free(stated.lists.at);
    }
    if (solver) {
        solver->monitor = options->monitor;
        int has_ended = drive(solver, solver == held, fun, x);
        bobyqa_get_result(solver, x, result);
        if (!has_ended || (covariance && bobyqa_get_covariance(solver, covariance, NULL) == BOBYQA_NO_MEMORY))
            bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "memory ran out; x is the best point so far");
    }
    bobyqa_private_end(&bare);
    destroy(&held);
    return result->status;
}

int bobyqa_minimize(bobyqa_objective *fun, void *data, int n, double *x, const double *lower, const double *upper,
                    const bobyqa_options *options, bobyqa_result *result)
{
    static const bobyqa_options defaults;
    bobyqa_result unwanted;

    if (!result) result = &unwanted;
    if (!options) options = &defaults;
    if (!options->residuals && !options->outputs)
        return solve(&(callee){.objective = fun, .data = data}, n, x, lower, upper, options, result, NULL);
    INVALID("residuals or outputs is set, but this objective cannot give them; use bobyqa_create and bobyqa_run");
    return result->status;
}

int bobyqa_least_squares(bobyqa_residuals *fun, void *data, int n, int m, double *x, const double *lower,
                         const double *upper, const bobyqa_options *options, bobyqa_result *result, double *covariance)
{
    bobyqa_options own = options ? *options : (bobyqa_options){0};
    bobyqa_result unwanted;

    if (!result) result = &unwanted;
    own.residuals = m;
    if (m > 0) return solve(&(callee){.residuals = fun, .data = data}, n, x, lower, upper, &own, result, covariance);
    INVALID("m is %d; there must be at least one residual", m);
    return result->status;
}
