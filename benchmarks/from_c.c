/* Whole solves from C, by bobyqa_minimize and by NLopt in turn. For each n among the arguments it prints the
   geometric means, over the objectives, of their least microseconds and of their evaluations. */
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

/* The problems of compiled.py. */
static void solve(int is_ours, int k, counted *c)
{
    int n = c->n;
    double x[n], lower[n], upper[n], f;

    for (int i = 0; i < n; i++) {
        x[i] = 0.1 * sin(2.4 * i) + (k == 1) - (k == 0);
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
        for (int k = 0; k < 4; k++) {
            counted c[2] = {{objectives[k], atoi(arguments[argument])}, {objectives[k], atoi(arguments[argument])}};
            double least[2] = {INFINITY, INFINITY}, end = microseconds() + 2e5;
            for (int turn = 0; turn < 6 || microseconds() < end; turn++) {
                int who = turn / 3 % 2;
                double began = microseconds();
                solve(who, k, c + who);
                least[who] = fmin(least[who], microseconds() - began);
            }
            for (int who = 0; who < 2; who++) times[who] *= pow(least[who], 0.25), calls[who] *= pow(c[who].calls, 0.25);
        }
        printf("%.2f %.2f %.1f %.1f\n", times[1], times[0], calls[1], calls[0]);
    }
    return 0;
}
