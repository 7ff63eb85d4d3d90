#include "preload/signals/cancellation.h"

#include <pthread.h>

#include "preload/preload.h"

static _Thread_local struct {
    bool may_be_asynchronous;
    int program_type;
} thread;

INTERCEPTED int pthread_setcanceltype(int type, int *old_type)
{
    thread.may_be_asynchronous |= type == PTHREAD_CANCEL_ASYNCHRONOUS;
    return NEXT(pthread_setcanceltype)(type, old_type);
}

void cancellation_defer(void)
{
    if (thread.may_be_asynchronous)
        NEXT(pthread_setcanceltype)(PTHREAD_CANCEL_DEFERRED, &thread.program_type);
}

void cancellation_resume(void)
{
    if (thread.may_be_asynchronous)
        NEXT(pthread_setcanceltype)(thread.program_type, NULL);
}
