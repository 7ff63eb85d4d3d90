/* One request from the kernel, its saved copies, and its reply. */
#pragma once

#include <linux/fuse.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "restart/blocks.h"
#include "restart/witness.h"

/* Enumerators of `enum fuse_opcode` that older headers lack, and that #ifndef cannot detect. */
enum {
    OPCODE_TMPFILE = 51,
    OPCODE_STATX = 52,
};

/* On a connection that allows id-mapped mounts, a request has this uid and gid unless it creates an
 * inode. */
#ifndef FUSE_INVALID_UIDGID
#define FUSE_INVALID_UIDGID UINT32_MAX
#endif

/* A handler returns one of these, or a negative result of the engine, or a negative errno. The
 * worker sends the reply for a negative value, unless it retries the request. */
enum handler_result {
    REQUEST_HANDLED, /* the reply has been sent, or an invalidation has the saved request */
    REQUEST_RELAY,   /* Python must serve it */
    REQUEST_RETRY,   /* it has had no effect, and goes to the retry queue */
};

/* What the earlier attempts to serve a request have done. It is zeroed for the first attempt. */
struct request_progress {
    bool is_synced;                 /* its CAUSE_SYNC invalidation has been confirmed */
    uint64_t notified_size;         /* GETATTR and STATX: of the confirmed size notification */
    uint32_t awaited_event_count;   /* FLUSH: see modifications_defer_flush */
    uint64_t fill_token;            /* LEASE_UNCACHE: the result of coherence_begin_uncaching */
    int64_t truncation_deadline_ns; /* GETATTR: see size_defer_setattr_reply */
    uint8_t crash_count;            /* of the saved request that it was restored from */
};

struct request {
    int device_fd;
    struct fuse_in_header *header;
    void *data;    /* page-aligned: where the data of a WRITE arrives */
    void *scratch; /* `max_io_bytes` for the handler, which must leave the request intact */
    struct request_progress progress;
    struct restart_state *restart_state;
    struct saved_request *buffer; /* the worker's, which contains `header` */
};

static inline void *request_get_arguments(const struct request *request)
{
    return request->header + 1;
}

/* Returns the inode number of a request that is not in a snapshot. */
static inline uint32_t request_get_ino(const struct request *request)
{
    return (uint32_t)request->header->nodeid;
}

/* A reply that can be stored until an invalidation has been confirmed. */
struct short_reply {
    enum {
        REPLY_STATUS, /* has only `error` */
        REPLY_COUNT,  /* has `byte_count`, unless `error` is set */
        REPLY_OPEN,   /* has `open` */
        REPLY_IOCTL,  /* has a result of 0 and no data */
    } kind;
    int error; /* 0 or a negative errno */
    uint32_t byte_count;
    struct fuse_open_out open;
};

enum request_stage {
    STAGE_RECEIVED, /* the block is a worker's buffer */
    STAGE_SAVED,    /* it is a copy that outlives that buffer */
    STAGE_APPLIED,  /* likewise, and serving it repeats no change */
};

/* A BLOCK_REQUEST. The owner releases it with block_free. */
struct saved_request {
    struct witness witness; /* its `change_id` is a `unique` */
    uint32_t header_offset; /* from the start of this structure */
    uint8_t stage;          /* an enum request_stage */
    uint8_t crash_count;    /* see restart/replay.c */
    bool is_being_replayed;
    bool has_reply; /* resuming it sends `reply`; otherwise it is served again */
    struct short_reply reply;
    struct {
        uint32_t cause, ino;
        uint64_t offset, size, old_file_size, new_file_size;
    } invalidation; /* that `reply` waits for */
    /* A restart resets the remaining fields. */
    struct fuse_in_header *header; /* followed by the arguments, unless `has_reply` */
    struct request_progress progress;
};

/* Both sleep until memory is available, since a request that is not saved would be lost. The result
 * of the second must go to notifier_submit, which publishes it. */
struct saved_request *request_save(const struct request *request);
struct saved_request *request_save_with_reply(const struct request *request,
                                              struct short_reply reply);

/* Gives `request` a buffer for messages with up to `max_io_bytes` of data, after `head_bytes` of
 * headers. Returns 0 or a negative errno. */
int request_allocate_buffers(struct request *request, uint32_t head_bytes, uint32_t max_io_bytes);
void request_free_buffers(struct request *request, uint32_t max_io_bytes);
/* Copies `saved` into the buffer of `request`. */
void request_restore(struct request *request, const struct saved_request *saved);

/* Returns whether an earlier attempt, perhaps by another daemon, has committed the change that
 * `request` asks for. The witness of `request->buffer` then describes it. */
static inline bool request_has_committed(const struct request *request)
{
    return witness_has_committed(&request->buffer->witness, request->header->unique);
}

/* Has the calling thread's change to `ino` record its outcome, until witness_end. */
static inline void request_begin_change(const struct request *request, uint32_t ino,
                                        bool is_for_contents)
{
    witness_begin(&request->buffer->witness, request->header->unique, ino, is_for_contents);
}

/* Each sends the reply to `request`, and returns REQUEST_HANDLED. */
int reply_with_data(const struct request *request, const void *bytes, size_t size);
int reply_with_short(const struct request *request, struct short_reply reply);
/* `result` is 0, a negative errno, or a negative result of the engine. */
int reply_with_status(const struct request *request, int64_t result);
