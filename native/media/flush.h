/* The instructions that make a store durable, for the engine and the preloaded library.
 *
 * A store is durable once its thread has called flush_range on it, or made it with flush_copy, and
 * has then called flush_fence. The instructions are selected from the CPU's features at the first
 * call. No environment variable affects the selection. */
#pragma once

#include <stddef.h>

/* Starts the write-back of every cache line that overlaps the `size` bytes at `address`. */
void flush_range(const void *address, size_t size);

/* Copies `size` bytes and starts their write-back. The ranges must not overlap. */
void flush_copy(void *target, const void *source, size_t size);

/* Waits for the write-backs that the calling thread has started. */
void flush_fence(void);

/* Returns the mnemonic of the instruction that flush_range issues. */
const char *flush_get_instruction(void);
