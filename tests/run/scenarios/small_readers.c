/* Read-only descriptors of small files, whose close does not reach the daemon. */
#include "scenario.h"

/* Reads "a" through a new descriptor, closes that without libc, and returns its number. A duplicate
 * remains, so the daemon gets no RELEASE either. */
static int read_and_close_by_raw_syscall(void)
{
    int fd = open("a", O_RDONLY);
    CHECK(dup(fd) > fd && read_first_byte(fd) == 'a');
    CHECK(make_raw_syscall(SYS_close, fd, 0, 0) == 0);
    return fd;
}

SCENARIO(small_reader_closed)
{
    char byte;
    SHOW(pread(read_and_close_by_raw_syscall(), &byte, 1, 0));
}

SCENARIO(small_reader_replaced_by_another_file)
{
    int fd = read_and_close_by_raw_syscall();
    CHECK(make_raw_syscall(SYS_dup, fd_b, 0, 0) == fd);
    CHECK(read_first_byte(fd) == 'b');
}

SCENARIO(small_reader_replaced_by_a_writer)
{
    char byte;
    int fd = read_and_close_by_raw_syscall();
    CHECK(make_raw_syscall(SYS_openat, AT_FDCWD, (long)"a", O_WRONLY) == fd);
    SHOW(pread(fd, &byte, 1, 0));
}

SCENARIO(small_reader_replaced_by_a_pipe)
{
    char byte;
    int fd = read_and_close_by_raw_syscall(), pipe_fds[2];
    CHECK(pipe(pipe_fds) == 0 && pipe_fds[0] == fd && write(pipe_fds[1], "p", 1) == 1);
    SHOW(fsync(fd));
    CHECK(read(fd, &byte, 1) == 1 && byte == 'p');
}
