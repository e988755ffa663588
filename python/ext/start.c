/* Starts a run: from arguments that Python has checked, or by a shortcut. That reads the arguments of a small run
   if they are plain, and has the core check them, in a tenth of the time that Python takes. It never raises for
   an argument: anything else is declined, and the Python layer then deals with it. */
#include "extension.h"

#include <math.h>
#include <string.h>

/* `rows` holds the lower limits of the linear constraints, their upper limits, and their matrix. `lists` holds any
   counts, levels, logarithms and choices, in that order. */
run_handle bobyqa_py_create(int n, const double *x0, const double *lower, const double *upper, const double *rhobeg,
                            const double *rhoend, const double *options, int linear, const double *rows, const int *keep,
                            const double *lists)
{
    const double *levels = lists + (size_t)options[COUNTS], *logs = levels + (size_t)options[INTERVALS];
    statement problem = {x0, lower, upper, rhobeg, rhoend, 0, 0, rows + 2 * linear, rows, rows + linear, keep, n, linear, {0},
                         lists, levels, logs, logs + (size_t)options[LOG]};

    memcpy(problem.options, options, sizeof problem.options);
    return bobyqa_private_create(&problem);
}

enum { MOST = 64 }; /* variables; with more, the checks in Python cost nothing beside the solve */

enum { FEWEST_FOR_A_PATTERN = 30 }; /* as in problem.py */
enum kind { PLAIN, CLASSIC, FIT }; /* as in engine.py */

/* The arguments that the shortcut reads. */
enum { X0, BOUNDS, LOWER, UPPER, RHOBEG, RHOEND, POINTS, BUDGET, IS_ABSOLUTE, READ };
static const char *const NAMES[READ] = {"x0", "bounds", "lower", "upper", "rhobeg", "rhoend", "npt", "maxfev", "absolute_sigma"};

typedef struct {
    int n;
    double x[MOST], lower[MOST], upper[MOST];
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

static int read_box(PyObject *bounds, PyObject *lower, PyObject *upper, long kind, problem *p)
{
    if (kind == CLASSIC) return read_vector(lower, NAN, p->lower) == p->n && read_vector(upper, NAN, p->upper) == p->n;
    if (kind == FIT && bounds != Py_None) { /* only (lower, upper), and not what looks like two pairs */
        if (lower != Py_None || upper != Py_None || !PyTuple_CheckExact(bounds) || PyTuple_GET_SIZE(bounds) != 2) return 0;
        lower = PyTuple_GET_ITEM(bounds, 0), upper = PyTuple_GET_ITEM(bounds, 1), bounds = Py_None;
        if (p->n <= 2 && (PyTuple_Check(lower) || PyTuple_Check(upper))) return 0;
    }
    if (bounds == Py_None)
        return (read_for_all(lower, -INFINITY, p->n, p->lower) || read_vector(lower, -INFINITY, p->lower) == p->n) &&
               (read_for_all(upper, INFINITY, p->n, p->upper) || read_vector(upper, INFINITY, p->upper) == p->n);
    if (lower != Py_None || upper != Py_None || !is_list(bounds) || PySequence_Fast_GET_SIZE(bounds) != p->n) return 0;
    for (int i = 0; i < p->n; i++) {
        PyObject *pair = PySequence_Fast_GET_ITEM(bounds, i);
        if (!is_list(pair) || PySequence_Fast_GET_SIZE(pair) != 2) return 0;
        if (p->n == 2 && !(PyList_Check(bounds) && PyTuple_Check(pair))) return 0; /* it may mean (lower, upper) */
        if (!read_number(PySequence_Fast_GET_ITEM(pair, 0), -INFINITY, &p->lower[i])) return 0;
        if (!read_number(PySequence_Fast_GET_ITEM(pair, 1), INFINITY, &p->upper[i])) return 0;
    }
    return 1;
}

/* To the core a zero asks for the default, which here only None may. */
static int read_length(PyObject *given, double *value)
{
    return read_number(given, 0, value) && (given == Py_None || *value != 0);
}

static int read_count(PyObject *given, long long *value)
{
    int overflow = 0;

    *value = PyLong_CheckExact(given) ? PyLong_AsLongLongAndOverflow(given, &overflow) : 0;
    return given == Py_None || (*value > 0 && *value <= INT_MAX);
}

/* Declines if any argument that it does not read differs from its default. */
static int sort_arguments(PyObject *given, PyObject *defaults, PyObject **read)
{
    PyObject *name, *value;
    Py_ssize_t position = 0;

    for (int k = 0; k < READ; k++) read[k] = Py_None;
    while (PyDict_Next(given, &position, &name, &value)) {
        if (value == Py_None) continue;
        const char *text = PyUnicode_AsUTF8(name);
        int k = 0;
        while (k < READ && (text[0] != NAMES[k][0] || strcmp(text, NAMES[k]) != 0)) k++;
        if (k < READ)
            read[k] = value;
        else if (value != PyDict_GetItem(defaults, name))
            return 0;
    }
    return 1;
}

/* start_plain(given, defaults, kind): the handle for a dict of arguments, or 0 if they are declined. */
PyObject *bobyqa_py_start_plain(PyObject *module, PyObject *const *arguments, Py_ssize_t count)
{
    PyObject *given[READ];
    problem p;
    statement s = {p.x, p.lower, p.upper};
    long long npt, maxfev;
    int variable;

    (void)module;
    if (count != 3 || !PyDict_Check(arguments[0]) || !PyDict_Check(arguments[1]))
        return PyErr_Format(PyExc_TypeError, "start_plain takes (given, defaults, kind)");
    long kind = PyLong_AsLong(arguments[2]);
    if (!(sort_arguments(arguments[0], arguments[1], given) && (s.n = p.n = read_vector(given[X0], NAN, p.x)) &&
          read_box(given[BOUNDS], given[LOWER], given[UPPER], kind, &p) && read_length(given[RHOBEG], &s.rhobeg) &&
          read_length(given[RHOEND], &s.rhoend) && read_count(given[POINTS], &npt) && read_count(given[BUDGET], &maxfev)))
        return PyLong_FromLong(0);
    if (given[IS_ABSOLUTE] != Py_None && !PyBool_Check(given[IS_ABSOLUTE])) return PyLong_FromLong(0);
    bobyqa_private_default_options(s.options);
    s.options[ABSOLUTE_SIGMA] = given[IS_ABSOLUTE] == Py_True;
    s.options[NPT] = (double)npt, s.options[MAXFEV] = (double)maxfev;
    s.options[POWELL] = kind == CLASSIC, s.options[LEAST_SQUARES] = kind == FIT;
    /* Fixed variables, or a start outside two pairs, may be a box that was written the other way round. */
    int is_plain = (kind != FIT || s.n < FEWEST_FOR_A_PATTERN) && !bobyqa_private_find_fault(&s, &variable) && bobyqa_private_free_count(&s) == s.n;
    for (int i = 0; i < 2 && s.n == 2 && given[BOUNDS] != Py_None; i++)
        is_plain = is_plain && p.lower[i] <= p.x[i] && p.x[i] <= p.upper[i];
    return PyLong_FromLongLong(is_plain ? bobyqa_private_create(&s) : 0);
}
