/* The library that `pmfs run` loads into a program. docs/run.md lists its guarantees.
 *
 *   io/        reads, writes, copies and fsync, in the process or through the kernel
 *   aio/       Linux AIO and POSIX AIO, whose requests io/ executes during their submission
 *   fd/        open, close, fork and exec; the route and the sharing state of each descriptor
 *   mmap/      direct mappings: their table, their pages, and the system calls on them
 *   signals/   deferral of handlers, job control and cancellation while the library runs
 *   session/   the attached mounts, and the requests to their daemons
 *   process/   the process's generation and protection key; its changes of privileges and limits
 *   libc/      symbol lookup, raw system calls, sanitizers, and pointers that may be invalid
 *
 * A `write` takes this path. A step that cannot give the kernel's exact result returns an
 * `enum fallback`, and io/kernel_io.c then passes the call to the kernel.
 *
 *   1. io/read_write.c      intercepts it, and locks the open file description (fd/descriptions.c).
 *   2. io/fast_path.c       defers signals (signals/signals.c), and finds the descriptor's cached
 *                           route (fd/routes.c). On a miss after session/warm_up.c has counted
 *                           enough calls, session/lease_requests.c requests a lease, and
 *                           session/mounts.c maps the pool.
 *   3. io/file_offset.c     advances the kernel's file offset.
 *   4. io/transfer.c        probes the buffer, defers job control, and switches stacks.
 *   5. ../clients/client.c  takes the shared inode lock, checks the lease, and runs the engine.
 *
 * The library maps no pool until the program uses a file on a mount, and it never loads another
 * shared object. preload.c has its only constructor, so the link order has no effect. */
#pragma once

#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>

#define INTERCEPTED __attribute__((visibility("default")))
#define EXPORT_ALIAS(other, name) INTERCEPTED __typeof__(name) other __attribute__((alias(#name)))

/* With link-time optimization, a FLATTENED function inlines all that it calls, except OUT_OF_LINE
 * functions. That saves the calls between the steps above, whose returns are mispredicted after a
 * system call. Mark a rare callee OUT_OF_LINE if it has much code or a large stack frame. */
#define FLATTENED __attribute__((flatten, noinline))
#define OUT_OF_LINE __attribute__((noinline))

/* Fills the array `values` with the arguments after `last`, whether or not they were passed. */
#define READ_VARIADIC_ARGUMENTS(last, values)                                                      \
    do {                                                                                           \
        va_list list;                                                                              \
        va_start(list, last);                                                                      \
        for (unsigned i = 0; i < sizeof values / sizeof *values; i++)                              \
            values[i] = va_arg(list, long);                                                        \
        va_end(list);                                                                              \
    } while (0)

/* The next definition of an intercepted symbol, usually libc's. The constructor resolves all of
 * them, since dlsym takes the loader's lock and is not safe in a signal handler. NEXT also resolves
 * on demand, because a sanitizer's initialization may call the library earlier. */
struct next_symbol {
    const char *name;
    void *_Atomic function;
};
void *resolve_next_symbol(struct next_symbol *next_symbol);

#define NEXT(symbol)                                                                               \
    ({                                                                                             \
        static struct next_symbol next_symbol                                                      \
            __attribute__((used, aligned(16), section("pmfs_next_symbols"))) = {.name = #symbol};  \
        void *function = next_symbol.function;                                                     \
        (__typeof__(&symbol))(function ? function : resolve_next_symbol(&next_symbol));            \
    })
