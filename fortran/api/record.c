/* Saving, loading and resuming. A record holds the evaluations and nothing of the search, which is rebuilt by replaying them.
   docs/journal.md describes its format. */
#include "solver.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

static const char MARK[8] = "BOBYQA\r\n";

/* These end the record, after the points that are out. */
enum tail { ROWS, ADOPTED, PENDING, ALL_ASKS, TICKETS, SECONDS_LEFT, STATUS, STOPPED_CALLS, RHO, ROUGHNESS, TAIL };

/* Returns the length of the whole record. If `mirror` can hold it, it is brought up to date there: the numbers before
   *settled never change, and are not written again. */
size_t bobyqa_private_mirror(const bobyqa_solver *solver, double *mirror, size_t capacity, size_t *settled)
{
    const numbers *record = &solver->record, *out = &solver->out;
    size_t size = record->size ? record->size + out->size + TAIL : 0;
    summary s = solver->ending;

    if (!size || size > capacity) return size;
    if (s.status == BOBYQA_RUNNING) bobyqa_private_summary(solver->run, NULL, &s);
    double left = solver->deadline > 0 ? fmax(solver->deadline - bobyqa_private_seconds(), 1e-9) : 0;
    double tail[TAIL] = {(double)((record->size - solver->first_row) / row_size(solver)), (double)solver->adopted,
                         (double)(out->size / out_size(solver)), (double)solver->asks, (double)solver->tickets, left,
                         s.status, (double)solver->stopped_calls, s.rho, s.roughness};
    memcpy(mirror + *settled, record->at + *settled, (record->size - *settled) * sizeof *mirror);
    if (out->size) memcpy(mirror + record->size, out->at, out->size * sizeof *mirror);
    memcpy(mirror + size - TAIL, tail, sizeof tail);
    *settled = record->size;
    return size;
}

/* FNV-1a. */
static uint64_t checksum(const unsigned char *bytes, size_t size)
{
    uint64_t hash = 0xcbf29ce484222325u;

    for (size_t i = 0; i < size; i++) hash = (hash ^ bytes[i]) * 0x100000001b3u;
    return hash;
}

static void put_word(unsigned char *bytes, uint64_t word)
{
    for (int i = 0; i < 8; i++) bytes[i] = (unsigned char)(word >> 8 * i);
}

static uint64_t word_at(const unsigned char *bytes)
{
    uint64_t word = 0;

    for (int i = 0; i < 8; i++) word |= (uint64_t)bytes[i] << 8 * i;
    return word;
}

size_t bobyqa_save(const bobyqa_solver *solver, void *bytes, size_t capacity)
{
    size_t settled = 0, count = solver ? bobyqa_private_mirror(solver, NULL, 0, &settled) : 0, size = 8 * count + 16;
    unsigned char *to = bytes;
    uint64_t word;

    if (!count || !bytes || capacity < size) return count ? size : 0;
    double *record = malloc(count * sizeof *record);
    if (!record) return 0;
    bobyqa_private_mirror(solver, record, count, &settled);
    memcpy(to, MARK, 8);
    for (size_t i = 0; i < count; i++) {
        memcpy(&word, record + i, 8);
        put_word(to + 8 + 8 * i, word);
    }
    put_word(to + size - 8, checksum(to, size - 8));
    free(record);
    return size;
}

/* `size` is that of the rows, the points that are out, and the tail. */
static int has_sound_tail(const task *stated, const double *tail, size_t size)
{
    double n = stated->problem.n;

    for (int i = ROWS; i <= TICKETS; i++)
        if (!is_count(tail[i], i <= ADOPTED ? INT_MAX : 4e15)) return 0;
    return is_count(tail[STATUS], 99) && is_count(tail[STOPPED_CALLS], INT_MAX) && tail[ADOPTED] <= tail[ROWS] &&
           tail[ROWS] * (ROW_X + n + stated->residuals + stated->outputs) + tail[PENDING] * (OUT_X + n) + TAIL == (double)size;
}

/* The row of `out` that has this point, or NULL. Where several have, it is the one with this number in the core. */
static double *find(const bobyqa_solver *solver, const double *x, double id)
{
    double *found = NULL;

    for (size_t place = 0; place < solver->out.size; place += out_size(solver)) {
        double *row = solver->out.at + place;
        if (memcmp(row + OUT_X, x, (size_t)solver->n * sizeof *x) == 0 && (!found || row[CORE_ID] == id)) found = row;
    }
    return found;
}

