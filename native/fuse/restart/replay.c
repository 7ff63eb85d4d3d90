#include "fuse/restart/replay.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    MAX_CRASH_COUNT = 4
};

/* Charges `saved` for the end of the previous daemon. A daemon that has crashed by itself during
 * the replay of a request was killed by that request. If it was killed from outside, or had gone on
 * to other requests, this one may be innocent. */
static void count_crash(const struct server *server, struct saved_request *saved)
{
    bool has_crashed = server->options.has_predecessor_crashed;
    if (saved->is_being_replayed && has_crashed)
        saved->crash_count = MAX_CRASH_COUNT;
    else if ((saved->is_being_replayed || has_crashed) && saved->crash_count < MAX_CRASH_COUNT)
        saved->crash_count++;
    saved->is_being_replayed = false;
}

static bool is_completed_release(const struct server *server, const struct fuse_in_header *header)
{
    const struct fuse_release_in *in = (const void *)(header + 1);
    return (header->opcode == FUSE_RELEASE ||
            (header->opcode == FUSE_RELEASEDIR && !is_in_snapshot(header->nodeid))) &&
           !block_find(server->options.restart_state, in->fh);
}

static void reply_to_saved(const struct server *server, const struct saved_request *saved,
                           int error)
{
    reply_with_status(&(struct request){server->options.device_fd, .header = saved->header}, error);
}

static void fail_request(const struct server *server, const struct saved_request *saved)
{
    dprintf(STDERR_FILENO,
            "pmfs: FUSE opcode %u on node %llu, from process %u, keeps ending the daemon, so it "
            "fails with EIO\n",
            saved->header->opcode, (unsigned long long)saved->header->nodeid, saved->header->pid);
    reply_to_saved(server, saved, -EIO);
}

enum replay_phase {
    PHASE_REPLIES,   /* only the reply and its invalidation are left */
    PHASE_COMMITTED, /* these must update the states of pages before any write-back is served */
    PHASE_OTHERS,
};

static enum replay_phase get_phase(const struct saved_request *saved)
{
    if (saved->has_reply)
        return PHASE_REPLIES;
    return witness_has_committed(&saved->witness, saved->header->unique) ? PHASE_COMMITTED
                                                                         : PHASE_OTHERS;
}

int replay_requests(struct server *server, struct pending_requests *pending,
                    void (*serve)(void *context, const struct saved_request *saved), void *context)
{
    for (uint64_t i = 0; i < pending->count; i++)
        count_crash(server, pending->requests[i]);
    int failed_count = 0;
    for (enum replay_phase phase = PHASE_REPLIES; phase <= PHASE_OTHERS; phase++)
        for (uint64_t i = 0; i < pending->count; i++) {
            struct saved_request *saved = pending->requests[i];
            if (!saved || get_phase(saved) != phase)
                continue;
            pending->requests[i] = NULL;
            if (phase == PHASE_REPLIES) {
                notifier_resubmit(server, saved);
                continue;
            }
            saved->is_being_replayed = true;
            failed_count += saved->crash_count >= MAX_CRASH_COUNT;
            if (is_completed_release(server, saved->header))
                reply_to_saved(server, saved, 0);
            else if (saved->crash_count >= MAX_CRASH_COUNT)
                fail_request(server, saved);
            else
                serve(context, saved);
            block_free(saved);
        }
    free(pending->requests);
    *pending = (struct pending_requests){0};
    return failed_count;
}
