/* COPY_FILE_RANGE. Each request is atomic: it shares whole pages, or copies at most `max_io_bytes`,
 * up to the offset at which sharing could begin. The caller of copy_file_range(2) loops. */
#include <unistd.h>

#include "fuse/handlers/access_time.h"
#include "fuse/handlers/change.h"
#include "fuse/handlers/clones.h"
#include "fuse/handlers/direct_mappings.h"
#include "fuse/handlers/handlers.h"

#define MAX_SHARED_BYTES (UINT64_C(2) << 30) /* the count in a reply has 32 bits */

/* Returns whether a page of `size` bytes at `offset` has other bytes of `file` too. After a copy
 * the kernel discards each page that it touched, with any mapped store to those other bytes. It
 * does so after the reply, by when anyone may have opened and mapped the file. */
static bool has_partial_page(struct server *server, const struct open_file *file, uint64_t offset,
                             uint64_t size)
{
    uint64_t end = offset + size, page_bytes = (uint64_t)getpagesize();
    uint64_t file_end = file_get_size(server->engine, file->handle);
    return size && ((offset % page_bytes && align_down(offset, page_bytes) < file_end) ||
                    (end % page_bytes && end < file_end));
}

/* Copies through `request->scratch`, for a range whose pages cannot be shared. */
static int copy_bytes(struct server *server, const struct request *request,
                      const struct fuse_copy_file_range_in *in)
{
    struct open_file *source = get_description(server, in->fh_in)->file;
    struct open_file *target = get_description(server, in->fh_out)->file;
    uint64_t size = MIN(in->len, server->options.max_io_bytes);
    uint64_t head_size = -in->off_in % PAGE_BYTES;
    /* If the kernel has to write the bytes again, copying only the head would tear the copy. */
    if (head_size && (in->off_in - in->off_out) % PAGE_BYTES == 0 &&
        in->len >= head_size + PAGE_BYTES &&
        !has_partial_page(server, target, in->off_out, head_size))
        size = head_size;
    int64_t read_size =
        file_read(server->engine, source->handle, request->scratch, size, in->off_in);
    if (read_size < 0)
        return (int)read_size;
    struct change copy = {
        .file = target,
        .range = {.offset = in->off_out, .size = (uint64_t)read_size},
        .bytes = request->scratch,
        .reply = {.kind = REPLY_COUNT, .byte_count = (uint32_t)read_size},
    };
    /* After EOPNOTSUPP the kernel writes the same bytes again, and discards no page. It reads them
     * through its cache, which no pinned page may enter. */
    if (has_partial_page(server, target, in->off_out, copy.range.size)) {
        if (find_direct_mapping(server, source, in->off_in, copy.range.size))
            return -EINVAL; /* programs then fall back to read(2) and write(2) */
        copy.reply.error = -EOPNOTSUPP;
    }
    return change_commit_and_reply(server, request, &copy);
}

int handle_copy_file_range(struct server *server, const struct request *request)
{
    const struct fuse_copy_file_range_in *in = request_get_arguments(request);
    struct open_file *source = get_description(server, in->fh_in)->file;
    uint64_t size = MIN(in->len, MAX_SHARED_BYTES);
    struct change copy = {
        .file = get_description(server, in->fh_out)->file,
        .range = {.offset = in->off_out, .size = size},
        .source_handle = source->handle,
        .source_offset = in->off_in,
        .reply = {.kind = REPLY_COUNT, .byte_count = (uint32_t)size},
    };
    atime_record_read(server, source, 0);
    struct clone_request clone = {get_description(server, in->fh_out),
                                  request->header->pid,
                                  {.source_offset = in->off_in, .target_offset = in->off_out}};
    if (clones_find(clone.target, clone.thread_id, &clone.range)) {
        copy.clone = &clone;
        copy.range.size = clone.range.size ?: FILE_MAX_BYTES;
        return change_commit_and_reply(server, request, &copy);
    }
    if (request_has_committed(request) &&
        has_partial_page(server, copy.file, in->off_out, request->buffer->witness.size))
        copy.reply.error = -EOPNOTSUPP; /* as copy_bytes has decided */
    int result = change_commit_and_reply(server, request, &copy);
    return result == RESULT_CANNOT_SHARE ? copy_bytes(server, request, in) : result;
}
