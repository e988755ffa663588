/* Starts a small run whose arguments are plainly valid, in a tenth of the time that checking them in Python
   takes. It never raises for an argument: anything else is declined, and the Python layer then deals with it. */
#include "extension.h"

#include <math.h>

enum { MOST = 64 }; /* variables; with more, the checks in Python cost nothing beside the solve */

typedef struct {
    int n, free[MOST];
    double x[MOST], lower[MOST], upper[MOST], rhobeg[MOST], rhoend[MOST];
} problem;

/* Each reader returns 0 to decline. None stands for `missing`, which is NaN where it is not allowed. */
static int read_number(PyObject *given, double missing, double *value)
{
    int overflow = 0;

    if (PyFloat_Check(given))
        *value = PyFloat_AS_DOUBLE(given);
    else if (PyLong_CheckExact(given))
        *value = (double)PyLong_AsLongLongAndOverflow(given, &overflow);
    else
        *value = given == Py_None ? missing : NAN;
    return !overflow && !isnan(*value);
}

static int is_list(PyObject *given) { return PyList_CheckExact(given) || PyTuple_CheckExact(given); }

/* Returns the length. */
static int read_vector(PyObject *given, double missing, double *values)
{
    if (PyArray_CheckExact(given)) {
        PyArrayObject *array = (PyArrayObject *)given;
        if (PyArray_NDIM(array) != 1 || PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISBEHAVED_RO(array)) return 0;
        if (PyArray_DIM(array, 0) > MOST) return 0;
        for (npy_intp i = 0; i < PyArray_DIM(array, 0); i++) values[i] = *(double *)PyArray_GETPTR1(array, i);
        return (int)PyArray_DIM(array, 0);
    }
    if (!is_list(given) || PySequence_Fast_GET_SIZE(given) > MOST) return 0;
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(given); i++)
        if (!read_number(PySequence_Fast_GET_ITEM(given, i), missing, &values[i])) return 0;
    return (int)PySequence_Fast_GET_SIZE(given);
}

static int read_for_all(PyObject *given, double missing, int n, double *values)
{
    if (!read_number(given, missing, values)) return 0;
    for (int i = 1; i < n; i++) values[i] = values[0];
    return 1;
}

static int read_box(PyObject *bounds, PyObject *lower, PyObject *upper, int powell, problem *p)
{
    if (powell) return read_vector(lower, NAN, p->lower) == p->n && read_vector(upper, NAN, p->upper) == p->n;
    if (bounds == Py_None)
        return (read_for_all(lower, -INFINITY, p->n, p->lower) || read_vector(lower, -INFINITY, p->lower) == p->n) &&
               (read_for_all(upper, INFINITY, p->n, p->upper) || read_vector(upper, INFINITY, p->upper) == p->n);
    if (lower != Py_None || upper != Py_None || !is_list(bounds) || PySequence_Fast_GET_SIZE(bounds) != p->n) return 0;
    for (int i = 0; i < p->n; i++) {
        PyObject *pair = PySequence_Fast_GET_ITEM(bounds, i);
        if (!is_list(pair) || PySequence_Fast_GET_SIZE(pair) != 2) return 0;
        if (!read_number(PySequence_Fast_GET_ITEM(pair, 0), -INFINITY, &p->lower[i])) return 0;
        if (!read_number(PySequence_Fast_GET_ITEM(pair, 1), INFINITY, &p->upper[i])) return 0;
    }
    return 1;
}

/* None becomes zero, which asks the core for its default. */
static int read_length(PyObject *given, int n, double *values)
{
    return read_for_all(given, 0, n, values) && (given == Py_None || (values[0] > 0 && isfinite(values[0])));
}

static int read_count(PyObject *given, long long least, long long most, long long *value)
{
    int overflow = 0;

    *value = PyLong_CheckExact(given) ? PyLong_AsLongLongAndOverflow(given, &overflow) : 0;
    return given == Py_None || (*value >= least && *value <= most);
}

/* Also clips the start. */
static int is_free_inside(problem *p, int powell)
{
    for (int i = 0; i < p->n; i++) {
        if (!isfinite(p->x[i]) || !(p->lower[i] < p->upper[i])) return 0;
        if (powell && !(p->upper[i] / 2 - p->lower[i] / 2 >= p->rhobeg[i])) return 0;
        p->x[i] = p->x[i] <= p->lower[i] ? p->lower[i] : p->x[i] >= p->upper[i] ? p->upper[i] : p->x[i];
        p->free[i] = i + 1;
    }
    return 1;
}

/* start_plain(x0, bounds, lower, upper, rhobeg, rhoend, npt, maxfev, powell): the handle, or 0 if declined. */
PyObject *bobyqa_py_start_plain(PyObject *module, PyObject *const *given, Py_ssize_t count)
{
    problem p;
    long long npt, maxfev;
    int64_t handle = 0;

    (void)module;
    if (count != 9) return PyErr_Format(PyExc_TypeError, "start_plain takes 9 arguments");
    int powell = given[8] == Py_True, n = p.n = read_vector(given[0], NAN, p.x);
    int plain = n > 0 && read_box(given[1], given[2], given[3], powell, &p) && read_length(given[4], n, p.rhobeg) &&
                read_length(given[5], n, p.rhoend) && (p.rhoend[0] <= p.rhobeg[0] || p.rhobeg[0] == 0) &&
                read_count(given[6], n + 2, (n + 1) * (n + 2) / 2, &npt) && read_count(given[7], 1, 1LL << 60, &maxfev) &&
                is_free_inside(&p, powell);
    if (plain && (!powell || (n >= 2 && npt && maxfev && p.rhobeg[0] > 0 && p.rhoend[0] >= 0x1p-53)))
        bobyqa_py_create(n, p.x, n, p.free, p.lower, p.upper, p.rhobeg, p.rhoend, powell, (int)npt, 1, maxfev, INFINITY,
                         -INFINITY, 0, 0, &handle);
    return PyLong_FromLongLong(handle);
}
