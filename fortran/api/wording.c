/* The checks and the messages of the C door. Fortran cannot word them without its run-time library. */
#include "solver.h"

#include <limits.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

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
    case BOBYQA_INFEASIBLE: return "The constraints could not be met. Check them, start elsewhere, or raise ctol.";
    default: return "The run has not ended; x is the best point so far.";
    }
}

void bobyqa_private_word_outcome(const summary *s, bobyqa_result *result)
{
    const char *text = status_message(s->status);

    if (s->status == BOBYQA_CONVERGED && s->is_flat) text = "The objective never changed. Check that it depends on x.";
    if (s->roughness > 0)
        snprintf(result->message, sizeof result->message,
                 "%s The objective is rough by about %.1e, so fun may be several times that too high. "
                 "Remove its noise or rounding, or write kinks as constraints.",
                 s->status == BOBYQA_CONVERGED ? "Converged as far as it can." : text, s->roughness);
    else
        strcpy(result->message, text);
}

/* Fills in the result of a run that never began. Returns 0, for use in a chain of checks. */
int bobyqa_private_refuse(bobyqa_result *result, int status, const char *format, ...)
{
    va_list values;

    *result = (bobyqa_result){.fun = NAN, .status = status};
    va_start(values, format);
    vsnprintf(result->message, sizeof result->message, format, values);
    va_end(values);
    return 0;
}

static int unpadded(const char *text, int length)
{
    while (length > 0 && text[length - 1] == ' ') length--;
    return length;
}

static int word_option(int id, double value, bobyqa_result *result)
{
    char name[NAME_LENGTH], cure[CURE_LENGTH];
    double range[3];

    bobyqa_private_option(id, name, cure, range);
    return INVALID("%.*s is %.15g; %.*s", unpadded(name, NAME_LENGTH), name, value, unpadded(cure, CURE_LENGTH), cure);
}

static void word_fault(int fault, int variable, const statement *p, bobyqa_result *result)
{
    int i = variable - 1;
    double rhobeg = variable && p->rhobeg_each ? p->rhobeg_each[i] : p->rhobeg;
    double rhoend = variable && p->rhoend_each ? p->rhoend_each[i] : p->rhoend;
    char where[48] = "";

    if (variable) snprintf(where, sizeof where, " for variable %d (counting from 1)", variable);
    switch (fault) {
    case BAD_RHOBEG: INVALID("rhobeg is %g%s; it must be positive and finite", rhobeg, where); break;
    case BAD_RHOEND: INVALID("rhoend is %g%s; it must be positive and finite", rhoend, where); break;
    case RHOEND_ABOVE_RHOBEG: INVALID("rhoend is %g but rhobeg is %g%s; make rhoend no larger", rhoend, rhobeg, where); break;
    case BAD_START: INVALID("x is %g%s; the start must be finite", p->x0[i], where); break;
    case BAD_BOUNDS:
        INVALID("lower is %g and upper is %g%s; lower must not exceed upper", p->lower ? p->lower[i] : -INFINITY,
                p->upper ? p->upper[i] : INFINITY, where);
        break;
    default:
        INVALID("npt is %.0f; it must be from %lld to %lld here, or be left unset", p->options[NPT], bobyqa_private_free_count(p) + 2LL,
                (p->n + 1LL) * (p->n + 2LL) / 2);
    }
}

static int are_limits(const char *name, int count, const double *lower, const double *upper, bobyqa_result *result)
{
    for (int i = 0; i < count; i++) {
        double low = lower ? lower[i] : -INFINITY, high = upper ? upper[i] : INFINITY;
        if (!islessequal(low, high) || low == INFINITY || high == -INFINITY)
            return INVALID("%s_lower is %g and %s_upper is %g for constraint %d (counting from 1); the lower must not "
                           "exceed the upper", name, low, name, high, i + 1);
    }
    return 1;
}

static int is_valid_kind(const task *t, bobyqa_result *result)
{
    const statement *p = &t->problem;
    int unused, most;

    bobyqa_private_limits(&unused, &unused, &unused, &most);
    if (t->residuals < 0 || t->residuals > INT_MAX - most) return INVALID("residuals (m) is %d; it must be positive", t->residuals);
    if (t->outputs < 0 || p->linear < 0 || t->outputs > most - p->linear)
        return INVALID("outputs is %d and linear is %d; there may be from 0 to %d constraints", t->outputs, p->linear, most);
    if (p->options[ERRORDEF] > 0 && (t->residuals || t->outputs || p->linear))
        return INVALID("errordef is %g; leave it unset for a fit, or with constraints", p->options[ERRORDEF]);
    if (p->linear && !(p->matrix && p->linear_lower && p->linear_upper))
        return INVALID("linear is %d, but matrix, linear_lower or linear_upper is NULL; give all three", p->linear);
    for (int64_t i = 0; i < (int64_t)p->n * p->linear; i++)
        if (!isfinite(p->matrix[i])) return INVALID("matrix holds %g; its entries must be finite", p->matrix[i]);
    return are_limits("output", t->outputs, t->output_lower, t->output_upper, result) &&
           are_limits("linear", p->linear, p->linear_lower, p->linear_upper, result);
}

int bobyqa_private_is_valid(const task *stated, bobyqa_result *result)
{
    const statement *problem = &stated->problem;
    int place;

    if (problem->n < 1) return INVALID("n is %d; there must be at least one variable", problem->n);
    if (!problem->x0) return INVALID("x is NULL; it must hold the start");
    int fault = bobyqa_private_find_fault(problem, &place);
    if (fault == BAD_OPTION) return word_option(place, problem->options[place - 1], result);
    if (fault) word_fault(fault, place, problem, result);
    return !fault && is_valid_kind(stated, result);
}
