/* The handlers of the requests that need no Python. Each returns an `enum handler_result` or a
 * negative value, as request.h describes. They run concurrently with each other and with Python. */
#pragma once

#include "fuse/request.h"
#include "fuse/server.h"

/* Calls the handler for the opcode of `request`. */
int dispatch_request(struct worker_context *context, struct request *request);

/* open.c */
int handle_open(struct server *server, const struct request *request);
int handle_flush(struct server *server, struct request *request);
int handle_release(struct server *server, const struct request *request);
/* Returns the FOPEN_ flags for the description `fuse_handle`, which has just been opened. */
uint32_t choose_open_flags(const struct server *server, uint64_t fuse_handle);

/* read.c, write.c, copy.c, fallocate.c and lseek.c */
int handle_read(struct server *server, const struct request *request);
int handle_write(struct worker_context *context, const struct request *request);
int handle_copy_file_range(struct server *server, const struct request *request);
int handle_fallocate(struct server *server, const struct request *request);
int handle_lseek(struct server *server, const struct request *request);

/* write_back.c: a WRITE that has FUSE_WRITE_CACHE. */
int handle_write_back(struct server *server, const struct request *request);

/* sync.c */
/* Handles FSYNC and FSYNCDIR, and fails with EIO if the pool's file has been removed. */
int handle_fsync(struct server *server, const struct request *request);
bool is_sync_ioctl(const struct request *request);
int handle_sync_ioctl(struct server *server, const struct request *request);

/* attributes.c */
int handle_getattr(struct server *server, const struct request *request);
int handle_statx(struct server *server, const struct request *request);
int handle_setattr(struct server *server, const struct request *request);
int handle_statfs(struct server *server, const struct request *request);

/* xattr.c. The last two relay every request whose result is not empty. */
bool is_address_request(const struct request *request);
int handle_address_request(const struct server *server, const struct request *request);
int handle_getxattr(struct server *server, const struct request *request);
int handle_listxattr(struct server *server, const struct request *request);

/* lookup.c */
int handle_lookup(struct server *server, const struct request *request);
int handle_forget(struct server *server, const struct request *request);
int handle_readlink(struct server *server, const struct request *request);

/* readdir.c */
int handle_opendir(struct server *server, const struct request *request);
int handle_readdir(struct server *server, const struct request *request);
int handle_releasedir(struct server *server, const struct request *request);

/* inode_flags.c */
bool is_flags_ioctl(const struct request *request);
int handle_flags_ioctl(struct server *server, const struct request *request);

/* leases.c: LEASE_IOCTL. Any other ioctl fails with ENOTTY. */
int handle_lease_ioctl(struct server *server, const struct request *request);
