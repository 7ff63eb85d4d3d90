/* Native threads that read a FUSE connection.
 *
 * They serve I/O and look-ups, and pass every other request to Python's thread (see fuse/relay/).
 * With a `count` of 0, that thread does their work. The connection must have completed INIT, and
 * its descriptor must be non-blocking. */
#pragma once

#include "engine/api.h"
#include "restart/api.h"

enum {
    /* No message to or from pyfuse3 is longer, so that each fits the socket's buffer. */
    RELAY_MESSAGE_BYTES = 131072,
};

struct workers;

struct caller {
    uint32_t uid;
    uint32_t gid;
    uint32_t pid;
    bool keeps_set_id; /* it has CAP_FSETID */
};

/* What the reply to a metadata request names. A field that it lacks is 0. */
struct metadata_result {
    uint32_t ino;
    uint64_t fuse_handle;
};

/* The callbacks into Python, which run on a worker's thread. An int result is 0 or a negative
 * errno. */
struct workers_policy {
    /* Called before a direct write to a file that may have setuid, setgid or capabilities. */
    int (*drop_privileges)(void *context, uint32_t ino, struct caller *caller);
    bool (*has_capabilities)(void *context, uint32_t ino);
    /* Returns whether `pid`, whose ids the kernel has not sent, runs as the daemon's user. */
    bool (*is_own_user)(void *context, uint32_t pid);
    /* `flags` is a combination of INODE_IMMUTABLE and INODE_APPEND_ONLY. */
    int (*set_restrictions)(void *context, uint32_t ino, uint16_t flags, struct caller *caller);
    void (*record_access)(void *context, uint32_t ino);
    int (*read_in_snapshot)(void *context, uint64_t nodeid, struct inode_record *record);
    /* Frees the removed files that the kernel has released. Called after ENOSPC and before
     * STATFS. */
    void (*reclaim_space)(void *context);
    /* Unpins the pages from `first_page` to before `end_page`, if no process maps any of them. */
    void (*collect_pins)(void *context, uint32_t ino, uint64_t first_page, uint64_t end_page);
    /* Makes the copy of the file `handle` that a snapshot needs. */
    int (*preserve)(void *context, uint64_t handle);
    /* Returns the engine's handle of the file `nodeid` in a snapshot, or a negative errno. */
    int64_t (*open_in_snapshot)(void *context, uint64_t nodeid);
    void *context;
    /* Commits the change of the metadata request `header`, a struct fuse_in_header. Unlike the
     * others, it runs on Python's thread. */
    int (*change_metadata)(void *metadata_context, const void *header,
                           struct metadata_result *result);
    void *metadata_context;
};

struct workers_options {
    int device_fd;
    int relay_fd;
    int notifier_fd; /* a SOCK_SEQPACKET socket to pmfs/fuse/helpers/notifier.py */
    int sync_fd;  /* a socket to pmfs/fuse/write_back.py, whose replies arrive on `notifier_fd` */
    int ended_fd; /* an eventfd, signalled when the connection ends or the workers stop */
    int retry_fd; /* an eventfd, signalled when there are deferred requests or released inodes */
    int modified_fd; /* an eventfd, signalled when modifications.h needs an event */
    int metadata_fd; /* an eventfd, signalled when metadata requests wait for workers_exchange */
    uint32_t count;
    uint32_t max_io_bytes;
    uint32_t cache_seconds;
    bool is_direct;          /* all reads and writes bypass the page cache */
    bool writers_are_direct; /* those of descriptions that can write bypass it */
    bool has_parallel_writes;
    bool munmap_waits;    /* a write-back ends before its page is evicted */
    bool writes_block;    /* on a disk, so that even a small write is worth a second worker */
    uint8_t access_times; /* an enum access_times */
    bool updates_directory_atime; /* without nodiratime */
    int64_t root_birth_ns;
    /* For granting leases, which the workers do if the engine has a client table. */
    const char *daemon_address;
    uint64_t mount_device;
    uint32_t daemon_uid;
    uint32_t max_modifications; /* each holds a descriptor */
    struct restart_state *restart_state;
    bool has_predecessor_crashed; /* by itself, and not by SIGKILL */
    /* The event helpers of earlier daemons. Python sets an entry to 0 once that process has ended.
     */
    const uint32_t *retired_helper_pids;
    uint32_t retired_helper_count;
    struct workers_policy policy;
};

/* Sets `*created`, and restores the open files of any previous daemon. Returns 0 or a negative
 * errno. After a failure the process must exit. */
int workers_create(struct engine *engine, const struct workers_options *options,
                   struct workers **created);
/* Serves the requests that the previous daemon has left, before workers_start. Returns how many
 * have failed for ending a daemon. */
int workers_replay(struct workers *workers);
/* Starts `options->count` threads. Returns 0 or a negative errno. */
int workers_start(struct workers *workers);
/* Makes the workers fail metadata requests with ENOTCONN, once Python has stopped serving them. */
void workers_refuse_metadata(struct workers *workers);
/* Stops the workers, and waits for the requests in progress. The descriptors stay open. */
void workers_stop(struct workers *workers);
/* Releases the files that are still open. Call it after workers_stop, once no client is left. */
void workers_free(struct workers *workers);

/* The next three functions prepare the daemon's exit for a successor. */

/* Returns whether a client stays inside one operation for `timeout_ms`, and then sets `*pid`. */
bool workers_find_stalled_client(struct workers *workers, uint32_t timeout_ms, int32_t *pid);
/* Stops reading the device, and waits up to `timeout_ms` for the requests in progress. It fails no
 * request and frees nothing. The process must then exit. */
