/* Fits, constraints, points in flight, saving and traps, from C. Prints three answers, for comparison with Python's.
   Given a path, it saves a run there instead; given two, it loads the first, finishes it, and saves that.
   With a count of values as well, it makes so many of a discrete run. */
#include <bobyqa.h>

#include <assert.h>
#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const double start[] = {1, 1, 3}, two[] = {2}, row[] = {0, 0, 1}, none[] = {-INFINITY}, half[] = {0.5};

static void residuals(int n, const double *x, int m, double *r, void *data, int *inform)
{
    (void)n, (void)data, (void)inform;
    for (int t = 0; t < m; t++) r[t] = x[0] / (1 + x[1] * t) + x[2] - (9 - t) * (9 - t) / 16.0;
}

static void design(int n, const double *x, double *f, int m, double *outputs, void *data, int *inform)
{
    (void)n, (void)m, (void)data, (void)inform;
    *f = x[0] + 2 * x[1] - x[2];
    outputs[0] = x[0] * x[0] + x[1] * x[1] + x[2] * x[2];
}

static bobyqa_solver *new_design(int workers)
{
    bobyqa_options o = {.outputs = 1, .output_upper = two, .linear = 1, .matrix = row, .linear_lower = none,
                        .linear_upper = half, .workers = workers};

    return bobyqa_create(3, start, NULL, NULL, &o, NULL);
}

static void print_answers(void)
{
    double x[3] = {1, 1, 3}, covariance[9], values[2], multipliers[2], gradient[3];
    bobyqa_result result;

    assert(bobyqa_least_squares(residuals, NULL, 3, 8, x, NULL, NULL, NULL, &result, covariance) == BOBYQA_CONVERGED);
    printf("%.17g %.17g %.17g %.17g %d\n", x[0], x[1], x[2], covariance[1], (int)result.nfev);
    bobyqa_solver *solver = new_design(0);
    assert(bobyqa_run(solver, design, NULL) == BOBYQA_CONVERGED);
    bobyqa_get_result(solver, x, &result);
    bobyqa_get_outputs(solver, NULL, values, multipliers);
    bobyqa_get_derivatives(solver, gradient, NULL);
    assert(result.maxcv < 1e-8 && fabs(values[1] - 0.5) < 1e-8 && fabs(gradient[1] - 2) < 1e-6);
    printf("%.17g %.17g %.17g %.17g %d\n", x[0], x[1], x[2], multipliers[0], (int)result.nfev);
    bobyqa_destroy(solver);
}

static void gears(int n, const double *x, double *f, void *data, int *inform)
{
    (void)n, (void)data, (void)inform;
    *f = (x[0] * x[1] - 17) * (x[0] * x[1] - 17) + (x[0] - 7 * x[2]) * (x[0] - 7 * x[2]) + x[2] + 1 / x[2];
}

/* A whole number, a list, a logarithm, and a known point. */
static void print_gears(void)
{
    const int is_whole[] = {1, 0, 0}, sizes[] = {0, 3, 0}, is_log[] = {0, 0, 1};
    const double list[] = {1, 2.5, 4}, earlier[] = {5, 4, 1}, value[] = {15};
    bobyqa_options o = {.integrality = is_whole, .choice_counts = sizes, .choices = list, .log = is_log, .known = 1,
                        .known_x = earlier, .known_f = value};
    double x[] = {1, 1, 3};
    bobyqa_result result;

    assert(bobyqa_minimize(gears, NULL, 3, x, NULL, NULL, &o, &result) == BOBYQA_CONVERGED);
    printf("%.17g %.17g %.17g %d\n", x[0], x[1], x[2], (int)result.nfev);
    x[1] = 2;
    assert(bobyqa_minimize(gears, NULL, 3, x, NULL, NULL, &o, &result) == BOBYQA_INVALID_INPUT);
}

static bobyqa_solver *new_gears(void)
{
    const int is_whole[] = {1, 1, 0}, is_log[] = {0, 0, 1};
    const double earlier[] = {5, 4, 1}, value[] = {15};
    bobyqa_options o = {.integrality = is_whole, .log = is_log, .known = 1, .known_x = earlier, .known_f = value};

    return bobyqa_create(3, start, NULL, NULL, &o, NULL);
}

static int64_t turn_gears(bobyqa_solver *solver, int values, double *x)
{
    bobyqa_result result;
    double f;

    while (values-- > 0 && bobyqa_ask(solver, x)) {
        gears(3, x, &f, NULL, NULL);
        bobyqa_tell(solver, f);
    }
    bobyqa_get_result(solver, x, &result);
    return result.nfev;
}

static unsigned char saved[1 << 20];

