/* LSEEK, which the kernel sends only for SEEK_DATA and SEEK_HOLE. */
#include <unistd.h>

#include "fuse/handlers/handlers.h"

/* The kernel does not write back mapped pages first, so a copy would skip those that lie in holes.
 * A seek that finds a hole is therefore repeated after a write-back. */
int handle_lseek(struct server *server, const struct request *request)
{
    const struct fuse_lseek_in *in = request_get_arguments(request);
    struct open_file *file = get_description(server, in->fh)->file;
    int64_t result = file_seek(server->engine, file->handle, in->offset, (int)in->whence);
    uint64_t size = file_get_size(server->engine, file->handle);
    uint64_t result_without_holes = in->whence == SEEK_HOLE ? size : in->offset;
    bool has_found_hole = result < 0 ? result == -ENXIO && in->offset < size
                                     : (uint64_t)result != result_without_holes;
    bool may_be_dirty = file->coherence.mapper_count &&
                        (file->coherence.has_recorded_pages || !server->options.is_direct);
    if (has_found_hole && may_be_dirty && !request->progress.is_synced)
        return notifier_sync(server, request, file->ino, in->offset, size - in->offset);
    struct fuse_lseek_out out = {(uint64_t)result};
    return result < 0 ? (int)result : reply_with_data(request, &out, sizeof out);
}
