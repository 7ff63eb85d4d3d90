#include "preload/session/warm_up.h"

#include <stdlib.h>

#include "core/core.h"
#include "preload/fd/routes.h"
#include "preload/process/process.h"

enum {
    PROCESS_CALLS = 256,
    DESCRIPTOR_CALLS = 32,
    READ_LEASE_COST = 3,
    WRITE_LEASE_COST = 7,
    MAX_GAIN = 2 * DESCRIPTOR_CALLS,
    BYTES_PER_CALL = 32 << 10, /* a transfer counts as one more call for each of these */
    EXEMPT_LEASES = 16,
};

static bool is_disabled;
static int launched_pid;

/* Concurrent updates of the counts may be lost, which only changes the length of a warm-up. */
static _Atomic int process_call_count, lease_count;
/* For reads and for writes: the calls that leases on the recent descriptors save, less their cost.
 */
static _Atomic int gains[2];

void warm_up_start(void)
{
    const char *pid_text = secure_getenv("PMFS_RUN_LAUNCHED_PID");
    launched_pid = pid_text ? atoi(pid_text) : -1;
    is_disabled = secure_getenv("PMFS_RUN_NO_WARM_UP");
}

static void add_saturating(_Atomic int *count, int increment, int max_magnitude)
{
    int sum = load_relaxed(count) + increment;
    store_relaxed(count, MAX(-max_magnitude, MIN(sum, max_magnitude)));
}

bool warm_up_is_complete(int fd, bool is_write)
{
    if (is_disabled || (lease_count < EXEMPT_LEASES && launched_pid == process_get_id()))
        return true;
    return (lease_count || process_call_count == PROCESS_CALLS) &&
           (gains[is_write] > 0 || route_get_call_counts(fd)[is_write] == DESCRIPTOR_CALLS);
}

void warm_up_record_call(int fd, bool is_write, size_t size)
{
    _Atomic int *descriptor_count = &route_get_call_counts(fd)[is_write];
    int old_count = load_relaxed(descriptor_count), call_count = 1 + (int)(size / BYTES_PER_CALL);
    if (!load_relaxed(&lease_count))
        add_saturating(&process_call_count, call_count, PROCESS_CALLS);
    if (old_count == DESCRIPTOR_CALLS)
        return;
    call_count = MIN(call_count, DESCRIPTOR_CALLS - old_count);
    store_relaxed(descriptor_count, old_count + call_count);
    int cost = old_count ? 0 : is_write ? WRITE_LEASE_COST : READ_LEASE_COST;
    add_saturating(&gains[is_write], call_count - cost, MAX_GAIN);
}

void warm_up_record_lease(int fd)
{
    add_saturating(&lease_count, 1, EXEMPT_LEASES);
    route_reset_call_counts(fd);
}
