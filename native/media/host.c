#include "media/host.h"

#include "media/mirror.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif

enum {
    RESERVE_BYTES = 8 << 20,
    /* The reserve is released in steps, since another program may take what has been released.
     * Each step is allocated separately, since btrfs frees only whole extents. */
    RESERVE_STEP_BYTES = 1 << 20,
    RETRY_INTERVAL_NS = 10 * 1000 * 1000,
    /* A stalled store renews its count at each retry, so only that of a dead client expires. */
    STALL_TIMEOUT_TICKS = 2,
};

/* This file uses syscall(2) where `pmfs run` intercepts the function of libc. */

static int populate_pages(char *address, uint64_t size, int advice)
{
    while (syscall(SYS_madvise, address, size, advice))
        if (errno != EINTR)
            return -errno;
    return 0;
}

int host_probe_pages(const struct media *media, uint32_t replica, uint64_t offset, uint64_t size)
{
    return populate_pages(media_get_replica_base(media, replica) + offset, size,
                          MADV_POPULATE_READ);
}

bool host_probe_hole(const struct media *media, uint32_t replica, uint64_t offset)
{
    struct stat status;
    if (!media->has_files || fstat(media->fds[replica], &status) ||
        offset >= (uint64_t)status.st_size)
        return false;
    int64_t data_offset = syscall(SYS_lseek, media->fds[replica], offset, SEEK_DATA);
    return data_offset < 0 ? errno == ENXIO : (uint64_t)data_offset >= offset + getpagesize();
}

static bool is_in_use(const struct media *media, uint32_t replica)
{
    return !media->faults ||
           __atomic_load_n(&media->faults->failed_replica, __ATOMIC_RELAXED) != replica + 1;
}

/* Returns the errno with which the host rejects any change of the file, as after a shutdown or a
 * remount as read-only, or else 0. */
static int get_host_error(const struct media *media, uint32_t replica)
{
    if (!media->has_files)
        return __atomic_load_n(&media->faults->host_errors[replica], __ATOMIC_RELAXED);
    if (!syscall(SYS_fallocate, media->fds[replica], FALLOC_FL_KEEP_SIZE, 0L, (long)PAGE_BYTES))
        return 0;
    return errno == EIO || errno == EROFS || errno == EPERM || errno == EUCLEAN ? errno : 0;
}

/* Returns the size of the reserve in bytes, or -1 while `reserve_fd` is not a file. */
static int64_t get_reserve_size(const struct host_file *host)
{
    struct stat status;
    bool is_file =
        host->has_directory && !fstat(host->reserve_fd, &status) && S_ISREG(status.st_mode);
    return is_file ? status.st_size : -1;
}

/* Returns whether there was anything to release. */
static bool release_reserve(const struct host_file *host, int64_t size_bytes)
{
    int64_t reserve_bytes = get_reserve_size(host);
    /* Over its quota, btrfs refuses a truncation, but frees an unnamed file that is closed. */
    return reserve_bytes > 0 &&
           (!syscall(SYS_ftruncate, host->reserve_fd, MAX(reserve_bytes - size_bytes, 0)) ||
            syscall(SYS_dup3, host->directory_fd, host->reserve_fd, O_CLOEXEC) >= 0);
}

/* Releases part of the reserve, or sleeps. Returns 0 if the store should be retried. */
static int await_space(struct media *media, uint32_t replica)
{
    struct faults *faults = media->faults;
    /* After a detach, both replicas map the file of the remaining one. */
    uint32_t file_replica = media->is_degraded && !is_in_use(media, replica) ? !replica : replica;
    int error = get_host_error(media, file_replica);
    if (error)
        return -error;
    __atomic_store_n(&faults->stalled_ticks, STALL_TIMEOUT_TICKS, __ATOMIC_RELAXED);
    if (!__atomic_exchange_n(&faults->host_is_full, true, __ATOMIC_RELAXED))
        __atomic_fetch_add(&faults->shortage_count, 1, __ATOMIC_RELAXED);
    if (release_reserve(&media->hosts[file_replica], RESERVE_STEP_BYTES))
        return 0;
    if (media->has_files && !media->waits_for_space)
        return -ENOSPC;
    syscall(SYS_nanosleep, &(struct timespec){.tv_nsec = RETRY_INTERVAL_NS}, NULL);
    return 0;
}

