/* syncfs(2), which the kernel does not pass on to a FUSE daemon. Any user may send this ioctl on a
 * file or a directory of a mount. It fails with EIO if the pool has failed. */
#pragma once

#include <linux/ioctl.h>

#define SYNC_IOCTL _IO(0xb7, 0x71)