/* The newest point comes back first. After each, the solver may be replaced by its own record. */
static int64_t work(bobyqa_solver **solver, int values, int reloads)
{
    double x[3], f, output;
    bobyqa_result result;

    for (int out = 0; values-- > 0; out = 0) {
        while (bobyqa_pending(*solver, out, NULL) || (out < 4 && bobyqa_ask_new(*solver, x))) out++;
        if (!out) break;
        int64_t ticket = bobyqa_pending(*solver, values % out, x);
        design(3, x, &f, 1, &output, NULL, NULL);
        assert(bobyqa_tell_point(*solver, ticket, f, &output) != BOBYQA_INVALID_INPUT);
        assert(bobyqa_tell_point(*solver, ticket, f, &output) == BOBYQA_INVALID_INPUT);
        if (!reloads) continue;
        size_t size = bobyqa_save(*solver, saved, sizeof saved);
        bobyqa_destroy(*solver);
        assert((*solver = bobyqa_load(saved, size, NULL)));
    }
    bobyqa_get_result(*solver, NULL, &result);
    return result.nfev;
}

static void test_saving(void)
{
    bobyqa_solver *plain = new_design(4), *reloaded = new_design(4);
    bobyqa_result result;
    double x[3], y[3];

    assert(work(&plain, 9999, 0) == work(&reloaded, 9999, 1));
    assert(bobyqa_get_result(plain, x, NULL) == BOBYQA_CONVERGED && bobyqa_get_result(reloaded, y, NULL) == BOBYQA_CONVERGED);
    assert(memcmp(x, y, sizeof x) == 0);
    size_t size = bobyqa_save(plain, saved, sizeof saved);
    assert(size == bobyqa_save(plain, NULL, 0));
    for (size_t i = 0; i < size; i += 37) {
        assert(!bobyqa_load(saved, i, &result) && result.status == BOBYQA_INVALID_INPUT);
        saved[i] ^= 4;
        assert(!bobyqa_load(saved, size, &result) && result.status == BOBYQA_INVALID_INPUT);
        saved[i] ^= 4;
    }
    bobyqa_destroy(plain);
    bobyqa_destroy(reloaded);
}

static void test_saving_gears(void)
{
    bobyqa_solver *plain = new_gears();
    double x[3], y[3];

    turn_gears(plain, 12, x);
    bobyqa_solver *loaded = bobyqa_load(saved, bobyqa_save(plain, saved, sizeof saved), NULL);
    assert(turn_gears(plain, 9999, x) == turn_gears(loaded, 9999, y) && memcmp(x, y, sizeof x) == 0);
    bobyqa_destroy(plain);
    bobyqa_destroy(loaded);
}

static void well(int n, const double *x, double *f, void *data, int *inform)
{
    (void)n, (void)inform;
    *f = -*(double *)data * exp(-100 * fmin(x[0] * x[0] + x[1] * x[1], 7));
}

static void test_no_flag_is_raised(void)
{
    const double lower[] = {-2, -2}, upper[] = {2, 2};

    for (double size = 1; size < 1e280; size *= 1e20) {
        double x[] = {1.5, 1};
        feclearexcept(FE_ALL_EXCEPT);
        bobyqa_minimize(well, &size, 2, x, lower, upper, NULL, NULL);
        assert(!fetestexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW | FE_UNDERFLOW));
    }
}

static void bowl(int n, const double *x, double *f, void *data, int *inform)
{
    (void)n, (void)data, (void)inform;
    *f = (x[0] - 2) * (x[0] - 2) / 4;
}

static void stop_when_fine(int n, int64_t nfev, const double *x, double f, double rho, void *data, int *inform)
{
    (void)n, (void)x, (void)f;
    *(int64_t *)data = nfev;
    if (rho < 1e-3) *inform = -1;
}

static void test_options(void)
{
    bobyqa_options o = {.monitor = stop_when_fine};
    bobyqa_result result;
    double x[3] = {0};
    int64_t seen = 0;

    assert(bobyqa_minimize(bowl, &seen, 1, x, NULL, NULL, &o, &result) == BOBYQA_STOPPED && seen == result.nfev);
    o = (bobyqa_options){.outputs = 1};
    assert(bobyqa_minimize(bowl, NULL, 1, x, NULL, NULL, &o, &result) == BOBYQA_INVALID_INPUT);
    o = (bobyqa_options){.outputs = 1, .output_lower = two, .output_upper = half};
    assert(!bobyqa_create(3, x, NULL, NULL, &o, &result) && strstr(result.message, "output_lower is 2"));
    o = (bobyqa_options){.linear = 1, .matrix = two, .linear_lower = two, .linear_upper = two};
    assert(bobyqa_minimize(bowl, NULL, 1, x, NULL, half, &o, &result) == BOBYQA_INFEASIBLE && result.maxcv == 1);
    assert(bobyqa_least_squares(residuals, NULL, 3, 0, x, NULL, NULL, NULL, NULL, NULL) == BOBYQA_INVALID_INPUT);
}

static void save_as(bobyqa_solver *solver, const char *path)
{
    FILE *file = fopen(path, "wb");

    fwrite(saved, 1, bobyqa_save(solver, saved, sizeof saved), file);
    fclose(file);
    bobyqa_destroy(solver);
}

