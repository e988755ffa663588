/* What the core needs from the machine and cannot ask for without the Fortran run-time library. */
#define _POSIX_C_SOURCE 200809L
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { PORTABLE, AVX2, AVX512 }; /* as in dispatch.f90 */

static int widest_supported(void)
{
#ifdef BOBYQA_X86_KERNELS
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f")) return AVX512;
    if (__builtin_cpu_supports("avx2")) return AVX2;
#endif
    return PORTABLE;
}

/* The kernels that BOBYQA_KERNELS names, if this CPU can run them; otherwise the widest it can. */
int bobyqa_private_instruction_set(void)
{
    static const char *const names[] = {"portable", "avx2", "avx512"};
    const char *wanted = getenv("BOBYQA_KERNELS");
    int widest = widest_supported();

    for (int set = PORTABLE; wanted && set < widest; set++)
        if (strcmp(wanted, names[set]) == 0) return set;
    return widest;
}

/* Seconds from an arbitrary origin, on a clock that never steps back. */
double bobyqa_private_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
