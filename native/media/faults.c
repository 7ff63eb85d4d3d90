#include "media/faults.h"

#include "media/bad_runs.h"
#include "media/flush.h"
#include "media/host.h"
#include "media/mirror.h"
#include "media/msync.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/membarrier.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    /* A replica with more bad runs is detached, which leaves list entries for the other. */
    MAX_RUNS_PER_REPLICA = FAULTS_MAX_RUNS / 4,
    /* Each private copy uses one of the 65,530 mappings that a process may have. */
    MAX_COPIES = 16384,
    MAX_CONSECUTIVE_REWRITES = 16,
    HUGE_PAGE_STEP = 512,
    LINE_BYTES = 64,
    BARRIER_DELAY_US = 10 * 1000,
};

#define LARGEST_PAGE_BYTES (UINT64_C(1) << 30)

/* This file uses syscall(2), since a preloaded library may replace mmap. */
static bool map_zeros(char *address, uint64_t size)
{
    return syscall(SYS_mmap, address, size, PROT_READ | PROT_WRITE,
                   MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0) != -1;
}

static bool map_file(struct media *media, uint32_t replica, uint32_t source, struct span span)
{
    char *address = media_get_replica_base(media, replica) + span.offset;
    enum persistence persistence = media_get_replica_persistence(media, source);
    int flags = persistence == PERSIST_DAX ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
    if (syscall(SYS_mmap, address, span.size, PROT_READ | PROT_WRITE, flags | MAP_FIXED,
                media->fds[source], span.offset) == -1)
        return false;
    madvise(address, span.size, MADV_DONTDUMP);
    if (persistence == PERSIST_MSYNC)
        madvise(address, span.size, MADV_RANDOM);
    return true;
}

static bool map_other_replica(struct media *media, uint32_t replica, struct span span)
{
    return syscall(SYS_mremap, media_get_replica_base(media, !replica) + span.offset, 0, span.size,
                   MREMAP_MAYMOVE | MREMAP_FIXED,
                   media_get_replica_base(media, replica) + span.offset) != -1;
}

static struct span align_span(struct span span, uint64_t unit)
{
    uint64_t start = align_down(span.offset, unit);
    return (struct span){start, align_up(span.offset + span.size, unit) - start};
}

/* Returns the next larger page size. A DAX device can be remapped only in its own page size. */
static uint64_t get_next_unit(uint64_t unit)
{
    return unit < (2 << 20) ? 2 << 20 : unit * HUGE_PAGE_STEP;
}

static bool map_zeros_in_both(struct media *media, struct span span)
{
    return map_zeros(media->base + span.offset, span.size) &&
           (!media->mirror || map_zeros(media->mirror + span.offset, span.size));
}

/* Marks `span` as lost and maps zeros over it. It is listed first, so that any reader of the zeros
 * finds it listed. */
static void mark_lost(struct media *media, struct span span)
{
    for (uint64_t unit = (uint64_t)getpagesize(); unit <= LARGEST_PAGE_BYTES;
         unit = get_next_unit(unit)) {
        span = align_span(span, unit);
        if (span.offset + span.size > media_get_mapped_bytes(media) + unit - 1 ||
            !add_bad_run(media, BOTH_REPLICAS, span))
            break;
        if (map_zeros_in_both(media, span))
            return;
    }
    struct span all = {0, media_get_mapped_bytes(media)};
    add_bad_run(media, BOTH_REPLICAS, all);
    media_fail(media, EIO);
    if (!map_zeros_in_both(media, all))
        raise(SIGKILL); /* otherwise the access would fault forever */
}

/* Returns the size of the file of `replica` if it has been truncated inside the pool, or else
 * UINT64_MAX. */
static uint64_t get_truncated_size(const struct media *media, uint32_t replica)
{
    struct stat status;
    bool is_truncated = media->has_files && !fstat(media->fds[replica], &status) &&
                        S_ISREG(status.st_mode) && (uint64_t)status.st_size < media->size_bytes;
    return is_truncated ? (uint64_t)status.st_size : UINT64_MAX;
}

/* Makes `rewrites` odd. Writers of a mirror wait until it is even, and then repeat their stores:
 * see media.c. */
static void begin_rewrite(struct media *media)
{
    for (uint32_t *rewrites = &media->faults->rewrites;; usleep(BARRIER_DELAY_US / 10)) {
        uint32_t even = __atomic_load_n(rewrites, __ATOMIC_RELAXED) & ~1u;
        if (__sync_bool_compare_and_swap(rewrites, even, even + 1))
            break;
    }
    /* Acts as a barrier between each writer's stores and its load of `rewrites`. */
    if (syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0))
        usleep(BARRIER_DELAY_US);
}

