/* Transfers whose buffers span more pages than one FUSE request can contain. */
#include "scenario.h"

#include <limits.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/uio.h>

enum {
    MIB = 1 << 20
};

static char *create_pattern_buffer(size_t size)
{
    char *bytes = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(bytes != MAP_FAILED);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (char)(i % 251);
    return bytes;
}

SCENARIO(bad_large_buffers)
{
    char *bytes = create_pattern_buffer(4 * MIB), *hole = bytes + 2 * MIB;
    CHECK(munmap(hole, 2 * MIB) == 0 &&
          mmap(hole, 2 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == hole);
    for (int *valid_bytes = (int[]){MIB - 1, 5000, 1, -1, 0}; *valid_bytes; valid_bytes++) {
        SHOW(pwrite(fd_a, hole - *valid_bytes, MIB, 7));
        SHOW(write(fd_b, hole - *valid_bytes, MIB));
        SHOW(lseek(fd_a, 3, SEEK_SET));
        SHOW(read(fd_a, hole - *valid_bytes, MIB));
        SHOW(lseek(fd_a, 0, SEEK_CUR));
    }
    SHOW(pwrite(fd_a, bytes + 1, 3 * MIB, 0));
    SHOW(pwrite(fd_a, bytes + 1, MIB, -1));
    SHOW(pwrite(fd_a, bytes + 1, 2 * MIB, LONG_MAX - MIB));
    SHOW(write(open("a", O_RDONLY), bytes + 1, MIB));

    struct iovec parts[IOV_MAX + 1];
    for (int i = 0; i <= IOV_MAX; i++)
        parts[i] = (struct iovec){bytes + 700 * i, i % 7 ? 100 : 0};
    SHOW(writev(fd_b, parts, IOV_MAX));
    SHOW(writev(fd_b, parts, IOV_MAX + 1));
    SHOW(writev(fd_b, (struct iovec *)hole - 300, 301));
    SHOW(pwritev2(fd_b, parts, IOV_MAX, 0, 1 << 30));
    parts[600].iov_base = hole;
    SHOW(writev(fd_b, parts, IOV_MAX));
    SHOW(lseek(fd_b, 0, SEEK_SET));
    SHOW(readv(fd_b, parts, IOV_MAX));
    parts[600].iov_len = -1;
    SHOW(writev(fd_b, parts, IOV_MAX));
    SHOW(lseek(fd_b, 0, SEEK_CUR));
}

/* The parts are cut so that chunks of 1 MiB lie inside one part, span several, and start at an
 * empty one. */
SCENARIO(long_vectors)
{
    char *bytes = create_pattern_buffer(8 * MIB);
    struct iovec parts[] = {{bytes + 9, 30},       {bytes + 1, 2 * MIB - 30}, {NULL, 0},
                            {bytes + 5, MIB + 11}, {bytes + 77, 3},           {NULL, 0}};
    SHOW(writev(fd_a, parts, 6));
    SHOW(lseek(fd_a, 7, SEEK_SET));
    SHOW(pwritev2(fd_a, parts + 1, 5, -1, RWF_DSYNC));
    SHOW(lseek(fd_a, 0, SEEK_CUR));
    SHOW(pwritev(fd_b, parts, 5, 12345));
    SHOW(pwritev(fd_b, parts, 5, LONG_MAX - MIB));
    SHOW(writev(open("b", O_WRONLY | O_APPEND), parts, 6));
    SHOW(preadv(fd_a, (struct iovec[]){{bytes + 4 * MIB, MIB}, {bytes + 6 * MIB, MIB}}, 2, 0));
    parts[4].iov_base = NULL;
    SHOW(pwritev(fd_a, parts, 6, 1));
}

SCENARIO(long_write_meets_the_size_limit)
{
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){2 * MIB, 2 * MIB}) == 0);
    SHOW(pwrite(fd_a, create_pattern_buffer(4 * MIB) + 1, 3 * MIB, 0));
}
