/* Runs the engine for one call. Signals must be deferred, and the caller needs a slot and a
 * lease. */
#pragma once

#include "preload/io/call.h"
#include "preload/session/mounts.h"

/* Transfers the single buffer of `call` at `call->offset`, and sets `call->done`. If
 * `route->appends` is true, a write goes to the end of the file, and `call->offset` receives its
 * offset. */
enum fallback transfer_in_process(struct call *call, struct client_thread *client_thread,
                                  const struct route *route);
