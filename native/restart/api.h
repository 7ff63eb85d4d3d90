/* The *restart state*: what a daemon must leave to the next daemon of its mount.
 *
 * It is a memfd that the supervisor keeps open, and consists of *blocks*. A process can be killed
 * between any two stores, so a block appears and disappears by one store, and each kind of block is
 * valid after every store to it. Everything else, such as the free lists, is rebuilt from them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    /* Increment it for any change of the layout or meaning of a block, or of
     * fuse/lease_protocol.h. */
    RESTART_STATE_VERSION = 1,
};

enum block_kind {
    BLOCK_FREE,
    BLOCK_REQUEST,       /* fuse/request.h */
    BLOCK_REFERENCES,    /* fuse/references.h */
    BLOCK_DESCRIPTION,   /* fuse/open_files.h */
    BLOCK_CLONE,         /* fuse/open_files.h */
    BLOCK_DIRECTORY,     /* fuse/handlers/readdir.h */
    BLOCK_CACHED_FILE,   /* coherence/coherence.h */
    BLOCK_PAGE_STATES,   /* coherence/page_states.h */
    BLOCK_STALE_BYTES,   /* coherence/page_states.h */
    BLOCK_COOKIES,       /* dir/cookies.h */
    BLOCK_OUTCOME,       /* restart/outcomes.h */
    BLOCK_TRACKED_PAGES, /* file/tracked_pages.h */
    BLOCK_OVERDRAFT,     /* core/core.h */
    /* pmfs/engine/restart_state.py numbers its own kinds from here on. */
    FIRST_PYTHON_BLOCK = 64,
};

struct restart_state;
struct engine;

/* Maps the state in `fd`, which the caller keeps open, and initializes it if it is empty. Only one
 * process may use it. Returns 0, -EPROTO for another version, or a negative errno. */
int restart_state_open(int fd, struct restart_state **opened);
/* Unmaps the state without changing it. */
void restart_state_close(struct restart_state *state);

/* A block's *handle* is positive, is the same in every daemon, and is not reused for 2^31 uses of
 * its memory. */

/* Adds a block with a copy of `size` bytes, and returns its handle. */
uint64_t block_add_bytes(struct restart_state *state, uint8_t kind, const void *bytes,
                         uint32_t size);
/* Returns the contents of the block `handle`, or NULL if it has been freed. */
void *block_find(const struct restart_state *state, uint64_t handle);
/* Returns the first block of `kind` after `previous`, or NULL. `previous` may be NULL, or may have
 * been freed. No other thread may add a block of that kind meanwhile. */
void *block_find_next(const struct restart_state *state, uint8_t kind, const void *previous);
uint64_t block_get_handle(const void *block);
uint32_t block_get_size(const void *block);
/* Does nothing if `block` is NULL. */
void block_free(void *block);

/* Decides from the pool whether each change that was committing has committed; see witness.h. It
 * must follow the rollback of inode transactions, and precede every other change of the pool. */
void restart_resolve_witnesses(struct restart_state *state, struct engine *engine);
