/* The reads and writes of asynchronous requests, which take the same path as pread and pwrite. */
#pragma once

#include "preload/io/call.h"

/* Executes `call` at its offset, in the process or through the kernel. Returns the byte count, or a
 * negative errno other than EINTR. The caller must have called interruptions_defer. */
long execute_async_call(struct call *call);