static void end_rewrite(struct media *media)
{
    __atomic_fetch_add(&media->faults->rewrites, 1, __ATOMIC_SEQ_CST);
}

/* Overwrites `span` of `replica` from the other replica with pwrite(2), which clears poison. On
 * tmpfs the page must be punched out first. */
static bool overwrite_from_replica(struct media *media, uint32_t replica, struct span span)
{
    int fd = media->fds[replica];
    const char *good = media_get_replica_base(media, !replica) + span.offset;
    off_t position = (off_t)span.offset;
    ssize_t size = (ssize_t)span.size;
    if (pwrite(fd, good, span.size, position) != size &&
        (errno == EFAULT ||
         fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, position, size) ||
         pwrite(fd, good, span.size, position) != size))
        return false;
    if (fdatasync(fd) || !map_file(media, replica, replica, span))
        return false;
    int error = host_probe_pages(media, replica, span.offset, span.size);
    return !error || error == -EINVAL;
}

static bool rewrite_span(struct media *media, uint32_t replica, struct span span)
{
    static _Thread_local __attribute__((tls_model("initial-exec"))) uint64_t last, repeats;
    repeats = last == span.offset ? repeats + 1 : 0;
    last = span.offset;
    if (!media->has_files || repeats >= MAX_CONSECUTIVE_REWRITES ||
        media_get_bad_replicas(media, span.offset / PAGE_BYTES, 1) & ~(1u << replica))
        return false;
    begin_rewrite(media);
    bool is_healed = !media->is_degraded && overwrite_from_replica(media, replica, span);
    end_rewrite(media);
    for (uint64_t position = 0; is_healed && position < span.size; position += PAGE_BYTES)
        mirror_count_repair(media, span.offset + position);
    return is_healed;
}

void media_mark_sole_replica(struct media *media, uint32_t replica)
{
    uint64_t word = media_seal(PARTED_OFFSET, 1);
    char *target = media_get_replica_base(media, replica) + PARTED_OFFSET;
    /* A page that is dirty already has its host space. */
    if (!host_probe_pages(media, replica, 0, 1))
        host_retry_store(media, replica, 0);
    int error = EIO;
    if (media->has_files &&
        pwrite(media->fds[replica], &word, sizeof(word), PARTED_OFFSET) == sizeof(word)) {
        error = fdatasync(media->fds[replica]) ? errno : 0;
    } else if ((!media->has_files || errno == EINVAL) && !media_get_bad_replicas(media, 0, 1)) {
        /* A client has no descriptor, and a DAX device has no write(2). */
        *(volatile uint64_t *)target = word;
        error =
            -media_flush_range(media_get_replica_persistence(media, replica), target, sizeof(word));
    }
    if (error)
        media_fail(media, error);
}

static void detach_replica(struct media *media, uint32_t failed)
{
    struct span all = {0, media_get_mapped_bytes(media)};
    media_mark_sole_replica(media, !failed);
    if (!map_file(media, failed, !failed, all)) {
        mark_lost(media, all);
        return;
    }
    media->fds[failed] = media->fds[!failed];
    media->persistence = media->mirror_persistence = media_get_replica_persistence(media, !failed);
    for (uint32_t i = count_bad_runs(media); i--;) {
        struct bad_run run = media_get_bad_run(media, i);
        uint64_t offset = page_offset(run.first_page);
        if (run.replica_mask & 1u << !failed)
            mark_lost(media, (struct span){offset, MIN(page_offset(run.count), all.size - offset)});
    }
}

bool media_detach_replica(struct media *media, uint32_t replica)
{
    if (!media->mirror || !media->faults || media->is_degraded)
        return false;
    __atomic_fetch_add(&media->faults->errors, !media->faults->errors, __ATOMIC_RELAXED);
    uint32_t previous = __sync_val_compare_and_swap(&media->faults->failed_replica, 0, replica + 1);
    if (media->has_files) {
        begin_rewrite(media);
        if (!media->is_degraded)
            detach_replica(media, media->faults->failed_replica - 1);
        media->is_degraded = true;
        end_rewrite(media);
    } else {
        /* The client is about to acknowledge a write that only the other replica has. */
        media_mark_sole_replica(media, !(media->faults->failed_replica - 1));
    }
    return !previous || previous == replica + 1;
}

