/* Determines whether an inherited seccomp filter, such as a container's, allows a client's system
 * calls.
 *
 * A process cannot read its filter, and a forbidden call may kill it. The launcher therefore tests
 * the calls in a child, and passes the number of tested filters to the library in
 * PMFS_RUN_SECCOMP_FILTERS. Filters are never removed, so a descendant with that number has the
 * same filters. */
#pragma once

#include <stdbool.h>

/* Returns the number of filters of this process, or -1 without /proc. It calls only open, read and
 * close, as the dynamic loader has done. */
int seccomp_count_filters(void);
/* Like seccomp_count_filters, with `make_syscall` in place of `syscall`. The library passes libc's
 * function, since its own wrapper would fault in the descriptor tables. */
int seccomp_read_filter_count(long (*make_syscall)(long, ...));
/* Makes each system call of a client in a child process. Returns whether the child survives, and no
 * required call is denied. */
bool seccomp_probe_client_calls(void);
/* Returns whether a child process can use a memory protection key. A filter that forbids only this,
 * as systemd's @system-service does, must not cost the fast path. */
bool seccomp_probe_protection_keys(void);
