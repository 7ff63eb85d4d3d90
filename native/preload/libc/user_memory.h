/* Validates an argument that a wrapper must read, although libc would pass it to the kernel
 * unread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Whether `size` bytes at `address` can be read. Unlike probe_buffer, it needs no signal handler,
 * but makes a system call for each page other than the current one of the stack. Under a seccomp
 * filter such a page counts as unreadable. Preserves errno. */
bool probe_user_memory(const void *address, size_t size);
/* Like probe_user_memory, but makes no system call if probe_buffer can be used. */
bool probe_argument(const void *address, size_t size);
