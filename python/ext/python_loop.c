/* The loop that drives a Python objective. f2py's own callbacks would leave by longjmp, leak and print. */
#include "extension.h"

#include <math.h>
#include <numpy/arrayscalars.h>

static int is_vector(PyObject *value)
{
    PyArrayObject *array = (PyArrayObject *)value;

    return PyArray_CheckExact(value) && PyArray_TYPE(array) == NPY_DOUBLE && PyArray_ISCARRAY_RO(array) &&
           PyArray_NDIM(array) > 0 && PyArray_SIZE(array) > 0 && PyArray_SIZE(array) <= INT_MAX;
}

/* The residuals of a curve, which is the tuple (f, xdata, ydata, weights or None, finish). Whatever f returns that is not
   a plain array like ydata goes to `finish`. */
static PyObject *misfit(PyObject *curve, PyObject *x)
{
    enum { MOST = 64 }; /* as in curves.py */
    PyObject *call[1 + MOST] = {PyTuple_GET_ITEM(curve, 1)}, *weights = PyTuple_GET_ITEM(curve, 3), *value = NULL;
    PyArrayObject *y = (PyArrayObject *)PyTuple_GET_ITEM(curve, 2);
    npy_intp n = PyArray_SIZE((PyArrayObject *)x), m = PyArray_SIZE(y), made = 0;

    for (; made < n && made < MOST && (call[1 + made] = PyArrayScalar_New(Double)); made++)
        PyArrayScalar_VAL(call[1 + made], Double) = ((double *)PyArray_DATA((PyArrayObject *)x))[made];
    if (!PyErr_Occurred()) value = PyObject_Vectorcall(PyTuple_GET_ITEM(curve, 0), call, (size_t)(1 + made), NULL);
    while (made > 0) Py_DECREF(call[made--]);
    if (!value) return NULL;
    int is_plain = is_vector(value) && PyArray_SAMESHAPE((PyArrayObject *)value, y);
    PyObject *residuals = is_plain ? PyArray_SimpleNew(1, &m, NPY_DOUBLE) : PyObject_CallOneArg(PyTuple_GET_ITEM(curve, 4), value);
    if (is_plain && residuals) {
        const double *model = PyArray_DATA((PyArrayObject *)value), *data = PyArray_DATA(y);
        const double *factors = weights == Py_None ? NULL : PyArray_DATA((PyArrayObject *)weights);
        double *r = PyArray_DATA((PyArrayObject *)residuals);
        for (npy_intp i = 0; i < m; i++) r[i] = model[i] - data[i];
        for (npy_intp i = 0; factors && i < m; i++) r[i] *= factors[i];
    }
    Py_DECREF(value);
    return residuals;
}

/* fun(x, *args) as a float or as residuals; NaN for an exception in `caught`. `call` holds all the arguments. */
static PyObject *evaluate(PyObject *fun, PyObject **call, Py_ssize_t count, PyObject *const *handling)
{
    PyObject *caught = handling[0], *note_caught = handling[1], *convert = handling[2];
    int is_fit = handling[3] == Py_True;
    PyObject *value = PyTuple_CheckExact(fun) ? misfit(fun, call[0]) : PyObject_Vectorcall(fun, call, (size_t)count, NULL);

    if (!value) {
        if (PyErr_ExceptionMatches(PyExc_StopIteration) || !PyErr_ExceptionMatches(caught)) return NULL;
        PyObject *type, *error, *traceback;
        PyErr_Fetch(&type, &error, &traceback);
        PyErr_NormalizeException(&type, &error, &traceback);
        PyObject *noted = PyObject_CallOneArg(note_caught, error);
        Py_DECREF(type);
        Py_DECREF(error);
        Py_XDECREF(traceback);
        if (!noted) return NULL;
        Py_DECREF(noted);
        return PyFloat_FromDouble(NAN);
    }
    if (is_fit ? is_vector(value) : PyFloat_Check(value)) return value;
    PyObject *converted = PyObject_CallFunctionObjArgs(convert, value, PyTuple_CheckExact(fun) ? PyTuple_GET_ITEM(fun, 0) : fun, NULL);
    Py_DECREF(value);
    return converted;
}

/* run_python(handle, fun, args, caught, note_caught, convert, is_fit): evaluates for as long as a value is wanted. Returns 0,
   or the number of residuals if the core refused it. `fun` may be a curve. */
PyObject *bobyqa_py_run_python(PyObject *module, PyObject *const *arguments, Py_ssize_t count)
{
    (void)module;
    if (count != 7 || !PyTuple_Check(arguments[2])) {
        PyErr_SetString(PyExc_TypeError, "run_python takes (handle, fun, args, caught, note_caught, convert, is_fit)");
        return NULL;
    }
    run_handle handle = PyLong_AsLongLong(arguments[0]);
    if (PyErr_Occurred()) return NULL;
    int all, free;
    bobyqa_private_sizes(handle, &all, &free);
    npy_intp n = all;

    Py_ssize_t extra = PyTuple_GET_SIZE(arguments[2]);
    PyObject **call = PyMem_New(PyObject *, extra + 1);
    if (!call) return PyErr_NoMemory();
    for (Py_ssize_t i = 0; i < extra; i++) call[i + 1] = PyTuple_GET_ITEM(arguments[2], i);

    int request = WANTS_VALUE, failed = 0, m = 0;
    while (request == WANTS_VALUE && !failed) {
        if ((failed = !(call[0] = PyArray_SimpleNew(1, &n, NPY_DOUBLE)))) break;
        if (!bobyqa_private_ask(handle, PyArray_DATA((PyArrayObject *)call[0]))) { /* it was cut short */
            Py_DECREF(call[0]);
            break;
        }
        PyObject *value = evaluate(arguments[1], call, extra + 1, arguments + 3);
        Py_DECREF(call[0]);
        if ((failed = !value)) break;
        if (PyFloat_Check(value)) {
            request = bobyqa_private_tell(handle, OLDEST, PyFloat_AS_DOUBLE(value), 1);
        } else {
            m = (int)PyArray_SIZE((PyArrayObject *)value);
            request = bobyqa_private_tell_outputs(handle, OLDEST, 0, m, PyArray_DATA((PyArrayObject *)value), 1);
        }
        Py_DECREF(value);
        failed = PyErr_CheckSignals();
    }
    PyMem_Free(call);
    return failed ? NULL : PyLong_FromLong(request == WRONG_COUNT ? m : 0);
}
