/* What the hand-written parts of the extension share. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define PY_ARRAY_UNIQUE_SYMBOL _npy_f2py_ARRAY_API /* the table that f2py's module imports */
#define NO_IMPORT_ARRAY
#include <numpy/arrayobject.h>

#include "abi.h"
