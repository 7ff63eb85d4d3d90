/* A transaction's snapshot is a start clock for each log. A version within those clocks that is
 * still the newest belongs to the snapshot. A version beyond them advances the snapshot, provided
 * that no cell read so far has changed. */
#include "inode/tx.h"

#include "core/lock_order.h"
#include "inode/api.h"
#include "inode/stm.h"
#include "inode/tx_log.h"
#include "restart/witness.h"

#include <stdlib.h>

struct read {
    uint64_t cell;
    uint64_t timestamp;
    uint32_t stripe_value;
};

struct write {
    uint64_t cell;
    uint32_t previous; /* the index of the previous write on the same stripe, plus one */
    struct version version;
};

struct tx {
    struct engine *engine;
    uint32_t log;
    bool is_read_only;
    uint32_t clock_mask; /* masks a log's number; 0 makes all logs share one start clock */
    struct read *reads;
    uint32_t read_count, read_capacity;
    struct write *writes;
    uint64_t *targets;
    uint32_t write_count, write_capacity;
    uint64_t clock; /* caches the log's clock, since each commit flushes that line */
    uint64_t start_clocks[TX_LOG_COUNT];
    uint32_t last_writes[STRIPE_COUNT]; /* each stripe's last index in `writes`, plus one */
};

struct stm *stm_create(const struct engine *engine)
{
    return engine_alloc(engine, sizeof(struct stm));
}

void stm_use_global_clock(struct engine *engine)
{
    struct stm *stm = engine->stm;
    stm->has_global_clock = true;
    for (uint32_t log = 0; log < TX_LOG_COUNT; log++)
        stm->global_clock = MAX(stm->global_clock, tx_log_get_clock(engine, log));
}

void stm_destroy(struct stm *stm)
{
    for (uint32_t log = 0; log < TX_LOG_COUNT; log++) {
        struct tx *tx = stm->logs[log].tx;
        if (tx) {
            free(tx->reads);
            free(tx->writes);
            free(tx->targets);
            free(tx);
        }
    }
}

static bool grow_array(void *array_pointer, uint32_t capacity, size_t item_bytes)
{
    void **array = array_pointer;
    void *grown = realloc(*array, capacity * item_bytes);
    if (grown)
        *array = grown;
    return grown;
}

static struct write *find_write(struct tx *tx, uint64_t cell)
{
    for (uint32_t i = tx->last_writes[get_stripe_index(cell)]; i; i = tx->writes[i - 1].previous)
        if (tx->writes[i - 1].cell == cell)
            return &tx->writes[i - 1];
    return NULL;
}

static bool is_in_snapshot(const struct tx *tx, uint64_t timestamp)
{
    return timestamp_get_clock(timestamp) <=
           tx->start_clocks[timestamp_get_log(timestamp) & tx->clock_mask];
}

static bool are_reads_current(const struct tx *tx, bool holds_locks)
{
    for (uint32_t i = 0; i < tx->read_count; i++) {
        const struct read *read = &tx->reads[i];
        bool is_locked_by_self = holds_locks && tx->last_writes[get_stripe_index(read->cell)];
        /* The load is sequentially consistent: if two transactions each lock a cell that the other
         * has read, at least one must see the other's lock. */
        if (atomic_load(get_stripe(tx->engine, read->cell)) !=
            read->stripe_value + is_locked_by_self)
            return false;
    }
    return true;
}

/* Returns whether `timestamp` is provably later than the snapshot. A timestamp beyond the start
 * clocks need not be, since the start clock of its log may be old. It is later if that log had by
 * then overwritten a cell that `tx` has read. */
static bool prove_after_snapshot(const struct tx *tx, uint64_t timestamp)
{
    for (uint32_t i = 0; i < tx->read_count; i++) {
        const struct read *read = &tx->reads[i];
        if (load_acquire(get_stripe(tx->engine, read->cell)) == read->stripe_value)
            continue;
        struct cell cell;
        int newer = cell_copy(tx->engine, read->cell, &cell, &(uint32_t){0});
        if (newer < 0)
            return false;
        uint64_t overwrite_timestamp = cell.versions[newer].timestamp;
        if (overwrite_timestamp != read->timestamp &&
            timestamp_get_log(overwrite_timestamp) == timestamp_get_log(timestamp) &&
            overwrite_timestamp <= timestamp)
            return true;
    }
    return false;
}

