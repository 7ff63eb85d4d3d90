/* Each variant of pread and pwrite, with valid and invalid arguments. */
#include "scenario.h"

#include <limits.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <ulimit.h>

ssize_t __pread_chk(int fd, void *bytes, size_t size, off_t offset, size_t buffer_size);
ssize_t __pread64_chk(int fd, void *bytes, size_t size, off_t offset, size_t buffer_size);

static char text[8];
static struct iovec write_vector[] = {{"ab", 2}, {NULL, 0}, {"cde", 3}};
static struct iovec read_vector[] = {{text + 4, 3}, {NULL, 0}, {text, 4}};

#define SHOW_READ(call) (memset(text, '-', 7), SHOW(call), dprintf(STDOUT_FILENO, "%s\n", text))

SCENARIO(call_variants)
{
    SHOW(pwrite(fd_a, "12345", 5, PAGE - 2));
    SHOW(pwrite64(fd_a, "6789", 4, 10));
    SHOW(pwritev(fd_a, write_vector, 3, 20));
    SHOW(pwritev64(fd_a, write_vector, 1, 30));
    SHOW(pwritev2(fd_a, write_vector, 3, 2 * PAGE - 1, RWF_DSYNC));
    SHOW(pwritev64v2(fd_a, write_vector, 3, FILE_BYTES - 5, RWF_SYNC));
    SHOW_READ(pread(fd_a, text, 7, PAGE - 3));
    SHOW_READ(pread64(fd_a, text, 7, FILE_BYTES - 3));
    SHOW_READ(pread(fd_a, text, 7, FILE_BYTES));
    SHOW_READ(pread(fd_a, text, 7, 1L << 33));
    SHOW_READ(__pread_chk(fd_a, text, 7, 9, 7));
    SHOW_READ(__pread64_chk(fd_a, text, 6, 19, 7));
    SHOW_READ(preadv(fd_a, read_vector, 3, 19));
    SHOW_READ(preadv64(fd_a, read_vector, 3, FILE_BYTES - 5));
    SHOW_READ(preadv2(fd_a, read_vector, 1, 30, 0));
    SHOW_READ(preadv64v2(fd_a, read_vector, 3, 2 * PAGE - 2, 0));
    SHOW(fsync(fd_a));
    SHOW(lseek(fd_a, 0, SEEK_CUR));
}

SCENARIO(fortified_overflow)
{
    read_first_byte(fd_a);
    close(STDERR_FILENO);
    __pread_chk(fd_a, text, 8, 0, 7);
}

SCENARIO(long_transfers)
{
    enum {
        SIZE = (3 << 20) + 5
    };
    static char bytes[SIZE], read_buffer[SIZE];
    for (int i = 0; i < SIZE; i++)
        bytes[i] = (char)(i % 251);
    CHECK(ftruncate(fd_a, SIZE + 1) == 0 && ftruncate(fd_b, SIZE / 2) == 0);
    SHOW(pwrite(fd_a, bytes, SIZE, 1));
    CHECK(pread(fd_a, read_buffer, SIZE, 1) == SIZE && !memcmp(bytes, read_buffer, SIZE));
    SHOW(pwrite(fd_b, bytes, SIZE, 0)); /* only the first chunk is within the file's size */
    SHOW(pwritev(fd_a, (struct iovec[]){{bytes, 1 << 20}, {bytes, 1}}, 2, 0));
}

SCENARIO(offsets_and_flags)
{
    read_first_byte(fd_a);
    SHOW(lseek(fd_a, 5, SEEK_SET));
    SHOW(pwritev2(fd_a, write_vector, 3, -1, 0));
    SHOW_READ(preadv2(fd_a, read_vector, 3, -1, 0));
    SHOW(write(fd_a, "w", 1));
    SHOW_READ(read(fd_a, text, 2));
    SHOW(lseek(fd_a, 0, SEEK_CUR));
    SHOW(pwritev2(fd_a, write_vector, 3, 0, RWF_APPEND));
    SHOW(pwritev2(fd_a, write_vector, 3, 0, 1 << 30));
}

SCENARIO(bad_descriptors)
{
    int read_only_fd = open("a", O_RDONLY), write_only_fd = open("a", O_WRONLY), pipes[2];
    CHECK(pipe(pipes) == 0);
    SHOW(pread(read_only_fd, text, 1, 0));
    SHOW(pwrite(write_only_fd, "x", 1, 0));
    SHOW(pwrite(read_only_fd, "x", 1, 1));
    SHOW(pread(write_only_fd, text, 1, 0));
    SHOW(pread(open("a", O_ACCMODE), text, 1, 0));
    SHOW(pread(open("a", O_PATH), text, 1, 0));
    SHOW(pread(-1, text, 1, 0));
    SHOW(pwrite(999, "x", 1, 0));
    SHOW(pread(open(".", O_RDONLY), text, 1, 0));
    SHOW(pwrite(pipes[1], "x", 1, 0));
    SHOW(pread(INT_MAX, text, 1, 0));
}

