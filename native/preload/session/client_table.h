/* Detaches a client table while threads of this process still own slots in it. */
#pragma once

#include "preload/session/mounts.h"

/* Unmaps `clients`, and has the daemon free the slots that the first `thread_count` of `threads`
 * claim. No thread may be using its slot. */
void client_table_detach(struct client_table *clients, struct client_thread *threads,
                         uint32_t thread_count);
