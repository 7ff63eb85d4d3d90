/* mlockall is meant for the program's own memory. The library's mappings are large and mostly
 * unused, and would take the process over RLIMIT_MEMLOCK. */
#pragma once

#include <stdbool.h>

/* Executes mlockall(`flags`), excluding the library's mappings. */
int lock_program_memory(int flags);
/* Returns whether MCL_FUTURE is in force, by creating a test mapping. */
bool probe_future_locking(void);
