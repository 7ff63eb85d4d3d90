/* Queries about direct mappings, which pmfs/service/mapping_requests.py grants. */
#pragma once

#include "fuse/lease_protocol.h"
#include "fuse/server.h"

/* Returns whether a process has mapped a page of `size` bytes at `offset` directly. If a page is
 * pinned, it first has Python unpin the pages that no process maps any more. */
bool find_direct_mapping(struct server *server, const struct open_file *file, uint64_t offset,
                         uint64_t size);
/* Returns whether a store through a direct mapping or a kernel mapping could be invisible to the
 * other kind. */
bool may_diverge_from_cache(const struct server *server, const struct open_file *file);
/* Fills in the reply to a LEASE_DESCRIBE on `description`. */
void describe_file(struct server *server, const struct description *description,
                   struct file_info *info);
