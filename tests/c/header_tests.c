/* bobyqa.h, as C and as C++. Prints the answer to one problem, for comparison with Python's. */
#include <bobyqa.h>

#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

static const double start[] = {-1.2, 0, 7}, lower[] = {-5, 2, -5}, upper[] = {5, 2, 3};
static bobyqa_options defaults;

/* `data`, if there is any, counts down to a stop. */
static void valley(int n, const double *x, double *f, void *data, int *inform)
{
    double u = x[0] - x[1], v = x[2] - x[0] * x[0];

    assert(n == 3);
    *f = u * u + 9 * (v * v);
    if (data && --*(int *)data == 0) *inform = -1;
}

static int solve(const double *low, const bobyqa_options *options, void *data, bobyqa_result *result, double *x)
{
    memcpy(x, start, sizeof start);
    return bobyqa_minimize(valley, data, 3, x, low, upper, options, result);
}

static void expect_refusal(const double *low, bobyqa_options options, const char *words)
{
    bobyqa_result result;
    double x[3];

    assert(solve(low, &options, NULL, &result, x) == BOBYQA_INVALID_INPUT);
    assert(strstr(result.message, words) && result.nfev == 0 && memcmp(x, start, sizeof x) == 0);
}

static void test_refusals(void)
{
    static double many[10001];
    const double crossed[] = {0, 3, 0}, not_numbers[] = {NAN, 0, 0};
    bobyqa_options o;

    expect_refusal(crossed, defaults, "variable 2");
    expect_refusal(not_numbers, defaults, "variable 1");
    o = defaults, o.rhobeg = -1, expect_refusal(lower, o, "rhobeg is -1");
    o = defaults, o.rhobeg = 1, o.rhoend = 2, expect_refusal(lower, o, "rhoend is 2");
    o = defaults, o.rhoend_each = not_numbers, expect_refusal(lower, o, "rhoend is nan");
    o = defaults, o.npt = 3, expect_refusal(lower, o, "npt is 3");
    o = defaults, o.maxfev = -1, expect_refusal(lower, o, "maxfev is -1");
    o = defaults, o.known = 1, expect_refusal(lower, o, "known is 1");
    assert(bobyqa_minimize(NULL, NULL, 3, many, NULL, NULL, NULL, NULL) == BOBYQA_INVALID_INPUT);
    assert(bobyqa_minimize(valley, NULL, 0, many, NULL, NULL, NULL, NULL) == BOBYQA_INVALID_INPUT);
    assert(bobyqa_minimize(valley, NULL, 10001, many, NULL, NULL, NULL, NULL) == BOBYQA_NO_MEMORY);
}

static void test_stops(void)
{
    bobyqa_options o = defaults;
    bobyqa_result result;
    double x[3];
    int calls = 9;

    assert(solve(NULL, NULL, &calls, &result, x) == BOBYQA_STOPPED && result.nfev == 9);
    o.has_ftarget = 1, o.ftarget = 1;
    assert(solve(NULL, &o, NULL, &result, x) == BOBYQA_FTARGET_REACHED && result.success);
    o.maxfev = 2;
    assert(solve(NULL, &o, NULL, &result, x) == BOBYQA_MAXFEV_REACHED && !result.success);
}

/* The solver is replaced by a copy at every step. */
static void test_ask_and_tell(const double *expected)
{
    bobyqa_solver *solver = bobyqa_create(3, start, lower, upper, NULL, NULL);
    double x[3], f;

    assert(bobyqa_tell(solver, 0) == BOBYQA_INVALID_INPUT);
    while (bobyqa_ask(solver, x)) {
        bobyqa_solver *copy = bobyqa_copy(solver);

        bobyqa_destroy(solver);
        solver = copy;
        valley(3, x, &f, NULL, NULL);
        bobyqa_tell(solver, f);
    }
    assert(bobyqa_get_result(solver, x, NULL) == BOBYQA_CONVERGED && memcmp(x, expected, sizeof x) == 0);
    bobyqa_destroy(solver);
}

int main(void)
{
    bobyqa_result result;
    double x[3];

    /* Compiled programs rely on these, for as long as the library's major version stays. */
    assert(sizeof(bobyqa_options) == 280 && sizeof(bobyqa_result) == 320 && offsetof(bobyqa_result, message) == 48);
    assert(solve(lower, NULL, NULL, &result, x) == BOBYQA_CONVERGED);
    printf("%.17g %.17g %.17g %.17g %d\n", x[0], x[1], x[2], result.fun, (int)result.nfev);
    test_ask_and_tell(x);
    test_refusals();
    test_stops();
    return 0;
}
