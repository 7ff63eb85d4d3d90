/* Requests on `.snapshots` and below it. Every change fails, except a SETATTR of `.snapshots`. */
#pragma once

#include "fuse/request.h"

#define SNAPSHOTS_NAME ".snapshots"
#define SNAPSHOTS_NODE (UINT64_C(1) << 32)

/* Returns whether a request with `opcode` has the same handler in a snapshot as outside. */
bool has_common_handler(uint32_t opcode);
/* Handles any other `request` whose node is in a snapshot. Returns the result of a handler. */
int handle_snapshot_request(const struct request *request);
