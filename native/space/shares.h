/* The number of owners that each page has beyond its first. The pool does not record these counts.
 *
 * An owner is a slot in a file's page index, or an entry in a client's page reserve. Only an owner
 * can add another, so a page that its owner finds unshared stays unshared. space_free removes one
 * owner.
 *
 * Every overwrite looks up a count, so the counts are packed into one sparse array. A packed count
 * that has reached PACKED_COUNT_MAX keeps that value permanently, and a word in `excess` then holds
 * the difference, which may be negative. A client therefore changes a count in one instruction, and
 * its death cannot leave a partial update. */
#pragma once

#include "core/index.h"

enum {
    PACKED_COUNT_BITS = 4,
    PACKED_COUNT_MAX = (1 << PACKED_COUNT_BITS) - 1,
    COUNTS_PER_WORD = 64 / PACKED_COUNT_BITS,
};

/* The values of `has_shared_pages`. */
enum {
    SHARES_NONE,
    SHARES_SOME,
    SHARES_BEING_COUNTED,
};

/* In a zeroed structure no page is shared. */
struct shares {
    _Atomic arena_ref packed_counts;
    _Atomic uint32_t end_word; /* no word of `packed_counts` from this index on was ever used */
    struct index excess;
};

/* Returns the owner counts, which are part of the allocator's state. */
struct shares *space_get_shares(const struct engine *engine);

/* Adds `owners` to the count of `page`. Returns 0 or -ENOMEM. */
int shares_add(struct engine *engine, uint32_t page, uint64_t owners);
/* Removes an owner from `page` and returns true, unless the page has only one. */
bool shares_drop(const struct engine *engine, uint32_t page);
/* Returns the number of owners of `page` beyond the first. */
uint64_t shares_get_count(const struct engine *engine, uint32_t page);
