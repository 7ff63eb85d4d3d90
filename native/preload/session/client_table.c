/* A slot's mutex is on its thread's robust list, which only that thread may change, and which libc
 * and the kernel go on following. So a private copy of the mutex's page stays at its address. */
#include "preload/session/client_table.h"

#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/process.h"

static void replace_with_copy(uintptr_t page, uint64_t page_bytes)
{
    int protection = PROT_READ | PROT_WRITE, flags = MAP_PRIVATE | MAP_ANONYMOUS;
    long copy = raw_mmap(0, page_bytes, protection, flags, -1, 0);
    if (copy >= 0)
        memcpy((void *)copy, (void *)page, page_bytes);
    if (copy < 0 || raw_syscall(SYS_mremap, copy, page_bytes, page_bytes,
                                (long)MREMAP_MAYMOVE | MREMAP_FIXED, page) < 0)
        raw_mmap(page, page_bytes, protection, flags | MAP_FIXED, -1, 0);
}

static void unmap_except_own_mutexes(struct client_table *clients,
                                     const struct client_thread *threads, uint32_t thread_count)
{
    uint64_t page_bytes = (uint64_t)getpagesize();
    uintptr_t shared_start = (uintptr_t)clients;
    for (uint32_t i = 0; i < thread_count; i++) {
        uintptr_t page = align_down((uintptr_t)&clients->slots[i].liveness, page_bytes);
        if (page < shared_start || !client_slot_has_claim(&clients->slots[i], threads[i].claim))
            continue;
        raw_munmap((struct span){shared_start, page});
        replace_with_copy(page, page_bytes);
        shared_start = page + page_bytes;
    }
    raw_munmap(
        (struct span){shared_start, (uintptr_t)clients + round_up_to_pages(sizeof *clients)});
}

/* Marks the mutex of `slot` as the kernel does when its owner dies, if `claim` still owns it. */
static void abandon_slot(struct client_slot *slot, struct slot_claim claim)
{
    uint32_t futex_value = slot->liveness.futex;
    if (client_slot_has_claim(slot, claim))
        atomic_compare_exchange_strong(&slot->liveness.futex, &futex_value, FUTEX_OWNER_DIED);
}

void client_table_detach(struct client_table *clients, struct client_thread *threads,
                         uint32_t thread_count)
{
    ASSERT(process_is_locked() && thread_count <= CLIENT_SLOT_COUNT);
    /* The slots are abandoned last, through a second mapping, since their next owners rewrite the
     * robust list's links. If that mapping fails, the slots stay allocated but idle until the
     * daemon has no client left. */
    long alias = raw_syscall(SYS_mremap, clients, 0L, sizeof *clients, (long)MREMAP_MAYMOVE);
    unmap_except_own_mutexes(clients, threads, thread_count);
    for (uint32_t i = 0; i < thread_count; i++) {
        if (alias >= 0)
            abandon_slot(&((struct client_table *)alias)->slots[i], threads[i].claim);
        threads[i].claim = (struct slot_claim){0};
        threads[i].owner = NULL;
    }
    if (alias >= 0)
        raw_syscall(SYS_munmap, alias, sizeof *clients);
}
