/* What the files of the C door share. Each calls only those that are declared before it. It is not installed. */
#ifndef BOBYQA_SOLVER_H
#define BOBYQA_SOLVER_H

#include "abi.h"
#include "bobyqa.h"

#include <math.h>

/* A list of doubles that grows. Counts are held as doubles too, which is exact. */
typedef struct {
    double *at;
    size_t size, capacity;
} numbers;

/* The places in a row of `out`, and in a row of the record, after which come x, or x and the outputs. */
enum { TICKET, CORE_ID, OUT_X };
enum { ASKS, SOURCE, VALUE, ROW_X };

/* A row's source is minus the core's number for its point; 0 if that was not kept; STRAY if it was asked for by a
   search that has since been replaced; or KNOWN if it was given beforehand, and does not count. */
enum { STRAY = 1, KNOWN };

/* All that a caller states. */
typedef struct {
    statement problem;
    int residuals, outputs;
    const double *output_lower, *output_upper;
    numbers lists; /* what translating has made; free it */
} task;

struct bobyqa_solver {
    run_handle run;
    int n, residuals, outputs, linear, has_errors, has_intervals;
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

/* wording.c */
int bobyqa_private_refuse(bobyqa_result *result, int status, const char *format, ...);
int bobyqa_private_is_valid(const task *stated, bobyqa_result *result);
void bobyqa_private_word_outcome(const summary *figures, bobyqa_result *result);
/* task.c */
int bobyqa_private_append(numbers *list, const double *values, size_t count);
int bobyqa_private_translate(task *stated, int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *options, bobyqa_result *result);
int bobyqa_private_write_task(const task *stated, numbers *record);
size_t bobyqa_private_read_task(task *stated, const double *record, size_t size, int **keep, bobyqa_result *result);
/* results.c has only public functions. Then solver.c */
int bobyqa_private_begin(bobyqa_solver *solver, const task *stated, bobyqa_result *result);
bobyqa_solver *bobyqa_private_new(const task *stated, bobyqa_result *result);
void bobyqa_private_end(bobyqa_solver *solver);
int bobyqa_private_adopt_rows(bobyqa_solver *solver, size_t count);

#define INVALID(...) bobyqa_private_refuse(result, BOBYQA_INVALID_INPUT, __VA_ARGS__)
#define DAMAGED INVALID("the record is damaged; load an earlier one")
#define NO_MEMORY_FOR_RECORD bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for the record")

static inline int is_count(double value, double most) { return isgreaterequal(value, 0) && value <= most && value == floor(value); }
static inline int width_of(const bobyqa_solver *solver) { return solver->residuals + solver->outputs; }
static inline size_t out_size(const bobyqa_solver *solver) { return OUT_X + (size_t)solver->n; }
static inline size_t row_size(const bobyqa_solver *solver) { return ROW_X + (size_t)solver->n + (size_t)width_of(solver); }

#endif
