/* Keeps signal handlers and cancellation out of code that holds one of the library's locks. Unlike
 * signals_defer, it can be nested, and it also works inside a handler. */
#pragma once

#include <signal.h>
#include <stdbool.h>

struct interruptions {
    bool defers_signals; /* this level has called signals_defer */
    bool blocks_signals;
    int cancel_state;
    sigset_t signal_mask;
};

/* Defers or blocks signals, and disables cancellation. Returns false under a seccomp filter, and
 * interruptions_allow must then not follow. */
bool interruptions_defer(struct interruptions *interruptions);
/* Undoes interruptions_defer. Preserves errno. */
void interruptions_allow(const struct interruptions *interruptions);
