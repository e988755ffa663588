/* A run that the caller holds: its life, and its points and their values. */
#include "solver.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static int limit_outputs(run_handle run, const task *o)
{
    size_t count = (size_t)o->outputs;
    double *limits = malloc(2 * count * sizeof *limits);

    for (size_t i = 0; limits && i < count; i++) {
        limits[i] = o->output_lower ? o->output_lower[i] : -INFINITY;
        limits[count + i] = o->output_upper ? o->output_upper[i] : INFINITY;
    }
    int is_done = limits && bobyqa_private_limit_outputs(run, o->outputs, limits, limits + count);
    free(limits);
    return is_done;
}

/* Returns 0 if it is refused. It keeps no record yet. */
int bobyqa_private_begin(bobyqa_solver *solver, const task *o, bobyqa_result *result)
{
    const statement *problem = &o->problem;
    int variables, points, dense, mixed, unused, most = 0;

    *solver = (bobyqa_solver){0, problem->n, o->residuals, o->outputs, problem->linear, .ending.status = BOBYQA_RUNNING};
    if (!bobyqa_private_is_valid(o, result)) return 0;
    solver->has_errors = o->residuals || problem->options[ERRORDEF] > 0;
    solver->has_intervals = problem->options[INTERVALS] > 0;
    if (problem->options[MAXTIME] < INFINITY) solver->deadline = bobyqa_private_seconds() + problem->options[MAXTIME];
    if ((solver->run = bobyqa_private_create(problem))) {
        if (o->residuals) bobyqa_private_outputs(solver->run, &unused, &most);
        if (o->residuals <= most && (!o->outputs || limit_outputs(solver->run, o))) return 1;
    }
    bobyqa_private_end(solver);
    bobyqa_private_limits(&variables, &points, &dense, &unused, &mixed);
    return bobyqa_private_refuse(result, BOBYQA_NO_MEMORY,
                                 "no memory for %d free variables and %d outputs; fix some or lower npt (the limits are "
                                 "%d and %d, and %d variables for a fit, errordef or constraints, or %d if any is discrete)",
                                 bobyqa_private_free_count(problem), o->residuals + o->outputs, variables, points, dense, mixed);
}

void bobyqa_private_end(bobyqa_solver *solver)
{
    if (solver->run) bobyqa_private_destroy(solver->run);
    free(solver->out.at);
    free(solver->record.at);
    *solver = (bobyqa_solver){0};
}

/* One that keeps a record. */
bobyqa_solver *bobyqa_private_new(const task *stated, bobyqa_result *result)
{
    bobyqa_solver *solver = malloc(sizeof *solver);

    if (!solver) bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for a solver");
    if (!solver || !bobyqa_private_begin(solver, stated, result)) return free(solver), NULL;
    if (!bobyqa_private_write_task(stated, &solver->record)) solver->record.size = 0;
    solver->first_row = solver->record.size;
    bobyqa_get_result(solver, NULL, result);
    return solver;
}

/* If an adopted row has this point, the core is told its value for nothing. */
static int answer(bobyqa_solver *solver, int64_t id, const double *x)
{
    int number = solver->adopted ? bobyqa_private_recall(solver->run, x) : 0;

    if (!number) return 0;
    const double *row = solver->record.at + solver->first_row + (size_t)(number - 1) * row_size(solver);
    return bobyqa_private_tell_outputs(solver->run, id, row[VALUE], width_of(solver), row + ROW_X + solver->n, 0) >= 0;
}

/* The search starts from the first rows of the record. Returns 0 if there is no memory. */
int bobyqa_private_adopt_rows(bobyqa_solver *solver, size_t count)
{
    size_t n = (size_t)solver->n, width = (size_t)width_of(solver);
    const double *row = solver->record.at + solver->first_row;
    double *x = malloc(count * (n + width + 2) * sizeof *x);

    if (!x) return 0;
    double *f = x + count * n, *outputs = f + count;
    int *is_paid = (int *)(outputs + count * width);
    for (size_t k = 0; k < count; k++, row += row_size(solver)) {
        memcpy(x + k * n, row + ROW_X, n * sizeof *x);
        memcpy(outputs + k * width, row + ROW_X + n, width * sizeof *x);
        f[k] = row[VALUE], is_paid[k] = row[SOURCE] != KNOWN;
    }
    solver->adopted = (int64_t)count;
    int begins_with_best = bobyqa_private_adopt(solver->run, (int)count, (int)width, x, f, outputs, is_paid);
    if (begins_with_best > 0) answer(solver, bobyqa_private_ask(solver->run, x), x);
    free(x);
    return begins_with_best >= 0;
}

static int take_known(bobyqa_solver *solver, const bobyqa_options *o)
{
    size_t n = (size_t)solver->n, width = (size_t)width_of(solver);
    numbers *record = &solver->record;
    int is_whole = record->size > 0;

    for (size_t k = 0; is_whole && k < (size_t)o->known; k++)
        is_whole = bobyqa_private_append(record, (double[ROW_X]){0, KNOWN, o->known_f ? o->known_f[k] : 0}, ROW_X) &&
                   bobyqa_private_append(record, o->known_x + k * n, n) &&
                   bobyqa_private_append(record, width ? o->known_outputs + k * width : NULL, width);
    return is_whole && bobyqa_private_adopt_rows(solver, (size_t)o->known);
}