int tx_read(struct tx *tx, uint64_t offset, void *payload)
{
    const struct write *write = tx->write_count ? find_write(tx, offset) : NULL;
    if (write) {
        memcpy(payload, write->version.payload, PAYLOAD_BYTES);
        return 0;
    }
    if (tx->read_count == tx->read_capacity) {
        if (!grow_array(&tx->reads, 2 * tx->read_capacity + 16, sizeof(*tx->reads)))
            return -ENOMEM;
        tx->read_capacity = 2 * tx->read_capacity + 16;
    }
    struct cell cell;
    uint32_t stripe_value;
    int newer = cell_copy(tx->engine, offset, &cell, &stripe_value);
    if (newer < 0)
        return newer;
    uint64_t timestamp = cell.versions[newer].timestamp;
    if (!is_in_snapshot(tx, timestamp)) {
        bool can_extend = are_reads_current(tx, false);
        const struct version *older = &cell.versions[!newer];
        if (!can_extend && tx->is_read_only && is_in_snapshot(tx, older->timestamp) &&
            prove_after_snapshot(tx, timestamp)) {
            memcpy(payload, older->payload, PAYLOAD_BYTES);
            return 0;
        }
        tx->start_clocks[timestamp_get_log(timestamp) & tx->clock_mask] =
            timestamp_get_clock(timestamp);
        if (!can_extend)
            return RESULT_RETRY;
    }
    tx->reads[tx->read_count++] = (struct read){offset, timestamp, stripe_value};
    memcpy(payload, cell.versions[newer].payload, PAYLOAD_BYTES);
    return 0;
}

int tx_write(struct tx *tx, uint64_t cell, const void *payload)
{
    ASSERT(cell % sizeof(struct cell) == 0);
    if (tx->is_read_only)
        return -EROFS;
    struct write *write = find_write(tx, cell);
    if (!write) {
        if (tx->write_count == tx->write_capacity) {
            uint32_t capacity = 2 * tx->write_capacity + 4;
            if (!grow_array(&tx->writes, capacity, sizeof(*tx->writes)) ||
                !grow_array(&tx->targets, capacity, sizeof(*tx->targets)))
                return -ENOMEM;
            tx->write_capacity = capacity;
        }
        write = &tx->writes[tx->write_count++];
        write->cell = cell;
        write->previous = tx->last_writes[get_stripe_index(cell)];
        tx->last_writes[get_stripe_index(cell)] = tx->write_count;
    }
    memcpy(write->version.payload, payload, PAYLOAD_BYTES);
    return 0;
}

/* Unlocks the stripes of the first `count` writes. A `step` of 1 announces a change to readers, and
 * -1 restores each stripe's previous value. */
static void unlock_stripes(struct tx *tx, uint32_t count, int step)
{
    for (uint32_t i = 0; i < count; i++) {
        _Atomic uint32_t *stripe = get_stripe(tx->engine, tx->writes[i].cell);
        if (tx->writes[i].previous)
            continue;
        ASSERT(load_relaxed(stripe) & STRIPE_LOCKED);
        store_release(stripe, load_relaxed(stripe) + (uint32_t)step);
    }
}

/* Never waits while it holds a stripe, so no order of writes can deadlock. */
static void lock_stripes(struct tx *tx)
{
    lock_order_enter(CLASS_CELLS);
    lock_count_acquisition(tx->engine, CLASS_CELLS);
    int64_t start_ns = 0;
    for (uint32_t i = 0; i < tx->write_count;) {
        _Atomic uint32_t *stripe = get_stripe(tx->engine, tx->writes[i].cell);
        uint32_t unlocked = load_relaxed(stripe) & ~(uint32_t)STRIPE_LOCKED;
        if (tx->writes[i].previous ||
            atomic_compare_exchange_strong(stripe, &unlocked, unlocked | STRIPE_LOCKED)) {
            i++;
        } else {
            unlock_stripes(tx, i, -1);
            start_ns = start_ns ? start_ns : monotonic_ns();
            wait_for_stripe(stripe);
            i = 0;
        }
    }
    if (start_ns)
        lock_count_wait(tx->engine, CLASS_CELLS, monotonic_ns() - start_ns);
}

static void prepare_version(struct tx *tx, uint32_t i, uint64_t timestamp)
{
    ASSERT(load_relaxed(get_stripe(tx->engine, tx->writes[i].cell)) & STRIPE_LOCKED);
    struct write *write = &tx->writes[i];
    const struct media *media = tx->engine->media;
    uint32_t first = (uint32_t)(load_word(media, write->cell) >> 32);
    uint32_t second = (uint32_t)(load_word(media, write->cell + sizeof(struct version)) >> 32);
    bool second_is_older = first - second == 1;
    tx->targets[i] = write->cell + second_is_older * sizeof(struct version);
    write->version.sequence = (second_is_older ? first : second) + 1;
    write->version.timestamp = timestamp;
    write->version.checksum = version_compute_checksum(tx->targets[i], &write->version);
}

static uint64_t allocate_timestamp(struct tx *tx)
{
    struct stm *stm = tx->engine->stm;
    if (stm->has_global_clock)
        tx->clock = ++stm->global_clock;
    else
        tx->clock = tx->start_clocks[tx->log] = MAX(tx->start_clocks[tx->log], tx->clock) + 1;
    return (uint64_t)tx->log << CLOCK_BITS | timestamp_get_clock(tx->clock);
}

/* Skips the second cache line if it is unchanged. The first always changes, since it holds the
 * checksum. */
