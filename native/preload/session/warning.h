/* The line by which `pmfs run` reports that a mount cannot give the fast path.
 *
 * The launcher sets PMFS_RUN_WARNING to RUN_ID:DEVICE:INODE:DIRECTORY. A process prints the line
 * only while its descriptor 2 is the file DEVICE:INODE, which was the launcher's standard error.
 * The processes of a run share no memory, so the first records RUN_ID in a file in DIRECTORY, which
 * has the ids of the user's recent runs. */
#pragma once

#include "clients/fallback.h"

/* Reads PMFS_RUN_WARNING, which the program may overwrite later. */
void warning_start(void);
/* Prints the line if `fallback`, the result of a lookup of `fd`, applies to its whole mount, and no
 * process of the run has printed one. Signals must be deferred. */
void warning_report_fallback(int fd, enum fallback fallback);
