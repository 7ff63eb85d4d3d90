/* The fsync of an asynchronous request. */
#pragma once

#include <stdbool.h>

/* Executes fsync, or fdatasync if `is_data_only` is true. Returns 0, or a negative errno other than
 * EINTR. The caller must have called interruptions_defer. */
long execute_async_fsync(int fd, bool is_data_only);
