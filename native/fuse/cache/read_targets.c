#include "fuse/cache/read_targets.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fuse/server.h"

/* The pages stay pinned after the last fault, until the read has been served. */
#define TARGET_TIMEOUT_NS (SECOND_NS / 2)

/* Returns whether thread `tid` is in a system call that reads. Also returns true if /proc cannot be
 * read, as under Yama for a daemon without CAP_SYS_PTRACE. */
static bool probe_read_syscall(uint32_t tid)
{
    char path[32], line[16] = {0};
    snprintf(path, sizeof path, "/proc/%u/syscall", tid);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return true;
    /* The line is "running" until the thread has gone to sleep on its request. */
    ssize_t size;
    for (int retry_count = 0;
         (size = pread(fd, line, sizeof line - 1, 0)) > 0 && line[0] == 'r' && retry_count < 1000;
         retry_count++)
        usleep(100);
    close(fd);
    if (size <= 0 || line[0] == 'r')
        return true;
    long syscall_number = strtol(line, NULL, 10); /* -1 outside a system call */
    return syscall_number == SYS_read || syscall_number == SYS_pread64 ||
           syscall_number == SYS_readv || syscall_number == SYS_preadv ||
           syscall_number == SYS_preadv2 || syscall_number == SYS_io_submit ||
           syscall_number == SYS_io_uring_enter;
}

/* Returns whether thread `tid` has a shared writable mapping of `ino`. Also returns true if /proc
 * cannot be read, or for the same inode number on another device. */
static bool probe_writable_mapping(uint32_t tid, uint32_t ino)
{
    char path[32], permissions[5];
    snprintf(path, sizeof path, "/proc/%u/maps", tid);
    FILE *maps = fopen(path, "re");
    if (!maps)
        return true;
    bool has_mapping = false;
    unsigned long long mapped_ino;
    while (!has_mapping &&
           fscanf(maps, "%*s %4s %*s %*s %llu%*[^\n]", permissions, &mapped_ino) == 2)
        has_mapping = mapped_ino == ino && permissions[1] == 'w' && permissions[3] == 's';
    fclose(maps);
    return has_mapping;
}

bool read_target_detect(uint32_t tid, uint32_t ino)
{
    return probe_read_syscall(tid) && probe_writable_mapping(tid, ino);
}

struct page_run read_target_get(const struct server *server, const struct open_file *file)
{
    ASSERT(mutex_is_held(file->coherence.lock));
    if (file->target_extended_ns <= server->eviction.completed_start_ns &&
        monotonic_ns() - file->target_extended_ns > TARGET_TIMEOUT_NS)
        return (struct page_run){0};
    return (struct page_run){.file_page = (uint32_t)file->target_first_page,
                             .count = (uint32_t)(file->target_end_page - file->target_first_page)};
}

void read_target_extend(struct server *server, struct open_file *file, uint64_t page)
{
    uint64_t first_page = page - MIN(page, server->options.max_io_bytes / PAGE_BYTES + 1);
    struct mutex *lock = open_files_lock(&server->open_files, file->ino);
    bool has_target = read_target_get(server, file).count;
    file->target_first_page = has_target ? MIN(file->target_first_page, first_page) : first_page;
    file->target_end_page = has_target ? MAX(file->target_end_page, page) : page;
    file->target_extended_ns = monotonic_ns();
    mutex_unlock(lock);
}