/* Returns whether the host rejects a store to a readable page. The caller's next fault handles an
 * unreadable one. */
static bool is_store_refused(const struct media *media, uint32_t replica, uint64_t offset)
{
    return populate_pages(media_get_replica_base(media, replica) + offset, 1,
                          MADV_POPULATE_WRITE) == -EFAULT &&
           (!host_probe_pages(media, replica, offset, 1) ||
            host_probe_hole(media, replica, offset));
}

int host_retry_store(struct media *media, uint32_t replica, uint64_t offset)
{
    if (!is_store_refused(media, replica, offset))
        return 0;
    int error;
    do
        error = await_space(media, replica);
    while (!error && is_store_refused(media, replica, offset));
    __atomic_store_n(&media->faults->stalled_ticks, 0, __ATOMIC_RELAXED);
    return error;
}

/* Returns false if statfs(2) shows that the host of `fd` has less than RESERVE_BYTES available. */
static bool query_free_space(int fd)
{
    struct statfs host;
    return fstatfs(fd, &host) || !host.f_blocks || host.f_bavail * host.f_bsize >= RESERVE_BYTES;
}

/* The reserve has the owner of `pool_fd` if possible, so that it counts against the same quota. */
static int create_reserve(const struct host_file *host, int pool_fd)
{
    int flags = O_TMPFILE | O_EXCL | O_WRONLY | O_CLOEXEC;
    int fd = (int)syscall(SYS_openat, host->directory_fd, ".", flags, 0600);
    if (fd < 0)
        return -errno;
    struct stat status;
    if (!fstat(pool_fd, &status))
        syscall(SYS_fchown, fd, status.st_uid, status.st_gid);
    int error = syscall(SYS_dup3, fd, host->reserve_fd, O_CLOEXEC) < 0 ? -errno : 0;
    syscall(SYS_close, fd);
    return error;
}

/* A failure leaves the reserve at its earlier size. */
static int allocate_reserve(const struct host_file *host, int pool_fd)
{
    int64_t reserve_bytes = get_reserve_size(host);
    int error = reserve_bytes < 0 ? create_reserve(host, pool_fd) : 0;
    for (long offset = 0; offset < RESERVE_BYTES && !error; offset += RESERVE_STEP_BYTES) {
        if (TEMP_FAILURE_RETRY(
                syscall(SYS_fallocate, host->reserve_fd, 0, offset, (long)RESERVE_STEP_BYTES))) {
            error = -errno;
            if (get_reserve_size(host) != reserve_bytes)
                release_reserve(host, get_reserve_size(host) - MAX(reserve_bytes, 0));
        }
    }
    return error;
}

/* statfs(2) is only the fallback: it ignores quotas, and on btrfs it lags behind a removal. */
static bool refill_reserve(const struct host_file *host, int pool_fd)
{
    int error = host->has_directory ? allocate_reserve(host, pool_fd) : -ENOENT;
    return !error || (error != -ENOSPC && error != -EDQUOT && query_free_space(pool_fd));
}

int host_refill_reserves(struct media *media)
{
    struct faults *faults = media->faults;
    if (!media->has_files || __atomic_load_n(&faults->stalled_ticks, __ATOMIC_RELAXED))
        return -ENOSPC;
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++)
        if (is_in_use(media, replica) &&
            !refill_reserve(&media->hosts[replica], media->fds[replica]))
            return -ENOSPC;
    __atomic_store_n(&faults->host_is_full, false, __ATOMIC_RELAXED);
    return 0;
}

void host_serve_stalled_clients(struct media *media)
{
    struct faults *faults = media->faults;
    uint32_t ticks = __atomic_load_n(&faults->stalled_ticks, __ATOMIC_RELAXED);
    if (!ticks)
        return;
    __sync_bool_compare_and_swap(&faults->stalled_ticks, ticks, ticks - 1);
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        int error = is_in_use(media, replica) ? get_host_error(media, replica) : EIO;
        __atomic_store_n(&faults->host_errors[replica], error, __ATOMIC_RELAXED);
        release_reserve(&media->hosts[replica], RESERVE_BYTES);
    }
}

/* Does not use pread(2), whose inotify event would look like a program copying a replica. */
static bool read_superblock(const struct media *media, uint32_t replica, void *superblock)
{
    return !media_try_copy(superblock, media_get_replica_base(media, replica),
                           sizeof(media->hosts[replica].superblock));
}

