#include "file/inode_lock.h"

#include <sched.h>

enum {
    SLOT_COUNT = 256,
    /* In a smaller pool the choice of slot does not depend on the CPU, so that crash tests can be
     * replayed. */
    PER_CPU_MIN_PAGES = 2048,
    /* A writer scans one slot for each SAMPLE_INTERVAL writes. A write of SAMPLE_WRITE_BYTES always
     * scans, since its copy takes much longer. */
    SAMPLE_INTERVAL = 32,
    SAMPLE_WRITE_BYTES = 64 << 10,
    SAMPLE_MAX_WRITERS = 256,
};

/* EXCLUSIVE_LOCKED is set before the holders in shared mode have left. EXCLUSIVE_CONTENDED also
 * requests a FUTEX_WAKE from each thread that unlocks. */
enum exclusive_state {
    EXCLUSIVE_NONE,
    EXCLUSIVE_LOCKED,
    EXCLUSIVE_CONTENDED,
};

struct slots {
    uint32_t cpu_mask;
    _Atomic uint32_t used_slot_count;
    _Atomic uint32_t max_parallel_writes;
    struct operation_slot slots[SLOT_COUNT];
};

struct slots *slots_create(const struct engine *engine)
{
    struct slots *slots = engine_alloc(engine, sizeof(*slots));
    if (slots && engine->page_count >= PER_CPU_MIN_PAGES)
        slots->cpu_mask = SLOT_COUNT - 1;
    return slots;
}

/* Claiming a slot also publishes `ino`, so threads need no registration and no cleanup. */
static struct operation_slot *claim_slot(struct slots *slots, uint32_t ino)
{
    for (uint32_t i = (uint32_t)sched_getcpu() & slots->cpu_mask;; i = (i + 1) % SLOT_COUNT) {
        atomic_store_max(&slots->used_slot_count, i + 1);
        if (atomic_compare_exchange_strong(&slots->slots[i].ino, &(uint32_t){0}, ino))
            return &slots->slots[i];
        if (i == SLOT_COUNT - 1)
            sched_yield();
    }
}

static void wait_for_exclusive_holder(struct engine *engine, struct file *file)
{
    int64_t start_ns = monotonic_ns();
    store_relaxed(&file->is_contended, true);
    for (int spin = 0; spin < SPIN_LIMIT && load_relaxed(&file->exclusive_state); spin++)
        cpu_relax();
    uint32_t state = EXCLUSIVE_LOCKED;
    if (atomic_compare_exchange_strong(&file->exclusive_state, &state, EXCLUSIVE_CONTENDED) ||
        state == EXCLUSIVE_CONTENDED)
        futex_wait(&file->exclusive_state, EXCLUSIVE_CONTENDED);
    lock_count_wait(engine, CLASS_INODE, monotonic_ns() - start_ns);
}

struct operation_slot *inode_lock_shared(struct engine *engine, struct file *file)
{
    ASSERT(file->ino && load_relaxed(&file->reference_count) >= 0);
    for (;;) {
        inode_record_shared_lock(file);
        struct operation_slot *slot = claim_slot(engine->slots, file->ino);
        slot_add_to_counter(&slot->entries, 1);
        if (!atomic_load(&file->exclusive_state))
            return slot;
        inode_unlock_shared(file, slot);
        wait_for_exclusive_holder(engine, file);
    }
}

void inode_unlock_shared(struct file *file, struct operation_slot *slot)
{
    held_locks_remove(&file->exclusive_state);
    store_release(&slot->ino, 0);
    if (load_relaxed(&file->exclusive_state) == EXCLUSIVE_CONTENDED)
        futex_wake(&slot->ino, WAKE_ALL);
    lock_order_leave(CLASS_INODE);
}

bool inode_spin_on_slot(struct file *file, const struct operation_slot *slot)
{
    ASSERT(inode_is_locked_exclusive(file));
    for (int spin = 0; atomic_load(&slot->ino) == file->ino; spin++) {
        /* Request the wake-up well before sleeping, since inode_unlock_shared checks for the
         * request without a fence. */
        if (spin == SPIN_LIMIT / 2)
            atomic_store(&file->exclusive_state, EXCLUSIVE_CONTENDED);
        if (spin == SPIN_LIMIT)
            return false;
        cpu_relax();
    }
    return true;
}

static void wait_for_slot(struct engine *engine, struct file *file, struct operation_slot *slot)
{
    while (!inode_spin_on_slot(file, slot)) {
        if (file->is_leased)
            engine->hooks->abandon_if_dead(engine, file);
        futex_wait(&slot->ino, file->ino);
    }
}

static bool is_still_stalled(const struct engine *engine, const struct file *file)
{
    const struct operation_slot *slot =
        engine->hooks->get_operation_slot(engine, file->stalled_client - 1);
    return slot->ino == file->ino && slot->entries == file->stalled_entry;
}

