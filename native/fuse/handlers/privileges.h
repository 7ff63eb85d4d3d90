/* Removes setuid, setgid and capabilities before a direct write, for which the kernel does not. */
#pragma once

#include "fuse/handlers/handlers.h"

/* Call before the direct WRITE `request`. Calls Python only if the file may have privileges.
 * Returns 0 or a negative errno. */
int drop_privileges(struct worker_context *context, const struct request *request);
