/* What the core needs from the machine and cannot ask for without the Fortran run-time library. */
#ifndef __APPLE__ /* where it would hide the monotonic clock */
#define _POSIX_C_SOURCE 200809L
#endif
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#ifdef _WIN32
#include <windows.h>
#endif
#ifdef __x86_64__
#include <xmmintrin.h>
#else
#include <fenv.h>
#endif

enum { PLAINEST = -1, PORTABLE, AVX2, AVX512 }; /* as in dispatch.f90.in */

static int widest_supported(void)
{
#ifdef BOBYQA_X86_KERNELS
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f")) return AVX512;
    if (__builtin_cpu_supports("avx2")) return AVX2;
#endif
    return PORTABLE;
}

/* The kernels that BOBYQA_KERNELS names, if this CPU can run them; otherwise the widest it can. Naming the portable ones also
   turns off the copies for each size. */
int bobyqa_private_instruction_set(void)
{
    static const char *const names[] = {"portable", "avx2", "avx512"};
    const char *wanted = getenv("BOBYQA_KERNELS");
    int widest = widest_supported();

    for (int set = PORTABLE; wanted && set <= widest; set++)
        if (strcmp(wanted, names[set]) == 0) return set == PORTABLE ? PLAINEST : set;
    return widest;
}

/* Seconds from an arbitrary origin, on a clock that never steps back. */
double bobyqa_private_seconds(void)
{
#ifdef _WIN32
    LARGE_INTEGER now, rate;

    QueryPerformanceCounter(&now);
    QueryPerformanceFrequency(&rate);
    return (double)now.QuadPart / (double)rate.QuadPart;
#else
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
#endif
}

/* A host that has interrupts says once how to see one. */
static int (*look_for_interrupt)(void);

void bobyqa_private_watch_interrupts(int (*is_pending)(void)) { look_for_interrupt = is_pending; }

int bobyqa_private_is_interrupted(void) { return look_for_interrupt && look_for_interrupt(); }

/* The core works in the default arithmetic, whatever traps, rounding or flushing to zero the host has chosen, and
   leaves no flag raised. `saved` has room for 64 bytes. */
#ifdef __x86_64__
enum { DEFAULT_CONTROL = 0x1f80, FLAGS = 0x3f, INEXACT = 0x20 };

void bobyqa_private_hold_arithmetic(int64_t *saved)
{
    if (((*saved = _mm_getcsr()) & ~FLAGS) != DEFAULT_CONTROL) _mm_setcsr(DEFAULT_CONTROL);
}

void bobyqa_private_release_arithmetic(const int64_t *saved)
{
    if ((_mm_getcsr() ^ *saved) & ~INEXACT) _mm_setcsr((unsigned)*saved);
}
#else
_Static_assert(sizeof(fenv_t) <= 64, "the room for the floating-point environment is too small");

void bobyqa_private_hold_arithmetic(int64_t *saved)
{
    fegetenv((fenv_t *)saved);
    fesetenv(FE_DFL_ENV);
}

void bobyqa_private_release_arithmetic(const int64_t *saved) { fesetenv((const fenv_t *)saved); }
#endif
