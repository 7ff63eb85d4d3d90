/* Takes the library out of LD_PRELOAD for a program that could not load it or could not use it: one
 * in another root directory, of a user who cannot read it, or under a low memory limit or a seccomp
 * filter. The dynamic loader would print an error, or make system calls that the filter does not
 * expect. */
#pragma once

#include <alloca.h>
#include <stddef.h>

/* Returns the size of the memory that child_environment_copy needs, or 0 if no copy is needed. */
size_t child_environment_measure(char *const environment[]);
/* Copies `environment` into `memory` without the library's entry in LD_PRELOAD, and returns the
 * copy. */
char *const *child_environment_copy(char *const environment[], void *memory);

/* Evaluates to the environment to pass to exec. A copy is on the caller's stack, as vfork
 * requires. */
#define CHILD_ENVIRONMENT(environment)                                                             \
    ({                                                                                             \
        size_t copy_bytes = child_environment_measure(environment);                                \
        copy_bytes ? child_environment_copy(environment, alloca(copy_bytes)) : (environment);      \
    })

/* Removes the library from LD_PRELOAD in `environ` if a child could not use it. It serves the
 * functions that take no environment, such as `system`. */
void child_environment_update_own(void);
