/* The engine keeps several pages on the stack, more than a small thread or a coroutine may have. It
 * therefore runs on a stack that belongs to the thread's client slot. */
#pragma once

#include <stdint.h>

#include "clients/slots.h"
#include "preload/process/process.h"

enum {
    /* This also has to hold the frames of nested signal handlers. */
    ENGINE_STACK_BYTES = 64 << 10,
    /* Each stack has an inaccessible guard page below it. */
    ENGINE_STACK_STRIDE_BYTES = LARGEST_PAGE_BYTES + ENGINE_STACK_BYTES,
    ENGINE_STACKS_BYTES = CLIENT_SLOT_COUNT * ENGINE_STACK_STRIDE_BYTES,
};

/* Makes the stack of `slot_number` in the reserved region `stacks` accessible. Returns its top, or
 * NULL at a resource limit. */
char *engine_stack_prepare(char *stacks, uint32_t slot_number);
/* Returns `function(argument)`, called on the stack at `stack_top`, or on the current one if that
 * is NULL. */
int engine_stack_call(void *argument, int (*function)(void *), char *stack_top);
