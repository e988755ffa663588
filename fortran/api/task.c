/* A task: from the caller's struct, and to and from the head of a record, which docs/journal.md describes. */
#include "solver.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { VERSION = 3 };
enum head { FORMAT, VARIABLES, RESIDUALS, OUTPUTS, LINEAR, LISTED, HEAD };

/* Without `values`, it appends NaN. Returns 0, with nothing changed, if there is no memory. */
int bobyqa_private_append(numbers *list, const double *values, size_t count)
{
    if (list->size + count > list->capacity) {
        size_t capacity = 2 * list->capacity + count;
        double *at = realloc(list->at, capacity * sizeof *at);
        if (!at) return 0;
        list->at = at, list->capacity = capacity;
    }
    for (size_t i = 0; i < count; i++) list->at[list->size++] = values ? values[i] : NAN;
    return 1;
}

/* The flags of the logarithms, and then each variable's form, as in choices.f90. Returns 0 if they are refused. */
static int translate_variables(task *stated, const bobyqa_options *o, bobyqa_result *result)
{
    statement *p = &stated->problem;
    numbers *lists = &stated->lists;
    const double *values = o->choices;
    int is_whole = 1;

    for (int i = 0; o->log && i < p->n; i++) is_whole &= bobyqa_private_append(lists, &(double){o->log[i] != 0}, 1);
    p->options[LOG] = (double)lists->size;
    for (int i = 0; (o->integrality || o->choice_counts) && i < p->n; i++) {
        int count = o->choice_counts ? o->choice_counts[i] : 0, is_integer = o->integrality && o->integrality[i];
        if (count < 0 || (count && !values))
            return INVALID("choice_counts holds %d at %d (counting from 1); give 0, or the length of its list in choices", count, i + 1);
        is_whole &= bobyqa_private_append(lists, &(double){count ? count : -is_integer}, 1) && bobyqa_private_append(lists, values, (size_t)count);
        if (count) values += count;
    }
    p->options[CHOICES] = (double)lists->size - p->options[LOG];
    if (lists->at) p->logs = lists->at, p->sets = lists->at + (size_t)p->options[LOG];
    return is_whole || bobyqa_private_refuse(result, BOBYQA_NO_MEMORY, "no memory for the choices");
}

/* Returns 0 if it is refused. */
int bobyqa_private_translate(task *stated, int n, const double *x0, const double *lower, const double *upper,
                             const bobyqa_options *o, bobyqa_result *result)
{
    static const bobyqa_options defaults;
    if (!o) o = &defaults;
    /* In the order of the core's table. */
    const double given[] = {o->npt, (double)o->maxfev, o->maxtime, 0, o->errordef, o->ctol, o->absolute_sigma != 0,
                            o->workers, o->residuals != 0, o->outputs || o->linear, 1, 0, 0, 0, o->loss, o->f_scale,
                            o->quantile, o->omit_nan != 0, o->counts ? o->residuals : 0, o->intervals ? n : 0, o->ftol, o->fatol};

    *stated = (task){{x0, lower, upper, o->rhobeg_each, o->rhoend_each, o->rhobeg, o->rhoend, o->matrix, o->linear_lower,
                      o->linear_upper, o->keep_feasible, n, o->linear, {0}, o->counts, o->intervals},
                     o->residuals, o->outputs, o->output_lower, o->output_upper};
    bobyqa_private_default_options(stated->problem.options);
    for (size_t i = 0; i < sizeof given / sizeof *given; i++)
        if (given[i] != 0) stated->problem.options[i] = given[i];
    if (o->has_ftarget) stated->problem.options[FTARGET] = o->ftarget;
    if (o->known < 0 || (o->known && !(o->known_x && (o->known_f || o->residuals) && (o->known_outputs || !(o->residuals || o->outputs)))))
        return INVALID("known is %d; give that many points in known_x, with their known_f and any known_outputs", o->known);
    return translate_variables(stated, o, result);
}

static int append_or(numbers *list, const double *values, double missing, size_t count)
{
    if (!bobyqa_private_append(list, values, count)) return 0;
    for (size_t i = 1; !values && i <= count; i++) list->at[list->size - i] = missing;
    return 1;
}

/* Where the task has the numbers of an option that is a list; NULL for any other option. */
static const double **list_of(statement *p, int place)
{
    return place == COUNTS ? &p->counts : place == INTERVALS ? &p->levels : place == LOG ? &p->logs : place == CHOICES ? &p->sets : NULL;
}

