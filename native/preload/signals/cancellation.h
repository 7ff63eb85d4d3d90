/* Asynchronous cancellation never ends a thread halfway through a system call, so it must not end
 * one inside a pool section either. */
#pragma once

#include <pthread.h>

/* These two bracket a pool section. cancellation_resume acts on a pending cancellation, and then
 * does not return. */
void cancellation_defer(void);
void cancellation_resume(void);

/* Evaluates `call`, which has a value, with cancellation disabled. */
#define WITHOUT_CANCELLATION(call)                                                                 \
    ({                                                                                             \
        int cancel_state;                                                                          \
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);                             \
        __auto_type uncancelled_result = (call);                                                   \
        pthread_setcancelstate(cancel_state, NULL);                                                \
        uncancelled_result;                                                                        \
    })
