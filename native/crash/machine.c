#include "crash/machine.h"

#include "crash/imports.h"

#include <linux/futex.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum {
    /* The simulated duration of a wait. A range lock's waiter takes its ticket after a few
     * waits. */
    WAIT_NS = 250 * 1000,
    SECOND_NS = 1000 * 1000 * 1000,
};

enum import {
    IMPORT_CPU,
    IMPORT_CPU_COUNT,
    IMPORT_CLOCK,
    IMPORT_SYSCALL,
    IMPORT_YIELD,
    IMPORT_SLEEP,
    IMPORT_COUNT,
};

static struct machine *simulated;
static void *real[IMPORT_COUNT];

static int get_cpu(void)
{
    return simulated->cpu;
}

static int get_cpu_count(void)
{
    return simulated->cpu_count;
}

static int get_time(clockid_t clock, struct timespec *time)
{
    if (!simulated->wait || clock != CLOCK_MONOTONIC)
        return ((typeof(get_time) *)real[IMPORT_CLOCK])(clock, time);
    int64_t now_ns = SECOND_NS + simulated->waits * WAIT_NS;
    *time = (struct timespec){now_ns / SECOND_NS, now_ns % SECOND_NS};
    return 0;
}

static bool simulate_wait(void)
{
    if (!simulated->wait)
        return false;
    simulated->waits++;
    simulated->wait();
    return true;
}

/* A futex may wake spuriously, so a simulated wait can simply return. */
static long simulate_syscall(long number, ...)
{
    long values[6];
    va_list arguments;
    va_start(arguments, number);
    for (int i = 0; i < 6; i++)
        values[i] = va_arg(arguments, long);
    va_end(arguments);
    if (number == SYS_futex && ((int)values[1] & FUTEX_CMD_MASK) == FUTEX_WAIT && simulate_wait())
        return 0;
    typeof(simulate_syscall) *call = real[IMPORT_SYSCALL];
    return call(number, values[0], values[1], values[2], values[3], values[4], values[5]);
}

static int simulate_yield(void)
{
    return simulate_wait() ? 0 : ((typeof(simulate_yield) *)real[IMPORT_YIELD])();
}

static int simulate_usleep(useconds_t time_us)
{
    return simulate_wait() ? 0 : ((typeof(simulate_usleep) *)real[IMPORT_SLEEP])(time_us);
}

static const struct {
    const char *name;
    void *function;
} REPLACEMENTS[IMPORT_COUNT] = {
    [IMPORT_CPU] = {"sched_getcpu", get_cpu},
    [IMPORT_CPU_COUNT] = {"get_nprocs_conf", get_cpu_count},
    [IMPORT_CLOCK] = {"clock_gettime", get_time},
    [IMPORT_SYSCALL] = {"syscall", simulate_syscall},
    [IMPORT_YIELD] = {"sched_yield", simulate_yield},
    [IMPORT_SLEEP] = {"usleep", simulate_usleep},
};

void machine_simulate(struct machine *machine)
{
    for (int i = 0; simulated && i < IMPORT_COUNT; i++)
        if (real[i])
            import_redirect(NULL, REPLACEMENTS[i].name, real[i]);
    simulated = machine;
    for (int i = 0; simulated && i < IMPORT_COUNT; i++)
        real[i] = import_redirect(NULL, REPLACEMENTS[i].name, REPLACEMENTS[i].function);
}