static double *add_stray(bobyqa_solver *solver, const double *x)
{
    double head[OUT_X] = {(double)++solver->tickets, 0};

    if (!bobyqa_private_append(&solver->out, head, OUT_X) || !bobyqa_private_append(&solver->out, x, (size_t)solver->n)) return NULL;
    return solver->out.at + solver->out.size - out_size(solver);
}

/* False if the search asks for other points than the rows hold, as that of another release may. */
static int replay(bobyqa_solver *solver, const double *row, const double *tail, double *x)
{
    for (double k = tail[ADOPTED]; k < tail[ROWS]; k++, row += row_size(solver)) {
        while (isless((double)solver->asks, row[ASKS]) && bobyqa_ask_new(solver, x)) continue;
        const double *point = row[SOURCE] == STRAY ? add_stray(solver, row + ROW_X) : find(solver, row + ROW_X, -row[SOURCE]);
        if (!point) return 0;
        bobyqa_tell_point(solver, (int64_t)point[TICKET], row[VALUE], row + ROW_X + solver->n);
    }
    while ((double)solver->asks < tail[ALL_ASKS] && bobyqa_ask_new(solver, x)) continue;
    return 1;
}

/* The points that were out keep their tickets. False if the search has others out, which nobody would tell. */
static int restore_pending(bobyqa_solver *solver, const double *row, const double *tail)
{
    numbers out = {0};
    size_t found = 0;

    if (!bobyqa_private_append(&out, row, (size_t)tail[PENDING] * out_size(solver))) return 0;
    for (size_t place = 0; place < out.size; place += out_size(solver)) {
        double *point = find(solver, out.at + place + OUT_X, out.at[place + CORE_ID]);
        out.at[place + CORE_ID] = point ? point[CORE_ID] : 0;
        if (point) point[OUT_X] = NAN, found += out_size(solver);
    }
    int is_whole = found == solver->out.size || tail[STATUS] != BOBYQA_RUNNING;
    free(solver->out.at);
    solver->out = out;
    solver->tickets = (int64_t)tail[TICKETS];
    return is_whole;
}

static void restore_ending(bobyqa_solver *solver, const double *tail)
{
    if (tail[STATUS] == BOBYQA_RUNNING) return;
    solver->stopped_calls = (int64_t)tail[STOPPED_CALLS];
    if (bobyqa_private_request(solver->run) != WANTS_NOTHING) bobyqa_private_halt(solver->run, (int)solver->stopped_calls);
    solver->ending = (summary){.rho = tail[RHO], .roughness = tail[ROUGHNESS], .status = (int)tail[STATUS]};
}

/* NULL if the search departs from the rows that it has not adopted, or if there is no memory. */
static bobyqa_solver *restore(const task *stated, const double *rows, const double *tail, bobyqa_result *result)
{
    bobyqa_solver *solver = bobyqa_private_new(stated, result);

    if (!solver) return NULL;
    double *x = malloc((size_t)solver->n * sizeof *x);
    size_t adopted = (size_t)tail[ADOPTED];
    int is_whole = x && solver->first_row && bobyqa_private_append(&solver->record, rows, adopted * row_size(solver)) &&
                   (!adopted || bobyqa_private_adopt_rows(solver, adopted)) &&
                   replay(solver, rows + adopted * row_size(solver), tail, x) &&
                   restore_pending(solver, rows + (size_t)tail[ROWS] * row_size(solver), tail);
    free(x);
    if (!is_whole) return bobyqa_destroy(solver), NO_MEMORY_FOR_RECORD, NULL;
    restore_ending(solver, tail);
    bobyqa_get_result(solver, NULL, result);
    return solver;
}

/* Replays the rows, or failing that, adopts them. */
static bobyqa_solver *rebuild(const task *stated, const double *rows, double *tail, bobyqa_result *result)
{
    bobyqa_solver *solver = restore(stated, rows, tail, result);

    if (solver) return solver;
    tail[ADOPTED] = tail[ROWS], tail[ALL_ASKS] = 0;
    return restore(stated, rows, tail, result);
}

bobyqa_solver *bobyqa_private_revive(const double *record, size_t size, bobyqa_result *result)
{
    bobyqa_solver *solver = NULL;
    double tail[TAIL];
    task stated;
    int *keep = NULL;

    if (size < TAIL) return DAMAGED, NULL;
    memcpy(tail, record + size - TAIL, sizeof tail);
    size_t first = bobyqa_private_read_task(&stated, record, size - TAIL, &keep, result);
    if (first && !has_sound_tail(&stated, tail, size - first)) first = (size_t)DAMAGED;
    if (first && tail[SECONDS_LEFT] != 0) stated.problem.options[MAXTIME] = tail[SECONDS_LEFT];
    if (first) solver = rebuild(&stated, record + first, tail, result);
    free(keep);
    return solver;
}

