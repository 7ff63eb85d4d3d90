#include "preload/io/engine_stack.h"

#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"

char *engine_stack_prepare(char *stacks, uint32_t slot_number)
{
    ASSERT(slot_number < CLIENT_SLOT_COUNT);
    char *top = stacks + (uint64_t)(slot_number + 1) * ENGINE_STACK_STRIDE_BYTES;
    long error = raw_syscall(SYS_mprotect, top - ENGINE_STACK_BYTES, (long)ENGINE_STACK_BYTES,
                             (long)PROT_READ | PROT_WRITE);
    return error ? NULL : top;
}

#if defined(__x86_64__)
#define SWITCH_AND_CALL                                                                            \
    "push %rbp\n"                                                                                  \
    ".cfi_def_cfa_offset 16\n"                                                                     \
    ".cfi_offset %rbp, -16\n"                                                                      \
    "mov %rsp, %rbp\n"                                                                             \
    ".cfi_def_cfa_register %rbp\n"                                                                 \
    "test %rdx, %rdx\n"                                                                            \
    "cmovnz %rdx, %rsp\n"                                                                          \
    "call *%rsi\n"                                                                                 \
    "leave\n"                                                                                      \
    ".cfi_def_cfa %rsp, 8\n"                                                                       \
    "ret\n"
#elif defined(__aarch64__)
#define SWITCH_AND_CALL                                                                            \
    "stp x29, x30, [sp, -16]!\n"                                                                   \
    ".cfi_def_cfa_offset 16\n"                                                                     \
    ".cfi_offset x29, -16\n"                                                                       \
    ".cfi_offset x30, -8\n"                                                                        \
    "mov x29, sp\n"                                                                                \
    ".cfi_def_cfa_register x29\n"                                                                  \
    "cbz x2, 1f\n"                                                                                 \
    "mov sp, x2\n"                                                                                 \
    "1: blr x1\n"                                                                                  \
    "mov sp, x29\n"                                                                                \
    "ldp x29, x30, [sp], 16\n"                                                                     \
    ".cfi_def_cfa sp, 0\n"                                                                         \
    ".cfi_restore x29\n"                                                                           \
    ".cfi_restore x30\n"                                                                           \
    "ret\n"
#endif

#ifdef SWITCH_AND_CALL
__asm__(".pushsection .text\n"
        ".p2align 4\n"
        ".globl pmfs_switch_and_call\n"
        ".hidden pmfs_switch_and_call\n"
        ".type pmfs_switch_and_call, %function\n"
        "pmfs_switch_and_call:\n"
        ".cfi_startproc\n" SWITCH_AND_CALL ".cfi_endproc\n"
        ".size pmfs_switch_and_call, . - pmfs_switch_and_call\n"
        ".popsection\n");
__attribute__((visibility("hidden"))) int pmfs_switch_and_call(void *, int (*)(void *), char *);
#endif

int engine_stack_call(void *argument, int (*function)(void *),
                      char *stack_top __attribute__((unused)))
{
    ASSERT((uintptr_t)stack_top % 16 == 0);
#ifdef SWITCH_AND_CALL
    return pmfs_switch_and_call(argument, function, stack_top);
#else
    return function(argument);
#endif
}
