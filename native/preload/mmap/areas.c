#include "preload/mmap/areas.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/sections.h"
#include "preload/signals/signal_mask.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

enum {
    MAX_NEW_AREAS_PER_CALL = 8,
    /* In a larger table, `extends_past_eof` is set but not cleared. */
    MAX_SCANNED_AREAS = 64,
    INODE_BUCKET_COUNT = 16384,
};

/* A unit of the table's own allocator, since a signal handler cannot call malloc. */
union node {
    struct area area;
    size_t area_count;
    union node *next_free;
};

static struct {
    pthread_rwlock_t lock;
    struct area **sorted;
    size_t count, capacity;
    union node *free_nodes;
    _Atomic uint64_t fork_count;
    uint64_t version;
    _Atomic uintptr_t min_address, max_address;
    _Atomic bool extends_past_eof;
    struct areas_guard fork_guard;
} table = {.lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};

static _Atomic uint32_t area_counts_by_inode[INODE_BUCKET_COUNT];
static _Thread_local enum areas_lock_state lock_state;

static void restore_thread(const struct areas_guard *guard)
{
    lock_state = guard->previous_state;
    pthread_setcancelstate(guard->cancel_state, NULL);
    if (guard->blocks_signals) {
        signal_mask_restore(&guard->signals);
        system_call_section_leave();
    }
    errno = guard->saved_errno;
}

void areas_lock(struct areas_guard *guard, bool is_exclusive)
{
    struct areas_guard local_guard = {
        .saved_errno = errno, .previous_state = lock_state, .is_exclusive = is_exclusive};
    if ((local_guard.blocks_signals = system_call_section_enter()))
        signal_mask_block_all(&local_guard.signals);
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &local_guard.cancel_state);
    (is_exclusive ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&table.lock);
    lock_state = is_exclusive ? AREAS_LOCKED_EXCLUSIVE : AREAS_LOCKED_SHARED;
    *guard = local_guard;
}

bool areas_are_locked(void)
{
    return lock_state != AREAS_UNLOCKED;
}

bool areas_are_locked_exclusive(void)
{
    return lock_state == AREAS_LOCKED_EXCLUSIVE;
}

static void update_summary(void)
{
    ASSERT(areas_are_locked_exclusive());
    if (table.count <= MAX_SCANNED_AREAS) {
        bool extends_past_eof = false;
        for (size_t i = 0; i < table.count; i++)
            extends_past_eof |= table.sorted[i]->valid_end < area_get_end_offset(table.sorted[i]);
        table.extends_past_eof = extends_past_eof;
    }
    table.min_address = table.count ? table.sorted[0]->start : 0;
    table.max_address = table.count ? table.sorted[table.count - 1]->end : 0;
    table.version++;
}

void areas_unlock(const struct areas_guard *guard)
{
    ASSERT(lock_state == (guard->is_exclusive ? AREAS_LOCKED_EXCLUSIVE : AREAS_LOCKED_SHARED));
    struct areas_guard local_guard = *guard;
    if (local_guard.is_exclusive)
        update_summary();
    pthread_rwlock_unlock(&table.lock);
    restore_thread(&local_guard);
}

static void lock_before_fork(void)
{
    areas_lock(&table.fork_guard, true);
    areas_record_fork();
}

static void unlock_in_parent(void)
{
    areas_unlock(&table.fork_guard);
}

static bool erase_area(size_t index);

static void reset_in_child(void)
{
    for (size_t index = table.count; index--;)
        if (table.sorted[index]->settings & AREA_DONT_FORK)
            erase_area(index);
    update_summary();
    table.lock = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    restore_thread(&table.fork_guard);
}

/* These fork handlers are registered before an allocator's, so they lock after it. That order is
 * needed because the allocator may call munmap under its own lock. */
void areas_start(void)
{
    pthread_atfork(lock_before_fork, unlock_in_parent, reset_in_child);
}

bool areas_may_overlap(struct span span)
{
    return span_overlaps(span, (struct span){table.min_address, table.max_address});
}

bool areas_exist(void)
{
    return table.max_address;
}

bool areas_may_extend_past_eof(void)
{
    return load_relaxed(&table.extends_past_eof);
}

void areas_record_past_eof(void)
{
    ASSERT(areas_are_locked_exclusive());
    table.extends_past_eof = true;
}

bool areas_may_include(uint32_t ino)
{
    return area_counts_by_inode[ino % INODE_BUCKET_COUNT];
}

uint64_t areas_get_fork_count(void)
{
    return table.fork_count;
}

void areas_record_fork(void)
{
    table.fork_count++;
}

uint64_t areas_get_version(void)
{
    ASSERT(areas_are_locked());
    return table.version;
}

