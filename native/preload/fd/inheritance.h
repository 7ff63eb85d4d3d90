/* The calls that pass descriptors to another process or program. Each shares their descriptions
 * first. `fork` does so in a pthread_atfork handler, and `vfork` when its child calls exec. */
#pragma once

#include <stdbool.h>

/* If system call `number` creates a process or executes a program, executes it into `result` and
 * returns true. For sendmsg and sendmmsg it shares the descriptors that are sent, and returns
 * false. */
bool try_inheriting_syscall(long number, const long arguments[6], long *result);