static void redirect_to_other_replica(struct media *media, uint32_t replica, struct span span)
{
    if (count_bad_runs(media) >= MAX_RUNS_PER_REPLICA && media_detach_replica(media, replica) &&
        media->is_degraded)
        return;
    for (uint64_t unit = (uint64_t)getpagesize(); unit <= LARGEST_PAGE_BYTES;
         unit = get_next_unit(unit)) {
        struct span wider = align_span(span, unit);
        if (!add_bad_run(media, 1u << replica, wider))
            break;
        if (map_other_replica(media, replica, wider))
            return;
    }
    mark_lost(media, span);
}

/* Maps a private copy of `span` from the mapping at `good` over that at `failed`. */
static void copy_over(struct media *media, char *failed, const char *good, struct span span)
{
    char *copy = (char *)syscall(SYS_mmap, NULL, span.size, PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (copy == MAP_FAILED ||
        syscall(SYS_mremap, memcpy(copy, good + span.offset, span.size), span.size, span.size,
                MREMAP_MAYMOVE | MREMAP_FIXED, failed + span.offset) == -1)
        mark_lost(media, span);
}

/* Detaches the replica `failed` of a private mapping. Such a mapping cannot be duplicated, so both
 * replicas get the address of the remaining one. Accesses in progress still fault on the old
 * address, and get copies. */
static void detach_private_replica(struct media *media, uint32_t failed)
{
    if (!__sync_bool_compare_and_swap(&media->faults->failed_replica, 0, failed + 1))
        return;
    __atomic_store_n(&media->detached_base, media_get_replica_base(media, failed),
                     __ATOMIC_RELEASE);
    __atomic_store_n(failed ? &media->mirror : &media->base, media_get_replica_base(media, !failed),
                     __ATOMIC_RELEASE);
    media->fds[failed] = media->fds[!failed];
    __atomic_store_n(&media->is_degraded, true, __ATOMIC_RELEASE);
}

static _Thread_local
    __attribute__((tls_model("initial-exec"))) volatile bool is_probing_other_replica;

/* Returns whether the other replica can supply `span`. A nested fault marks the page as lost, so no
 * record of remapped pages is needed. */
static bool probe_other_replica(struct media *media, uint32_t replica, struct span span)
{
    if (!media->mirror || is_probing_other_replica)
        return false;
    sigset_t sigbus_set, before;
    sigemptyset(&sigbus_set);
    sigaddset(&sigbus_set, SIGBUS);
    pthread_sigmask(SIG_UNBLOCK, &sigbus_set, &before);
    is_probing_other_replica = true;
    for (uint64_t position = 0; position < span.size; position += LINE_BYTES)
        (void)*(volatile char *)(media_get_replica_base(media, !replica) + span.offset + position);
    is_probing_other_replica = false;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !media_is_lost(media, span.offset, span.size);
}

/* Maps readable memory over the bad `span` of `replica`. Another thread may detach a replica at any
 * time, which resolves an earlier fault. */
static void replace_span(struct media *media, uint32_t replica, struct span span, bool was_degraded)
{
    uint64_t end = get_truncated_size(media, replica);
    uint32_t failed = __atomic_load_n(&media->faults->failed_replica, __ATOMIC_RELAXED);
    bool may_detach =
        media->mirror && media->has_files && !was_degraded && !is_probing_other_replica;
    if (may_detach && !media->is_private && (failed || end != UINT64_MAX)) {
        media_detach_replica(media, failed ? failed - 1 : replica);
    } else if (may_detach && media->is_private &&
               (end != UINT64_MAX || media->faults->errors > MAX_COPIES)) {
        detach_private_replica(media, replica);
    } else if (was_degraded || !probe_other_replica(media, replica, span)) {
        bool is_last_copy = !media->mirror || was_degraded;
        mark_lost(media, is_last_copy && span.offset >= end
                             ? (struct span){end, media->size_bytes - end}
                             : span);
    } else if (media->is_private) {
        copy_over(media, media_get_replica_base(media, replica),
                  media_get_replica_base(media, !replica), span);
    } else if (!rewrite_span(media, replica, span) && !media->is_degraded) {
        redirect_to_other_replica(media, replica, span);
    }
}

/* Returns true for the first fault at `address` after a detach, which may predate the remapping and
 * is retried. */
static bool record_first_retry(char *address)
{
    uintptr_t page = align_down((uintptr_t)address, getpagesize());
    static _Thread_local __attribute__((tls_model("initial-exec"))) uintptr_t last;
    bool is_first_time = last != page;
    last = page;
    return is_first_time && !is_probing_other_replica;
}

/* Resolves a fault that no bad page has caused. Returns false if `span` must be replaced. */
static bool resolve_host_fault(struct media *media, uint32_t replica, struct span span)
{
    char *base = media_get_replica_base(media, replica);
    int error = host_probe_pages(media, replica, span.offset, span.size);
    /* On tmpfs even a load from a hole allocates a page. */
    if (error && (error != -EFAULT || !host_probe_hole(media, replica, span.offset)))
        return false;
    if (media->is_private)
        return !error || map_zeros(base + span.offset, span.size);
    int store_error = host_retry_store(media, replica, span.offset);
    if (!store_error)
        return true;
    if (store_error != -ENOSPC && media->mirror && !media->is_degraded)
        return false;
    /* The store goes to a private copy, and no later fence succeeds, as after a crash. */
    media->has_faulted = true;
    media_fail(media, -store_error);
    if (error)
        return map_zeros(base + span.offset, span.size);
    copy_over(media, base, base, span);
    return true;
}

static void handle_fault(struct media *media, uint32_t replica, uint64_t offset, int signal_code)
{
    struct span span = align_span((struct span){offset, 1}, (uint64_t)getpagesize());
    bool was_degraded = __atomic_load_n(&media->is_degraded, __ATOMIC_ACQUIRE);
    if (signal_code == BUS_ADRERR && resolve_host_fault(media, replica, span))
        return;
    media->has_faulted = true;
    if (was_degraded && record_first_retry(media_get_replica_base(media, replica) + offset))
        return;
    __atomic_fetch_add(&media->faults->errors, 1, __ATOMIC_RELAXED);
    media->faults->last_repaired_page = 0;
    replace_span(media, replica, span, was_degraded);
}

bool media_handle_fault(struct media *media, void *address, int signal_code)
{
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        uint64_t offset = (uintptr_t)address - (uintptr_t)media_get_replica_base(media, replica);
        if (!media->faults || offset >= media_get_mapped_bytes(media))
            continue;
        int saved = errno;
        handle_fault(media, replica, offset, signal_code);
        errno = saved;
        return true;
    }
    char *detached_base = __atomic_load_n(&media->detached_base, __ATOMIC_ACQUIRE);
    uint64_t offset = (uintptr_t)address - (uintptr_t)detached_base;
    if (!detached_base || offset >= media_get_mapped_bytes(media))
        return false;
    int saved = errno;
    copy_over(media, detached_base, media->base,
              align_span((struct span){offset, 1}, (uint64_t)getpagesize()));
    errno = saved;
    return true;
}

