#include "preload/process/sections.h"

#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/signals/signals.h"

enum {
    STRIPE_COUNT = 63,
    POLL_NS = 100 * 1000,
    /* A thread that was cancelled or has jumped out of a system call section never leaves it. */
    MAX_SYSTEM_CALL_POLLS = 10 * 1000,
};

/* Zeroed in the child of a fork, which has none of the other threads. */
static struct {
    _Atomic uint32_t suspension_count;
    _Atomic uint32_t system_call_section_count;
    struct {
        _Alignas(CACHE_LINE) _Atomic uint32_t pool_section_counts[2]; /* by parity of epoch */
    } stripes[STRIPE_COUNT];
} process WIPED_ON_FORK;

static _Atomic uint64_t current_epoch;
static _Atomic uint32_t filter_count;
/* Counts the filters of a vfork's child, which uses the calling thread's variables. The kernel
 * clears it when the child calls exec or ends. */
static _Thread_local volatile int child_filter_count;
static _Thread_local _Atomic uint32_t *own_stripe;
static _Thread_local uint32_t own_suspension_count; /* only for assertions; survives a fork */

void sleep_between_polls(void)
{
    NEXT(syscall)(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &(struct timespec){0, POLL_NS}, NULL);
}

pool_section pool_section_enter(void)
{
    static _Atomic uint32_t thread_count;
    if (!own_stripe)
        own_stripe = process.stripes[thread_count++ % STRIPE_COUNT].pool_section_counts;
    if (load_relaxed(&process.suspension_count) || process_is_filtered())
        return NULL; /* without an increment, which would keep the suspending thread waiting */
    pool_section section = &own_stripe[load_relaxed(&current_epoch) % 2];
    ++*section;
    if (!process.suspension_count && !filter_count)
        return section;
    --*section;
    return NULL;
}

void pool_section_leave(pool_section section)
{
    ASSERT(*section > 0);
    --*section;
}

uint64_t pool_sections_get_epoch(void)
{
    return current_epoch;
}

/* Each advance finds the counters of one parity at 0, so two of them cover every section. */
bool pool_sections_try_drain(uint64_t epoch, pool_section own_section)
{
    ASSERT(process_is_locked());
    for (; current_epoch < epoch + 2; current_epoch++)
        for (int i = 0; i < STRIPE_COUNT; i++) {
            pool_section counter = &process.stripes[i].pool_section_counts[(current_epoch + 1) % 2];
            if (*counter > (counter == own_section))
                return false;
        }
    return true;
}

void pool_sections_suspend(void)
{
    ASSERT(!signals_are_deferred());
    own_suspension_count++;
    process.suspension_count++;
    for (int i = 0; i < STRIPE_COUNT; i++)
        while (process.stripes[i].pool_section_counts[0] ||
               process.stripes[i].pool_section_counts[1])
            sleep_between_polls();
}

bool pool_sections_are_suspended(void)
{
    return process.suspension_count;
}

bool pool_sections_are_suspended_by_caller(void)
{
    return own_suspension_count;
}

void pool_sections_resume(void)
{
    if (own_suspension_count) /* a child that shares this thread's variables has also returned */
        own_suspension_count--;
    if (process.suspension_count) /* a signal handler may have forked since the suspension */
        process.suspension_count--;
}

bool system_call_section_enter(void)
{
    if (process_is_filtered() && !signals_are_deferred())
        return false;
    process.system_call_section_count++;
    if (!filter_count || signals_are_deferred())
        return true;
    system_call_section_leave();
    return false;
}

void system_call_section_leave(void)
{
    if (process.system_call_section_count)
        process.system_call_section_count--;
}

bool process_is_filtered(void)
{
    return filter_count || child_filter_count;
}

bool process_is_filtered_vfork_child(void)
{
    return child_filter_count;
}

void process_add_filter(void)
{
    if (process_is_vfork_child()) {
        if (!child_filter_count++)
            NEXT(syscall)(SYS_set_tid_address, &child_filter_count);
        return;
    }
    if (filter_count++)
        return;
    for (int polls = 0; process.system_call_section_count && polls < MAX_SYSTEM_CALL_POLLS; polls++)
        sleep_between_polls();
}

void process_remove_filter(void)
{
    ASSERT(process_is_filtered());
    if (child_filter_count)
        child_filter_count--;
    else
        filter_count--;
}
