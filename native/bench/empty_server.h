/* A FUSE server that does no work, which shows what the kernel's round trip costs by itself. */
#pragma once

/* Serves the connection `device_fd` until it is unmounted. Every name is an empty regular file that
 * discards its writes. If `device_fd` is non-blocking, it is polled. Returns 0 or a negative errno.
 */
int empty_server_run(int device_fd);
