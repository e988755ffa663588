/* The outcome of a run, without the struct that f2py cannot pass. */
#include "abi.h"

void bobyqa_py_summarise(run_handle run, int n, double *x, double *f, double *rho, double *roughness, int64_t *nfev,
                         int64_t *nit, int64_t *nfail, int *status, int *is_flat)
{
    summary s;

    (void)n;
    bobyqa_private_summary(run, x, &s);
    *f = s.f, *rho = s.rho, *roughness = s.roughness;
    *nfev = s.nfev, *nit = s.nit, *nfail = s.nfail;
    *status = s.status, *is_flat = s.is_flat;
}
