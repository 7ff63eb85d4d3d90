#include "preload/mmap/direct.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "media/media.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/faults.h"
#include "preload/mmap/grants.h"

#include <string.h>

#define RESERVATION_FLAGS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
#define FIXED_FLAGS (MAP_FIXED | MAP_FIXED_NOREPLACE)

static long reserve_span(struct span span, int flags)
{
    if (span_is_empty(span))
        return 0;
    long result =
        raw_mmap(span.start, span_get_size(span), PROT_NONE, RESERVATION_FLAGS | flags, -1, 0);
    return MIN(result, 0);
}

/* Returns the 2 MiB granule that `address` splits, if an area with such granules overlaps it.
 * Otherwise returns an empty span at `address`. */
static struct span find_split_granule(uintptr_t address)
{
    struct span chunk = span_round_out((struct span){address, address}, CHUNK_BYTES);
    const struct area *area = areas_find(chunk);
    bool is_coarse = area && area->source.granule_bytes == CHUNK_BYTES;
    return is_coarse ? chunk : (struct span){address, address};
}

/* Aligns each end of `span` to its granule: outward over padding, or inward if an area uses another
 * part of that granule. */
static struct span adjust_to_granules(struct span span)
{
    struct span first = find_split_granule(span.start), last = find_split_granule(span.end);
    bool keeps_first = areas_find((struct span){first.start, span.start}) ||
                       areas_find((struct span){span.end, first.end});
    bool keeps_last = areas_find((struct span){span.end, last.end}) ||
                      areas_find((struct span){last.start, span.start});
    return (struct span){keeps_first ? first.end : first.start, keeps_last ? last.start : last.end};
}

/* Removes the areas in `span`, which the kernel has unmapped or replaced, and has the daemon unpin
 * their pages. */
static void remove_areas(struct span span)
{
    for (const struct area *entry; (entry = areas_find(span));) {
        struct area area = *entry;
        struct span removed = span_intersect(area_get_span(&area), span);
        grants_release_unmapped(&area.source, areas_remove(removed) ? SOURCE_ENDED : UNKNOWN_END);
    }
}

long direct_munmap(struct span span)
{
    ASSERT(areas_are_locked_exclusive());
    long error = areas_reserve_capacity() ? raw_munmap(adjust_to_granules(span)) : -ENOMEM;
    if (!error)
        remove_areas(span);
    return error;
}

/* Prepares `span` for MAP_FIXED, which the kernel rejects on a part of a granule. Returns 0 or a
 * negative errno. */
static long vacate_granules(struct span span)
{
    struct span granules = adjust_to_granules(span);
    if (!span_contains(granules, span))
        return -EINVAL;
    if (span_contains(span, granules))
        return 0;
    long error = reserve_span(granules, MAP_FIXED);
    if (error)
        return error;
    raw_munmap((struct span){granules.start, span.start});
    raw_munmap((struct span){span.end, granules.end});
    remove_areas(span);
    return 0;
}

long direct_mmap_over(struct span span, int protection, int flags, int fd, uint64_t offset)
{
    ASSERT(areas_are_locked_exclusive());
    long result = areas_reserve_capacity() ? vacate_granules(span) : -ENOMEM;
    if (!result)
        result = raw_mmap(span.start, span_get_size(span), protection, flags, fd, offset);
    if (result >= 0)
        remove_areas(span);
    return result;
}

/* Reserves addresses for `area` at `address`, and returns `address` or a negative errno. Even if
 * `replaces` is true, the padding never replaces another mapping. */