int inode_lock_exclusive(struct engine *engine, struct file *file)
{
    ASSERT(load_relaxed(&file->reference_count) >= 0);
    engine_lock(engine, CLASS_INODE, &file->exclusive_mutex);
    if (file->stalled_client)
        engine->hooks->abandon_if_dead(engine, file);
    if (file->stalled_client && is_still_stalled(engine, file)) {
        engine_unlock(CLASS_INODE, &file->exclusive_mutex);
        return -EBUSY;
    }
    atomic_store(&file->exclusive_state, EXCLUSIVE_LOCKED);
    for (uint32_t i = 0, used = atomic_load(&engine->slots->used_slot_count); i < used; i++)
        wait_for_slot(engine, file, &engine->slots->slots[i]);
    int error = file->is_leased ? engine->hooks->wait_for_clients(engine, file) : 0;
    if (error)
        inode_unlock_exclusive(file);
    else
        file_advance_log_epoch(engine, file);
    return error;
}

void inode_unlock_exclusive(struct file *file)
{
    ASSERT(inode_is_locked_exclusive(file) &&
           load_relaxed(&file->exclusive_state) != EXCLUSIVE_NONE);
    if (atomic_exchange(&file->exclusive_state, EXCLUSIVE_NONE) == EXCLUSIVE_CONTENDED)
        futex_wake(&file->exclusive_state, WAKE_ALL);
    engine_unlock(CLASS_INODE, &file->exclusive_mutex);
}

/* Numbers this process's `local_count` slots first, and then the clients'. Returns NULL past the
 * last. */
static const struct operation_slot *get_slot(const struct engine *engine, uint32_t local_count,
                                             uint32_t number)
{
    if (number < local_count)
        return &engine->slots->slots[number];
    return engine->hooks ? engine->hooks->get_operation_slot(engine, number - local_count) : NULL;
}

#define for_each_operation_slot(slot, engine)                                                      \
    for (uint32_t local_count = load_relaxed(&(engine)->slots->used_slot_count), number = 0;       \
         (slot = get_slot(engine, local_count, number)); number++)

struct writer_sample {
    uint32_t ino;
    uint32_t count;
    uint32_t scanned_slots;
    struct {
        const struct operation_slot *slot;
        uint64_t write;
    } writers[SAMPLE_MAX_WRITERS];
};

static void sample_slot(struct writer_sample *sample, const struct operation_slot *slot)
{
    uint64_t write = load_acquire(&slot->writing);
    sample->scanned_slots++;
    if ((uint32_t)write == sample->ino && sample->count < SAMPLE_MAX_WRITERS) {
        sample->writers[sample->count].slot = slot;
        sample->writers[sample->count++].write = write;
    }
}

/* Counts the writers of `ino` in two passes. Those that are in the same write in both passes all
 * held their ranges between the two. Returns the number of slots scanned. */
__attribute__((noinline)) static uint32_t count_writers(struct engine *engine, uint32_t ino)
{
    struct slots *slots = engine->slots;
    struct writer_sample sample;
    sample.ino = ino;
    sample.count = sample.scanned_slots = 0;
    const struct operation_slot *slot;
    for_each_operation_slot(slot, engine) sample_slot(&sample, slot);
    uint32_t writers = 0;
    for (uint32_t i = 0; i < sample.count; i++)
        writers += load_acquire(&sample.writers[i].slot->writing) == sample.writers[i].write;
    atomic_store_max(&slots->max_parallel_writes, writers);
    return sample.scanned_slots;
}

void slot_begin_write(struct engine *engine, struct operation_slot *slot, uint64_t size)
{
    ASSERT(load_relaxed(&slot->ino));
    uint64_t writes = load_relaxed(&slot->writes);
    uint32_t ino = load_relaxed(&slot->ino);
    store_release(&slot->writing, writes << 32 | ino);
    slot_add_to_counter(&slot->writes, 1);
    if (writes >= slot->next_sample || size >= SAMPLE_WRITE_BYTES)
        slot->next_sample = writes + SAMPLE_INTERVAL * count_writers(engine, ino);
}

void slots_add_stats(const struct engine *engine, struct engine_stats *stats)
{
    stats->max_parallel_writes = engine->slots->max_parallel_writes;
    const struct operation_slot *slot;
    for_each_operation_slot(slot, engine)
    {
        stats->reads += slot->reads;
        stats->read_bytes += slot->read_bytes;
        stats->writes += slot->writes;
        stats->written_bytes += slot->written_bytes;
    }
}

void slots_add_lock_stats(const struct engine *engine, struct lock_stats *stats)
{
    const struct operation_slot *slot;
    for_each_operation_slot(slot, engine)
    {
        stats[CLASS_INODE].acquisitions += slot->entries;
        stats[CLASS_RANGE].acquisitions += slot->ranges;
    }
}
