/* The system calls of Linux AIO, which libaio also makes through `syscall`. A request on a mount
 * is executed during io_submit, and its event is appended to the context's real ring. */
#pragma once

#include "preload/aio/contexts.h"

/* Executes io_setup, io_destroy, io_submit, io_getevents or io_pgetevents, as `syscall` would.
 * io_cancel needs no wrapper, since the kernel cannot cancel a read or write of a file either. */
long execute_aio_syscall(long number, const long arguments[6]);

/* Executes io_submit for a `count` above 0. Returns its result, or a negative errno. */
long submit_requests(struct context_reference context, long count, struct iocb **requests);
