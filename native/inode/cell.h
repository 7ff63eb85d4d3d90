/* Cells: pairs of checksummed versions, of which a commit overwrites the older. A cell is
 * identified by its pool offset, and each payload has PAYLOAD_BYTES. */
#pragma once

#include "core/core.h"

/* Copies the cell at `offset` as it is between two commits, and stores the value of its stripe in
 * `*stripe_value`. Returns the index of the newer version, or -EUCLEAN if either is damaged. */
int cell_copy(const struct engine *engine, uint64_t offset, struct cell *cell,
              uint32_t *stripe_value);
/* Copies the newer payload of the cell at `offset`, without a transaction. Returns 0 or -EUCLEAN.
 */
int cell_read(struct engine *engine, uint64_t offset, void *payload);
/* Fills `page`, which nothing points to yet, with cells of zeros. The caller fences. */
void cells_format(struct engine *engine, uint32_t page);
