/* Converts inodes to the attributes of FUSE replies. */
#pragma once

#include "fuse/handlers/handlers.h"

/* Returns how many seconds the kernel may cache the attributes of `ino`. Call it before the inode
 * is read: a write that begins later makes the kernel discard the reply. */
uint32_t get_attribute_timeout(struct server *server, uint32_t ino);
/* Returns the attributes of `inode`, whose number is `ino`. It can send a notification, as
 * size_prepare_attributes describes. */
struct fuse_attr build_attributes(struct server *server, uint32_t ino,
                                  const struct inode_record *inode);
/* Reads `ino`, and fills in `out` with a size of at most `max_size`. Returns 0 or a negative
 * errno. */
int read_attributes(struct server *server, uint32_t ino, uint64_t max_size,
                    struct fuse_attr_out *out);
/* Reads the inode of `nodeid`, which may be in a snapshot. Returns 0 or a negative errno. */
int read_node_record(struct server *server, uint64_t nodeid, struct inode_record *inode);
