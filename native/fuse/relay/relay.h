/* The native half of the pyfuse3 adapter; pmfs/fuse/adapter/ is the Python half.
 *
 * pyfuse3 and libfuse expect to own the FUSE device, but the workers read it. libfuse is given one
 * end of a SOCK_SEQPACKET socket instead, which carries one request or reply in each message. No
 * other native code depends on either library. These are all of the adaptations:
 *
 * 1. INIT. Python answers the kernel's INIT itself, and then writes a forged one to the socket, for
 *    libfuse to answer. relay_init counts that request as relayed.
 * 2. Marks in `unique`. A reply does not contain its opcode, so relay_request records in the top
 *    six bits of `unique` how relay_reply must process it. libfuse echoes the field.
 * 3. Completion of replies. Python only names the inode. relay_reply fills in its attributes,
 *    counts the kernel's reference, and chooses the FOPEN_ flags, which pyfuse3 cannot all express.
 * 4. Retries. A reply with RESULT_CLIENT_STALLED, or with ENOSPC while an eviction could free
 *    space, does not reach the kernel. A saved copy of its request goes to the retry queue.
 *
 * The requests that change names and attributes bypass pyfuse3; see metadata.h. */
#pragma once

#include "fuse/request.h"
#include "fuse/server.h"

/* Call before the first worker starts. */
void relay_init(struct server *server);
/* Makes each later or blocked call of relay_request fail with ENOTCONN. */
void relay_shut_down(struct server *server);

/* Returns whether EBUSY from Python, for a request with `opcode`, is RESULT_CLIENT_STALLED. */
bool can_request_stall(const struct server *server, uint32_t opcode);

/* Sends `request` to pyfuse3, and returns the result of a handler. A worker blocks while the socket
 * is full, but pyfuse3's own thread gets REQUEST_RETRY. `previous` is as for retry_queue_add. */
int relay_request(struct worker_context *context, const struct request *request,
                  const struct deferred_request *previous);
/* Returns whether `pyfuse3_fd`, the other end of the socket, has a request to read. */
bool relay_poll_request(const struct server *server, int pyfuse3_fd);
/* Processes pyfuse3's next reply, if there is one. `buffer` holds RELAY_MESSAGE_BYTES. */
void relay_reply(struct server *server, void *buffer);
