/* Calls at the file offset of a private description, whose lock the caller holds.
 *
 * The offset stays in the kernel, so it is correct whenever the description is shared. One lseek,
 * which never reaches the daemon, advances it. */
#pragma once

#include "preload/io/transfer.h"

/* Like transfer_in_process, at the file offset. After a fallback the offset has advanced by
 * `call->done`. */
enum fallback transfer_at_file_offset(struct call *call, struct client_thread *client_thread,
                                      const struct route *route);
