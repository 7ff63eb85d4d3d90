#include "preload/fd/routes.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "debug/assertions.h"
#include "preload/fd/size_lease.h"
#include "preload/process/process.h"

enum {
    ROUTE_COUNT = 1 << 16,
    ROUTE_WORDS = sizeof(struct route) / sizeof(uint64_t),
};

/* The fields of an entry's `state`: two flags, the number of changes in progress, and the number of
 * changes that have started. `bulk_state` has only the two counts. */
#define IS_VALID UINT64_C(1)
#define IS_BEING_FILLED UINT64_C(2)
#define ONE_ACTIVE_CHANGE UINT64_C(4)
#define ONE_CHANGE (UINT64_C(1) << 32)
#define ACTIVE_CHANGES_MASK (ONE_CHANGE - ONE_ACTIVE_CHANGE)

struct route_entry {
    _Atomic uint64_t state;
    _Atomic uint64_t words[ROUTE_WORDS];
    _Atomic int call_counts[2];
};

/* A fork may interrupt another thread's update of an entry, so the child starts with an empty
 * table. */
static struct {
    _Atomic uint64_t bulk_state;
    _Alignas(CACHE_LINE) struct route_entry entries[ROUTE_COUNT];
} table WIPED_ON_FORK;

bool route_has_entry(int fd)
{
    return fd >= 0 && fd < ROUTE_COUNT;
}

bool route_is_usable(int fd)
{
    return route_has_entry(fd) && process_get_generation();
}

bool route_find(int fd, struct route *route, struct route_version *version)
{
    ASSERT(route_has_entry(fd));
    struct route_entry *entry = &table.entries[fd];
    *version = (struct route_version){load_acquire(&entry->state), load_acquire(&table.bulk_state)};
    /* The route is copied word by word, since a wider copy from a temporary would stall on store
     * forwarding. */
    for (int i = 0; i < ROUTE_WORDS; i++) {
        uint64_t word = load_acquire(&entry->words[i]);
        memcpy((char *)route + i * sizeof word, &word, sizeof word);
    }
    return (uint32_t)version->state == IS_VALID && load_relaxed(&entry->state) == version->state &&
           route->bulk_change_count == version->bulk_state / ONE_CHANGE;
}

bool route_detect_close(int fd, const struct route *route)
{
    struct statx status;
    return (route->lease.device_minor || process_uses_io_uring()) &&
           (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status) !=
                0 ||
            status.stx_dev_major || status.stx_dev_minor != route->lease.device_minor ||
            !S_ISREG(status.stx_mode) || (route->lease.ino && status.stx_ino != route->lease.ino));
}

void route_store(int fd, struct route route, struct route_version version)
{
    ASSERT(route_has_entry(fd));
    struct route_entry *entry = &table.entries[fd];
    uint64_t filling_state = (version.state & ~IS_VALID) + ONE_CHANGE + IS_BEING_FILLED;
    if (version.state & (IS_BEING_FILLED | ACTIVE_CHANGES_MASK) ||
        version.bulk_state & ACTIVE_CHANGES_MASK ||
        !atomic_compare_exchange_strong(&entry->state, &version.state, filling_state))
        return;
    route.bulk_change_count = (uint32_t)(version.bulk_state / ONE_CHANGE);
    uint64_t words[ROUTE_WORDS];
    memcpy(words, &route, sizeof route);
    for (int i = 0; i < ROUTE_WORDS; i++)
        store_release(&entry->words[i], words[i]);
    if (!atomic_compare_exchange_strong(&entry->state, &(uint64_t){filling_state},
                                        filling_state - IS_BEING_FILLED + IS_VALID))
        entry->state -= IS_BEING_FILLED;
}

_Atomic int *route_get_call_counts(int fd)
{
    ASSERT(route_has_entry(fd));
    return table.entries[fd].call_counts;
}

void route_reset_call_counts(int fd)
{
    _Atomic int *counts = route_get_call_counts(fd);
    store_relaxed(&counts[0], 0);
    store_relaxed(&counts[1], 0);
}

void route_begin_change(int fd)
{
    if (route_has_entry(fd)) {
        route_reset_call_counts(fd);
        table.entries[fd].state += ONE_CHANGE + ONE_ACTIVE_CHANGE;
        table.entries[fd].state &= ~IS_VALID;
    }
}

/* A fork from a signal handler may have zeroed the count since it was incremented. */
static void end_change(_Atomic uint64_t *state)
{
    if (*state & ACTIVE_CHANGES_MASK)
        *state -= ONE_ACTIVE_CHANGE;
}

void route_end_change(int fd)
{
    if (route_has_entry(fd))
        end_change(&table.entries[fd].state);
}

int route_invalidate(int fd)
{
    route_begin_change(fd);
    route_end_change(fd);
    return fd;
}

void routes_begin_bulk_change(void)
{
    table.bulk_state += ONE_CHANGE + ONE_ACTIVE_CHANGE;
}

void routes_end_bulk_change(void)
{
    end_change(&table.bulk_state);
}
