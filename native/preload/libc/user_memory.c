#include "preload/libc/user_memory.h"

#include <linux/futex.h>

#include "core/core.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/preload.h"
#include "preload/process/sections.h"
#include "preload/signals/signals.h"

/* Returns whether the word at `address` is readable. A futex requeue of no waiters only reads
 * it. */
static bool probe_word(uintptr_t address)
{
    if (!system_call_section_enter())
        return false;
    int saved_errno = errno;
    long result =
        raw_syscall(SYS_futex, address, (long)FUTEX_CMP_REQUEUE_PRIVATE, 0L, 0L, address, 0L);
    errno = saved_errno;
    system_call_section_leave();
    return result != -EFAULT;
}

OUT_OF_LINE bool probe_user_memory(const void *address, size_t size)
{
    uintptr_t start = (uintptr_t)address, end = start + size;
    uintptr_t stack_page = (uintptr_t)__builtin_frame_address(0) / PAGE_BYTES;
    for (uintptr_t next = start; next < end; next = align_down(next, PAGE_BYTES) + PAGE_BYTES)
        if (next / PAGE_BYTES != stack_page && !probe_word(align_down(next, sizeof(uint32_t))))
            return false;
    return start <= end;
}

bool probe_argument(const void *address, size_t size)
{
    return signals_are_deferred() && signals_are_defaults_caught() && !signals_are_faults_ignored()
               ? probe_buffer(address, size, false)
               : probe_user_memory(address, size);
}
