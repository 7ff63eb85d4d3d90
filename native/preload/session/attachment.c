#include "preload/session/attachment.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#include "debug/assertions.h"
#include "preload/fd/temporary_fds.h"
#include "preload/io/engine_stack.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/mlockall.h"
#include "preload/process/process.h"
#include "preload/process/protection_key.h"
#include "preload/session/client_table.h"
#include "preload/session/daemon_socket.h"
#include "preload/signals/signals.h"

enum passed_fd {
    TABLE_FD,
    POOL_FD,
    ARENA_FD,
    MIRROR_FD,
    PASSED_FDS,
};

_Static_assert((int)PASSED_FDS == MAX_PASSED_FDS, "daemon_exchange fills every entry");

/* Requests the descriptors of the mount at `address`. Entries of `fds` that it does not receive are
 * -1. */
static void fetch_descriptors(const char *address, int fds[PASSED_FDS])
{
    daemon_exchange(&(struct daemon_request){.address = address, .name = "share"}, fds);
}

static void close_descriptors(const int fds[PASSED_FDS])
{
    for (int i = 0; i < PASSED_FDS; i++)
        close(fds[i]);
}

/* Maps the pool in `fd`. Under MCL_FUTURE media_map_aligned would read in the whole pool, or exceed
 * RLIMIT_MEMLOCK. */
static void *map_pool(const struct client_table *clients, uint32_t persistence, int fd)
{
    int flags = persistence == PERSIST_DAX ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
    void *base = probe_future_locking() ? map_sparse(clients->media_bytes, flags, fd) : NULL;
    return base ? base : media_map_aligned(clients->media_bytes, flags, fd);
}

static void unmap_region(void *base, uint64_t size_bytes)
{
    if (base)
        raw_munmap(span_from_buffer(base, size_bytes));
}

/* Returns false if `base` is NULL. */
static bool protect_region(void *base, uint64_t size_bytes)
{
    return base && protection_key_assign(span_from_buffer(base, size_bytes));
}

static bool map_pool_and_arena(struct attachment *attachment, struct client_table *clients,
                               const int fds[PASSED_FDS])
{
    struct media media = {
        .base = map_pool(clients, clients->persistence, fds[POOL_FD]),
        .mirror = clients->is_mirrored
                      ? map_pool(clients, clients->mirror_persistence, fds[MIRROR_FD])
                      : NULL,
        .mirror_persistence = clients->mirror_persistence,
        .size_bytes = clients->media_bytes,
        .persistence = clients->persistence,
    };
    char *arena = map_sparse(clients->arena_bytes, MAP_SHARED | MAP_NORESERVE, fds[ARENA_FD]);
    char *engine_stacks = reserve_addresses(ENGINE_STACKS_BYTES);
    if (!protect_region(media.base, media.size_bytes) ||
        (clients->is_mirrored && !protect_region(media.mirror, media.size_bytes)) ||
        !protect_region(arena, clients->arena_bytes) || !protect_region(clients, sizeof *clients) ||
        !engine_stacks) {
        unmap_region(engine_stacks, ENGINE_STACKS_BYTES);
        unmap_region(media.base, clients->media_bytes);
        unmap_region(media.mirror, clients->media_bytes);
        unmap_region(arena, clients->arena_bytes);
        return false;
    }
    attachment->media = media;
    attachment->arena = arena;
    attachment->engine_stacks = engine_stacks;
    attachment->arena_bytes = clients->arena_bytes;
    return true;
}

static bool allocate_threads(struct attachment *attachment)
{
    if (attachment->threads)
        return true;
    struct client_thread *threads = map_sparse(THREADS_BYTES, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (threads && wipe_on_fork(threads, THREADS_BYTES))
        attachment->threads = threads;
    else
        unmap_region(threads, THREADS_BYTES);
    return attachment->threads;
}

static enum fallback check_table(const struct client_table *clients, uint64_t token)
{
    if (!clients || clients->token != token)
        return FALLBACK_UNMAPPED;
    return liveness_is_alive(&clients->daemon) ? FALLBACK_NONE : FALLBACK_NO_DAEMON;
}

enum fallback attachment_map(struct attachment *attachment, const struct lease_grant *grant)
{
    ASSERT(process_is_locked() && !attachment->clients);
    if (!allocate_threads(attachment) || !probe_spare_fds())
        return FALLBACK_UNMAPPED;
    int fds[PASSED_FDS];
    fetch_descriptors(grant->daemon_address, fds);
    struct client_table *clients = clients_attach(fds[TABLE_FD]);
    enum fallback fallback = check_table(clients, grant->token);
    if (!fallback && !map_pool_and_arena(attachment, clients, fds))
        fallback = FALLBACK_UNMAPPED;
    close_descriptors(fds);
    if (fallback) {
        unmap_region(clients, sizeof *clients);
        return fallback;
    }
    memcpy(attachment->daemon_address, grant->daemon_address, DAEMON_ADDRESS_BYTES);
    signals_catch_defaults();
    attachment->clients = clients;
    attachment->lease_key = clients->lease_key;
    attachment->token = grant->token;
    return FALLBACK_NONE;
}

static char *map_reopened_pool(const struct attachment *attachment)
{
    ASSERT(process_is_locked());
    if (!probe_spare_fds())
        return NULL;
    int fds[PASSED_FDS];
    fetch_descriptors(attachment->daemon_address, fds);
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fds[POOL_FD]);
    int own_fd = (int)WITH_STANDARD_FDS(syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC));
    char *base = map_pool(attachment->clients, PERSIST_MSYNC, own_fd);
    if (!protect_region(base, attachment->media.size_bytes)) {
        unmap_region(base, attachment->media.size_bytes);
        base = NULL;
    }
    if (base) /* map_sparse does not set this advice */
        madvise(base, attachment->media.size_bytes, MADV_RANDOM);
    close(own_fd);
    close_descriptors(fds);
    return base;
}

