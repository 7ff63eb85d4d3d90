#include "bench/structures.h"

#include <math.h>

#define SKEW 0.99 /* YCSB's */

enum {
    OPERATIONS_BETWEEN_CLOCKS = 64,
    SUMMED_RANKS = 100,
};

_Thread_local uint64_t flushed_bytes;

/* The method of Gray and others, which YCSB uses. */
struct zipf {
    double count, zeta, first_two, eta;
};

struct driver {
    struct workload *workload;
    struct access access;
    struct zipf zipf;
    uint64_t random;
    uint32_t inserted_key; /* which the next update of the hash table removes; or 0 */
};

void store_close(struct store *store)
{
    store->close(store);
}

static double choose_fraction(uint64_t *state)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (double)(*state >> 11) * 0x1p-53;
}

static struct zipf create_zipf(double count)
{
    /* Past the first ranks an integral is as good as the sum. */
    double zeta = (pow(count + 0.5, 1 - SKEW) - pow(SUMMED_RANKS + 0.5, 1 - SKEW)) / (1 - SKEW);
    for (int rank = 1; rank <= SUMMED_RANKS; rank++)
        zeta += pow(rank, -SKEW);
    double first_two = 1 + pow(2, -SKEW);
    return (struct zipf){count, zeta, first_two,
                         (1 - pow(2 / count, 1 - SKEW)) / (1 - first_two / zeta)};
}

static uint32_t choose_rank(struct driver *driver)
{
    const struct zipf *zipf = &driver->zipf;
    double fraction = choose_fraction(&driver->random);
    if (fraction * zipf->zeta < zipf->first_two)
        return fraction * zipf->zeta >= 1;
    double rank = zipf->count * pow(zipf->eta * (fraction - 1) + 1, 1 / (1 - SKEW));
    return (uint32_t)MIN(rank, zipf->count - 1);
}

/* A bijection that scatters both popular and new records over the tree. */
static uint32_t get_key(uint32_t record)
{
    uint32_t key = (record + 1) * UINT32_C(0x85ebca6b);
    key = (key ^ key >> 15) * UINT32_C(0xc2b2ae35);
    return key ^ key >> 16;
}

/* Returns whether the operation succeeded, or an error. */
static int perform(struct driver *driver, store_body body, uint32_t key)
{
    struct operation operation = {.key = key};
    struct access *access = &driver->access;
    TRY(access->store->run(access, body, &operation, body == hash_find || body == btree_find));
    if (!operation.succeeded)
        return 0;
    struct counters *change = &driver->workload->change;
    int64_t added = (body == hash_insert || body == btree_insert) - (body == hash_remove);
    change->keys += added;
    change->key_sum += added * key;
    change->updates += body == btree_update;
    return 1;
}

static int must_perform(struct driver *driver, store_body body, uint32_t key)
{
    return perform(driver, body, key) ?: -EUCLEAN;
}

/* As in TinySTM's harness, which the paper uses: half of the keys in range are present. */
static int run_hash_step(struct driver *driver, bool is_update)
{
    uint32_t key = driver->inserted_key;
    if (is_update && key) {
        driver->inserted_key = 0;
        return must_perform(driver, hash_remove, key);
    }
    key = get_key((uint32_t)(choose_fraction(&driver->random) * 2 * driver->workload->loaded_keys));
    int result = perform(driver, is_update ? hash_insert : hash_find, key);
    if (is_update && result > 0)
        driver->inserted_key = key;
    return result;
}

static int run_step(struct driver *driver)
{
    const struct workload *workload = driver->workload;
    bool is_update = choose_fraction(&driver->random) * 100 < workload->update_percent;
    if (workload->kind == WORKLOAD_HASH)
        return run_hash_step(driver, is_update);
    if (workload->kind == WORKLOAD_SKEWED)
        return must_perform(driver, is_update ? btree_update : btree_find,
                            get_key(choose_rank(driver)));
    if (is_update)
        return must_perform(
            driver, btree_insert,
            get_key(__atomic_fetch_add(workload->next_record, 1, __ATOMIC_RELAXED)));
    /* The newest record may not be committed yet. */
    uint32_t newest = __atomic_load_n(workload->next_record, __ATOMIC_RELAXED) - 1;
    return perform(driver, btree_find, get_key(newest - choose_rank(driver)));
}

int workload_load(struct workload *workload, uint32_t workers)
{
    struct driver driver = {.workload = workload, .access.store = workload->store};
    store_body insert = workload->kind == WORKLOAD_HASH ? hash_insert : btree_insert;
    for (uint32_t record = 0; record < workload->loaded_keys; record++) {
        driver.access.worker = record % workers;
        int result = must_perform(&driver, insert, get_key(record));
        if (result < 0)
            return result;
    }
    *workload->next_record = workload->loaded_keys;
    return 0;
}

int workload_run(struct workload *shared)
{
    struct workload workload = *shared; /* a copy, which shares no cache line with other threads */
    struct driver driver = {
        .workload = &workload,
        .access = {.store = workload.store, .worker = workload.worker},
        .zipf = create_zipf(workload.loaded_keys),
        .random = (uint64_t)workload.start_ns + ((uint64_t)get_key(workload.worker) << 32),
    };
    flushed_bytes = 0;
    int64_t started_ns;
    while ((started_ns = monotonic_ns()) < workload.start_ns)
        cpu_relax();
    do {
        for (int i = 0; i < OPERATIONS_BETWEEN_CLOCKS; i++, workload.operations++) {
            int result = run_step(&driver);
            if (result < 0)
                return result;
        }
        workload.elapsed_ns = monotonic_ns() - started_ns;
    } while (workload.elapsed_ns < workload.duration_ns &&
             workload.operations < workload.max_operations);
    workload.aborts = driver.access.aborts;
    workload.flushed_bytes = flushed_bytes;
    *shared = workload;
    return 0;
}

int workload_audit(struct workload *workload)
{
    struct access access = {.store = workload->store};
    store_body audit = workload->kind == WORKLOAD_HASH ? hash_audit : btree_audit;
    return access.store->run(&access, audit, &workload->change, true);
}
