#pragma once

#include "core/api.h"

/* Commits `page` as the first anchor of the chain of R-trees, in the root inode. No other commit
 * changes that field. */
int root_set_first_anchor(struct engine *engine, uint32_t page);

/* Stores an empty root page of the inode table, for mkfs. The caller fences. */
void table_format(struct engine *engine);
/* Ensures that `ino` has a free cell, and adds its page of cells if that is missing. Returns
 * -EUCLEAN if the cell is in use, or -ENOSPC. */
int table_prepare_cell(struct engine *engine, uint32_t ino);
/* Frees the page of cells that holds `ino`. All its cells must be free. */
int table_drop_page(struct engine *engine, uint32_t ino);

/* Rolls back the transactions that a crash interrupted, and returns their count. */
int recover_transactions(struct engine *engine);
/* Returns one more than the highest inode number that has a cell. */
uint32_t table_get_end(struct engine *engine);
/* Reads each transaction log, which repairs a damaged replica from the other. */
void scrub_transaction_logs(struct engine *engine);
