/* What the files of the C door share. It is not installed. */
#ifndef BOBYQA_SOLVER_H
#define BOBYQA_SOLVER_H

#include "abi.h"
#include "bobyqa.h"

/* A list of doubles that grows. Counts are held as doubles too, which is exact. */
typedef struct {
    double *at;
    size_t size, capacity;
} numbers;

/* The places in a row of `out`, and in a row of the record, after which come x, or x and the outputs. */
enum { TICKET, CORE_ID, OUT_X };
enum { ASKS, SOURCE, VALUE, ROW_X };

/* A stray was asked for by a search that has since been replaced. */
enum source { ASKED, STRAY };

struct bobyqa_solver {
    run_handle run;
    int n, residuals, outputs, linear, has_errors;
    bobyqa_monitor *monitor;
    int64_t tickets, asks; /* how often a point has been handed out, and asked of the core */
    int is_waiting;
    numbers out;
    numbers record;        /* the settings, and then a row for each evaluation; empty if it is not kept */
    size_t first_row;
    int64_t adopted;       /* the rows that an earlier search made */
    double deadline;
    int64_t stopped_calls;
    summary ending;        /* of a loaded run that had ended; its status is BOBYQA_RUNNING otherwise */
};

int bobyqa_private_append(numbers *list, const double *values, size_t count);
int bobyqa_private_refuse(bobyqa_result *result, int status, const char *format, ...);
int bobyqa_private_is_valid(const statement *problem, const bobyqa_options *options, bobyqa_result *result);
void bobyqa_private_word_outcome(const summary *figures, bobyqa_result *result);
int bobyqa_private_begin(bobyqa_solver *solver, int n, const double *x0, const double *lower, const double *upper,
                         const bobyqa_options *options, bobyqa_result *result);
void bobyqa_private_end(bobyqa_solver *solver);
int64_t bobyqa_private_next_point(bobyqa_solver *solver, double *x);
void bobyqa_private_begin_record(bobyqa_solver *solver, const double *x0, const double *lower, const double *upper,
                                 const bobyqa_options *options);
int bobyqa_private_recall(bobyqa_solver *solver, int64_t id, const double *x);
size_t bobyqa_private_mirror(const bobyqa_solver *solver, double *mirror, size_t capacity, size_t *settled);
bobyqa_solver *bobyqa_private_revive(const double *record, size_t size, bobyqa_result *result);

#define INVALID(...) bobyqa_private_refuse(result, BOBYQA_INVALID_INPUT, __VA_ARGS__)

static inline int width_of(const bobyqa_solver *solver) { return solver->residuals + solver->outputs; }
static inline size_t out_size(const bobyqa_solver *solver) { return OUT_X + (size_t)solver->n; }
static inline size_t row_size(const bobyqa_solver *solver) { return ROW_X + (size_t)solver->n + (size_t)width_of(solver); }

#endif
