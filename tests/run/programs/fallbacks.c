/* `fallbacks FILE CASE` writes 1 MiB to FILE and reads it back. CASE names the condition that
 * routes both calls to the kernel. The case `long` writes 3 MiB. */
#include "checks.h"

#include <limits.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/uio.h>

enum {
    TRANSFER_BYTES = 1 << 20,
    SEGMENT_BYTES = TRANSFER_BYTES / IOV_MAX,
};

static _Alignas(PAGE) char buffers[2][3 * TRANSFER_BYTES + PAGE];
static char *const source = buffers[0] + 1, *const target = buffers[1] + PAGE - 1;
static struct iovec sources[IOV_MAX], targets[IOV_MAX];
static int fd;

static void transfer_buffer(int unused)
{
    (void)unused;
    CHECK(pwrite(fd, source, TRANSFER_BYTES, 0) == TRANSFER_BYTES &&
          pread(fd, target, TRANSFER_BYTES, 0) == TRANSFER_BYTES);
}

static void transfer_vector(int flags)
{
    CHECK(pwritev2(fd, sources, IOV_MAX, 0, flags) == TRANSFER_BYTES);
    CHECK(preadv(fd, targets, IOV_MAX, 0) == TRANSFER_BYTES);
}

static void rewind_file(void)
{
    CHECK(lseek(fd, 0, SEEK_CUR) == TRANSFER_BYTES && lseek(fd, 0, SEEK_SET) == 0);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3 && (fd = open(argv[1], O_RDWR)) >= 0);
    /* With a second description open, only the kernel may grow the file. */
    CHECK(open(argv[1], O_RDONLY) >= 0);
    for (int i = 0; i < 3 * TRANSFER_BYTES; i++)
        source[i] = (char)(i % 251);
    for (int i = 0; i < IOV_MAX; i++) {
        sources[i] = (struct iovec){source + i * SEGMENT_BYTES, SEGMENT_BYTES};
        targets[i] = (struct iovec){target + i * SEGMENT_BYTES, SEGMENT_BYTES};
    }
#define IS_CASE(name) (!strcmp(argv[2], name))
    if (IS_CASE("growth")) {
        transfer_buffer(0);
    } else if (IS_CASE("vector")) {
        transfer_vector(0);
    } else if (IS_CASE("flags")) {
        transfer_vector(RWF_APPEND);
    } else if (IS_CASE("append")) {
        CHECK(fcntl(fd, F_SETFL, O_APPEND) == 0);
        transfer_buffer(0);
    } else if (IS_CASE("handler")) {
        signal(SIGUSR1, transfer_buffer);
        raise(SIGUSR1);
    } else if (IS_CASE("unshared")) {
        CHECK(unshare(CLONE_FILES) == 0);
        transfer_buffer(0);
    } else if (IS_CASE("no_descriptor_left")) {
        CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0}) == 0);
        transfer_buffer(0);
    } else if (IS_CASE("stream")) {
        CHECK(write(fd, source, TRANSFER_BYTES) == TRANSFER_BYTES);
        rewind_file();
        CHECK(read(fd, target, TRANSFER_BYTES) == TRANSFER_BYTES);
    } else if (IS_CASE("stream_vector")) {
        CHECK(writev(fd, sources, IOV_MAX) == TRANSFER_BYTES);
        rewind_file();
        CHECK(preadv2(fd, targets, IOV_MAX, -1, 0) == TRANSFER_BYTES);
        rewind_file();
    } else {
        CHECK(IS_CASE("long") && pwrite(fd, source, 3 * TRANSFER_BYTES, 0) == 3 * TRANSFER_BYTES);
        CHECK(pread(fd, target, TRANSFER_BYTES, 2 * TRANSFER_BYTES) == TRANSFER_BYTES);
        return memcmp(source + 2 * TRANSFER_BYTES, target, TRANSFER_BYTES) != 0;
    }
    return memcmp(source, target, TRANSFER_BYTES) != 0;
}