bobyqa_solver *bobyqa_create(int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result)
{
    bobyqa_result unwanted;
    task stated;

    if (!result) result = &unwanted;
    bobyqa_solver *solver = bobyqa_private_translate(&stated, n, x0, lower, upper, options, result) ? bobyqa_private_new(&stated, result) : NULL;
    free(stated.lists.at);
    if (!solver || !options) return solver;
    solver->monitor = options->monitor;
    if (options->known && !take_known(solver, options)) return bobyqa_destroy(solver), NO_MEMORY_FOR_RECORD, NULL;
    if (options->known) bobyqa_get_result(solver, NULL, result);
    return solver;
}

bobyqa_solver *bobyqa_copy(const bobyqa_solver *solver)
{
    bobyqa_solver *copy = solver ? malloc(sizeof *copy) : NULL;

    if (!copy) return NULL;
    *copy = *solver;
    copy->out = copy->record = (numbers){0};
    if ((copy->run = bobyqa_private_duplicate(solver->run)) &&
        bobyqa_private_append(&copy->out, solver->out.at, solver->out.size) &&
        bobyqa_private_append(&copy->record, solver->record.at, solver->record.size))
        return copy;
    bobyqa_destroy(copy);
    return NULL;
}

void bobyqa_destroy(bobyqa_solver *solver)
{
    if (solver) bobyqa_private_end(solver);
    free(solver);
}

/* The core's number for a point that needs a value, or 0. Asking changes the search even then, so it is counted. */
static int64_t next_point(bobyqa_solver *solver, double *x)
{
    int64_t id;

    if (solver->is_waiting || bobyqa_private_request(solver->run) != WANTS_VALUE) return 0;
    solver->asks++;
    do id = bobyqa_private_ask(solver->run, x);
    while (id && answer(solver, id, x));
    solver->is_waiting = !id;
    return id;
}

int64_t bobyqa_ask_new(bobyqa_solver *solver, double *x)
{
    if (!solver || !x || !bobyqa_private_append(&solver->out, NULL, out_size(solver))) return 0;
    double *row = solver->out.at + solver->out.size - out_size(solver);
    if (!(row[CORE_ID] = (double)next_point(solver, row + OUT_X))) {
        solver->out.size -= out_size(solver);
        return 0;
    }
    row[TICKET] = (double)++solver->tickets;
    memcpy(x, row + OUT_X, (size_t)solver->n * sizeof *x);
    return solver->tickets;
}

int64_t bobyqa_pending(const bobyqa_solver *solver, int place, double *x)
{
    if (!solver || place < 0 || (size_t)place >= solver->out.size / out_size(solver)) return 0;
    const double *row = solver->out.at + (size_t)place * out_size(solver);
    if (x) memcpy(x, row + OUT_X, (size_t)solver->n * sizeof *x);
    return (int64_t)row[TICKET];
}

int bobyqa_ask(bobyqa_solver *solver, double *x) { return x && (bobyqa_pending(solver, 0, x) || bobyqa_ask_new(solver, x)); }

/* If memory runs out the record is given up, and the run goes on. */
static void record_value(bobyqa_solver *solver, const double *point, double f, const double *outputs)
{
    double head[ROW_X] = {(double)solver->asks, point[CORE_ID] > 0 ? -point[CORE_ID] : STRAY, f};
    numbers *record = &solver->record;

    if (!record->size) return;
    if (!(bobyqa_private_append(record, head, ROW_X) && bobyqa_private_append(record, point + OUT_X, (size_t)solver->n) &&
          bobyqa_private_append(record, outputs, (size_t)width_of(solver))))
        record->size = 0, solver->adopted = 0;
}

int bobyqa_tell_point(bobyqa_solver *solver, int64_t ticket, double f, const double *outputs)
{
    size_t place = 0;

    if (!solver || (width_of(solver) && !outputs && isfinite(f))) return BOBYQA_INVALID_INPUT;
    while (ticket && place < solver->out.size && solver->out.at[place + TICKET] != (double)ticket) place += out_size(solver);
    if (place >= solver->out.size) return BOBYQA_INVALID_INPUT;
    double *row = solver->out.at + place;
    int count = outputs ? width_of(solver) : 0;

    if (row[CORE_ID] <= 0)
        bobyqa_private_note(solver->run, row + OUT_X, f, count, outputs, 1, 1);
    else if (!count)
        bobyqa_private_tell(solver->run, (int64_t)row[CORE_ID], f, 1);
    else if (bobyqa_private_tell_outputs(solver->run, (int64_t)row[CORE_ID], f, count, outputs, 1) == WRONG_COUNT)
        return BOBYQA_NO_MEMORY;
    record_value(solver, row, f, outputs);
    solver->is_waiting = 0;
    solver->out.size -= out_size(solver);
    memmove(row, row + out_size(solver), (solver->out.size - place) * sizeof *row);
    return bobyqa_get_result(solver, NULL, NULL);
}

int bobyqa_tell(bobyqa_solver *solver, double f) { return bobyqa_tell_point(solver, 0, f, NULL); }

void bobyqa_stop(bobyqa_solver *solver)
{
    if (bobyqa_get_result(solver, NULL, NULL) != BOBYQA_RUNNING) return;
    solver->stopped_calls = (int64_t)(solver->out.size / out_size(solver));
    bobyqa_private_halt(solver->run, (int)solver->stopped_calls);
    solver->out.size = 0;
}
