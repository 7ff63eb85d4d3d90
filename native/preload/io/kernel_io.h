/* A read or write on a mount that the library passes to the kernel. */
#pragma once

#include "preload/io/call.h"

/* Transfers the part of `call` after `call->done`, and returns the result of the whole call. */
ssize_t transfer_through_kernel(struct call *call);
/* Whether the kernel's part of a call for `size` bytes at `bytes` needs the lock of the private
 * description of `fd`. Otherwise it is one system call, during which nothing can use the
 * description in the process. */
bool kernel_call_needs_lock(int fd, const void *bytes, size_t size);