static long reserve_at(const struct area *area, uintptr_t address, bool replaces)
{
    ASSERT(area->source.granule_bytes > 0);
    uint64_t granule = area->source.granule_bytes;
    struct span span = {address, address + (area->end - area->start)};
    struct span padded = span_round_out(span, granule);
    struct span head_padding = {padded.start, span.start}, tail_padding = {span.end, padded.end};
    if ((address - area->offset) % granule)
        return -EINVAL;
    if (!replaces)
        return reserve_span(padded, MAP_FIXED_NOREPLACE) ?: (long)address;
    long error = vacate_granules(span);
    if (error || reserve_span(head_padding, MAP_FIXED_NOREPLACE))
        return error ?: -EINVAL;
    if (reserve_span(tail_padding, MAP_FIXED_NOREPLACE))
        error = -EINVAL;
    else if ((error = reserve_span(span, MAP_FIXED)))
        raw_munmap(tail_padding);
    if (error)
        raw_munmap(head_padding);
    else
        remove_areas(span);
    return error ?: (long)address;
}

/* Reserves addresses for `area` that are congruent with its file offsets modulo a chunk, which
 * allows huge pages. Returns the start or a negative errno. */
static long reserve_anywhere(const struct area *area, int flags)
{
    uint64_t size = area->end - area->start, granule = area->source.granule_bytes;
    uint64_t unit = size >= CHUNK_BYTES ? CHUNK_BYTES : granule,
             reservation_bytes = size + 3 * unit;
    long reservation = raw_mmap(0, reservation_bytes, PROT_NONE, RESERVATION_FLAGS | flags, -1, 0);
    if (reservation < 0)
        return reservation;
    uintptr_t start = align_up((uintptr_t)reservation, unit) + area->offset % unit;
    struct span padded = span_round_out((struct span){start, start + size}, granule);
    raw_munmap((struct span){(uintptr_t)reservation, padded.start});
    raw_munmap((struct span){padded.end, (uintptr_t)reservation + reservation_bytes});
    return (long)start;
}

static long reserve_area(const struct area *area, uintptr_t address, int flags)
{
    if (flags & FIXED_FLAGS)
        return reserve_at(area, address, !(flags & MAP_FIXED_NOREPLACE));
    long hinted_address = address ? reserve_at(area, round_up_to_pages(address), false) : -1;
    return hinted_address >= 0 ? hinted_address : reserve_anywhere(area, flags & LOW_ADDRESS_FLAG);
}

/* Maps `area`, and inserts it into the table. The grant is requested first, so that an error from
 * the daemon leaves the address space unchanged. */
static long map_area(struct area *area, uintptr_t address, int flags, struct grant_options options)
{
    struct grant grant;
    long result = areas_reserve_capacity() ? grant_request(&grant, area, options) : -ENOMEM;
    if (result)
        return result;
    if ((result = reserve_area(area, address, flags)) >= 0) {
        area->end = (uintptr_t)result + (area->end - area->start);
        area->start = (uintptr_t)result;
        if ((result = grant_map(&grant, area) ?: result) < 0)
            raw_munmap(span_round_out(area_get_span(area), area->source.granule_bytes));
    }
    grant_close(&grant);
    if (result < 0) {
        grants_release_unmapped(&area->source,
                                area->source.area_count ? UNKNOWN_END : SOURCE_ENDED);
        return result;
    }
    areas_insert(area);
    faults_prepare_area(area);
    return result;
}

long direct_mmap(struct area *area, uintptr_t address, int flags,
                 enum kernel_mappers kernel_mappers)
{
    ASSERT(areas_are_locked_exclusive());
    ASSERT(area->start == 0 && area->end > 0 && !area->source.area_count);
    struct grant_options options = {area->offset, .kernel_mappers = kernel_mappers,
                                    .needs_proof = true};
    area->source.fork_count = areas_get_fork_count();
    area->source.daemon_uid = geteuid();
    return map_area(area, address, flags, options);
}

/* Maps `area` again from a writable grant. A read-only grant's pool file is open only for
 * reading. */
static long allow_writes(struct area *area)
{
    ASSERT(area->source.may_write && !area->is_granted_writes);
    struct area writable = *area;
    writable.is_granted_writes = true;
    int error = grant_renew(
        &writable, (struct grant_options){.start_offset = area->offset, .needs_proof = true});
    if (!error)
        *area = writable;
    faults_prepare_area(area);
    return error == -EOPNOTSUPP ? -EACCES : error;
}

