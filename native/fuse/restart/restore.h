/* Rebuilds what the previous daemon knew of the kernel's references, handles and cached pages. */
#pragma once

#include "fuse/restart/pending.h"

/* Returns 0 or a negative errno. No worker may have started. */
int server_restore(struct server *server, const struct pending_requests *pending);
