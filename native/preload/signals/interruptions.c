#include "preload/signals/interruptions.h"

#include <errno.h>
#include <pthread.h>

#include "debug/assertions.h"
#include "preload/process/sections.h"
#include "preload/signals/signal_mask.h"
#include "preload/signals/signals.h"

bool interruptions_defer(struct interruptions *interruptions)
{
    interruptions->defers_signals = signals_defer();
    interruptions->blocks_signals = !interruptions->defers_signals && !signals_are_deferred();
    if (interruptions->blocks_signals) { /* the caller is a handler, which another can interrupt */
        if (!system_call_section_enter())
            return false;
        signal_mask_block_all(&interruptions->signal_mask);
    }
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &interruptions->cancel_state);
    return true;
}

void interruptions_allow(const struct interruptions *interruptions)
{
    ASSERT(!(interruptions->defers_signals && interruptions->blocks_signals));
    int saved_errno = errno;
    pthread_setcancelstate(interruptions->cancel_state, NULL);
    if (interruptions->blocks_signals) {
        signal_mask_restore(&interruptions->signal_mask);
        system_call_section_leave();
    }
    if (interruptions->defers_signals)
        signals_resume();
    errno = saved_errno;
}