long direct_mprotect(struct span span, int protection)
{
    ASSERT(areas_are_locked_exclusive());
    struct span granules = adjust_to_granules(span);
    if (!span_contains(granules, span))
        return -EINVAL;
    if (!areas_reserve_capacity())
        return -ENOMEM;
    areas_split(span);
    long error = 0;
    for_each_area (area, span.start, span.end)
        if (!error && protection & PROT_WRITE && !area->is_granted_writes)
            error = area->source.may_write ? allow_writes(area) : -EACCES;
    if (!error)
        error =
            raw_syscall(SYS_mprotect, granules.start, span_get_size(granules), (long)protection);
    for_each_area (area, span.start, error ? 0 : span.end)
        area->protection = protection;
    areas_merge(span);
    return error;
}

long direct_change_setting(struct span span, long number, long argument, enum area_setting setting,
                           bool is_set)
{
    ASSERT(areas_are_locked_exclusive());
    long error = areas_reserve_capacity()
                     ? raw_syscall(number, span.start, span_get_size(span), argument)
                     : -ENOMEM;
    if (error)
        return error;
    areas_split(span);
    for_each_area (area, span.start, span.end)
        area->settings = is_set ? area->settings | setting : area->settings & ~setting;
    areas_merge(span);
    return 0;
}

/* Returns the part of `span` whose pages are in the file of `area`. It may be empty. */
static struct span clip_to_file(const struct area *area, struct span span)
{

    return (struct span){span.start, MAX(span.start, MIN(span.end, area_get_fault_address(area)))};
}

/* Returns the leading part of `span` that lies within one area, or outside all areas. */
static struct span find_first_part(struct span span, const struct area **area)
{
    const struct area *next = areas_find(span);
    *area = next && next->start <= span.start ? next : NULL;
    return (struct span){span.start, !next   ? span.end
                                     : *area ? MIN(next->end, span.end)
                                             : next->start};
}

long direct_remove_contents(struct span span)
{
    ASSERT(areas_are_locked());
    long error = 0;
    for (struct span part; span.start < span.end && !error; span.start = part.end) {
        const struct area *area;
        part = find_first_part(span, &area);
        if (!area)
            error = raw_syscall(SYS_madvise, part.start, span_get_size(part), (long)MADV_REMOVE);
        else if (area->protection & PROT_WRITE)
            memset((void *)part.start, 0, span_get_size(clip_to_file(area, part)));
        else
            error = -EACCES;
    }
    return error;
}

static long extend_in_place(struct area *area, uintptr_t end)
{
    ASSERT(end > area->end);
    uint64_t granule = area->source.granule_bytes;
    struct span added = {align_up(area->end, granule), align_up(end, granule)};
    if (areas_find((struct span){area->end, end}) || reserve_span(added, MAP_FIXED_NOREPLACE))
        return -ENOMEM;
    struct area extended = *area;
    extended.end = end;
    struct grant_options options = grant_plan_growth(area, area_get_end_offset(&extended));
    options.expects_growth = true;
    int error = grant_renew(&extended, options);
    if (error) {
        raw_munmap(added);
        return error;
    }
    *area = extended;
    faults_prepare_area(area);
    return (long)area->start;
}

/* Returns the last area of `span` if the kernel would treat all of `span` as one mapping, or else
 * NULL. */
static struct area *find_last_contiguous_area(struct span span)
{
    struct area *area = areas_find(span_from_buffer((void *)span.start, 1));
    while (area && area->end < span.end) {
        struct area *next = areas_find(span_from_buffer((void *)area->end, 1));
        bool is_contiguous = next && next->source.device == area->source.device &&
                             next->source.ino == area->source.ino &&
                             next->offset == area_get_end_offset(area) &&
                             next->protection == area->protection &&
                             next->source.may_write == area->source.may_write;
        area = is_contiguous ? next : NULL;
    }
    return area;
}

