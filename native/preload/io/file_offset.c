#include "preload/io/file_offset.h"

#include <unistd.h>

#include "debug/assertions.h"
#include "preload/fd/descriptions.h"
#include "preload/preload.h"

static enum fallback append_and_seek(struct call *call, struct client_thread *client_thread,
                                     const struct route *route)
{
    call->offset = 0;
    enum fallback fallback = transfer_in_process(call, client_thread, route);
    if (!fallback)
        NEXT(lseek)(call->fd, call->offset + (off_t)call->done, SEEK_SET);
    return fallback;
}

/* Advancing the offset first saves a second lseek unless the transfer is short. */
static enum fallback advance_and_transfer(struct call *call, struct client_thread *client_thread,
                                          const struct route *route)
{
    off_t end = NEXT(lseek)(call->fd, (off_t)call->size, SEEK_CUR);
    if (end < (off_t)call->size)
        return FALLBACK_ARGUMENTS;
    call->offset = end - (off_t)call->size;
    enum fallback fallback = transfer_in_process(call, client_thread, route);
    if (call->done < call->size)
        NEXT(lseek)(call->fd, -(off_t)(call->size - call->done), SEEK_CUR);
    return fallback;
}

enum fallback transfer_at_file_offset(struct call *call, struct client_thread *client_thread,
                                      const struct route *route)
{
    ASSERT(call->uses_file_offset && description_lock_is_held());
    bool appends = call->is_write && route->appends;
    enum fallback fallback =
        (appends ? append_and_seek : advance_and_transfer)(call, client_thread, route);
    call->offset = AT_FILE_OFFSET;
    return fallback;
}

/* The lock keeps a seek from coming between the system calls of another thread's read or write. */
INTERCEPTED FLATTENED off_t lseek(int fd, off_t offset, int whence)
{
    struct description_lock lock;
    description_lock(fd, &lock);
    off_t result = NEXT(lseek)(fd, offset, whence);
    description_unlock(&lock);
    return result;
}
EXPORT_ALIAS(lseek64, lseek);
