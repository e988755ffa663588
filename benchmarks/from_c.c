/* Whole solves from C, by bobyqa_minimize and by NLopt in turn. For each n among the arguments it prints the
   geometric means, over the objectives and starts, of their least microseconds and of their evaluations. */
#include "objectives.c"

#include <bobyqa.h>
#include <math.h>
#include <nlopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static void for_bobyqa(int n, const double *x, double *f, void *data, int *inform) { *f = for_nlopt(n, x, 0, data); }

static double microseconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e6 * now.tv_sec + 1e-3 * now.tv_nsec;
}

enum { OBJECTIVES = 4, STARTS = 8 }; /* from one start, the count of evaluations is partly luck */

/* The problems of compiled.py. */
static void solve(int is_ours, int k, const double *wobble, counted *c)
{
    int n = c->n;
    double x[n], lower[n], upper[n], f;

    for (int i = 0; i < n; i++) {
        x[i] = wobble[i] + (k == 1) - (k == 0);
        lower[i] = k == 2 ? -0.35 : -10;
        upper[i] = k == 2 ? 0.35 : k == 3 && i % 3 == 0 ? 0.8 : 10;
    }
    c->calls = 0;
    if (is_ours) {
        bobyqa_minimize(for_bobyqa, c, n, x, lower, upper, &(bobyqa_options){.rhoend = 1e-6, .maxfev = 100 * (n + 1)}, NULL);
        return;
    }
    nlopt_opt peer = nlopt_create(NLOPT_LN_BOBYQA, n);
    nlopt_set_lower_bounds(peer, lower);
    nlopt_set_upper_bounds(peer, upper);
    nlopt_set_maxeval(peer, 100 * (n + 1));
    nlopt_set_xtol_abs1(peer, 1e-6);
    nlopt_set_min_objective(peer, for_nlopt, c);
    nlopt_optimize(peer, x, &f);
    nlopt_destroy(peer);
}

int main(int count, char **arguments)
{
    double (*objectives[])(int, const double *, void *) = {rosenbrock, arrowhead, chain, coupled};

    for (int argument = 1; argument < count; argument++) {
        double times[2] = {1, 1}, calls[2] = {1, 1};
        for (int problem = 0; problem < OBJECTIVES * STARTS; problem++) {
            int k = problem % OBJECTIVES, n = atoi(arguments[argument]);
            counted c[2] = {{objectives[k], n}, {objectives[k], n}};
            double wobble[n], least[2] = {INFINITY, INFINITY}, end = microseconds() + 1e5, share = 1.0 / (OBJECTIVES * STARTS);
            for (int i = 0; i < n; i++) wobble[i] = 0.1 * sin(2.4 * i + problem / OBJECTIVES);
            for (int turn = 0; turn < 6 || microseconds() < end; turn++) {
                int who = turn / 3 % 2;
                double began = microseconds();
                solve(who, k, wobble, c + who);
                least[who] = fmin(least[who], microseconds() - began);
            }
            for (int who = 0; who < 2; who++) times[who] *= pow(least[who], share), calls[who] *= pow(c[who].calls, share);
        }
        printf("%.2f %.2f %.1f %.1f\n", times[1], times[0], calls[1], calls[0]);
    }
    return 0;
}
