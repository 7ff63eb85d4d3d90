/* No signal handler runs in the middle of a system call, and none may run in the middle of an
 * in-process call. It could wait for a lock that its own thread holds, or leave by longjmp and
 * never release it.
 *
 * Blocking signals would cost two system calls. Instead each handler is wrapped, and a signal that
 * arrives during a call is blocked and queued again. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>

#include "preload/process/sections.h"

/* Executes sigaction. It wraps the handler in `action`, and unwraps the one returned in `old`. */
int signals_set_action(int number, const struct sigaction *action, struct sigaction *old);

/* Like signals_set_action, for syscall(SYS_rt_sigaction), whose `arguments` use the kernel's
 * structure. */
long signals_set_kernel_action(const long arguments[6]);

/* Defers signals and cancellation, and enters a pool section, until signals_resume. Returns false
 * if the section cannot be entered, if signals are already deferred, and inside a handler, where
 * the stack may be small and libc in any state. */
bool signals_defer(void);
void signals_resume(void);
/* Whether the calling thread is between signals_defer and signals_resume. */
bool signals_are_deferred(void);
/* Returns the section that signals_defer has entered. */
pool_section signals_get_pool_section(void);

/* Installs handlers that substitute for the default actions of faults and of job control. Must
 * precede the first probe_buffer and the first lock of the engine. */
void signals_catch_defaults(void);
/* Undoes signals_catch_defaults, before a seccomp filter forbids the system calls of those
 * handlers. */
void signals_restore_defaults(void);
/* Whether signals_catch_defaults is in effect. */
bool signals_are_defaults_caught(void);
/* Whether the program ignores SIGSEGV or SIGBUS. */
bool signals_are_faults_ignored(void);
/* Returns whether `size` bytes at `bytes` are readable, or writable if `for_writing` is true. It
 * also pages them in, which must precede any lock because they may be a mapping of a file on the
 * mount. SIGSEGV and SIGBUS then stay unblocked until signals_resume. Returns false if the program
 * ignores either signal, or if the buffer is in memory that has the protection key. Signals must be
 * deferred. */
bool probe_buffer(const void *bytes, size_t size, bool for_writing);
