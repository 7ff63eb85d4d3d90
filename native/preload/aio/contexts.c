#include "preload/aio/contexts.h"

#include <errno.h>
#include <pthread.h>
#include <threads.h>

#include "preload/aio/context_state.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/signals/interruptions.h"

enum {
    CONTEXT_COUNT = 512
};

static struct {
    _Atomic uint32_t used_count;
    /* Set in a child of a multithreaded process until it starts a thread. libc does not reset its
     * own flag at a fork. */
    _Atomic bool has_only_forking_thread;
    _Atomic aio_context_t ids[CONTEXT_COUNT]; /* 0 if free; changed under the context's mutex */
    struct context contexts[CONTEXT_COUNT];
} table WIPED_ON_FORK;

static void record_fork(void)
{
    table.has_only_forking_thread = !process_is_single_threaded();
}

bool contexts_start(void)
{
    return pthread_atfork(NULL, NULL, record_fork) == 0;
}

bool contexts_have_one_thread(void)
{
    return process_is_single_threaded() || load_relaxed(&table.has_only_forking_thread);
}

static _Atomic aio_context_t *get_id_entry(const struct context *context)
{
    return &table.ids[context - table.contexts];
}

bool context_is_registered(struct context_reference reference)
{
    return load_relaxed(get_id_entry(reference.context)) == reference.id;
}

bool context_find(aio_context_t id, struct context_reference *reference)
{
    for (uint32_t index = 0, count = id ? load_acquire(&table.used_count) : 0; index < count;
         index++)
        if (load_relaxed(&table.ids[index]) == id) {
            *reference = (struct context_reference){&table.contexts[index], id};
            return true;
        }
    return false;
}

static bool try_register(struct context *context, struct ring ring)
{
    aio_context_t id = (aio_context_t)ring.header;
    struct context_state *state = lock_context(context);
    bool is_free = !*get_id_entry(context) && !context_has_kernel_calls(state);
    if (is_free) {
        *state = (struct context_state){.ring = ring};
        *get_id_entry(context) = id;
        atomic_store_max(&table.used_count, (uint32_t)(context - table.contexts) + 1);
    }
    unlock_context(context);
    return is_free;
}

bool context_add(aio_context_t id)
{
    struct interruptions interruptions;
    struct context_reference stale_reference; /* of a context that was destroyed without libc */
    struct ring ring;
    if (context_find(id, &stale_reference))
        *get_id_entry(stale_reference.context) = 0;
    if (!process_get_generation() || !ring_init(&ring, id) || !interruptions_defer(&interruptions))
        return false;
    bool is_added = false;
    for (uint32_t index = 0; index < CONTEXT_COUNT && !is_added; index++)
        is_added = !table.ids[index] && try_register(&table.contexts[index], ring);
    interruptions_allow(&interruptions);
    return is_added;
}

void context_remove(struct context_reference reference)
{
    struct interruptions interruptions;
    if (!interruptions_defer(&interruptions))
        return;
    struct context_state *state = lock_context(reference.context);
    if (context_is_registered(reference)) {
        state->kernel_submit_count++;
        context_make_kernel_producer(reference.context);
        state->kernel_submit_count--;
        *get_id_entry(reference.context) = 0;
    }
    unlock_context(reference.context);
    interruptions_allow(&interruptions);
}

void contexts_remove_all(void)
{
    for (uint32_t index = 0; index < table.used_count; index++) {
        aio_context_t id = table.ids[index];
        if (id)
            context_remove((struct context_reference){&table.contexts[index], id});
    }
}

/* The first new thread may reap without libc, so the kernel must be the producer before that. */
static void prepare_new_thread(void)
{
    struct interruptions interruptions;
    int saved_errno = errno;
    if (table.used_count && contexts_have_one_thread() && interruptions_defer(&interruptions)) {
        for (uint32_t index = 0; index < table.used_count; index++) {
            struct context *context = &table.contexts[index];
            struct context_state *state = lock_context(context);
            if (table.ids[index] && state->is_library_producer && !context_check_reapers(state))
                context_make_kernel_producer(context);
            unlock_context(context);
        }
        interruptions_allow(&interruptions);
    }
    if (table.has_only_forking_thread)
        table.has_only_forking_thread = false;
    errno = saved_errno;
}

INTERCEPTED int pthread_create(pthread_t *restrict thread,
                               const pthread_attr_t *restrict attributes, void *(*function)(void *),
                               void *restrict argument)
{
    prepare_new_thread();
    return NEXT(pthread_create)(thread, attributes, function, argument);
}

INTERCEPTED int thrd_create(thrd_t *thread, thrd_start_t function, void *argument)
{
    prepare_new_thread();
    return NEXT(thrd_create)(thread, function, argument);
}
