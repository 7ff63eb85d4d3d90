/* The SIGBUS handler of a process that opens pools. A client has its own, in
 * preload/signals/signals.c. */
#include "media/faults.h"

#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

/* Never freed, so that the handler needs no lock. */
struct watched {
    struct media *_Atomic media;
    struct watched *next;
};

static struct watched *_Atomic watched;

/* Not NULL while this thread is in media_try_copy. */
static _Thread_local __attribute__((tls_model("initial-exec"))) sigjmp_buf *volatile copy_context;

static void handle_sigbus(int level, int number, siginfo_t *info, void *context);

/* Each handler that we displace gets an entry point of its own, which forwards to it. So a program
 * that chains to its predecessor, or restores it, reaches the handler from before its own. */
#define FOR_EACH_LEVEL(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7)
#define DEFINE_ENTRY_POINT(level)                                                                  \
    static void on_sigbus_##level(int number, siginfo_t *info, void *context)                      \
    {                                                                                              \
        handle_sigbus(level, number, info, context);                                               \
    }
#define LIST_ENTRY_POINT(level) on_sigbus_##level,

FOR_EACH_LEVEL(DEFINE_ENTRY_POINT)

static void (*const entry_points[])(int, siginfo_t *, void *) = {FOR_EACH_LEVEL(LIST_ENTRY_POINT)};

enum {
    LEVEL_COUNT = sizeof(entry_points) / sizeof(*entry_points)
};

static struct sigaction displaced[LEVEL_COUNT];

static bool is_synchronous(const siginfo_t *info)
{
    return info->si_code > 0 && info->si_code != BUS_MCEERR_AO;
}

static void forward_signal(int level, int number, siginfo_t *info, void *context)
{
    struct sigaction action = displaced[level];
    bool is_fault = is_synchronous(info);
    if (action.sa_handler == SIG_DFL || (action.sa_handler == SIG_IGN && is_fault)) {
        /* A real fault recurs at the same instruction, so a core dump shows where it happened. */
        sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        if (!is_fault)
            raise(number);
    } else if (action.sa_handler != SIG_IGN) {
        if (action.sa_flags & SA_RESETHAND)
            displaced[level] = (struct sigaction){.sa_handler = SIG_DFL};
        if (!(action.sa_flags & SA_NODEFER))
            sigaddset(&action.sa_mask, number);
        pthread_sigmask(SIG_BLOCK, &action.sa_mask, NULL);
        if (action.sa_flags & SA_SIGINFO)
            action.sa_sigaction(number, info, context);
        else
            action.sa_handler(number);
    }
}

static void handle_sigbus(int level, int number, siginfo_t *info, void *context)
{
    if (copy_context && is_synchronous(info))
        siglongjmp(*copy_context, 1);
    for (struct watched *entry = watched; entry && info->si_code > 0; entry = entry->next) {
        struct media *media = entry->media;
        if (media && media_handle_fault(media, info->si_addr, info->si_code))
            return;
    }
    forward_signal(level, number, info, context);
}

/* Returns the level whose entry point `action` has, or -1. */
static int find_level(const struct sigaction *action)
{
    for (int level = 0; level < LEVEL_COUNT; level++)
        if (action->sa_sigaction == entry_points[level])
            return level;
    return -1;
}

/* Returns the level for displacing `action`. The levels up to `top_level` are taken. */
static int choose_level(const struct sigaction *action, int top_level)
{
    for (int level = 0; level <= top_level; level++)
        if (displaced[level].sa_handler == action->sa_handler)
            return level;
    return top_level + 1 < LEVEL_COUNT ? top_level + 1 : top_level;
}

void media_install_handler(void)
{
    static atomic_flag is_installing = ATOMIC_FLAG_INIT;
    static int top_level = -1;
    if (atomic_flag_test_and_set(&is_installing))
        return;
    struct sigaction current;
    if (!sigaction(SIGBUS, NULL, &current) && find_level(&current) < 0) {
        int level = choose_level(&current, top_level);
        struct sigaction action = {.sa_sigaction = entry_points[level]};
        action.sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK | SA_RESTART;
        displaced[level] = current;
        /* Another thread may have installed a handler since the first call. */
        if (!sigaction(SIGBUS, &action, &current) && find_level(&current) < 0)
            displaced[level] = current;
        top_level = level > top_level ? level : top_level;
    }
    atomic_flag_clear(&is_installing);
}

int media_try_copy(void *target, const void *source, uint64_t size)
{
    media_install_handler();
    sigjmp_buf context;
    /* With SA_NODEFER the handler changes no signal mask, so none needs to be saved. */
    if (sigsetjmp(context, false)) {
        copy_context = NULL;
        return -EIO;
    }
    copy_context = &context;
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    memcpy(target, source, size);
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    copy_context = NULL;
    return 0;
}

int media_catch_faults(struct media *media)
{
    media_install_handler();
    for (struct watched *entry = watched; entry; entry = entry->next)
        if (atomic_compare_exchange_strong(&entry->media, &(struct media *){NULL}, media))
            return 0;
    struct watched *added = malloc(sizeof(*added));
    if (!added)
        return -ENOMEM;
    *added = (struct watched){media, watched};
    while (!atomic_compare_exchange_weak(&watched, &added->next, added))
        ;
    return 0;
}

void media_release_faults(struct media *media)
{
    for (struct watched *entry = watched; entry; entry = entry->next)
        atomic_compare_exchange_strong(&entry->media, &(struct media *){media}, NULL);
}
