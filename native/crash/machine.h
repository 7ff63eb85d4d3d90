/* Simulates the CPUs and the scheduler under the crash explorer, so that a run does not depend on
 * the real ones. */
#pragma once

#include <stdint.h>

struct machine {
    int cpu_count;
    int cpu; /* of the running thread */
    /* Unless NULL, `wait` replaces each sleep, and the monotonic clock advances with `waits`. */
    void (*wait)(void);
    int64_t waits;
};

/* Applies `machine` to every engine of this process. NULL restores the real machine. */
void machine_simulate(struct machine *machine);