static void overwrite_version(struct media *media, uint64_t target, const struct version *version)
{
    bool tail_is_same = !media->mirror &&
                        !memcmp(media->base + target + CACHE_LINE,
                                (const char *)version + CACHE_LINE, sizeof(*version) - CACHE_LINE);
    persist_words(media, target, version, tail_is_same ? CACHE_LINE : sizeof(*version));
}

static int commit_writes(struct tx *tx)
{
    ASSERT(tx->write_count > 0 && !tx->is_read_only);
    struct engine *engine = tx->engine;
    if (!tx_log_probe(engine, tx->log))
        return RESULT_TX_LOG_UNUSABLE;
    lock_stripes(tx);
    uint64_t timestamp = allocate_timestamp(tx);
    if (!are_reads_current(tx, true)) {
        /* Restoring the clock ensures that a crash leaves the clocks of a mirror's replicas at most
         * one apart. */
        if (!engine->stm->has_global_clock)
            tx->start_clocks[tx->log] = --tx->clock;
        unlock_stripes(tx, tx->write_count, -1);
        lock_order_leave(CLASS_CELLS);
        return RESULT_RETRY;
    }
    for (uint32_t i = 0; i < tx->write_count; i++)
        prepare_version(tx, i, timestamp);

    struct log_root overflow;
    int error = tx_log_begin(engine, timestamp, tx->targets, tx->write_count, &overflow);
    if (!error) {
        struct witness *witness = transaction_witness;
        witness_record(witness, tx->targets[0], &tx->writes[0].version);
        for (uint32_t i = 0; i < tx->write_count; i++)
            overwrite_version(engine->media, tx->targets[i], &tx->writes[i].version);
        error = tx_log_end(engine, timestamp, &overflow);
        witness_complete(witness, !error);
    }
    unlock_stripes(tx, tx->write_count, 1);
    lock_order_leave(CLASS_CELLS);
    return error;
}

static _Thread_local uint32_t preferred_log;

/* A thread reuses its previous log if that is free. A log keeps its clock from one transaction to
 * the next. */
static uint32_t acquire_log(struct stm *stm)
{
    while (
        atomic_exchange_explicit(&stm->logs[preferred_log].is_taken, true, memory_order_acquire)) {
        preferred_log = (preferred_log + 1) % TX_LOG_COUNT;
        if (!preferred_log)
            sched_yield();
    }
    return preferred_log;
}

static int run_attempt(struct tx *tx, tx_body body, void *context)
{
    ASSERT(tx->engine->stm->logs[tx->log].is_taken);
    ASSERT(!tx->read_count && !tx->write_count);
    if (!tx->clock_mask)
        tx->start_clocks[0] = tx->engine->stm->global_clock;
    int error = body(tx, context);
    if (!error && tx->write_count)
        error = commit_writes(tx);
    for (uint32_t i = 0; i < tx->write_count; i++)
        tx->last_writes[get_stripe_index(tx->writes[i].cell)] = 0;
    tx->read_count = tx->write_count = 0;
    return error;
}

static struct tx *create_tx(struct engine *engine, uint32_t log)
{
    struct tx *tx = calloc(1, sizeof(*tx));
    if (tx) {
        tx->log = log;
        tx_log_reconcile(engine, log);
        tx->clock = tx_log_get_clock(engine, log);
        tx->clock_mask = engine->stm->has_global_clock ? 0 : UINT32_MAX;
    }
    return tx;
}

static int run_transaction(struct engine *engine, tx_body body, void *context, bool is_read_only)
{
    struct stm *stm = engine->stm;
    uint32_t log = acquire_log(stm);
    if (!stm->logs[log].tx)
        stm->logs[log].tx = create_tx(engine, log);
    struct tx *tx = stm->logs[log].tx;
    int error = -ENOMEM;
    if (tx) {
        tx->engine = engine;
        tx->is_read_only = is_read_only;
        if (!is_read_only)
            tx_log_prefetch(engine, log);
        while ((error = run_attempt(tx, body, context)) == RESULT_RETRY)
            cpu_relax();
    }
    store_release(&stm->logs[log].is_taken, false);
    return error;
}

int tx_run(struct engine *engine, tx_body body, void *context)
{
    for (uint32_t attempt_count = 0; attempt_count < TX_LOG_COUNT; attempt_count++) {
        int error = run_transaction(engine, body, context, false);
        if (error != RESULT_TX_LOG_UNUSABLE)
            return error;
        preferred_log = (preferred_log + 1) % TX_LOG_COUNT;
    }
    return -EHWPOISON;
}

void scrub_transaction_logs(struct engine *engine)
{
    for (uint32_t log = 0; log < TX_LOG_COUNT; log++) {
        while (atomic_exchange(&engine->stm->logs[log].is_taken, true))
            sched_yield();
        tx_log_reconcile(engine, log);
        store_release(&engine->stm->logs[log].is_taken, false);
    }
}

int tx_run_read_only(struct engine *engine, tx_body body, void *context)
{
    return run_transaction(engine, body, context, true);
}