static size_t find_first_ending_after(uintptr_t address)
{
    ASSERT(areas_are_locked());
    size_t low = 0, high = table.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (table.sorted[middle]->end > address)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

struct area *areas_find(struct span span)
{
    size_t index = find_first_ending_after(span.start);
    bool overlaps =
        !span_is_empty(span) && index < table.count && table.sorted[index]->start < span.end;
    return overlaps ? table.sorted[index] : NULL;
}

long map_library_memory(uint64_t size, int protection, int fd)
{
    static _Atomic uint64_t used_bytes;
    /* Adjacent anchors of one open file have adjacent offsets, so the kernel merges them. */
    uint64_t offset = atomic_fetch_add(&used_bytes, round_up_to_pages(size));
    return raw_mmap(round_up_to_pages((uintptr_t)&table / 2) + offset, size, protection,
                    MAP_PRIVATE | (fd < 0 ? MAP_ANONYMOUS : 0), fd, fd < 0 ? 0 : offset);
}

static void free_node(void *address)
{
    union node *node = address;
    node->next_free = table.free_nodes;
    table.free_nodes = node;
}

static union node *allocate_node(void)
{
    ASSERT(table.free_nodes);
    union node *node = table.free_nodes;
    table.free_nodes = node->next_free;
    return node;
}

/* Each area needs at most two nodes: its own, and the count of its source. */
bool areas_reserve_capacity(void)
{
    ASSERT(areas_are_locked_exclusive());
    if (table.count + MAX_NEW_AREAS_PER_CALL <= table.capacity)
        return true;
    size_t capacity = MAX(2 * table.capacity, 4 * MAX_NEW_AREAS_PER_CALL);
    size_t node_count = 2 * (capacity - table.capacity);
    long address =
        map_library_memory(node_count * sizeof(union node) + capacity * sizeof(*table.sorted),
                           PROT_READ | PROT_WRITE, -1);
    if (address < 0)
        return false;
    union node *nodes = (union node *)address;
    for (size_t i = 0; i < node_count; i++)
        free_node(&nodes[i]);
    struct area **sorted = (struct area **)(nodes + node_count);
    for (size_t i = 0; i < table.count; i++)
        sorted[i] = table.sorted[i];
    table.sorted = sorted;
    table.capacity = capacity;
    return true;
}

static void insert_area(size_t index, struct area area)
{
    ASSERT(areas_are_locked_exclusive());
    ASSERT(index <= table.count && table.count < table.capacity);
    ASSERT(area.start < area.end);
    ASSERT(index == 0 || table.sorted[index - 1]->end <= area.start);
    ASSERT(index == table.count || area.end <= table.sorted[index]->start);
    if (!area.source.area_count) {
        area.source.area_count = &allocate_node()->area_count;
        *area.source.area_count = 0;
    }
    ++*area.source.area_count;
    area_counts_by_inode[area.source.ino % INODE_BUCKET_COUNT]++;
    memmove(&table.sorted[index + 1], &table.sorted[index],
            (table.count++ - index) * sizeof(*table.sorted));
    table.sorted[index] = &allocate_node()->area;
    *table.sorted[index] = area;
}

/* Removes the area at `index`. Returns whether it was the last area of its source. */
static bool erase_area(size_t index)
{
    ASSERT(areas_are_locked_exclusive());
    ASSERT(index < table.count && *table.sorted[index]->source.area_count > 0);
    struct area *area = table.sorted[index];
    memmove(&table.sorted[index], &table.sorted[index + 1],
            (--table.count - index) * sizeof(*table.sorted));
    area_counts_by_inode[area->source.ino % INODE_BUCKET_COUNT]--;
    bool is_last_area = !--*area->source.area_count;
    if (is_last_area) {
        raw_syscall(SYS_munmap, area->source.anchor, 1L);
        free_node(area->source.area_count);
    }
    free_node(area);
    return is_last_area;
}

static void split_at(uintptr_t address)
{
    size_t index = find_first_ending_after(address);
    if (index == table.count || table.sorted[index]->start >= address)
        return;
    struct area upper = *table.sorted[index];
    upper.offset = area_get_offset(&upper, address);
    upper.start = table.sorted[index]->end = address;
    insert_area(index + 1, upper);
}

void areas_split(struct span span)
{
    ASSERT(areas_are_locked_exclusive());
    split_at(span.start);
    split_at(span.end);
}

bool areas_remove(struct span span)
{
    bool has_ended_source = false;
    areas_split(span);
    while (areas_find(span))
        has_ended_source |= erase_area(find_first_ending_after(span.start));
    return has_ended_source;
}

void areas_insert(const struct area *area)
{
    areas_remove(area_get_span(area));
    insert_area(find_first_ending_after(area->start), *area);
}

static bool can_merge(const struct area *lower, const struct area *upper)
{
    return lower->end == upper->start && area_get_end_offset(lower) == upper->offset &&
           lower->source.anchor == upper->source.anchor && lower->protection == upper->protection &&
           lower->settings == upper->settings;
}

void areas_merge(struct span span)
{
    ASSERT(areas_are_locked_exclusive());
    for (size_t index = find_first_ending_after(span.start - 1);
         index + 1 < table.count && table.sorted[index]->end <= span.end;) {
        struct area *lower = table.sorted[index], *upper = table.sorted[index + 1];
        if (!can_merge(lower, upper)) {
            index++;
            continue;
        }
        if (lower->valid_end >= upper->offset)
            lower->valid_end = MAX(upper->valid_end, upper->offset);
        lower->end = upper->end;
        lower->is_granted_writes &= upper->is_granted_writes;
        erase_area(index + 1);
    }
}
