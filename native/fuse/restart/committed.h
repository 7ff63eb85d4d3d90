/* Keeps a metadata request from being applied twice. */
#pragma once

#include "fuse/server.h"

/* Calls request_begin_change for the commit of `request` that must not be repeated, if it has one.
 */
void begin_metadata_change(const struct request *request);
/* Fills in the `result` of a `request` that has committed. Returns 0, a negative errno, or
 * REQUEST_RELAY if Python must still serve it. */
int recover_metadata_result(struct server *server, const struct request *request,
                            struct metadata_result *result);
