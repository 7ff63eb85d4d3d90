/* The kernel knows which pages are dirty, so a fence syncs the whole mapping and keeps no ranges.
 *
 * The threads of a process share syncs, one at a time. That also keeps errors right, since the
 * kernel reports a failed write-back only once to each open file. Processes never wait for each
 * other here, as any of them may be stopped or killed. */
#include "media/msync.h"

#include "media/mirror.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    /* The kernel limits one request to the disk's readahead size, which is this by default. */
    REQUEST_BYTES = 128 << 10,
    STORE_WINDOW_BYTES = 1 << 20,
    LARGEST_FOLIO_BYTES = 2 << 20,
    /* Beyond its own bytes a store dirties the rest of two pages, and the host's metadata. */
    SLACK_PAGES = 8,
    SECTOR_BYTES = 512,
};

/* `media->syncs`. The leader is a process id so that a forked child ignores its parent's. */
union syncs {
    struct {
        uint32_t finished; /* the futex */
        int32_t leader;
    };
    uint64_t word;
};

void media_fail(struct media *media, int error)
{
    /* The kernel may have dropped the pages that it could not write, so no retry can be trusted. */
    __atomic_store_n(&media->failed, error, __ATOMIC_RELAXED);
    if (media->alarm)
        __atomic_store_n(media->alarm, EIO, __ATOMIC_RELAXED);
}

int msync_range(void *address, uint64_t size)
{
    uint64_t head_bytes = (uintptr_t)address % (uint64_t)getpagesize();
    /* msync is a cancellation point, and a client calls this while it holds a range lock. */
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    int error = msync((char *)address - head_bytes, head_bytes + size, MS_SYNC) ? -errno : 0;
    pthread_setcancelstate(cancel_state, NULL);
    return error;
}

static void lead_sync(struct media *media, uint32_t finished)
{
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        bool is_paged = media_get_replica_persistence(media, replica) == PERSIST_MSYNC;
        int error =
            is_paged ? -msync_range(media_get_replica_base(media, replica), media->size_bytes) : 0;
        if (error &&
            ((!replica && media->needs_replica_0) || !media_detach_replica(media, replica)))
            media_fail(media, error);
    }
    __atomic_store_n(&media->syncs, (union syncs){.finished = finished + 1}.word, __ATOMIC_RELEASE);
    syscall(SYS_futex, &media->syncs, FUTEX_WAKE_PRIVATE, INT_MAX);
}

void msync_pool(struct media *media)
{
    pid_t process = getpid();
    /* Not a plain load, so that this thread's stores precede any sync that begins later. */
    union syncs seen = {.word = __atomic_fetch_add(&media->syncs, 0, __ATOMIC_SEQ_CST)};
    /* A sync in progress may already have passed this thread's pages. */
    uint32_t needed = seen.finished + (seen.leader == process ? 2 : 1);
    while ((int32_t)(seen.finished - needed) < 0) {
        union syncs led = {.finished = seen.finished, .leader = process};
        if (seen.leader == process)
            syscall(SYS_futex, &media->syncs, FUTEX_WAIT_PRIVATE, seen.finished, NULL);
        else if (__atomic_compare_exchange_n(&media->syncs, &seen.word, led.word, false,
                                             __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
            lead_sync(media, led.finished);
        seen.word = __atomic_load_n(&media->syncs, __ATOMIC_ACQUIRE);
    }
}

bool media_query_page_cache(const struct media *media, uint64_t offset)
{
    unsigned char state = 1;
    mincore(media->base + align_down(offset, getpagesize()), 1, &state);
    return state & 1;
}

static void prefetch(const struct media *media, uint32_t replica, uint64_t offset, uint64_t size)
{
    uint64_t end = MIN(offset + size, media->size_bytes);
    for (uint64_t position = align_down(offset, getpagesize()); position < end;
         position += REQUEST_BYTES)
        madvise(media_get_replica_base(media, replica) + position,
                MIN(end - position, REQUEST_BYTES), MADV_WILLNEED);
}

void media_prefetch(const struct media *media, uint64_t offset, uint64_t size)
{
    prefetch(media, 0, offset, size);
}

/* Returns the bytes that this thread has dirtied. The kernel charges a whole folio for any part. */
static uint64_t get_dirtied_bytes(void)
{
    struct rusage usage;
    return getrusage(RUSAGE_THREAD, &usage) ? 0 : (uint64_t)usage.ru_oublock * SECTOR_BYTES;
}

uint64_t msync_begin_store(const struct media *media, uint32_t replica, uint64_t offset,
                           uint64_t size)
{
    /* A fault reads its page even if all of it is then overwritten. */
    if (-offset % STORE_WINDOW_BYTES < size && size >= PAGE_BYTES)
        prefetch(media, replica, offset, size + STORE_WINDOW_BYTES);
    else if (size > PAGE_BYTES)
        prefetch(media, replica, offset, size);
    return get_dirtied_bytes();
}

/* Evicts the folio at `offset` if it is clean, so that it is read back as single pages. */
static void evict_around(struct media *media, uint32_t replica, uint64_t offset)
{
    uint64_t start = offset - offset % LARGEST_FOLIO_BYTES;
    madvise(media_get_replica_base(media, replica) + start,
            MIN(LARGEST_FOLIO_BYTES, media->size_bytes - start), MADV_PAGEOUT);
}

void msync_end_store(struct media *media, uint32_t replica, uint64_t offset, uint64_t size,
                     uint64_t dirtied_before)
{
    if (get_dirtied_bytes() <= dirtied_before + size + SLACK_PAGES * (uint64_t)getpagesize())
        return;
    /* A program that reads the open pool, such as a backup, has brought in a large folio. */
    msync_pool(media);
    evict_around(media, replica, offset);
    evict_around(media, replica, offset + size - 1);
}
