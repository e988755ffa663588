/* Saving and loading. A record holds the evaluations and nothing of the search, which is rebuilt by replaying them.
   docs/journal.md describes its format. */
#include "solver.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { VERSION = 1 };
static const char MARK[8] = "BOBYQA\r\n";

enum head {
    FORMAT, VARIABLES, RESIDUALS, OUTPUTS, LINEAR, NPT, WORKERS, MAXFEV, ABSOLUTE_SIGMA, FTARGET, ERRORDEF, CTOL, HEAD
};

/* These end the record, after the points that are out. */
enum tail { ROWS, ADOPTED, PENDING, ALL_ASKS, TICKETS, SECONDS_LEFT, STATUS, STOPPED_CALLS, RHO, ROUGHNESS, TAIL };

static int append_or(numbers *list, const double *values, double missing, size_t count)
{
    if (!bobyqa_private_append(list, values, count)) return 0;
    for (size_t i = 1; !values && i <= count; i++) list->at[list->size - i] = missing;
    return 1;
}

void bobyqa_private_begin_record(bobyqa_solver *solver, const double *x0, const double *lower, const double *upper,
                                 const bobyqa_options *o)
{
    double head[HEAD] = {VERSION, solver->n, o->residuals, o->outputs, o->linear, o->npt, o->workers, fmin((double)o->maxfev, 4e18),
                         o->absolute_sigma != 0, o->has_ftarget ? o->ftarget : -INFINITY, o->errordef, o->ctol};
    size_t n = (size_t)solver->n, outputs = (size_t)o->outputs, linear = (size_t)o->linear;
    numbers *r = &solver->record;
    int is_whole = append_or(r, head, 0, HEAD) && append_or(r, x0, 0, n) && append_or(r, lower, -INFINITY, n) &&
                   append_or(r, upper, INFINITY, n) && append_or(r, o->rhobeg_each, o->rhobeg, n) &&
                   append_or(r, o->rhoend_each, o->rhoend, n) && append_or(r, o->output_lower, -INFINITY, outputs) &&
                   append_or(r, o->output_upper, INFINITY, outputs) && append_or(r, o->matrix, 0, n * linear) &&
                   append_or(r, o->linear_lower, 0, linear) && append_or(r, o->linear_upper, 0, linear);

    for (size_t i = 0; i < linear; i++) is_whole = is_whole && append_or(r, NULL, o->keep_feasible && o->keep_feasible[i], 1);
    solver->first_row = r->size = is_whole ? r->size : 0;
}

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

static int is_count(double value, double most) { return isgreaterequal(value, 0) && value <= most && value == floor(value); }

static int has_sound_sizes(const double *head, size_t size)
{
    const double *tail = head + size - TAIL;

    for (int i = VARIABLES; i <= WORKERS; i++)
        if (!is_count(head[i], INT_MAX / 2)) return 0;
    for (int i = ROWS; i <= TICKETS; i++)
        if (!is_count(tail[i], 4e15)) return 0;
    double n = head[VARIABLES], settings = HEAD + 5 * n + 2 * head[OUTPUTS] + (n + 3) * head[LINEAR];
    return is_count(head[MAXFEV], 4e18) && is_count(tail[STATUS], 99) && is_count(tail[STOPPED_CALLS], INT_MAX) &&
           tail[ADOPTED] <= tail[ROWS] &&
           settings + tail[ROWS] * (ROW_X + n + head[RESIDUALS] + head[OUTPUTS]) + tail[PENDING] * (OUT_X + n) + TAIL == (double)size;
}

/* A solver with the settings of the record, and no evaluations. */
static bobyqa_solver *create_from(const double *head, double seconds, bobyqa_result *result)
{
    size_t n = (size_t)head[VARIABLES], outputs = (size_t)head[OUTPUTS], linear = (size_t)head[LINEAR];
    const double *x0 = head + HEAD, *limits = x0 + 5 * n, *matrix = limits + 2 * outputs, *sides = matrix + n * linear;
    int *keep = malloc((linear + 1) * sizeof *keep);
    bobyqa_options o = {.maxfev = (int64_t)head[MAXFEV], .maxtime = seconds, .ftarget = head[FTARGET], .has_ftarget = 1,
                        .npt = (int)head[NPT], .errordef = head[ERRORDEF], .ctol = head[CTOL], .output_lower = limits,
                        .output_upper = limits + outputs, .matrix = matrix, .linear_lower = sides,
                        .linear_upper = sides + linear, .keep_feasible = keep, .outputs = (int)outputs, .linear = (int)linear,
                        .residuals = (int)head[RESIDUALS], .absolute_sigma = head[ABSOLUTE_SIGMA] != 0,
                        .workers = (int)head[WORKERS]};

    for (size_t i = 0; i < n; i++) { /* zero for all is the default */
        if (x0[3 * n + i] != 0) o.rhobeg_each = x0 + 3 * n;
        if (x0[4 * n + i] != 0) o.rhoend_each = x0 + 4 * n;
    }
    for (size_t i = 0; keep && i < linear; i++) keep[i] = sides[2 * linear + i] != 0;
    bobyqa_solver *solver = keep ? bobyqa_create((int)n, x0, x0 + n, x0 + 2 * n, &o, result) : NULL;
    free(keep);
    return solver;
}

