/* cc minimize.c $(python -m bobyqa --cflags --libs) */
#include <bobyqa.h>
#include <stdio.h>

static void valley(int n, const double *x, double *f, void *data, int *inform)
{
    double steepness = *(const double *)data, across = x[1] - x[0] * x[0];

    (void)n, (void)inform;
    *f = (1 - x[0]) * (1 - x[0]) + steepness * (across * across);
}

int main(void)
{
    double x[] = {-1.2, 1}, upper[] = {0.5, 2}, steepness = 100;
    bobyqa_options options = {0};
    bobyqa_result result;

    options.maxfev = 500;
    bobyqa_minimize(valley, &steepness, 2, x, NULL, upper, &options, &result);
    printf("%s\nf = %.6f at (%.5f, %.5f)\n", result.message, result.fun, x[0], x[1]);
    return !result.success;
}
