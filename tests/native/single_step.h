/* Runs a function in a child process, one instruction at a time under ptrace, and reports each
 * cache write-back, non-temporal store and store fence that it executes. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum instruction_kind {
    INSTRUCTION_OTHER,
    INSTRUCTION_WRITE_BACK,
    INSTRUCTION_STREAM,
    INSTRUCTION_FENCE,
};

struct instruction {
    enum instruction_kind kind;
    const char *name; /* as in the lists of media/flush_variants.h */
    uintptr_t address;
    size_t size_bytes; /* of a non-temporal store */
};

/* Calls `report` in this process after each such instruction of `function`. The child's stores are
 * visible only in shared mappings. Write-backs and AVX-512 moves that this CPU lacks are
 * emulated. */
void single_step(void (*function)(void), void (*report)(struct instruction instruction));
