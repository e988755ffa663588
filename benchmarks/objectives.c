/* Cheap compiled objectives, so that a timing is of the solver. Each has the form that bobyqa takes;
   the adaptors at the end hand the very same code to NLopt and PRIMA. */

static double square(double v) { return v * v; }

/* A curved valley. */
double rosenbrock(int n, const double *x, void *data)
{
    double f = 0;
    for (int i = 0; i + 1 < n; i++) f += 4 * square(x[i + 1] - square(x[i])) + square(1 - x[i]);
    return f;
}

/* A quartic in which the last variable meets all the others. */
double arrowhead(int n, const double *x, void *data)
{
    double f = 0;
    for (int i = 0; i + 1 < n; i++) f += square(square(x[i]) + square(x[n - 1])) - 4 * x[i] + 3;
    return f;
}

/* A stiff chain of springs, pulled in alternate directions so that a box stops about half of it. */
double chain(int n, const double *x, void *data)
{
    double f = 0;
    for (int i = 0; i < n; i++) {
        double pull = square(x[i] - 0.4 * (i % 7 - 3));
        f += pull + 0.1 * square(pull) + (i ? 3 * square(x[i] - x[i - 1]) : 0);
    }
    return f;
}

/* A dense Hessian that changes along the way. */
double coupled(int n, const double *x, void *data)
{
    double f = 0, running = 0;
    for (int i = 0; i < n; i++) {
        running += x[i] - 1;
        f += square(running) / n + square(square(x[i] - 1)) + 0.1 * square(x[i] - 1);
    }
    return f;
}

typedef struct {
    double (*objective)(int, const double *, void *);
    int n;
    long calls;
} counted;

double for_nlopt(unsigned n, const double *x, double *gradient, void *data)
{
    counted *c = data;
    c->calls++;
    return c->objective(c->n, x, 0);
}

void for_prima(const double *x, double *f, void *data) { *f = for_nlopt(0, x, 0, data); }
