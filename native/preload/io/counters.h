/* Counts calls for `pmfs run --stats`, in a file that the launcher names. */
#pragma once

#include <stdbool.h>

#include "clients/fallback.h"

/* Maps the file that PMFS_RUN_COUNTERS names, if any, and counts this program. */
void counters_start(void);
bool counters_are_enabled(void);
/* Counts a read or write, which has gone to the kernel unless `fallback` is FALLBACK_NONE. */
void counters_record_call(enum fallback fallback, bool is_asynchronous);