/* Returns 0 if there is no memory. The time limit is left out, since the record's tail has what is left of it. */
int bobyqa_private_write_task(const task *t, numbers *r)
{
    statement own = t->problem, *p = &own;
    double head[HEAD] = {VERSION, p->n, t->residuals, t->outputs, p->linear}, defaults[OPTION_ROOM];
    size_t n = (size_t)p->n, outputs = (size_t)t->outputs, linear = (size_t)p->linear;

    bobyqa_private_default_options(defaults);
    int is_whole = append_or(r, head, 0, HEAD);
    for (int i = 0; i < OPTION_ROOM; i++) {
        const double **list = list_of(p, i), entry[2] = {i + 1, list ? p->options[i] : 1};
        if (p->options[i] == defaults[i] || i == MAXTIME) continue;
        is_whole = is_whole && append_or(r, entry, 0, 2) && append_or(r, list ? *list : p->options + i, 0, (size_t)entry[1]);
    }
    if (is_whole) r->at[LISTED] = (double)(r->size - HEAD);
    is_whole = is_whole && append_or(r, p->x0, 0, n) && append_or(r, p->lower, -INFINITY, n) &&
                   append_or(r, p->upper, INFINITY, n) && append_or(r, p->rhobeg_each, p->rhobeg, n) &&
                   append_or(r, p->rhoend_each, p->rhoend, n) && append_or(r, t->output_lower, -INFINITY, outputs) &&
                   append_or(r, t->output_upper, INFINITY, outputs) && append_or(r, p->matrix, 0, n * linear) &&
                   append_or(r, p->linear_lower, 0, linear) && append_or(r, p->linear_upper, 0, linear);
    for (size_t i = 0; i < linear; i++) is_whole = is_whole && append_or(r, NULL, p->keep && p->keep[i], 1);
    return is_whole;
}

/* These two return the length of the head with its options, or 0 if it is refused. Version 1 has a fixed list. */
static size_t read_first_options(statement *p, const double *head, size_t size, bobyqa_result *result)
{
    double *options = p->options;
    static const int places[] = {NPT, WORKERS, MAXFEV, ABSOLUTE_SIGMA, FTARGET, ERRORDEF, CTOL};
    size_t count = sizeof places / sizeof *places;

    if (size < LISTED + count) return (size_t)DAMAGED;
    for (size_t i = 0; i < count; i++)
        if (head[LISTED + i] != 0 || places[i] == FTARGET) options[places[i]] = head[LISTED + i];
    options[ASYNCHRONOUS] = 1;
    return LISTED + count;
}

static size_t read_options(statement *p, const double *head, size_t size, bobyqa_result *result)
{
    char name[NAME_LENGTH], cure[CURE_LENGTH];
    double range[3];

    if (!is_count(head[LISTED], (double)(size - HEAD))) return (size_t)DAMAGED;
    const double *end = head + HEAD + (size_t)head[LISTED];
    for (const double *entry = head + HEAD; entry < end; entry += 2 + (size_t)entry[1]) {
        if (end - entry < 3 || !is_count(entry[0], INT_MAX) || !is_count(entry[1], (double)(end - entry - 2))) return (size_t)DAMAGED;
        const double **list = list_of(p, (int)entry[0] - 1);
        if (bobyqa_private_option((int)entry[0], name, cure, range) < 0 || (entry[1] != 1 && !list))
            return (size_t)INVALID("the record has option %g, from a later release; upgrade bobyqa to load it", entry[0]);
        p->options[(int)entry[0] - 1] = entry[list ? 1 : 2];
        if (list) *list = entry + 2;
    }
    return (size_t)(end - head);
}

/* Returns the length of what it has read, or 0 if it is refused. The task points into the record, and to *keep, which
   the caller frees. */
size_t bobyqa_private_read_task(task *stated, const double *head, size_t size, int **keep, bobyqa_result *result)
{
    statement *p = &stated->problem;

    if (size < HEAD) return (size_t)DAMAGED;
    if (!is_count(head[FORMAT] - 1, VERSION - 1))
        return (size_t)INVALID("the record has the format version %g; upgrade bobyqa to load it", head[FORMAT]);
    for (int i = VARIABLES; i <= LINEAR; i++)
        if (!is_count(head[i], INT_MAX / 2)) return (size_t)DAMAGED;
    *stated = (task){{.n = (int)head[VARIABLES], .linear = (int)head[LINEAR]}, (int)head[RESIDUALS], (int)head[OUTPUTS]};
    bobyqa_private_default_options(p->options);
    size_t first = (head[FORMAT] == 1 ? read_first_options : read_options)(p, head, size, result);
    if (!first) return 0;
    p->options[LEAST_SQUARES] = stated->residuals != 0, p->options[CONSTRAINED] = stated->outputs || p->linear;
    if (p->options[POWELL] != 0 || (p->options[LOG] != 0 && p->options[LOG] != p->n)) return (size_t)DAMAGED;
    if (5 * head[VARIABLES] + 2 * head[OUTPUTS] + (head[VARIABLES] + 3) * head[LINEAR] > (double)(size - first)) return (size_t)DAMAGED;
    size_t n = (size_t)p->n, outputs = (size_t)stated->outputs, linear = (size_t)p->linear;
    p->x0 = head + first, p->lower = p->x0 + n, p->upper = p->lower + n;
    for (size_t i = 0; i < n; i++) { /* zero for all is the default */
        if (p->x0[3 * n + i] != 0) p->rhobeg_each = p->x0 + 3 * n;
        if (p->x0[4 * n + i] != 0) p->rhoend_each = p->x0 + 4 * n;
    }
    stated->output_lower = p->x0 + 5 * n, stated->output_upper = stated->output_lower + outputs;
    p->matrix = stated->output_upper + outputs, p->linear_lower = p->matrix + n * linear, p->linear_upper = p->linear_lower + linear;
    if (!(p->keep = *keep = malloc((linear + 1) * sizeof **keep))) return (size_t)NO_MEMORY_FOR_RECORD;
    for (size_t i = 0; i < linear; i++) (*keep)[i] = p->linear_upper[linear + i] != 0;
    return (size_t)(p->linear_upper + 2 * linear - head);
}
