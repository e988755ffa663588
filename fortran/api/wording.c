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
    case BOBYQA_MAXFEV_REACHED: return "maxfev was reached before convergence. Resume with a larger one, or start again from x.";
    case BOBYQA_STOPPED: return "Stopped at the caller's request; x is the best point so far.";
    case BOBYQA_FTARGET_REACHED: return "The objective reached ftarget.";
    case BOBYQA_MAXTIME_REACHED: return "maxtime was reached before convergence. Raise it, or carry on from x.";
    case BOBYQA_NO_FINITE_VALUE: return "The objective gave no finite value. Check it, and start where it works.";
    case BOBYQA_DIVERGED: return "The objective seems to have no minimum. Check its sign, or add bounds.";
    case BOBYQA_BLOCKED: return "The search ended against a region where the objective fails. Exclude it with bounds.";
    case BOBYQA_STALLED: return "x could not be confirmed as a minimum. Try a larger rhoend or another start.";
    case BOBYQA_INFEASIBLE: return "The constraints could not be met. Check them, start elsewhere, or raise ctol.";
    case BOBYQA_OUTAGE: return "The objective has broken: it now fails at the best point too. Repair it, and resume.";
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
    case BAD_LOG: INVALID("log is set%s, which starts at %g; keep its start and its bounds positive", where, p->x0[i]); break;
    case BAD_CHOICES: INVALID("choices or integrality leaves no value%s; each list must ascend, and the bounds must hold an allowed value", where); break;
    case BAD_CHOICE_OF_START: INVALID("x is %.17g%s, which is not allowed; start at a whole number, or one of its choices", p->x0[i], where); break;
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

static int is_valid_loss(const task *t, bobyqa_result *result)
{
    const double *o = t->problem.options;
    int loss = (int)o[LOSS];

    if (!t->residuals && (loss || o[OMIT_NAN] > 0 || o[F_SCALE] != 1))
        return INVALID("loss, f_scale or omit_nan is set, but there are no residuals; leave them unset, or make this a fit");
    if (o[COUNTS] != (loss == BOBYQA_LOSS_POISSON ? t->residuals : 0))
        return INVALID("loss is %d and there are %.0f counts; give one for each residual under the Poisson loss, and none otherwise", loss, o[COUNTS]);
    for (int i = 0; i < o[COUNTS]; i++) {
        double count = t->problem.counts[i];
        if (!(isgreaterequal(count, 0) && count < 1e140))
            return INVALID("counts holds %g at %d (counting from 1); a count must be finite, and not negative", count, i + 1);
    }
    if (o[QUANTILE] != 0.5 && loss != BOBYQA_LOSS_L1) return INVALID("quantile is %g, but loss is %d; it needs the loss l1", o[QUANTILE], loss);
    return o[F_SCALE] == 1 || loss < BOBYQA_LOSS_L1 || INVALID("f_scale is %g, but the loss %d has no scale; leave it unset", o[F_SCALE], loss);
}

static int are_levels(const task *t, bobyqa_result *result)
{
    const statement *p = &t->problem;

    if (p->options[INTERVALS] == 0) return 1;
    if (p->options[INTERVALS] != p->n) return INVALID("intervals has %.0f levels; give one for each variable", p->options[INTERVALS]);
    for (int i = 0; i < p->n; i++)
        if (!(isgreaterequal(p->levels[i], 0) && p->levels[i] < 1))
            return INVALID("intervals has the level %g; give one between 0 and 1, such as 0.95, or 0 for none", p->levels[i]);
    if (!t->residuals && p->options[ERRORDEF] == 0) return INVALID("intervals is set, but this is no fit; give errordef too");
    if (p->options[LOSS] == BOBYQA_LOSS_L1 || p->options[LOSS] == BOBYQA_LOSS_MAX)
        return INVALID("intervals needs a smooth loss, but loss is %.0f; use soft_l1, or a bootstrap", p->options[LOSS]);
    int can_bind = p->linear;
    for (int i = 0; i < t->outputs; i++)
        can_bind |= (t->output_lower && !isinf(t->output_lower[i])) || (t->output_upper && !isinf(t->output_upper[i]));
    return !can_bind || INVALID("intervals keeps to bounds, but not to constraints; find the minimum, and then leave them out");
}

static int is_valid_kind(const task *t, bobyqa_result *result)
{
    const statement *p = &t->problem;
    int unused, most;

    bobyqa_private_limits(&unused, &unused, &unused, &most, &unused);
    if (t->residuals < 0 || t->residuals > INT_MAX - most) return INVALID("residuals (m) is %d; it must be positive", t->residuals);
    if (t->outputs < 0 || p->linear < 0 || t->outputs > most - p->linear)
        return INVALID("outputs is %d and linear is %d; there may be from 0 to %d constraints", t->outputs, p->linear, most);
    if (p->options[ERRORDEF] > 0 && t->residuals)
        return INVALID("errordef is %g; leave it unset for a fit, which has its errors already", p->options[ERRORDEF]);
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
    return !fault && is_valid_kind(stated, result) && is_valid_loss(stated, result) && are_levels(stated, result);
}
