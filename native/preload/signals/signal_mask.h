/* The changes to a thread's signal mask that last for one call. Most threads need none. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number) - 1))

/* A fault kills a thread that blocks its signal, whatever the handler. So SIGSEGV and SIGBUS are
 * unblocked during a call. Neither function makes a system call if they are known to be unblocked.
 */
void signal_mask_unblock_faults(void);
void signal_mask_reblock_faults(void);
/* Whether `number` is unblocked only by signal_mask_unblock_faults. */
bool signal_mask_is_blocked_by_program(int number);
/* Discards the cached state of SIGSEGV and SIGBUS, after the thread's mask may have changed. */
void signal_mask_invalidate(void);

/* Raising a queued signal again would put it behind later ones. A real-time signal with an
 * SA_SIGINFO handler, which can observe that order, is therefore blocked during a call instead. */
void signal_mask_set_ordered(int number, bool is_ordered);
void signal_mask_block_ordered(void);
/* Returns and clears the bits that signal_mask_block_ordered has added. The caller unblocks
 * them. */
uint64_t signal_mask_pop_ordered(void);
void signal_mask_unblock(uint64_t bits);

/* Blocks every signal, including SIGBUS, and stores the thread's previous mask in `previous`. */
void signal_mask_block_all(sigset_t *previous);
void signal_mask_restore(const sigset_t *previous);
