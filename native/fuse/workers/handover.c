/* The functions of workers.h with which a daemon prepares to exit for its successor. */
#include <sched.h>
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "clients/slots.h"
#include "fuse/server.h"

#ifndef SYS_close_range
#define SYS_close_range 436
#endif

enum {
    STALL_POLL_US = 1000,
    HOLDER_STACK_BYTES = 64 * 1024,
};

bool workers_find_stalled_client(struct workers *workers, uint32_t timeout_ms, int32_t *pid)
{
    for_each_client (slot, workers_get_server(workers)->engine->clients) {
        uint64_t entry_count = slot->operation.entries, waited_us = 0;
        while (slot->operation.ino && slot->operation.entries == entry_count &&
               !client_is_dead(slot)) {
            if (waited_us >= timeout_ms * UINT64_C(1000)) {
                *pid = slot->pid;
                return true;
            }
            usleep(STALL_POLL_US);
            waited_us += STALL_POLL_US;
        }
    }
    return false;
}

/* This shares the memory and the thread-local storage of its creator, so it makes only system
 * calls. Before Linux 5.9 it cannot close the creator's descriptors, and exits at once. */
static int run_holder(void *pipe_fd)
{
    char byte;
    if (dup2((int)(intptr_t)pipe_fd, 0) == 0 && syscall(SYS_close_range, 1, ~0U, 0) == 0)
        syscall(SYS_read, 0, &byte, 1);
    return 0;
}

void process_retain_address_space(int pipe_fd)
{
    static _Alignas(16) char stack[HOLDER_STACK_BYTES];
    sigset_t all_signals, previous_mask;
    sigfillset(&all_signals);
    pthread_sigmask(SIG_SETMASK, &all_signals, &previous_mask);
    clone(run_holder, stack + sizeof stack, CLONE_VM | SIGCHLD, (void *)(intptr_t)pipe_fd);
    pthread_sigmask(SIG_SETMASK, &previous_mask, NULL);
}
