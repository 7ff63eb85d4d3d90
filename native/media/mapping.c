/* Maps a pool, and determines its persistence mode. */
#include "media/media.h"

#include "base/ranges.h"

#include <errno.h>
#include <linux/magic.h>
#include <stddef.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

#define COLLAPSE 25 /* MADV_COLLAPSE, which older headers lack */
/* The largest alignment that a DAX device requires. */
#define MAX_ALIGNMENT (UINT64_C(1) << 30)

static bool is_in_memory(int fd)
{
    struct statfs host;
    return !fstatfs(fd, &host) && (host.f_type == TMPFS_MAGIC || host.f_type == RAMFS_MAGIC);
}

void *media_map_aligned(uint64_t size_bytes, int flags, int fd)
{
    uint64_t reserved_bytes = size_bytes + MAX_ALIGNMENT;
    char *reserved = mmap(NULL, reserved_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (reserved == MAP_FAILED)
        return NULL;
    uint64_t padding = -(uintptr_t)reserved % MAX_ALIGNMENT;
    char *base =
        mmap(reserved + padding, size_bytes, PROT_READ | PROT_WRITE, flags | MAP_FIXED, fd, 0);
    if (base == MAP_FAILED) {
        munmap(reserved, reserved_bytes);
        return NULL;
    }
    uint64_t end = padding + align_up(size_bytes, getpagesize());
    if (padding)
        munmap(reserved, padding);
    munmap(reserved + end, reserved_bytes - end);
    madvise(base, size_bytes, MADV_DONTDUMP);
    /* A store dirties its whole folio, and readahead would make folios of up to 2 MiB. */
    if (flags == MAP_SHARED && !is_in_memory(fd))
        madvise(base, size_bytes, MADV_RANDOM);
    return base;
}

int media_map(struct media *media, int fd, uint64_t size_bytes, bool is_private)
{
    /* The kernel grants MAP_SYNC only where a flush from the CPU makes a store durable. */
    bool is_dax = true;
    void *base;
    if (is_private) {
        void *probe = mmap(NULL, 1, PROT_READ, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
        if ((is_dax = probe != MAP_FAILED))
            munmap(probe, 1);
        base = media_map_aligned(size_bytes, MAP_PRIVATE | MAP_NORESERVE, fd);
    } else if (!(base = media_map_aligned(size_bytes, MAP_SHARED_VALIDATE | MAP_SYNC, fd))) {
        if (errno != EOPNOTSUPP && errno != EINVAL)
            return -errno;
        is_dax = false;
        base = media_map_aligned(size_bytes, MAP_SHARED, fd);
    }
    if (!base)
        return -errno;
    *media = (struct media){.base = base,
                            .size_bytes = size_bytes,
                            .mapped_bytes = size_bytes,
                            .is_private = is_private,
                            .has_files = true,
                            .fds = {fd}};
    if (is_dax)
        media->persistence = PERSIST_DAX;
    else
        media->persistence = is_in_memory(fd) ? PERSIST_EMULATED : PERSIST_MSYNC;
    return 0;
}

int media_map_mirror(struct media *media, int fd)
{
    struct media other = {0};
    int error = media_map(&other, fd, media->mapped_bytes, media->is_private);
    media->mirror = other.base;
    media->mirror_persistence = other.persistence;
    media->fds[1] = fd;
    return error;
}

int media_map_over(void *address, uint64_t size, int protection, int fd, uint64_t offset,
                   bool is_dax)
{
    int flags = fd < 0   ? MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE
                : is_dax ? MAP_SHARED_VALIDATE | MAP_SYNC
                         : MAP_SHARED;
    void *mapped = mmap(address, size, protection, flags | MAP_FIXED, fd, (off_t)offset);
    return mapped == MAP_FAILED ? -errno : 0;
}

int media_copy_to_private(void *address, uint64_t size)
{
    void *copy = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (copy == MAP_FAILED)
        return -errno;
    memcpy(copy, address, size);
    if (!mprotect(copy, size, PROT_READ) &&
        mremap(copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, address) != MAP_FAILED)
        return 0;
    int error = -errno;
    munmap(copy, size);
    return error;
}

void media_unmap_range(void *address, uint64_t size)
{
    munmap(address, size);
}

void media_unmap(struct media *media)
{
    munmap(media->base, media->mapped_bytes);
    if (media->mirror)
        munmap(media->detached_base ? media->detached_base : media->mirror, media->mapped_bytes);
    media->base = media->mirror = media->detached_base = NULL;
}

int media_collapse(struct media *media, uint64_t offset, uint64_t size)
{
    return madvise(media->base + offset, size, COLLAPSE) ? -errno : 0;
}
