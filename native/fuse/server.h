/* The state that the workers of one connection share, and the state that each has to itself. */
#pragma once

#include <stdatomic.h>

#include "fuse/cache/notifier.h"
#include "fuse/cache/reservations.h"
#include "fuse/engine_results.h"
#include "fuse/handlers/modifications.h"
#include "fuse/open_files.h"
#include "fuse/references.h"
#include "fuse/relay/metadata.h"
#include "fuse/workers/retry_queue.h"
#include "fuse/workers/workers.h"

enum {
    COMMIT_COUNTER_COUNT = 256,
    PRIVILEGE_CACHE_ENTRIES = 16,
};

struct server {
    struct engine *engine;
    struct workers *workers;
    struct workers_options options;
    _Atomic bool is_page_cache_closed;
    /* Each of these is 0 while there is none. workers.h describes them. */
    _Atomic uint32_t event_helper_pid, sync_helper_pid, sync_opener_tid, override_ino;
    _Alignas(CACHE_LINE) _Atomic uint64_t python_epoch; /* grows before each reply of Python */
    _Atomic uint32_t relayed_count; /* requests that pyfuse3 has yet to answer */
    _Alignas(CACHE_LINE) _Atomic uint64_t received_write_back_count;
    _Atomic uint64_t completed_write_back_count;
    _Alignas(CACHE_LINE) struct invalidation_queue invalidations;
    struct eviction_state eviction;
    _Alignas(CACHE_LINE) struct retry_queue retry_queue;
    _Alignas(CACHE_LINE) struct metadata_queue metadata_queue;
    _Alignas(CACHE_LINE) struct modifications modifications;
    _Alignas(CACHE_LINE) struct references references;
    _Alignas(CACHE_LINE) _Atomic int32_t commit_counters[COMMIT_COUNTER_COUNT];
    struct open_files open_files;
};

/* Records that a file has no setuid bit, setgid bit or capabilities for a write to remove. */
struct privilege_cache_entry {
    uint64_t ino;
    uint64_t python_epoch;      /* the entry is valid until this changes */
    struct log_root attributes; /* a state of the attribute log that has no capabilities */
};

struct worker_context {
    struct server *server;
    bool is_python; /* this is pyfuse3's thread, which must not wait for pyfuse3 */
    struct privilege_cache_entry privilege_cache[PRIVILEGE_CACHE_ENTRIES];
};

struct server *workers_get_server(struct workers *workers);

static inline struct description *get_description(const struct server *server, uint64_t fuse_handle)
{
    return open_files_get(&server->open_files, fuse_handle);
}

static inline bool server_has_clients(const struct server *server)
{
    return server->engine->clients;
}

/* Returns whether pmfs/fuse/events/script.py must answer `request`. */
static inline bool is_from_event_helper(const struct server *server, const struct request *request)
{
    uint32_t pid = request->header->pid;
    switch (request->header->opcode) {
    case FUSE_LOOKUP:
        if (pid && pid == load_relaxed(&server->sync_helper_pid))
            return true;
        __attribute__((fallthrough));
    case FUSE_MKNOD:
    case FUSE_MKDIR:
    case FUSE_UNLINK:
    case FUSE_RMDIR:
    case FUSE_RENAME:
    case FUSE_RENAME2:
        return pid && pid == load_relaxed(&server->event_helper_pid);
    default:
        return false;
    }
}

/* Returns whether the event helper of an earlier daemon has sent `request`. Its changes of names
 * must never be applied. */
static inline bool is_from_retired_helper(const struct server *server,
                                          const struct request *request)
{
    for (uint32_t i = 0; request->header->pid && i < server->options.retired_helper_count; i++)
        if (__atomic_load_n(&server->options.retired_helper_pids[i], __ATOMIC_RELAXED) ==
            request->header->pid)
            return true;
    return false;
}

/* Returns whether the thread of pmfs/fuse/helpers/sync.py that opens files has sent `request`. */
static inline bool is_from_sync_opener(const struct server *server, const struct request *request)
{
    return request->header->pid && request->header->pid == load_relaxed(&server->sync_opener_tid);
}

/* The counter is above 0 while a transaction is about to change names in `directory`, or in another
 * directory that shares the counter. */
static inline _Atomic int32_t *server_get_commit_counter(struct server *server, uint32_t directory)
{
    return &server->commit_counters[directory % COMMIT_COUNTER_COUNT];
}

/* If `*result` is RESULT_NEEDS_PRESERVING, has Python copy the file `handle`, and replaces
 * `*result` with the outcome. Returns true if the caller should then repeat its change. */
static inline bool server_copy_for_snapshot(struct server *server, uint64_t handle, int64_t *result)
{
    const struct workers_policy *policy = &server->options.policy;
    return *result == RESULT_NEEDS_PRESERVING &&
           !(*result = policy->preserve(policy->context, handle));
}

/* Has Python free the removed files that the kernel has released. */
static inline void server_reclaim_space(struct server *server)
{
    server->options.policy.reclaim_space(server->options.policy.context);
}

/* The node id of an inode in a snapshot has the snapshot's number in its upper 32 bits. */
static inline bool is_in_snapshot(uint64_t nodeid)
{
    return nodeid > UINT32_MAX;
}