/* The kernel reports a failed write-back once to each open file. If processes shared
 * one, even a parent and its child, one could consume the error for another's page and be killed
 * before it reported it. */
OUT_OF_LINE bool attachment_use_own_open_file(struct attachment *attachment)
{
    uint64_t generation = process_get_generation();
    if (attachment->media.persistence != PERSIST_MSYNC ||
        attachment->opener_generation == generation)
        return true;
    if (!process_try_lock())
        return false;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    char *base = attachment->opener_generation == generation || attachment->is_pool_unmapped
                     ? NULL
                     : map_reopened_pool(attachment);
    if (base) {
        char *old_base = attachment->media.base;
        uint64_t kept_bytes = attachment->marked_page ? 0 : (uint64_t)getpagesize();
        attachment->marked_page = attachment->marked_page ? attachment->marked_page : old_base;
        attachment->media.base = base;
        munmap(old_base + kept_bytes, attachment->media.size_bytes - kept_bytes);
        attachment->opener_generation = generation;
    }
    process_unlock();
    pthread_setcancelstate(cancel_state, NULL);
    return attachment->opener_generation == generation;
}

/* A thread that is entering or leaving a call may still read the arena, so zero pages replace
 * it. */
static void replace_arena_with_zeros(struct attachment *attachment)
{
    uint64_t extent = arena_get_extent_bytes(&(struct arena){.base = attachment->arena});
    munmap(attachment->arena + extent, attachment->arena_bytes - extent);
    attachment->arena_bytes = extent;
    mmap(attachment->arena, extent, PROT_READ,
         MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

static void unmap_pool(const struct attachment *attachment)
{
    ASSERT(process_is_locked() && !attachment->is_pool_unmapped);
    unmap_region(attachment->media.base, attachment->media.size_bytes);
    unmap_region(attachment->media.mirror, attachment->media.size_bytes);
    unmap_region(attachment->marked_page, 1);
}

void attachment_unmap_idle_pool(struct attachment *attachment)
{
    ASSERT(!attachment->token);
    if (attachment->is_pool_unmapped || clients_find_busy(attachment->clients))
        return;
    unmap_pool(attachment);
    replace_arena_with_zeros(attachment);
    attachment->is_pool_unmapped = true;
}

void attachment_unmap(struct attachment *attachment)
{
    ASSERT(process_is_locked() && attachment->clients);
    struct client_table *clients = atomic_exchange(&attachment->clients, NULL);
    if (!attachment->is_pool_unmapped)
        unmap_pool(attachment);
    unmap_region(attachment->arena, attachment->arena_bytes);
    unmap_region(attachment->engine_stacks, ENGINE_STACKS_BYTES);
    client_table_detach(clients, attachment->threads, attachment->used_slot_count);
    *attachment = (struct attachment){.threads = attachment->threads};
}

static bool overlaps_region(struct span span, const void *base, uint64_t size_bytes)
{
    return base && span_overlaps(span, span_from_buffer(base, size_bytes));
}

bool attachment_overlaps(const struct attachment *attachment, struct span span)
{
    const struct media *media = &attachment->media;
    return overlaps_region(span, attachment->clients, sizeof *attachment->clients) ||
           (!attachment->is_pool_unmapped &&
            (overlaps_region(span, media->base, media->size_bytes) ||
             overlaps_region(span, media->mirror, media->size_bytes) ||
             overlaps_region(span, attachment->arena, attachment->arena_bytes)));
}

struct span attachment_get_span(const struct attachment *attachment, uint32_t index)
{
    const struct media *media = &attachment->media;
    uint64_t pool_bytes = attachment->is_pool_unmapped ? 0 : media->size_bytes;
    struct span span = (struct span[ATTACHMENT_SPAN_COUNT]){
        span_from_buffer(media->base, pool_bytes),
        span_from_buffer(media->mirror, pool_bytes),
        span_from_buffer(attachment->arena, attachment->arena_bytes),
        span_from_buffer(attachment->clients, sizeof *attachment->clients),
        span_from_buffer(attachment->threads, THREADS_BYTES),
        span_from_buffer(attachment->engine_stacks, ENGINE_STACKS_BYTES),
    }[index];
    return span.start ? span : (struct span){0};
}
