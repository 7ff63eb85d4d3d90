/* Assertions of preconditions and invariants. Only the debug build (PMFS_DEBUG) evaluates them.
 *
 * An assertion states what correct code guarantees. It never validates media, a request or any
 * other input, since those checks must also run in the release build. */
#pragma once

#ifdef PMFS_DEBUG
/* Writes `condition` and its location to standard error, and aborts. */
_Noreturn void abort_on_failed_assertion(const char *condition, const char *file, int line,
                                         const char *function);

#define ASSERT(condition)                                                                          \
    (__builtin_expect(!!(condition), 1)                                                            \
         ? (void)0                                                                                 \
         : abort_on_failed_assertion(#condition, __FILE__, __LINE__, __func__))
#else
/* `condition` is compiled, so that it stays valid, but never evaluated. */
#define ASSERT(condition) ((void)sizeof(!(condition)))
#endif
