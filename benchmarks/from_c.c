/* Whole solves from C, by us and by NLopt in turn. The arguments are `minimize` or `e04jcf`, and then sizes. For each
   size it prints the geometric means, over the objectives and starts, of our and its least microseconds, and then of
   our and its evaluations. */
#include "objectives.c"

#include <bobyqa.h>
#include <math.h>
#include <nlopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { OBJECTIVES = 4, STARTS = 8, MOST = 100 }; /* from one start, the count of evaluations is partly luck */

static const double RHOBEG = 0.2, RHOEND = 1e-6;

typedef struct {
    counted fun;
    int maxfev;
    double x[MOST], lower[MOST], upper[MOST];
} problem;

typedef void solver(problem *p);

/* Those of compiled.py, which has the first start. */
static problem make_problem(int n, int k, int start)
{
    double (*objectives[])(int, const double *, void *) = {rosenbrock, arrowhead, chain, coupled};
    problem p = {{objectives[k], n}, 100 * (n + 1)};

    for (int i = 0; i < n; i++) {
        p.x[i] = 0.1 * sin(2.4 * i + start) + (k == 1) - (k == 0);
        p.lower[i] = k == 2 ? -0.35 : -10;
        p.upper[i] = k == 2 ? 0.35 : k == 3 && i % 3 == 0 ? 0.8 : 10;
    }
    return p;
}

static void for_minimize(int n, const double *x, double *f, void *data, int *inform) { *f = for_nlopt(n, x, 0, data); }

static void minimize(problem *p)
{
    bobyqa_options options = {.rhoend = RHOEND, .maxfev = p->maxfev};

    bobyqa_minimize(for_minimize, &p->fun, p->fun.n, p->x, p->lower, p->upper, &options, NULL);
}

static void objfun(int *n, double *x, double *f, int *iuser, void *ruser, int *inform) { *f = for_nlopt(*n, x, 0, ruser); }

static void monfun(int *n, int *nf, double *x, double *f, double *rho, int *iuser, void *ruser, int *inform) {}

void e04jcf_(__typeof__(objfun), int *n, int *npt, double *x, double *bl, double *bu, const double *rhobeg,
             const double *rhoend, __typeof__(monfun), int *maxcal, double *f, int *nf, int *iuser, void *ruser, int *ifail);

static void e04jcf(problem *p)
{
    int npt = 2 * p->fun.n + 1, nf, iuser, ifail = 1;
    double f;

    e04jcf_(objfun, &p->fun.n, &npt, p->x, p->lower, p->upper, &RHOBEG, &RHOEND, monfun, &p->maxfev, &f, &nf, &iuser,
            &p->fun, &ifail);
}

static void run_nlopt(problem *p, double rhobeg)
{
    nlopt_opt peer = nlopt_create(NLOPT_LN_BOBYQA, p->fun.n);
    double f;

    nlopt_set_lower_bounds(peer, p->lower);
    nlopt_set_upper_bounds(peer, p->upper);
    nlopt_set_maxeval(peer, p->maxfev);
    nlopt_set_xtol_abs1(peer, RHOEND);
    if (rhobeg) nlopt_set_initial_step1(peer, rhobeg);
    nlopt_set_min_objective(peer, for_nlopt, &p->fun);
    nlopt_optimize(peer, p->x, &f);
    nlopt_destroy(peer);
}

static void nlopt_by_default(problem *p) { run_nlopt(p, 0); }

static void nlopt_as_e04jcf(problem *p) { run_nlopt(p, RHOBEG); }

static double microseconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e6 * now.tv_sec + 1e-3 * now.tv_nsec;
}

/* Each has three runs in a row, so as to find its code in the cache. */
static void race(solver *solvers[2], const problem *stated, double least[2], double calls[2])
{
    double end = microseconds() + 1e5;

    least[0] = least[1] = INFINITY;
    for (int turn = 0; turn < 6 || microseconds() < end; turn++) {
        int who = turn / 3 % 2;
        problem p = *stated;
        double began = microseconds();
        solvers[who](&p);
        least[who] = fmin(least[who], microseconds() - began);
        calls[who] = p.fun.calls;
    }
}

int main(int count, char **arguments)
{
    solver *pairs[][2] = {{minimize, nlopt_by_default}, {e04jcf, nlopt_as_e04jcf}};

    for (int argument = 2; argument < count; argument++) {
        double means[4] = {1, 1, 1, 1}, found[4];
        for (int k = 0; k < OBJECTIVES * STARTS; k++) {
            problem p = make_problem(atoi(arguments[argument]), k % OBJECTIVES, k / OBJECTIVES);
            race(pairs[strcmp(arguments[1], "e04jcf") == 0], &p, found, found + 2);
            for (int i = 0; i < 4; i++) means[i] *= pow(found[i], 1.0 / (OBJECTIVES * STARTS));
        }
        printf("%.2f %.2f %.1f %.1f\n", means[0], means[1], means[2], means[3]);
    }
    return 0;
}
