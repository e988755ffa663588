/* What a run has found. */
#include "solver.h"

#include <math.h>
#include <stdlib.h>

int bobyqa_get_result(const bobyqa_solver *solver, double *x, bobyqa_result *result)
{
    summary s;
    double none;
    int is_feasible;

    if (!solver) {
        if (result) INVALID("solver is NULL; check what bobyqa_create returned");
        return BOBYQA_INVALID_INPUT;
    }
    bobyqa_private_summary(solver->run, x, &s);
    if (solver->ending.status != BOBYQA_RUNNING)
        s.status = solver->ending.status, s.rho = solver->ending.rho, s.roughness = solver->ending.roughness;
    if (result) {
        int success = s.status == BOBYQA_CONVERGED || s.status == BOBYQA_FTARGET_REACHED;
        *result = (bobyqa_result){s.f, s.rho, s.nfev, s.nit, s.nfail, s.status, success, "", s.roughness, 0};
        if (solver->outputs || solver->linear) bobyqa_private_constraints(solver->run, 0, &none, &none, &result->maxcv, &is_feasible);
        bobyqa_private_word_outcome(&s, result);
    }
    return s.status;
}

/* Room for a matrix of the free variables and for `rows` numbers for each, and then their places in x. */
typedef struct {
    int free, *places;
    double *square, *columns;
} reduced;

static int make_room(const bobyqa_solver *solver, size_t rows, reduced *r)
{
    int all;

    bobyqa_private_sizes(solver->run, &all, &r->free);
    size_t count = (size_t)r->free;
    if (!(r->square = malloc((count * (count + rows + 1) + 1) * sizeof(double)))) return 0;
    r->columns = r->square + count * count;
    r->places = (int *)(r->columns + count * rows);
    bobyqa_private_free_variables(solver->run, r->free, r->places);
    return 1;
}

/* Gives the fixed variables NaN, and frees the room. */
static int spread(const bobyqa_solver *solver, reduced *r, double *square, size_t rows, double *columns)
{
    size_t n = (size_t)solver->n, count = (size_t)r->free;

    for (size_t i = 0; square && i < n * n; i++) square[i] = NAN;
    for (size_t i = 0; columns && i < n * rows; i++) columns[i] = NAN;
    for (size_t j = 0; j < count; j++) {
        size_t place = (size_t)r->places[j] - 1;
        for (size_t i = 0; square && i < count; i++) square[place * n + (size_t)r->places[i] - 1] = r->square[j * count + i];
        for (size_t i = 0; columns && i < rows; i++) columns[place * rows + i] = r->columns[j * rows + i];
    }
    free(r->square);
    return bobyqa_get_result(solver, NULL, NULL);
}

int bobyqa_get_derivatives(const bobyqa_solver *solver, double *gradient, double *hessian)
{
    reduced r;

    if (!solver) return BOBYQA_INVALID_INPUT;
    if (!make_room(solver, 1, &r)) return BOBYQA_NO_MEMORY;
    bobyqa_private_derivatives(solver->run, r.free, r.columns, r.square);
    return spread(solver, &r, hessian, 1, gradient);
}

int bobyqa_get_covariance(const bobyqa_solver *solver, double *covariance, double *jacobian)
{
    reduced r;

    if (!solver) return BOBYQA_INVALID_INPUT;
    int rows = jacobian ? solver->residuals : 0;
    if (!make_room(solver, (size_t)rows, &r)) return BOBYQA_NO_MEMORY;
    bobyqa_private_uncertainty(solver->run, r.free, rows, r.free, r.columns, r.square);
    return spread(solver, &r, covariance, (size_t)rows, jacobian);
}

int bobyqa_get_intervals(const bobyqa_solver *solver, double *ends)
{
    if (solver && ends) bobyqa_private_intervals(solver->run, solver->n, ends);
    return bobyqa_get_result(solver, NULL, NULL);
}

int bobyqa_get_outputs(const bobyqa_solver *solver, double *residuals, double *constraints, double *multipliers)
{
    int known, unused;
    double violation;

    if (!solver) return BOBYQA_INVALID_INPUT;
    bobyqa_private_outputs(solver->run, &known, &unused);
    for (int i = 0; residuals && i < solver->residuals; i++) residuals[i] = NAN;
    if (residuals) bobyqa_private_best_outputs(solver->run, known, residuals);
    int count = solver->outputs + solver->linear;
    double *unwanted = malloc((2 * (size_t)count + 1) * sizeof *unwanted);
    if (!unwanted) return BOBYQA_NO_MEMORY;
    bobyqa_private_constraints(solver->run, count, constraints ? constraints : unwanted,
                               multipliers ? multipliers : unwanted + count, &violation, &unused);
    free(unwanted);
    return bobyqa_get_result(solver, NULL, NULL);
}
