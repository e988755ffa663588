/* For `use bobyqa`. Fortran can copy a solver without telling it, so each object holds its own record, and this table
   says which object owns each live solver. A copy owns none, and makes its own from the record. */
#include "solver.h"

#include <stdatomic.h>
#include <stdlib.h>

typedef struct {
    bobyqa_solver *solver;
    const void *owner;
    int64_t serial; /* never used twice, as an address may be */
    int64_t next_free;
} entry;

static entry *entries;
static int64_t count, capacity, serials, first_free = -1;
static atomic_flag is_locked = ATOMIC_FLAG_INIT;

static void lock(void)
{
    while (atomic_flag_test_and_set_explicit(&is_locked, memory_order_acquire)) continue;
}

static void unlock(void) { atomic_flag_clear_explicit(&is_locked, memory_order_release); }

/* Writes the deed: a place in the table, and a serial number, which is zero if there is no memory. */
void bobyqa_private_own(bobyqa_solver *solver, const void *owner, int64_t deed[2])
{
    lock();
    if (first_free < 0 && count == capacity) {
        entry *larger = realloc(entries, (size_t)(2 * capacity + 8) * sizeof *larger);
        if (larger) entries = larger, capacity = 2 * capacity + 8;
    }
    deed[1] = 0;
    if (first_free >= 0 || count < capacity) {
        deed[0] = first_free >= 0 ? first_free : count++;
        if (first_free >= 0) first_free = entries[first_free].next_free;
        entries[deed[0]] = (entry){solver, owner, deed[1] = ++serials, -1};
    }
    unlock();
}

/* NULL unless this is the owner. It may give the solver up, and must then destroy it. */
bobyqa_solver *bobyqa_private_owned(const void *owner, const int64_t deed[2], int gives_up)
{
    bobyqa_solver *solver = NULL;

    lock();
    if (deed[1] && entries[deed[0]].serial == deed[1] && entries[deed[0]].owner == owner) solver = entries[deed[0]].solver;
    if (solver && gives_up) {
        entries[deed[0]] = (entry){.next_free = first_free};
        first_free = deed[0];
    }
    unlock();
    return solver;
}

void bobyqa_private_shape(const bobyqa_solver *solver, int sizes[6])
{
    sizes[0] = solver->n, sizes[1] = solver->residuals, sizes[2] = solver->outputs, sizes[3] = solver->linear;
    sizes[4] = solver->has_errors, sizes[5] = solver->has_intervals;
}
