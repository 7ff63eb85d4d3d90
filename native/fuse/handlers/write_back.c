/* Commits the pages that the kernel writes back from a shared mapping.
 *
 * cache/reservations.h reserves their space at the fill. If a write-back fails nevertheless, the
 * kernel treats its pages as clean, so they are evicted and the file keeps its previous bytes. */
#include <stdio.h>
#include <unistd.h>

#include "file/reservation.h"
#include "fuse/handlers/handlers.h"

#define FULL_HOST_TIMEOUT_NS (60 * SECOND_NS)

enum {
    MAX_LOGGED_FAILURES = 8, /* for each open file */
};

struct write_back {
    struct server *server;
    struct open_file *file;
    char *bytes;
    uint64_t offset;
    int error; /* of the last page that has failed */
};

/* Returns 0, REQUEST_RETRY or a negative error. */
static int commit_range(struct write_back *write_back, uint64_t start, uint64_t end)
{
    struct server *server = write_back->server;
    struct open_file *file = write_back->file;
    ASSERT(write_back->offset <= start && start < end);
    int64_t result;
    do
        result =
            file_write_back(server->engine, file->handle,
                            write_back->bytes + (start - write_back->offset), end - start, start);
    while (server_copy_for_snapshot(server, file->handle, &result));
    if (result >= 0)
        file->full_host_deadline_ns = 0;
    if (result == RESULT_CLIENT_STALLED)
        return REQUEST_RETRY;
    if (result != -ENOSPC || !media_host_is_full(server->engine->media))
        return (int)MIN(result, 0);
    /* No reservation covers the blocks of a copy-on-write host, so the request waits for them. */
    int64_t now_ns = monotonic_ns();
    if (!file->full_host_deadline_ns)
        file->full_host_deadline_ns = now_ns + FULL_HOST_TIMEOUT_NS;
    return now_ns < file->full_host_deadline_ns ? REQUEST_RETRY : -ENOSPC;
}

/* Repeats a failed range page by page, since the reservations cover the copy-on-write of one page
 * at a time. Returns 0 or REQUEST_RETRY, and records a failure in `write_back->error`. */
static int commit_pages(struct write_back *write_back, uint64_t start, uint64_t end)
{
    int result = start < end ? commit_range(write_back, start, end) : 0;
    if (result >= 0)
        return result;
    if (result == -ENOSPC)
        server_reclaim_space(write_back->server);
    for (uint64_t page_end; start < end; start = page_end) {
        page_end = range_clip_to_block(start, end, PAGE_BYTES);
        if ((result = commit_range(write_back, start, page_end)) == REQUEST_RETRY)
            return result;
        if (result)
            write_back->error = result;
    }
    return 0;
}

/* Replaces the `stale_bytes` from `start` to `end`, which lie in one page, with the file's. */
static int replace_stale_bytes(struct write_back *write_back, uint64_t start, uint64_t end,
                               const struct byte_bitmap *stale_bytes)
{
    ASSERT(end - start <= PAGE_BYTES);
    char file_bytes[PAGE_BYTES] = {0};
    int64_t result = file_read(write_back->server->engine, write_back->file->handle, file_bytes,
                               end - start, start);
    for (uint64_t offset = start; result >= 0 && offset < end; offset++)
        if (byte_bitmap_contains(stale_bytes, offset % PAGE_BYTES))
            write_back->bytes[offset - write_back->offset] = file_bytes[offset - start];
    return (int)MIN(result, 0);
}

/* Commits the bytes up to `end` that are not stale. Returns as commit_pages does. */
static int commit_current_bytes(struct write_back *write_back, uint64_t end)
{
    uint64_t run_start = write_back->offset;
    int result = 0;
    for (uint64_t start = run_start, page_end; start < end && !result; start = page_end) {
        page_end = range_clip_to_block(start, end, PAGE_BYTES);
        struct byte_bitmap stale_bytes;
        enum page_state state = coherence_get_page_state(&write_back->file->coherence,
                                                         start / PAGE_BYTES, &stale_bytes);
        int error = state == PAGE_PARTLY_STALE
                        ? replace_stale_bytes(write_back, start, page_end, &stale_bytes)
                        : 0;
        if (error == RESULT_CLIENT_STALLED)
            return REQUEST_RETRY;
        if (state != PAGE_STALE && !error)
            continue;
        result = commit_pages(write_back, run_start, start);
        if (error)
            write_back->error = error;
        run_start = page_end;
    }
    return result ? result : commit_pages(write_back, run_start, end);
}

/* Logs the failure of `size` bytes, and evicts their pages. Returns the error for the kernel. */
static int record_failure(const struct write_back *write_back, uint64_t size)
{
    struct open_file *file = write_back->file;
    int error =
        write_back->error == -ENOSPC || write_back->error == -EPERM ? write_back->error : -EIO;
    open_files_record_write_back_error(file, error);
    if (file->write_back_failure_count++ < MAX_LOGGED_FAILURES)
        dprintf(STDERR_FILENO,
                "pmfs: inode %u: write-back of %llu bytes at offset %llu failed: %s\n", file->ino,
                (unsigned long long)size, (unsigned long long)write_back->offset, strerror(-error));
    notifier_evict(write_back->server, CAUSE_LOSS, file->ino, write_back->offset, size, NULL);
    return error;
}

int handle_write_back(struct server *server, const struct request *request)
{
    const struct fuse_write_in *in = request_get_arguments(request);
    ASSERT(in->write_flags & FUSE_WRITE_CACHE);
    struct open_file *file = get_description(server, in->fh)->file;
    struct write_back write_back = {server, file, request->data, in->offset, .error = 0};
    coherence_begin_write_back(&file->coherence);
    file->has_write_backs = true;
    int result = commit_current_bytes(&write_back, in->offset + in->size);
    coherence_end_write_back(&file->coherence);
    if (result)
        return result;
    int error = write_back.error ? record_failure(&write_back, in->size) : 0;
    reply_with_short(
        request, (struct short_reply){.kind = REPLY_COUNT, .error = error, .byte_count = in->size});
    server->completed_write_back_count++;
    return REQUEST_HANDLED;
}
