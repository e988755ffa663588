/* The loop that drives a Python objective. f2py's own callbacks would leave by longjmp, leak and print. */
#include "extension.h"

#include <math.h>

/* Sets *f to fun(x, *args), or to NaN for an exception in `caught`. `call` holds all the arguments.
   Returns -1 with an exception set. */
static int evaluate(PyObject *fun, PyObject **call, Py_ssize_t count, PyObject *caught, PyObject *as_float, double *f)
{
    PyObject *value = PyObject_Vectorcall(fun, call, (size_t)count, NULL);

    if (!value) {
        if (PyErr_ExceptionMatches(PyExc_StopIteration) || !PyErr_ExceptionMatches(caught)) return -1;
        PyErr_Clear();
        *f = NAN;
        return 0;
    }
    if (!PyFloat_Check(value)) {
        PyObject *converted = PyObject_CallFunctionObjArgs(as_float, value, fun, NULL);
        Py_DECREF(value);
        if (!converted) return -1;
        value = converted;
    }
    *f = PyFloat_AS_DOUBLE(value);
    Py_DECREF(value);
    return 0;
}

/* run_python(handle, fun, args, caught, as_float): evaluates for as long as a value is wanted. */
PyObject *bobyqa_py_run_python(PyObject *module, PyObject *const *arguments, Py_ssize_t count)
{
    (void)module;
    if (count != 5 || !PyTuple_Check(arguments[2])) {
        PyErr_SetString(PyExc_TypeError, "run_python takes (handle, fun, args, caught, as_float)");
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

    int request = WANTS_VALUE, failed = 0;
    while (request == WANTS_VALUE && !failed) {
        double f;
        if ((failed = !(call[0] = PyArray_SimpleNew(1, &n, NPY_DOUBLE)))) break;
        bobyqa_private_ask(handle, PyArray_DATA((PyArrayObject *)call[0]));
        failed = evaluate(arguments[1], call, extra + 1, arguments[3], arguments[4], &f);
        Py_DECREF(call[0]);
        if (failed) break;
        request = bobyqa_private_tell(handle, OLDEST, f, 1);
        failed = PyErr_CheckSignals();
    }
    PyMem_Free(call);
    return failed ? NULL : Py_NewRef(Py_None);
}
