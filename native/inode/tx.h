/* Durable transactions over dual-version cells.
 *
 * Each transaction runs under one of the pool's transaction logs, and uses that log's clock; there
 * is no global clock. A transaction works on copies in DRAM, and locks its cells only to commit.
 * Every transaction reads a consistent snapshot, even one that later fails. */
#pragma once

#include "inode/cell.h"

struct tx;

/* Returns 0 to commit, or an error to abort. If tx_read returns RESULT_RETRY, the body must return
 * that result, and is then called again. */
typedef int (*tx_body)(struct tx *tx, void *context);

/* Calls `body` until it commits or fails. Returns 0, the error of `body` or of the commit, or
 * -EHWPOISON if every transaction log is in a bad page. */
int tx_run(struct engine *engine, tx_body body, void *context);
/* Like tx_run, for a `body` that writes nothing. tx_read may return the older version of a cell,
 * which avoids a retry. */
int tx_run_read_only(struct engine *engine, tx_body body, void *context);

/* `cell` is a pool offset, and `payload` has PAYLOAD_BYTES. */
int tx_read(struct tx *tx, uint64_t cell, void *payload);
int tx_write(struct tx *tx, uint64_t cell, const void *payload);

struct stm *stm_create(const struct engine *engine);
/* Selects one global clock, as a baseline for benchmarks. Call before the first transaction. */
void stm_use_global_clock(struct engine *engine);
void stm_destroy(struct stm *stm);