static const double *outputs_of(const bobyqa_solver *solver, const double *row) { return row + ROW_X + solver->n; }

/* If an adopted row has this point, the core is told its value for nothing. */
int bobyqa_private_recall(bobyqa_solver *solver, int64_t id, const double *x)
{
    const double *row = solver->record.at + solver->first_row;

    for (int64_t k = 0; k < solver->adopted; k++, row += row_size(solver))
        if (memcmp(row + ROW_X, x, (size_t)solver->n * sizeof *x) == 0)
            return bobyqa_private_tell_outputs(solver->run, id, row[VALUE], width_of(solver), outputs_of(solver, row), 0) >= 0;
    return 0;
}

/* Counts these rows, and starts the search from them. */
static int adopt(bobyqa_solver *solver, const double *rows, size_t count)
{
    size_t n = (size_t)solver->n, width = (size_t)width_of(solver), used = 0;
    double *x = malloc((count * (n + 1 + width) + 1) * sizeof *x);

    if (!x || !bobyqa_private_append(&solver->record, rows, count * row_size(solver))) return free(x), 0;
    double *f = x + count * n, *outputs = f + count;
    solver->adopted = (int64_t)count;
    for (size_t k = count; k-- > 0;) { /* the latest are about the best, which the core wants first */
        const double *row = rows + k * row_size(solver), *own = outputs_of(solver, row);
        bobyqa_private_note(solver->run, row + ROW_X, row[VALUE], (int)width, own, 1, 0);
        f[used] = solver->residuals ? bobyqa_private_cost(solver->residuals, own) : row[VALUE];
        int is_sound = isfinite(f[used]);
        for (size_t i = 0; i < width; i++) is_sound = is_sound && isfinite(outputs[used * width + i] = own[i]);
        memcpy(x + used * n, row + ROW_X, n * sizeof *x);
        used += (size_t)is_sound;
    }
    if (used) bobyqa_private_learn(solver->run, (int)n, (int)used, (int)width, x, f, outputs);
    free(x);
    return 1;
}

/* The row of `out` that has this point, or NULL. */
static double *find(const bobyqa_solver *solver, const double *x)
{
    for (size_t place = 0; place < solver->out.size; place += out_size(solver))
        if (memcmp(solver->out.at + place + OUT_X, x, (size_t)solver->n * sizeof *x) == 0) return solver->out.at + place;
    return NULL;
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
        const double *point = row[SOURCE] == STRAY ? add_stray(solver, row + ROW_X) : find(solver, row + ROW_X);
        if (!point) return 0;
        bobyqa_tell_point(solver, (int64_t)point[TICKET], row[VALUE], outputs_of(solver, row));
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
        double *point = find(solver, out.at + place + OUT_X);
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

bobyqa_solver *bobyqa_private_revive(const double *record, size_t size, bobyqa_result *result)
{
    double tail[TAIL];

    if (size < HEAD + TAIL || !has_sound_sizes(record, size)) return INVALID("the record is damaged; load an earlier one"), NULL;
    memcpy(tail, record + size - TAIL, sizeof tail);
    for (int attempt = 0; attempt < 2; attempt++) {
        bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for the record");
        bobyqa_solver *solver = create_from(record, tail[SECONDS_LEFT], result);
        if (!solver) return NULL;
        const double *rows = record + solver->first_row;
        double *x = malloc((size_t)solver->n * sizeof *x);
        int is_whole = x && solver->first_row && adopt(solver, rows, (size_t)tail[ADOPTED]) &&
                       replay(solver, rows + (size_t)tail[ADOPTED] * row_size(solver), tail, x) &&
                       restore_pending(solver, rows + (size_t)tail[ROWS] * row_size(solver), tail);
        free(x);
        if (is_whole) {
            restore_ending(solver, tail);
            bobyqa_get_result(solver, NULL, result);
            return solver;
        }
        bobyqa_destroy(solver);
        tail[ADOPTED] = tail[ROWS], tail[ALL_ASKS] = 0;
    }
    return bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for the record"), NULL;
}

bobyqa_solver *bobyqa_load(const void *bytes, size_t size, bobyqa_result *result)
{
    const unsigned char *from = bytes;
    bobyqa_result unwanted;
    bobyqa_solver *solver = NULL;

    if (!result) result = &unwanted;
    if (!bytes || size < 24 || memcmp(from, MARK, 8) != 0) return INVALID("these bytes are no record; give those of bobyqa_save"), NULL;
    if (size % 8 || word_at(from + size - 8) != checksum(from, size - 8))
        return INVALID("the record of %llu bytes is damaged or cut short; load an earlier one", (unsigned long long)size), NULL;
    size_t count = size / 8 - 2;
    double *record = malloc(count * sizeof *record);
    if (!record) return bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for the record"), NULL;
    for (size_t i = 0; i < count; i++) {
        uint64_t word = word_at(from + 8 + 8 * i);
        memcpy(record + i, &word, 8);
    }
    if (record[FORMAT] == VERSION)
        solver = bobyqa_private_revive(record, count, result);
    else
        INVALID("the record has the format version %g; upgrade bobyqa to load it", record[FORMAT]);
    free(record);
    return solver;
}