SCENARIO(bad_numbers)
{
    volatile size_t huge_size = -1;
    volatile int negative_count = -1, excessive_count = IOV_MAX + 1;
    read_first_byte(fd_a);
    SHOW(pread(fd_a, text, 1, -1));
    SHOW(pwrite(fd_a, "x", 1, -1));
    SHOW(pread(fd_a, text, 0, 0));
    SHOW(pwrite(fd_a, "x", 0, 2 * FILE_BYTES));
    SHOW(pread(fd_a, text, huge_size, 0));
    SHOW(pread(fd_a, text, 2, LONG_MAX));
    SHOW(pwrite(fd_a, "x", 1, LONG_MAX - 1));
    SHOW(preadv(fd_a, read_vector, 0, 0));
    SHOW(preadv(fd_a, read_vector, negative_count, 0));
    SHOW(pwritev(fd_a, write_vector, excessive_count, 0));
    SHOW(pwritev(fd_a, &(struct iovec){text, huge_size}, 1, 0));
}

static void use_bad_buffers(void)
{
    char *valid_buffer =
        mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *inaccessible_buffer = valid_buffer + PAGE, *volatile null = NULL;
    char *read_only_buffer = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *past_end = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, memfd_create("empty", 0), 0);
    CHECK(mprotect(inaccessible_buffer, PAGE, PROT_NONE) == 0);
    read_first_byte(fd_a);
    SHOW(pread(fd_a, null, 1, 0));
    SHOW(pread(fd_a, inaccessible_buffer, 1, 0));
    SHOW(pread(fd_a, read_only_buffer, 1, 0));
    SHOW(pread(fd_a, inaccessible_buffer - 1, 2, 0));
    SHOW(pwrite(fd_a, inaccessible_buffer, 1, 0));
    SHOW(pwrite(fd_a, inaccessible_buffer - 1, 2, 0));
    SHOW(pwrite(fd_a, past_end, 1, 0));
    SHOW(preadv(fd_a, (struct iovec *)inaccessible_buffer, 1, 0));
    SHOW(pwritev(fd_a, (struct iovec[]){{valid_buffer, 1}, {inaccessible_buffer, 1}}, 2, 0));
    SHOW(pwrite(fd_a, read_only_buffer, 1, 9));
}

SCENARIO(bad_buffers)
{
    use_bad_buffers();
}

SCENARIO(bad_buffers_with_a_handler)
{
    signal(SIGSEGV, _exit);
    sysv_signal(SIGBUS, _exit);
    use_bad_buffers();
}

SCENARIO(buffer_is_a_mapping_of_the_file)
{
    char *mapping = mmap(NULL, FILE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd_a, 0);
    fill_page(fd_a, 0, 'x');
    SHOW(pwrite(fd_a, mapping, PAGE, 1));
    SHOW(pread(fd_b, mapping + 2 * PAGE, PAGE, 0));
}

SCENARIO(size_limit)
{
    fill_page(fd_a, 2, 'x');
    signal(SIGXFSZ, SIG_IGN);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){PAGE, PAGE}) == 0);
    SHOW(pwrite(fd_a, "yy", 2, PAGE - 1));
    SHOW(pwrite(fd_a, "y", 1, PAGE));
    read_first_byte(fd_a);
    signal(SIGXFSZ, SIG_DFL);
    SHOW(pwrite(fd_a, "y", 1, PAGE));
}

SCENARIO(size_limit_by_ulimit)
{
    fill_page(fd_a, 2, 'x');
    signal(SIGXFSZ, SIG_IGN);
    SHOW(ulimit(UL_SETFSIZE, 1L));
    SHOW(pwrite(fd_a, "y", 1, PAGE));
}

static bool corrupts_build_id;

/* Intercepts the preload library's lease request, whose `message` begins with its build id. */
int ioctl(int fd, unsigned long request, char *message)
{
    *message ^= corrupts_build_id;
    return (int)syscall(SYS_ioctl, fd, request, message);
}

SCENARIO(other_build)
{
    corrupts_build_id = true;
    fill_page(fd_a, 0, 'x');
}
