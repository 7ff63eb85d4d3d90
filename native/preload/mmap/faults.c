#include "preload/mmap/faults.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/mmap/grants.h"
#include "preload/signals/signals.h"

static _Thread_local struct {
    uintptr_t address;
    uint64_t version;
} last_retry;

void faults_prepare_area(const struct area *area)
{
    ASSERT(areas_are_locked_exclusive());
    static bool has_handler;
    if (area->valid_end >= area_get_end_offset(area))
        return;
    areas_record_past_eof();
    if (!has_handler)
        signals_catch_defaults();
    has_handler = true;
}

static bool is_valid_address(const struct area *area, uintptr_t address)
{
    return area_get_offset(area, address) < area->valid_end;
}

/* Maps the pages by which the file has grown. Returns false unless they include `address`. */
static bool map_new_pages(struct area *area, uintptr_t address)
{
    ASSERT(areas_are_locked_exclusive());
    struct grant_options options = grant_plan_growth(area, area_get_offset(area, address));
    options.min_end = area_get_offset(area, address) + 1;
    return !grant_renew(area, options);
}

/* Returns whether to retry a fault at the valid `address`, which another thread may have just
 * mapped. A fault that recurs with no change to the table has another cause, such as a poisoned
 * page. */
static bool record_retry(uintptr_t address)
{
    bool is_new = last_retry.address != address || last_retry.version != areas_get_version();
    last_retry.address = address;
    last_retry.version = areas_get_version();
    return is_new;
}

bool faults_try_resolve(int number, const siginfo_t *info)
{
    struct span fault_span = span_from_buffer(info->si_addr, 1);
    if (number != SIGBUS || info->si_code != BUS_ADRERR || !areas_may_overlap(fault_span))
        return false;
    struct areas_guard guard;
    areas_lock(&guard, false);
    struct area *area = areas_find(fault_span);
    bool is_past_valid_end = area && !is_valid_address(area, fault_span.start);
    bool is_resolved = area && !is_past_valid_end && record_retry(fault_span.start);
    areas_unlock(&guard);
    if (!is_past_valid_end)
        return is_resolved;
    areas_lock(&guard, true);
    area = areas_find(fault_span);
    is_resolved =
        !area || is_valid_address(area, fault_span.start) || map_new_pages(area, fault_span.start);
    areas_unlock(&guard);
    return is_resolved;
}

__attribute__((noinline)) static void map_buffer_pages(uintptr_t start, uintptr_t end)
{
    struct span buffer = {start, end};
    if (!areas_may_overlap(buffer) || signals_are_deferred())
        return;
    struct areas_guard guard;
    areas_lock(&guard, true);
    for_each_area (area, buffer.start, buffer.end)
        if (!is_valid_address(area, MIN(buffer.end, area->end) - 1))
            map_new_pages(area, MAX(buffer.start, area_get_fault_address(area)));
    areas_unlock(&guard);
}

void faults_prepare_buffer(struct span buffer)
{
    if (areas_may_extend_past_eof())
        map_buffer_pages(buffer.start, buffer.end);
}
