/* The files that the kernel has open. A FUSE handle is the handle of a `struct description_block`.
 *
 * The kernel sends RELEASE only after every request on that handle has been answered. A handler may
 * therefore use its handle until it replies or submits the invalidation that has the reply. */
#pragma once

#include <sys/queue.h>

#include "coherence/coherence.h"
#include "fuse/lease_protocol.h"

enum {
    OPEN_FILE_LOCK_COUNT = 4096,
    /* A FLUSH costs a client as much as verifying its descriptor for each page of such a file. */
    SMALL_FILE_BYTES = 64 * 1024,
};

struct open_file {
    uint32_t ino;
    uint64_t handle; /* of the engine */
    LIST_HEAD(, description) descriptions;
    struct coherence coherence;
    int64_t open_deferred_ns; /* when an open for writing last had to be retried */
    /* For handlers/write_back.c. */
    _Atomic bool has_write_backs; /* some mapping has stored to the file */
    _Atomic uint32_t write_back_failure_count;
    int64_t full_host_deadline_ns; /* 0 unless the last write-back found the host full */
    /* For cache/read_targets.h. */
    uint64_t target_first_page, target_end_page;
    int64_t target_extended_ns;
};

/* A BLOCK_CLONE, for handlers/clones.h. */
struct registered_clone {
    uint64_t fuse_handle; /* of the target */
    uint32_t thread_id;
    struct clone_range range;
    LIST_ENTRY(registered_clone) link;
};

/* A descriptor of a client, for handlers/modifications.h. */
struct client_descriptor {
    uint32_t thread_id;
    uint32_t process_id; /* as the client has reported it */
    int32_t fd;
};

/* A BLOCK_DESCRIPTION: the part of a description that a restart preserves. */
struct description_block {
    struct description *description; /* in the present daemon */
    uint64_t
        opener; /* the `unique` of the request that returns it, or 0 until the reply is ready */
    uint64_t nodeid;
    uint32_t access_mode;
    /* It is read-only, and the file had at most SMALL_FILE_BYTES at the open. Closing it sends no
     * FLUSH and so ends no lease: a client must verify its descriptor at each call instead. */
    bool is_small_reader;
    _Atomic bool has_size_lease;   /* held or revoked */
    _Atomic bool holds_size_lease; /* not revoked */
    /* Set while the last write lease, that of `writer`, may need an IN_MODIFY event. */
    _Atomic bool has_pending_event;
    struct client_descriptor writer;
    _Atomic bool is_in_long_write;
    _Atomic int write_back_error; /* of the file's last failed write-back since the open, or 0 */
    /* The end of the last write if it was an append that the kernel misplaced, and else 0. */
    _Atomic uint64_t moved_append_end;
};

/* An open file description, which is the result of one call of open(2). */
struct description {
    struct open_file *file;
    struct description_block *block;
    struct description_state state;
    struct modification *modification; /* for handlers/modifications.h */
    LIST_HEAD(, registered_clone) clones;
    LIST_ENTRY(description) link;
};

struct open_files {
    struct engine *engine;
    struct restart_state *restart_state;
    struct invalidation_queue *invalidations;
    struct index by_ino;
    _Atomic uint32_t frozen_count;
    uint32_t last_frozen_number;
    struct mutex locks[OPEN_FILE_LOCK_COUNT];
};

static inline struct description *open_files_get(const struct open_files *files,
                                                 uint64_t fuse_handle)
{
    return ((struct description_block *)block_get(files->restart_state, fuse_handle))->description;
}

/* Locks and returns the *open file's lock* of `ino`, which is also its `coherence.lock`. */
struct mutex *open_files_lock(struct open_files *files, uint32_t ino);
/* Returns NULL if `ino` is not open. Requires the open file's lock. */
struct open_file *open_files_find(struct open_files *files, uint32_t ino);

/* Opens `ino` with the `flags` of open(2), and stores the handle in `*fuse_handle`. Returns 0 or a
 * negative errno. An open for writing returns REQUEST_RETRY during a long write, and while a client
 * is stalled in a write that extends the file. */
int open_files_open(struct open_files *files, uint32_t ino, uint32_t flags, uint64_t *fuse_handle);
/* Opens the frozen file `handle` of `nodeid` for reading, under a number that no inode has. Returns
 * the FUSE handle or a negative errno. Takes ownership of `handle` in both cases. */
int64_t open_files_open_frozen(struct open_files *files, uint64_t nodeid, uint64_t handle);
/* Opens the previous daemon's `block` again. `handle` is the engine's handle of its file, of which
 * it takes ownership, or an error, after which reads fail. Returns 0 or -ENOMEM. */
int open_files_restore(struct open_files *files, struct description_block *block, int64_t handle);
/* Returns RESULT_CLIENT_STALLED, and has no effect, while a client is stalled in the file. */
int open_files_release(struct open_files *files, uint64_t fuse_handle);
/* Requires that the workers have stopped. */
void open_files_release_all(struct open_files *files);

/* Defers opens for writing until `is_in_long_write` is cleared or `description` is released.
 * Returns false unless it is the only description of its file that writes. */
bool open_files_begin_long_write(struct description *description);

/* Has the FLUSH of each present description of `file` report `error`. */
void open_files_record_write_back_error(struct open_file *file, int error);

uint32_t open_files_count_writers(struct open_files *files, uint32_t ino);
bool open_files_contains(struct open_files *files, uint32_t ino);
/* Stores up to `capacity` inodes that are open with O_RDWR in `inos`. Returns how many exist. */
uint64_t open_files_list_mappable(struct open_files *files, uint32_t *inos, uint64_t capacity);
/* Stores the node ids of up to `capacity` frozen files in `nodeids`. Returns how many exist. */
uint64_t open_files_list_frozen(struct open_files *files, uint64_t *nodeids, uint64_t capacity);