void media_report_bad(struct media *media, uint32_t replica_mask, uint32_t first_page,
                      uint32_t count)
{
    struct span span = {page_offset(first_page), page_offset(count)};
    uint64_t unit = (uint64_t)getpagesize();
    if (media->mirror && replica_mask != BOTH_REPLICAS) {
        media->faults->errors++;
        span = align_span(span, unit);
        for (uint64_t position = 0; position < span.size && !media->is_degraded; position += unit)
            replace_span(media, replica_mask >> 1, (struct span){span.offset + position, unit},
                         false);
    } else if (add_bad_run(media, BOTH_REPLICAS, span) && unit == PAGE_BYTES) {
        /* With a larger system page, remapping would also lose the neighbouring pages, so it waits
         * for a fault. */
        map_zeros_in_both(media, span);
    }
}

void media_repair_reported(struct media *media)
{
    if (!media->mirror || !media->faults || media->is_private)
        return;
    if (media->faults->failed_replica)
        media_detach_replica(media, media->faults->failed_replica - 1);
    for (; media->handled_runs < count_bad_runs(media) && !media->is_degraded;
         media->handled_runs++) {
        struct bad_run run = media_get_bad_run(media, media->handled_runs);
        struct span span = {page_offset(run.first_page), page_offset(run.count)};
        if (run.replica_mask % BOTH_REPLICAS == 0)
            continue;
        if (get_truncated_size(media, run.replica_mask >> 1) != UINT64_MAX)
            media_detach_replica(media, run.replica_mask >> 1);
        else if (rewrite_span(media, run.replica_mask >> 1, span))
            clear_bad_run(media, media->handled_runs);
        else
            replace_span(media, run.replica_mask >> 1, span, false);
    }
}
