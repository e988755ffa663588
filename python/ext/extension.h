/* What the hand-written parts of the extension share. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define PY_ARRAY_UNIQUE_SYMBOL _npy_f2py_ARRAY_API /* the table that f2py's module imports */
#define NO_IMPORT_ARRAY
#include <numpy/arrayobject.h>

#include <stdint.h>

/* From bridge.f90. */
void bobyqa_py_create(int n, const double *x, int n_free, const int *free, const double *lower, const double *upper,
                      const double *rhobeg, const double *rhoend, int powell, int npt, int workers, int64_t maxfev,
                      double maxtime, double ftarget, int report_iterations, int report_resolutions, int64_t *handle);
int bobyqa_py_size(int64_t handle);
int bobyqa_py_tell(int64_t handle, double f, int paid);
void bobyqa_py_point(int64_t handle, double *x);
