#include "preload/aio/synchronous.h"

#include <sys/stat.h>

#include "core/core.h"
#include "preload/fd/size_lease.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/process.h"

/* One idle context is kept, since io_destroy takes milliseconds. */
static _Atomic aio_context_t idle_id WIPED_ON_FORK;

/* Returns 0 on failure. */
static aio_context_t acquire_context(void)
{
    aio_context_t id = atomic_exchange(&idle_id, 0);
    if (!id)
        raw_syscall(SYS_io_setup, 1L, &id);
    return id;
}

static void release_context(aio_context_t id)
{
    aio_context_t surplus_id = atomic_exchange(&idle_id, id);
    if (surplus_id)
        raw_syscall(SYS_io_destroy, surplus_id);
}

static bool may_never_complete(const struct iocb *fields)
{
    struct stat status;
    return fields->aio_lio_opcode == IOCB_CMD_POLL ||
           (!raw_syscall(SYS_fstat, (long)fields->aio_fildes, &status) &&
            !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode));
}

long execute_synchronously(struct iocb fields, struct io_event *event)
{
    aio_context_t id = may_never_complete(&fields) ? 0 : acquire_context();
    if (!id)
        return 0;
    fields.aio_flags &= ~IOCB_FLAG_RESFD;
    struct description_lock lock;
    lock_kernel_size((int)fields.aio_fildes, &lock);
    long result = raw_syscall(SYS_io_submit, id, 1L, (struct iocb *[]){&fields});
    description_unlock(&lock);
    while (result == 1 && raw_syscall(SYS_io_getevents, id, 1L, 1L, event, NULL) == -EINTR)
        continue;
    release_context(id);
    return result;
}