void host_watch_superblocks(struct media *media, bool is_enabled)
{
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        struct host_file *host = &media->hosts[replica];
        bool has_superblock = is_enabled && read_superblock(media, replica, host->superblock);
        __atomic_store_n(&host->has_superblock, has_superblock, __ATOMIC_SEQ_CST);
    }
}

static bool has_valid_identity(const struct superblock *superblock)
{
    return superblock->checksum == crc32c(0, superblock, offsetof(struct superblock, checksum));
}

static bool sealed_words_differ(uint64_t offset, uint64_t first, uint64_t second)
{
    return first != second && first == media_seal(offset, (uint32_t)first) &&
           second == media_seal(offset, (uint32_t)second);
}

/* Only valid fields are compared, so that damage and its repair do not count. */
static bool is_overwritten(const struct media *media, uint32_t replica)
{
    const struct host_file *host = &media->hosts[replica];
    struct superblock expected, actual;
    if (!__atomic_load_n(&host->has_superblock, __ATOMIC_SEQ_CST) ||
        !read_superblock(media, replica, &actual) ||
        !memcmp(&actual, host->superblock, sizeof(host->superblock)))
        return false;
    memcpy(&expected, host->superblock, sizeof(host->superblock));
    bool differs =
        has_valid_identity(&expected) && memcmp(expected.uuid, actual.uuid, sizeof(actual.uuid));
    differs |=
        sealed_words_differ(offsetof(struct superblock, state), expected.state, actual.state);
    differs |= sealed_words_differ(offsetof(struct superblock, saved_id), expected.saved_id,
                                   actual.saved_id);
    /* A concurrent close clears `has_superblock` before it changes those words. */
    return differs && actual.page_bytes == PAGE_BYTES && has_valid_identity(&actual) &&
           __atomic_load_n(&host->has_superblock, __ATOMIC_SEQ_CST);
}

/* Unmaps an overwritten file: a load would return another pool's bytes, and a store damage it. */
static void check_overwrites(struct media *media)
{
    bool has_intact_file = false;
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        if (is_in_use(media, replica) && is_overwritten(media, replica))
            __atomic_store_n(&media->hosts[replica].is_overwritten, true, __ATOMIC_RELAXED);
        has_intact_file |= is_in_use(media, replica) && !media->hosts[replica].is_overwritten;
    }
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        struct host_file *host = &media->hosts[replica];
        if (!is_in_use(media, replica) || !host->is_overwritten ||
            !__atomic_exchange_n(&host->has_superblock, false, __ATOMIC_SEQ_CST))
            continue;
        if (has_intact_file && media_detach_replica(media, replica))
            continue;
        media_report_bad(media, BOTH_REPLICAS, 0, (uint32_t)(media->size_bytes / PAGE_BYTES));
        media->hosts[0].is_removed = media->hosts[1].is_removed = true;
    }
}

void host_check_removal(struct media *media)
{
    check_overwrites(media);
    bool has_linked_file = false, has_new_removal = false;
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        struct host_file *host = &media->hosts[replica];
        if (!is_in_use(media, replica))
            continue;
        struct stat status;
        if (host->was_linked && !fstat(media->fds[replica], &status) && !status.st_nlink)
            has_new_removal |= !__atomic_exchange_n(&host->is_removed, true, __ATOMIC_RELAXED);
        has_linked_file |= !__atomic_load_n(&host->is_removed, __ATOMIC_RELAXED);
    }
    /* Another file may have the removed replica's path, and the next opening must not trust it. */
    if (has_new_removal && has_linked_file)
        media_mark_sole_replica(media, media->hosts[0].is_removed);
    if (has_linked_file)
        return;
    __atomic_store_n(&media->is_removed, true, __ATOMIC_RELAXED);
    if (media->alarm)
        __atomic_store_n(media->alarm, EIO, __ATOMIC_RELAXED);
}

void host_poll(struct media *media)
{
    if (!media->has_files)
        return;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    int64_t now_ns = now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
    if (__builtin_expect(now_ns < __atomic_load_n(&media->next_poll_ns, __ATOMIC_RELAXED), true))
        return;
    media_install_handler();
    host_check_removal(media);
    __atomic_store_n(&media->next_poll_ns, now_ns + 1, __ATOMIC_RELAXED);
}
