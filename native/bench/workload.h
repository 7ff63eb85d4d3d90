/* The timed inner loops of `pmfs bench tx`, and the stores that they run on. */
#pragma once

#include "engine/api.h"

struct store;

enum {
    HASH_BUCKETS = 10000
};

/* Our transactions, on zeroed scratch media that they fill with cells. */
int cell_store_open(struct media *media, uint32_t workers, bool has_global_clock,
                    struct store **opened);
/* libpmemobj's, in a new file. ENOPKG if the library is not installed. */
int pmemobj_store_open(const char *path, uint64_t size_bytes, struct store **opened);
void store_close(struct store *store);

enum workload_kind {
    WORKLOAD_HASH,   /* uniform keys; updates insert and remove in turn */
    WORKLOAD_SKEWED, /* the B+ tree, with Zipfian keys; updates replace a record: YCSB A to C */
    WORKLOAD_LATEST, /* the B+ tree, where the newest keys are read most; updates insert: YCSB D */
};

/* The totals that a structure must have, according to the results of its transactions. */
struct counters {
    int64_t keys;
    int64_t key_sum;
    int64_t updates;
};

struct workload {
    struct store *store;
    uint32_t kind;
    uint32_t update_percent;
    uint32_t worker;
    uint32_t loaded_keys;
    uint32_t *next_record; /* shared by the threads */

    /* The run starts at this CLOCK_MONOTONIC time, and ends when either bound is reached. */
    int64_t start_ns;
    int64_t duration_ns;
    uint64_t max_operations;

    uint64_t operations;
    uint64_t aborts;
    uint64_t flushed_bytes;
    int64_t elapsed_ns;
    struct counters change;
};

/* Inserts `loaded_keys` keys, allocating from each of `workers` in turn. */
int workload_load(struct workload *workload, uint32_t workers);
int workload_run(struct workload *workload);
/* Walks the whole structure and leaves its counters in `change`. EUCLEAN if it is malformed. */
int workload_audit(struct workload *workload);
