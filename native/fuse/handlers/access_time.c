#include "fuse/handlers/access_time.h"

#include <fcntl.h>

#include "file/access_time.h"

static __int128 convert_to_ns(int64_t seconds, uint32_t nanoseconds)
{
    return (__int128)seconds * SECOND_NS + nanoseconds;
}

static bool is_update_due(const struct server *server, uint32_t ino, __int128 *accessed_ns)
{
    struct inode_record inode;
    if (inode_peek(server->engine, ino, &inode))
        return false;
    *accessed_ns = convert_to_ns(inode.atime_s, inode.atime_ns);
    return access_time_is_due(server->engine, *accessed_ns,
                              MAX(convert_to_ns(inode.mtime_s, inode.mtime_ns),
                                  convert_to_ns(inode.ctime_s, inode.ctime_ns)));
}

/* Has Python update the atime of `ino` if that is due. Returns the time up to which the atime
 * accounts for reads. */
static int64_t update_atime(struct server *server, uint32_t ino)
{
    const struct workers_policy *policy = &server->options.policy;
    __int128 now_ns = engine_get_time_ns(server->engine), accessed_ns = now_ns;
    if (!is_update_due(server, ino, &accessed_ns))
        return (int64_t)MIN(accessed_ns, now_ns);
    policy->record_access(policy->context, ino);
    return (int64_t)now_ns;
}

void atime_record_read(struct server *server, const struct open_file *file, uint32_t open_flags)
{
    struct file *engine_file = file_from_handle(server->engine, file->handle);
    if (file_may_need_atime_update(server->engine, engine_file) && !file_is_frozen(engine_file) &&
        !(open_flags & O_NOATIME))
        engine_file->accessed_ns = update_atime(server, file->ino);
}

void atime_record_access(struct server *server, uint32_t ino, uint32_t open_flags)
{
    if (server->options.access_times && !(open_flags & O_NOATIME))
        update_atime(server, ino);
}

void atime_record_open(struct server *server, const struct open_file *file)
{
    if (server->options.access_times)
        file_from_handle(server->engine, file->handle)->accessed_ns = 0;
}

bool atime_needs_uncached_read(const struct server *server, const struct open_file *file)
{
    return server->options.access_times && file->ino < FROZEN_INO &&
           is_update_due(server, file->ino, &(__int128){0});
}
