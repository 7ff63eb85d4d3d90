/* Identifies pmfs mounts without sending a request to any file system that the mount table
 * lists. */
#pragma once

#include <linux/magic.h>
#include <stdint.h>

#include "clients/fallback.h"

#ifndef FUSE_SUPER_MAGIC
#define FUSE_SUPER_MAGIC 0x65735546
#endif

/* Returns FALLBACK_NONE if `fd` is a regular file on a pmfs mount of this user, FALLBACK_ARGUMENTS
 * if it is not open, and otherwise the reason why its calls go to the kernel. */
enum fallback locate_file(int fd);
/* Like locate_file, for a caller that grants nothing by the result: it may assume that the
 * effective uid is unchanged. With FALLBACK_NONE it stores the mount's minor number in
 * `device_minor`. */
enum fallback locate_file_with_cached_uid(int fd, uint32_t *device_minor);
/* Must follow each call that may change the effective uid. */
void mount_table_invalidate_uid(void);
