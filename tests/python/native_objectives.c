/* For test_native.py. */
#include <unistd.h>
double returning(int n, const double *x, void *data) {
    double a = data ? *(double *)data : 1, u = x[0] - a, v = x[1] - x[0] * x[0];
    return u * u + 9 * (v * v);
}
void informing(int n, const double *x, double *f, void *data, int *inform) { *f = returning(n, x, data); }
void stopping(int n, const double *x, double *f, void *data, int *inform) {
    *f = returning(n, x, 0);
    if (--*(int *)data == 0) *inform = -1;
}
/* Goes on only once another thread has changed the flag. */
double waiting(int n, const double *x, void *data) {
    volatile int *flag = data;
    if (*flag == 0) *flag = 1;
    for (int i = 0; i < 20000 && *flag == 1; i++) usleep(1000);
    usleep(2000);
    return returning(n, x, 0);
}
