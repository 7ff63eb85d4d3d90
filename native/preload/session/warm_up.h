/* Decides when a lease is worth its cost, which is counted in calls through the kernel. Attaching a
 * mount costs about 100, and a lease 3 to 7. A short process or a small file never repays that. So
 * the first calls of a process go through the kernel, and so do those of each descriptor unless the
 * process's recent descriptors have had enough calls to repay their leases.
 *
 * PMFS_RUN_LAUNCHED_PID names the process that `pmfs run` has started. Its first leases are exempt,
 * since they cost little beside the launcher's own start. PMFS_RUN_NO_WARM_UP exempts all.
 *
 * Each `fd` must have a route entry. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

void warm_up_start(void);
/* Returns whether to request a lease for the next read or write on `fd`. */
bool warm_up_is_complete(int fd, bool is_write);
/* Counts a read or write on `fd` that has transferred `size` bytes, in the process or during the
 * warm-up. */
void warm_up_record_call(int fd, bool is_write, size_t size);
/* Restarts the count of `fd`, which has received a lease. A lease that ends before it has repaid
 * its cost is thus treated like that of a small file. */
void warm_up_record_lease(int fd);
