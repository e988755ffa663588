#if 0
The sizes that the hot code reads. They are fields, other than in a copy of the core for one number of variables.
There the build defines FIXED_N and its like, the sizes are constants, and each array lies within its type.
See "Copies of the core" in docs/architecture.md.
#endif

#ifdef FIXED_N
#define N(owner) FIXED_N
#define NP(owner) FIXED_NP
#define MP(owner) FIXED_MP
#define LD(owner) FIXED_NP
#define LDZ(owner) FIXED_MP
#define HAS_METRIC(space) FIXED_METRIC
#define HAS_ROWS(here) .false.
#define GRAIN FIXED_GRAIN
#define SLACK 0
#else
#define N(owner) owner%n
#define NP(owner) owner%np
#define MP(owner) owner%mp
#define LD(owner) owner%ld
#define LDZ(owner) owner%ldz
#define HAS_METRIC(space) space%has_metric
#define HAS_ROWS(here) allocated(here%rows%table)
#define GRAIN lanes
#define SLACK lanes
#endif

#ifdef FIXED_M
#define M(owner) FIXED_M
#define RANK(owner) (FIXED_M - FIXED_N - 1)
#else
#define M(owner) owner%m
#define RANK(owner) owner%rank
#endif