static void renew_limits(double *limits, const bobyqa_options *given, int status, double seconds_left)
{
    double defaults[OPTION_ROOM];

    bobyqa_private_default_options(defaults);
    if (status != BOBYQA_MAXTIME_REACHED && seconds_left != 0) limits[MAXTIME] = seconds_left;
    if (status == BOBYQA_MAXFEV_REACHED) limits[MAXFEV] = defaults[MAXFEV];
    if (status == BOBYQA_FTARGET_REACHED) limits[FTARGET] = defaults[FTARGET];
    if (given && given->maxfev) limits[MAXFEV] = (double)given->maxfev;
    if (given && given->maxtime != 0) limits[MAXTIME] = given->maxtime;
    if (given && given->has_ftarget) limits[FTARGET] = given->ftarget;
}

/* The failures that ended the run say nothing of their points, so they are dropped. */
static void drop_outage(const bobyqa_solver *solver, double *rows, double *tail)
{
    if (tail[STATUS] != BOBYQA_OUTAGE && tail[STATUS] != BOBYQA_NO_FINITE_VALUE) return;
    double kept = tail[STATUS] == BOBYQA_OUTAGE ? fmax(tail[ROWS] - bobyqa_private_failures_in_a_row(solver->run), 0) : 0;
    memmove(rows + (size_t)kept * row_size(solver), rows + (size_t)tail[ROWS] * row_size(solver), solver->out.size * sizeof *rows);
    tail[ROWS] = kept, tail[ADOPTED] = fmin(tail[ADOPTED], kept);
}

static int can_go_on(int status)
{
    return status != BOBYQA_CONVERGED && status != BOBYQA_DIVERGED && status != BOBYQA_BLOCKED && status != BOBYQA_STALLED &&
           status != BOBYQA_INFEASIBLE && status != BOBYQA_INVALID_INPUT;
}

int bobyqa_resume(bobyqa_solver *solver, const bobyqa_options *options)
{
    int status = bobyqa_get_result(solver, NULL, NULL), *keep = NULL;
    bobyqa_result result = {.status = BOBYQA_NO_MEMORY};
    bobyqa_solver *renewed = NULL;
    size_t settled = 0, first = 0;
    task stated;

    if (!can_go_on(status)) return status;
    size_t size = bobyqa_private_mirror(solver, NULL, 0, &settled);
    double *record = size ? malloc(size * sizeof *record) : NULL;
    if (record && bobyqa_private_mirror(solver, record, size, &settled))
        first = bobyqa_private_read_task(&stated, record, size - TAIL, &keep, &result);
    if (first) {
        double *tail = record + size - TAIL;
        renew_limits(stated.problem.options, options, status, tail[SECONDS_LEFT]);
        drop_outage(solver, record + first, tail);
        tail[STATUS] = BOBYQA_RUNNING;
        if (tail[PENDING] == 0) tail[ALL_ASKS] = 0;
        renewed = rebuild(&stated, record + first, tail, &result);
    }
    free(record), free(keep);
    if (!renewed) return result.status;
    renewed->monitor = solver->monitor;
    bobyqa_private_end(solver);
    *solver = *renewed;
    free(renewed);
    return result.status;
}

bobyqa_solver *bobyqa_load(const void *bytes, size_t size, bobyqa_result *result)
{
    const unsigned char *from = bytes;
    bobyqa_result unwanted;
    
    if (!result) result = &unwanted;
    if (!bytes || size < 24 || memcmp(from, MARK, 8) != 0) return INVALID("these bytes are no record; give those of bobyqa_save"), NULL;
    if (size % 8 || word_at(from + size - 8) != checksum(from, size - 8))
        return INVALID("the record of %llu bytes is damaged or cut short; load an earlier one", (unsigned long long)size), NULL;
    size_t count = size / 8 - 2;
    double *record = malloc(count * sizeof *record);
    if (!record) return NO_MEMORY_FOR_RECORD, NULL;
    for (size_t i = 0; i < count; i++) {
        uint64_t word = word_at(from + 8 + 8 * i);
        memcpy(record + i, &word, 8);
    }
    bobyqa_solver *solver = bobyqa_private_revive(record, count, result);
    free(record);
    return solver;
}
