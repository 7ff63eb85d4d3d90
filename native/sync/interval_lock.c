#include "sync/interval_lock.h"

#include <errno.h>

#include "sync/interval_tree.h"

#define ASLEEP 0x80000000u

struct request {
    struct interval interval;
    arena_ref next_allocated;
    _Atomic uint32_t blockers; /* a count, and ASLEEP */
    bool exclusive;
};
_Static_assert(sizeof(struct request) == CACHE_LINE, "a waiter spins on a line of its own");

/* A node outside the tree has no other use for its links. */
static arena_ref *get_spare_link(struct request *request)
{
    return &request->interval.children[0];
}

static struct request *allocate_request(const struct arena *arena, struct interval_lock *lock)
{
    ASSERT(mutex_is_held(&lock->mutex));
    if (lock->spare_nodes) {
        struct request *spare = arena_at(arena, lock->spare_nodes);
        lock->spare_nodes = *get_spare_link(spare);
        return spare;
    }
    arena_ref fresh = arena_alloc(arena, sizeof(struct request));
    if (!fresh)
        return NULL;
    struct request *request = arena_at(arena, fresh);
    request->next_allocated = lock->all_nodes;
    lock->all_nodes = fresh;
    return request;
}

static void count_blocker(struct interval *overlapping, struct interval *subject)
{
    struct request *earlier = (struct request *)overlapping, *arriving = (struct request *)subject;
    if (earlier->exclusive || arriving->exclusive)
        atomic_fetch_add(&arriving->blockers, 1);
}

/* Every request that conflicts with a holder arrived after it, and so has counted it. */
static void release_blocker(struct interval *overlapping, struct interval *subject)
{
    struct request *later = (struct request *)overlapping, *leaving = (struct request *)subject;
    if ((later->exclusive || leaving->exclusive) &&
        atomic_fetch_sub(&later->blockers, 1) == (ASLEEP | 1))
        futex_wake(&later->blockers, 1);
}

static int wait_for_blockers(struct request *request, const _Atomic uint32_t *abandoned)
{
    if (!atomic_load(&request->blockers))
        return 0;
    int64_t start_ns = monotonic_ns();
    int spins = SPIN_LIMIT;
    for (uint32_t seen; (seen = atomic_load(&request->blockers)) & ~ASLEEP;) {
        if (spins > 0) {
            spins--;
            cpu_relax();
        } else if (atomic_load(abandoned)) {
            return RESULT_LOCK_ABANDONED;
        } else if (atomic_compare_exchange_strong(&request->blockers, &seen, seen | ASLEEP)) {
            futex_wait(&request->blockers, seen | ASLEEP);
        }
    }
    record_wait_since(start_ns);
    return 0;
}

int interval_lock_acquire(const struct arena *arena, struct interval_lock *lock, uint64_t start,
                          uint64_t end, struct claim claim, arena_ref *node_ref)
{
    if (!mutex_lock_unless(&lock->mutex, claim.abandoned))
        return RESULT_LOCK_ABANDONED;
    struct request *request = allocate_request(arena, lock);
    if (!request) {
        mutex_unlock(&lock->mutex);
        return -ENOMEM;
    }
    request->interval.start = start;
    request->interval.end = end;
    request->exclusive = claim.exclusive;
    atomic_store_explicit(&request->blockers, 0, memory_order_relaxed);
    interval_visit_overlaps(arena, lock->root, &request->interval, count_blocker);
    lock->root = interval_insert(arena, lock->root, &request->interval);
    mutex_unlock(&lock->mutex);
    *node_ref = arena_ref_of(arena, request);
    return wait_for_blockers(request, claim.abandoned);
}

void interval_lock_release(const struct arena *arena, struct interval_lock *lock,
                           arena_ref node_ref, const _Atomic uint32_t *abandoned)
{
    if (!mutex_lock_unless(&lock->mutex, abandoned))
        return;
    struct request *request = arena_at(arena, node_ref);
    lock->root = interval_remove(arena, lock->root, &request->interval);
    interval_visit_overlaps(arena, lock->root, &request->interval, release_blocker);
    *get_spare_link(request) = lock->spare_nodes;
    lock->spare_nodes = node_ref;
    mutex_unlock(&lock->mutex);
}

static arena_ref next_allocated(const struct arena *arena, arena_ref node)
{
    return ((const struct request *)arena_at(arena, node))->next_allocated;
}

uint64_t interval_lock_get_bytes(const struct arena *arena, const struct interval_lock *lock)
{
    uint64_t total = 0;
    for (arena_ref node = lock->all_nodes; node; node = next_allocated(arena, node))
        total += sizeof(struct request);
    return total;
}

void interval_lock_destroy(const struct arena *arena, struct interval_lock *lock)
{
    for (arena_ref node = lock->all_nodes, next; node; node = next) {
        next = next_allocated(arena, node);
        arena_free(arena, node, sizeof(struct request));
    }
}
