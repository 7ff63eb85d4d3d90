/* The parts of a lookup that listings and relayed replies share. */
#pragma once

#include "fuse/handlers/handlers.h"

/* Returns how many seconds the kernel may cache a name in `directory`. Call it before the directory
 * is read. */
uint32_t get_entry_timeout(struct server *server, uint32_t directory);
/* Counts the kernel's reference to `ino`, and fills in all of `entry` but `entry_valid`. Returns 0
 * or a negative errno, which is -ENOENT for a removed inode that the kernel did not have. */
int acquire_entry(struct server *server, uint32_t ino, struct fuse_entry_out *entry);
/* Returns the parent of the directory `ino`, or a negative errno. */
int64_t get_parent(struct server *server, uint32_t ino);
