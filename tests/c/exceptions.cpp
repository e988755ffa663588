// An exception from the objective passes through the library. The sanitizer sees whether anything is left behind.
#include <bobyqa.h>

static void objective(int, const double *, double *, void *, int *) { throw 1; }
static void residuals(int, const double *, int, double *, void *, int *) { throw 1; }
static void model(int, const double *, double *, int, double *, void *, int *) { throw 1; }

int main()
{
    double x[2] = {1, 2};
    int caught = 0;
    bobyqa_options options = {};

    options.outputs = 2;
    bobyqa_solver *solver = bobyqa_create(2, x, nullptr, nullptr, &options, nullptr);
    try { bobyqa_minimize(objective, nullptr, 2, x, nullptr, nullptr, nullptr, nullptr); } catch (int) { caught++; }
    try { bobyqa_least_squares(residuals, nullptr, 2, 3, x, nullptr, nullptr, nullptr, nullptr, nullptr); } catch (int) { caught++; }
    try { bobyqa_run(solver, model, nullptr); } catch (int) { caught++; }
    bobyqa_destroy(solver);
    return caught != 3;
}
