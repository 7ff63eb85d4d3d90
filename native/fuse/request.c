#include "fuse/request.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "fuse/engine_results.h"

enum {
    SHORT_REPLY_BYTES = 128
};

static struct saved_request *save_message(const struct request *request, size_t size)
{
    struct saved_request *saved =
        block_allocate(request->restart_state, (uint32_t)(sizeof *saved + size));
    saved->header_offset = sizeof *saved;
    saved->header = memcpy(saved + 1, request->header, size);
    saved->progress = request->progress;
    saved->stage = request->progress.truncation_deadline_ns ? STAGE_APPLIED : STAGE_SAVED;
    saved->crash_count = request->progress.crash_count;
    if (request->buffer)
        witness_copy(&saved->witness, &request->buffer->witness, request->header->unique);
    return saved;
}

struct saved_request *request_save(const struct request *request)
{
    struct saved_request *saved = save_message(request, request->header->len);
    block_publish(saved, BLOCK_REQUEST);
    return saved;
}

struct saved_request *request_save_with_reply(const struct request *request,
                                              struct short_reply reply)
{
    struct saved_request *saved = save_message(request, sizeof *request->header);
    saved->stage = STAGE_APPLIED;
    saved->has_reply = true;
    saved->reply = reply;
    return saved;
}

/* The allocation touches every page. If the daemon were killed while the kernel faults one in, the
 * kernel would fail the request that it is copying. */
int request_allocate_buffers(struct request *request, uint32_t head_bytes, uint32_t max_io_bytes)
{
    void *scratch =
        mmap(NULL, max_io_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (scratch == MAP_FAILED)
        return -errno;
    struct saved_request *buffer =
        block_try_allocate(request->restart_state, 2 * PAGE_BYTES + max_io_bytes);
    request->scratch = scratch;
    if (!buffer)
        return -ENOMEM;
    request->buffer = buffer;
    request->data = (void *)align_up((uintptr_t)(buffer + 1) + head_bytes, PAGE_BYTES);
    request->header = buffer->header = (void *)((char *)request->data - head_bytes);
    buffer->header_offset = (uint32_t)((char *)buffer->header - (char *)buffer);
    block_publish(buffer, BLOCK_REQUEST);
    return 0;
}

void request_free_buffers(struct request *request, uint32_t max_io_bytes)
{
    if (request->scratch)
        munmap(request->scratch, max_io_bytes);
    block_free(request->buffer);
}

void request_restore(struct request *request, const struct saved_request *saved)
{
    ASSERT(!saved->has_reply);
    memcpy(request->header, saved->header, saved->header->len);
    witness_copy(&request->buffer->witness, &saved->witness, saved->header->unique);
    request->progress = saved->progress;
    request->progress.crash_count = saved->crash_count;
}

static void send_reply(const struct request *request, int error, const void *bytes, size_t size)
{
    struct {
        struct fuse_out_header header;
        char bytes[SHORT_REPLY_BYTES];
    } reply;
    reply.header = (struct fuse_out_header){
        .len = sizeof reply.header + size,
        .error = error,
        .unique = request->header->unique,
    };
    /* The kernel pins each iovec separately, so a short reply is cheaper as one buffer. */
    struct iovec parts[] = {{&reply, sizeof reply.header}, {(void *)bytes, size}};
    ssize_t sent_size;
    if (size <= SHORT_REPLY_BYTES) {
        memcpy(reply.bytes, bytes, size);
        sent_size = write(request->device_fd, &reply, reply.header.len);
    } else {
        sent_size = writev(request->device_fd, parts, 2);
    }
    /* ENOENT and ENODEV mean that the connection was aborted, and that no caller is waiting. */
    if (sent_size < 0 && errno != ENOENT && errno != ENODEV)
        dprintf(STDERR_FILENO, "pmfs: cannot write the reply to FUSE opcode %u: %m\n",
                request->header->opcode);
}

int reply_with_data(const struct request *request, const void *bytes, size_t size)
{
    send_reply(request, 0, bytes, size);
    return REQUEST_HANDLED;
}

int reply_with_status(const struct request *request, int64_t result)
{
    ASSERT(result <= 0);
    const char *damage_kind = get_damage_kind(result);
    if (damage_kind)
        dprintf(STDERR_FILENO, "pmfs: inode %llu has damaged %s; run pmfs fsck\n",
                (unsigned long long)request->header->nodeid, damage_kind);
    send_reply(request, get_reply_error(result), "", 0);
    return REQUEST_HANDLED;
}

int reply_with_short(const struct request *request, struct short_reply reply)
{
    if (reply.kind == REPLY_STATUS || reply.error)
        return reply_with_status(request, reply.error);
    if (reply.kind == REPLY_OPEN)
        return reply_with_data(request, &reply.open, sizeof reply.open);
    if (reply.kind == REPLY_IOCTL)
        return reply_with_data(request, &(struct fuse_ioctl_out){0}, sizeof(struct fuse_ioctl_out));
    struct fuse_write_out out = {.size = reply.byte_count};
    return reply_with_data(request, &out, sizeof out);
}
