#include "fuse/restart/pending.h"

#include "core/heap.h"

/* The kernel sets this bit in the `unique` of an INTERRUPT, and in no other. */
#define INTERRUPT_BIT UINT64_C(1)

/* A successful reply to an INTERRUPT has no effect, but fails unless the kernel waits for the
 * interrupted request. */
static bool probe_request(int device_fd, uint64_t unique)
{
    struct fuse_out_header reply = {.len = sizeof reply, .unique = unique | INTERRUPT_BIT};
    return unique && !(unique & INTERRUPT_BIT) && write(device_fd, &reply, sizeof reply) > 0;
}

/* Of the copies of one request, the one with the highest rank has made the most progress. A
 * worker's buffer can be partly overwritten, but only while another copy of that rank exists. */
static int get_rank(const struct saved_request *saved)
{
    return 4 * (saved->stage == STAGE_APPLIED) +
           2 * witness_has_committed(&saved->witness, saved->header->unique) +
           (saved->stage != STAGE_RECEIVED);
}

static int compare_uniques(const void *left, const void *right)
{
    uint64_t a = (*(struct saved_request *const *)left)->header->unique;
    uint64_t b = (*(struct saved_request *const *)right)->header->unique;
    return (a > b) - (a < b);
}

static void remove_duplicates(struct pending_requests *pending)
{
    struct saved_request **requests = pending->requests;
    uint64_t count = 0;
    for (uint64_t i = 0; i < pending->count; i++) {
        if (!count || compare_uniques(&requests[count - 1], &requests[i])) {
            requests[count++] = requests[i];
            continue;
        }
        struct saved_request *kept = requests[count - 1], *other = requests[i];
        if (get_rank(other) > get_rank(kept)) {
            other = kept;
            kept = requests[count - 1] = requests[i];
        }
        kept->crash_count = MAX(kept->crash_count, other->crash_count);
        kept->is_being_replayed |= other->is_being_replayed;
        block_free(other);
    }
    pending->count = count;
}

void pending_requests_collect(struct pending_requests *pending, const struct server *server)
{
    struct restart_state *state = server->options.restart_state;
    uint64_t capacity = 1;
    for_each_block (struct saved_request, saved, state, BLOCK_REQUEST)
        capacity++;
    *pending = (struct pending_requests){heap_alloc_nofail(capacity * sizeof(void *)), 0};
    for_each_block (struct saved_request, saved, state, BLOCK_REQUEST) {
        saved->header = (void *)((char *)saved + saved->header_offset);
        saved->has_reply &= saved->stage == STAGE_APPLIED;
        saved->progress = (struct request_progress){0};
        if (probe_request(server->options.device_fd, saved->header->unique))
            pending->requests[pending->count++] = saved;
        else
            block_free(saved);
    }
    qsort(pending->requests, pending->count, sizeof(void *), compare_uniques);
    remove_duplicates(pending);
}

bool pending_requests_keep_handle(const struct pending_requests *pending, uint64_t opener)
{
    struct saved_request *key =
        &(struct saved_request){.header = &(struct fuse_in_header){.unique = opener}};
    struct saved_request **found =
        bsearch(&key, pending->requests, pending->count, sizeof(void *), compare_uniques);
    return opener && (!found || (*found)->has_reply);
}