/* The kernel's mremap would extend the mapping over the next pages of the pool, so a move creates a
 * new mapping. */
long direct_mremap(struct span old, uint64_t size, int flags, uintptr_t target)
{
    ASSERT(areas_are_locked_exclusive());
    struct area *area = find_last_contiguous_area(
        span_from_buffer((void *)old.start, MIN(size, span_get_size(old))));
    bool must_move = flags & (MREMAP_FIXED | MREMAP_DONTUNMAP);
    if (!size || flags & ~(MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP) ||
        (must_move && !(flags & MREMAP_MAYMOVE)) ||
        (flags & MREMAP_DONTUNMAP && size != span_get_size(old)) ||
        (flags & MREMAP_FIXED && span_overlaps(old, span_from_buffer((void *)target, size))))
        return -EINVAL;
    if (!must_move && size <= span_get_size(old))
        return direct_munmap((struct span){old.start + size, old.end}) ?: (long)old.start;
    if (!area)
        return -EFAULT;
    long result =
        must_move || old.end != area->end ? -ENOMEM : extend_in_place(area, old.start + size);
    if (result >= 0)
        return (long)old.start;
    if (result != -ENOMEM || !(flags & MREMAP_MAYMOVE))
        return result;
    struct area moved = *area;
    moved.offset = area_get_offset(area, old.start);
    moved.start = 0;
    moved.end = size;
    struct grant_options options = {moved.offset, .expects_growth = size > span_get_size(old)};
    bool is_fixed = flags & MREMAP_FIXED;
    result = map_area(&moved, is_fixed ? target : 0, is_fixed ? MAP_FIXED : 0, options);
    if (result >= 0 && !(flags & MREMAP_DONTUNMAP))
        direct_munmap(old);
    return result;
}

static bool is_inaccessible(const struct area *area)
{
    return !(area->protection & (PROT_READ | PROT_WRITE));
}

static long flush_area(const struct area *area, struct span span)
{
    span = clip_to_file(area, span);
    if (span.start == span.end)
        return 0;
    struct span granules = span_round_out(span, area->source.granule_bytes);
    bool needs_read_access = is_inaccessible(area);
    long error = needs_read_access ? raw_syscall(SYS_mprotect, granules.start,
                                                 span_get_size(granules), (long)PROT_READ)
                                   : 0;
    if (error)
        return error;
    media_flush_range(PERSIST_DAX, (void *)span.start, span_get_size(span));
    return needs_read_access ? raw_syscall(SYS_mprotect, granules.start, span_get_size(granules),
                                           (long)area->protection)
                             : 0;
}

long direct_check_pools(struct span span)
{
    ASSERT(areas_are_locked());
    long error = 0;
    for_each_area (area, span.start, span.end)
        if (!error && area->is_granted_writes)
            error = grants_check_pool(&area->source);
    return error;
}

enum msync_method direct_get_msync_method(struct span span)
{
    ASSERT(areas_are_locked());
    enum msync_method method = MSYNC_BY_KERNEL;
    for_each_area (area, span.start, span.end)
        if (area->source.is_dax_device)
            method = MAX(method,
                         is_inaccessible(area) ? MSYNC_BY_EXCLUSIVE_FLUSHING : MSYNC_BY_FLUSHING);
    return method;
}

/* A DAX device does not support msync, so its cache lines are flushed directly. */
long direct_msync(struct span span, int flags)
{
    ASSERT(areas_are_locked());
    long error = 0;
    for (struct span part; span.start < span.end && !error; span.start = part.end) {
        const struct area *area;
        part = find_first_part(span, &area);
        if (area && area->source.is_dax_device)
            error = flush_area(area, part);
        else
            error = raw_syscall(SYS_msync, part.start, span_get_size(part), (long)flags);
    }
    return error;
}
