/* A pipe receives the number of a file that was closed without libc. A call that blocks on the pipe
 * returns only if a signal handler runs meanwhile. */
#include "scenario.h"

#include <sys/stat.h>
#include <sys/time.h>

static int pipe_fds[2];
static char pipe_bytes[64 << 10]; /* a whole page on every architecture */

static void write_to_pipe(int number)
{
    CHECK(syscall(SYS_write, pipe_fds[1], "x", 1L) == 1);
}

static void drain_pipe(int number)
{
    CHECK(syscall(SYS_read, pipe_fds[0], pipe_bytes, sizeof pipe_bytes) > 0);
}

static void schedule_handler(void (*handler)(int))
{
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_RESTART}, 0);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 20000}}, NULL);
}

static void wait_for_handler_byte(void)
{
    char byte;
    schedule_handler(write_to_pipe);
    CHECK(read(pipe_fds[0], &byte, 1) == 1 && byte == 'x');
}

static void replace_with_pipe_and_read(void)
{
    CHECK(read_first_byte(fd_a) == 'a' && make_raw_syscall(SYS_close, fd_a, 0, 0) == 0);
    CHECK(pipe(pipe_fds) == 0 && pipe_fds[0] == fd_a);
    wait_for_handler_byte();
}

static void *return_argument(void *argument)
{
    return argument;
}

/* libc regards the process as multithreaded from then on. */
static void run_empty_thread(void)
{
    pthread_join(start_thread(return_argument, 0), NULL);
}

SCENARIO(reused_as_pipe)
{
    replace_with_pipe_and_read();
}

SCENARIO(reused_as_pipe_with_a_thread)
{
    run_empty_thread();
    replace_with_pipe_and_read();
}

/* The many descriptors with one call each make the next one warm up again after its lease. */
SCENARIO(reused_as_pipe_after_a_short_lease)
{
    for (int i = 0; i < 256; i++) {
        int fd = open("b", O_RDONLY);
        read_first_byte(fd);
        close(fd);
    }
    for (int i = 0; i < 32; i++)
        read_first_byte(fd_a);
    replace_with_pipe_and_read();
}

/* The FIFO has the device number of the file. */
SCENARIO(reused_as_fifo_with_a_thread)
{
    run_empty_thread();
    CHECK(mkfifo("fifo", 0600) == 0 && (pipe_fds[1] = open("fifo", O_RDWR)) >= 0);
    CHECK(read_first_byte(fd_a) == 'a' && make_raw_syscall(SYS_close, fd_a, 0, 0) == 0);
    CHECK((pipe_fds[0] = (int)make_raw_syscall(SYS_dup, pipe_fds[1], 0, 0)) == fd_a);
    wait_for_handler_byte();
}

SCENARIO(reused_as_full_pipe)
{
    CHECK(read_first_byte(fd_a) == 'a' && pipe(pipe_fds) == 0);
    int capacity = fcntl(pipe_fds[1], F_SETPIPE_SZ, PAGE);
    CHECK(capacity > 0 && write(pipe_fds[1], pipe_bytes, capacity) == capacity);
    CHECK(make_raw_syscall(SYS_close, fd_a, 0, 0) == 0);
    CHECK(make_raw_syscall(SYS_dup, pipe_fds[1], 0, 0) == fd_a);
    schedule_handler(drain_pipe);
    CHECK(write(fd_a, "x", 1) == 1);
}