void workers_halt(struct workers *workers, uint32_t timeout_ms);
/* Starts a process that shares this one's memory until the end of the pipe `pipe_fd`, if it can.
 * Otherwise an exit unmaps every page of the pool before it closes any descriptor. Call it once. */
void process_retain_address_space(int pipe_fd);

/* Only pyfuse3's thread calls the next four functions, between its requests. */

/* Passes pyfuse3's reply, if there is one, to the kernel. Then serves metadata requests until they
 * pause or `pyfuse3_fd` has a request. Returns true if it has one, unless trio's other tasks are
 * due to run. A short pause is enough while `trio_fd` is readable. */
bool workers_exchange(struct workers *workers, int pyfuse3_fd, int trio_fd);
/* Serves one batch of requests and confirmations. Used if `count` is 0. */
void workers_serve(struct workers *workers);
/* Retries the deferred requests. */
void workers_retry(struct workers *workers);
/* Sends every unconfirmed invalidation again, after the notifier has been restarted. */
void workers_resend_notifications(struct workers *workers);

/* Opens `ino` for a CREATE with the `flags` of open(2). Returns the FUSE handle or a negative
 * errno. */
int64_t workers_open(struct workers *workers, uint32_t ino, uint32_t flags);
/* Opens the frozen file `handle` of `nodeid` as workers_open does, and takes ownership of it. */
int64_t workers_open_frozen(struct workers *workers, uint64_t nodeid, uint64_t handle);

/* Adds `change` to the commit count of `directory`. While that is above 0, the kernel may cache
 * none of its names. */
void workers_count_commits(struct workers *workers, uint32_t directory, int32_t change);

/* Relays the lookups of thread `pid` to Python. A `pid` of 0 means no thread. */
void workers_set_event_helper(struct workers *workers, uint32_t pid);
/* Relays the lookups of the sync helper's main thread `pid` to Python, and clears its opener. */
void workers_set_sync_helper(struct workers *workers, uint32_t pid);
/* An OPEN by thread `tid` of the sync helper neither waits for a write-back nor evicts pages. */
void workers_set_sync_opener(struct workers *workers, uint32_t tid);
/* Shows inode `ino` to that thread as a readable file of the daemon's user. 0 means no inode. */
void workers_set_permission_override(struct workers *workers, uint32_t ino);

/* fuse/handlers/modifications.h explains the next four functions. */

struct modified_file {
    uint64_t key;
    int path_fd; /* open until workers_end_modification(key) */
    uint32_t ino;
};

/* Stores in `files` up to `capacity` modifications whose event is due, or with `only_for_flushes`
 * those for which a FLUSH waits. Returns their number. */
uint32_t workers_take_modifications(struct workers *workers, bool only_for_flushes,
                                    struct modified_file *files, uint32_t capacity);
/* Records that the event has been raised. A FLUSH that waited for it needs workers_retry. */
void workers_end_modification(struct workers *workers, uint64_t key);
/* Returns the number of modifications. After a result of 0, the next one signals `modified_fd`. */
uint32_t workers_count_modifications(struct workers *workers);
/* Opens the descriptors of the previous daemon's modifications. It can wait for other requests. */
void workers_reopen_modifications(struct workers *workers);

/* fuse/references.h explains the next four functions. An open file counts as a reference. A
 * removed inode is released when the kernel forgets it, or by workers_record_orphan if the kernel
 * has no reference. */
bool workers_has_reference(struct workers *workers, uint32_t ino);
void workers_record_orphan(struct workers *workers, uint32_t ino);
uint64_t workers_list_freed(struct workers *workers, uint32_t *inos, uint64_t capacity);
uint64_t workers_take_released(struct workers *workers, uint32_t *inos, uint64_t capacity);

/* Returns whether the kernel has `ino` open. */
bool workers_has_open_file(struct workers *workers, uint32_t ino);
/* Returns whether the kernel has filled a page of `ino` since the file was opened. */
bool workers_has_fills(struct workers *workers, uint32_t ino);
/* Returns once each RELEASE that has been read from the device is answered or deferred. */
void workers_wait_for_releases(struct workers *workers);

/* Stores up to `capacity` inodes that may have dirty pages in `inos`. Returns how many exist. */
uint64_t workers_list_mappable(struct workers *workers, uint32_t *inos, uint64_t capacity);
/* Calls open_files_list_frozen. */
uint64_t workers_list_frozen(struct workers *workers, uint64_t *nodeids, uint64_t capacity);
/* Makes every later request fail that could add a page to the kernel's cache. */
void workers_close_page_cache(struct workers *workers);
/* Polls the device, and returns false only if each write-back that the kernel has begun is
 * complete. */
bool workers_poll_write_backs(struct workers *workers);

/* The remaining functions serve the eviction pass of fuse/cache/reservations.h. */

bool workers_has_reservations(struct workers *workers, uint32_t ino);
/* These two call file_begin_eviction and file_end_eviction, if `ino` is still open. */
uint32_t workers_begin_eviction(struct workers *workers, uint32_t ino, uint64_t first_page,
                                bool skips_read_target, struct page_run *runs, uint32_t capacity);
void workers_end_eviction(struct workers *workers, uint32_t ino, uint64_t first_page,
                          uint64_t end_page);
/* Returns whether a deferred request waits for a pass, and clears that flag. */
bool workers_take_eviction_request(struct workers *workers);
/* `start_ns` is the CLOCK_MONOTONIC time at which the completed pass began. */
void workers_complete_eviction_pass(struct workers *workers, int64_t start_ns);