static const double counts[] = {5, 3, 4, 0, 1, 2, 0, 0}, levels[] = {0.9};

/* It fails once the calls that *data allows are used up. */
static void rate(int n, const double *x, double *f, int m, double *r, void *data, int *inform)
{
    (void)n, (void)f, (void)inform;
    int is_down = (*(int *)data)-- <= 0;
    for (int t = 0; t < m; t++) r[t] = is_down ? NAN : x[0] - counts[t];
}

static void test_losses_and_resuming(void)
{
    bobyqa_options o = {.residuals = 8, .loss = BOBYQA_LOSS_POISSON, .counts = counts, .intervals = levels};
    bobyqa_result whole, result;
    double x, ends[2];
    int calls = 999;

    bobyqa_solver *solver = bobyqa_create(1, start, NULL, NULL, &o, NULL);
    assert(bobyqa_run(solver, rate, &calls) == BOBYQA_CONVERGED);
    bobyqa_get_result(solver, &x, &whole);
    bobyqa_get_intervals(solver, ends);
    assert(fabs(x - 15.0 / 8) < 1e-6 && ends[0] < x && x < ends[1]);
    for (int i = 0; i < 2; i++) assert(fabs(2 * (8 * ends[i] - 15 - 15 * log(ends[i] / x)) - 2.7055) < 0.05);
    assert(bobyqa_resume(solver, NULL) == BOBYQA_CONVERGED);
    bobyqa_destroy(solver);

    o.maxfev = 100;
    solver = bobyqa_create(1, start, NULL, NULL, &o, NULL);
    calls = 0;
    assert(bobyqa_run(solver, rate, &calls) == BOBYQA_NO_FINITE_VALUE);
    assert(bobyqa_resume(solver, &(bobyqa_options){.maxfev = 2}) == BOBYQA_RUNNING);
    calls = 4;
    assert(bobyqa_run(solver, rate, &calls) == BOBYQA_MAXFEV_REACHED);
    assert(bobyqa_resume(solver, &(bobyqa_options){.maxfev = -1}) == BOBYQA_INVALID_INPUT);
    assert(bobyqa_resume(solver, NULL) == BOBYQA_RUNNING && bobyqa_ask(solver, &x));
    bobyqa_stop(solver);
    assert(bobyqa_resume(solver, NULL) == BOBYQA_RUNNING);
    assert(bobyqa_run(solver, rate, &calls) == BOBYQA_OUTAGE && calls >= -40);
    size_t size = bobyqa_save(solver, saved, sizeof saved);
    bobyqa_destroy(solver);
    solver = bobyqa_load(saved, size, &result);
    assert(result.status == BOBYQA_OUTAGE && bobyqa_resume(solver, NULL) == BOBYQA_RUNNING);
    calls = 999;
    assert(bobyqa_run(solver, rate, &calls) == BOBYQA_CONVERGED);
    bobyqa_get_result(solver, NULL, &result);
    assert(result.fun == whole.fun && result.nfev == whole.nfev && 999 - calls == whole.nfev - 4);
    bobyqa_destroy(solver);

    o.counts = none;
    o.residuals = 1;
    assert(!bobyqa_create(1, start, NULL, NULL, &o, &result) && strstr(result.message, "counts"));
    o.counts = NULL, o.loss = BOBYQA_LOSS_MAX;
    assert(!bobyqa_create(1, start, NULL, NULL, &o, &result) && strstr(result.message, "smooth"));
}

int main(int count, char **arguments)
{
    bobyqa_solver *solver;
    bobyqa_result result;

    if (count == 2) {
        solver = new_design(4);
        work(&solver, 12, 0);
        save_as(solver, arguments[1]);
    } else if (count == 4) {
        double x[3];
        FILE *file = fopen(arguments[1], "rb");
        solver = file ? bobyqa_load(saved, fread(saved, 1, sizeof saved, file), NULL) : new_gears();
        if (file) fclose(file);
        int64_t nfev = turn_gears(solver, atoi(arguments[3]), x);
        printf("%d %.17g %.17g %.17g\n", (int)nfev, x[0], x[1], x[2]);
        save_as(solver, arguments[2]);
    } else if (count == 3) {
        FILE *file = fopen(arguments[1], "rb");
        solver = bobyqa_load(saved, fread(saved, 1, sizeof saved, file), &result);
        fclose(file);
        printf("%d %d %d %.17g\n", result.status, (int)result.nfev, bobyqa_pending(solver, 2, NULL) != 0, result.fun);
        if (solver) work(&solver, 9999, 1);
        bobyqa_get_result(solver, NULL, &result);
        printf("%d %d %.17g\n", result.status, (int)result.nfev, result.fun);
        save_as(solver, arguments[2]);
    } else {
        print_answers();
        print_gears();
        test_saving();
        test_saving_gears();
        test_no_flag_is_raised();
        test_options();
        test_losses_and_resuming();
    }
    return 0;
}
