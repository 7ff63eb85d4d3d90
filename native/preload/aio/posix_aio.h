/* POSIX AIO. glibc executes a request in a helper thread, with system calls that no library can
 * intercept. A request on a mount is therefore executed before its submission returns, and its
 * result is stored where glibc's aio_error, aio_return, aio_suspend and aio_cancel find it. */
#pragma once

/* Records that glibc has no request left for `fd`, which is being closed. */
void posix_aio_record_close(int fd);
