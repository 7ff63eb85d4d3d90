/* Decides which mappings are direct. The others go to the kernel, which ends them at its cached
 * file size. docs/mapping.md lists the guarantees. */
#pragma once

#include <stdbool.h>

void mapping_start(void);
/* Whether the program runs with --direct-mmap. */
bool mapping_is_always_direct(void);
/* Executes the memory system call `number` if it concerns a direct mapping, and sets `result` and
 * errno. Returns false if the caller must pass it to the kernel. */
bool try_memory_syscall(long number, const long arguments[6], long *result);
