/* Rows of data fitted in turn, by us or by C MINPACK, with the same compiled model: decays that share no parameter,
   or with n = 3 just one. Each function returns its evaluations. */
#include <bobyqa.h>
#include <cminpack.h>
#include <math.h>
#include <stdlib.h>

enum { POINTS = 30 }; /* of each decay */

typedef struct {
    const double *data;
    long calls;
} row;

static void decays(int n, const double *b, int m, double *r, void *given, int *inform)
{
    row *own = given;

    own->calls++;
    for (int i = 0; i < m; i++) {
        const double *p = b + i / POINTS * 3;
        r[i] = p[0] * exp(-p[1] * (5.0 / (POINTS - 1)) * (i % POINTS)) + p[2] - own->data[i];
    }
}

static int for_minpack(void *given, int m, int n, const double *b, double *r, int flag)
{
    decays(n, b, m, r, given, NULL);
    return 0;
}

/* x holds the starts, and receives the answers. */
long by_bobyqa(int rows, int n, const double *data, double *x)
{
    int m = n / 3 * POINTS;
    double *covariance = malloc(sizeof(double) * n * n);
    row own = {data};

    for (int k = 0; k < rows; k++, own.data += m)
        bobyqa_least_squares(decays, &own, n, m, x + k * n, NULL, NULL, NULL, NULL, covariance);
    free(covariance);
    return own.calls;
}

long by_minpack(int rows, int n, const double *data, double *x)
{
    int m = n / 3 * POINTS, room = m * n + 5 * n + m, *places = malloc(sizeof(int) * n);
    double *work = malloc(sizeof(double) * (room + m));
    row own = {data};

    for (int k = 0; k < rows; k++, own.data += m)
        lmdif1(for_minpack, &own, m, n, x + k * n, work + room, 1.49012e-8, places, work, room);
    free(work);
    free(places);
    return own.calls;
}
