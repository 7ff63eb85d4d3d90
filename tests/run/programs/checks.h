/* Helpers for the test programs. A failed CHECK prints one line and exits with EXIT_FAILURE. */
#pragma once

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0                                                                         \
                 : (dprintf(STDERR_FILENO, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__,           \
                            #condition, errno),                                                    \
                    _exit(EXIT_FAILURE)))

enum {
    PAGE = 4096
};

/* Forks a child that is killed when its parent exits, so that it cannot outlive a failed test. */
static inline pid_t fork_test_child(void)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child)
        prctl(PR_SET_PDEATHSIG, SIGKILL);
    return child;
}

/* Returns the wait status of `child`. */
static inline int wait_for_child(pid_t child)
{
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}
