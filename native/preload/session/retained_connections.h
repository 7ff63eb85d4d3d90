/* A direct mapping needs its daemon whenever it grows. But the daemon's abstract address cannot be
 * reached from another network namespace or past a Landlock scope, and its uid cannot be verified
 * in another user namespace. So a process that has direct mappings obtains the mount's *connection
 * queue* (pmfs/service/connection_queue.py) before such a change.
 *
 * The queue outlasts each daemon, and all processes share it. Each of its messages has a private
 * socket for one keyed request. */
#pragma once

/* Retains the queue of each direct mapping's mount, unless this process has it. */
void retain_connections(void);
/* Returns the retained queue of the daemon at `address`, or -1. Needs the lock of the areas.
 * Async-signal-safe. */
int find_retained_queue(const char *address);
