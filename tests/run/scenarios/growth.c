/* Operations that use the kernel's cached file size, after writes that bypassed the kernel. No
 * scenario may call stat, which would refresh that size. */
#include "scenario.h"

#include <linux/aio_abi.h>
#include <sched.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>

enum {
    MIB = 1 << 20,
    IGNORES_APPEND = 0x20, /* RWF_NOAPPEND */
};

static void grow_file(void)
{
    char bytes[PAGE + 1];
    CHECK(write(fd_a, memset(bytes, 'g', sizeof bytes), sizeof bytes) == sizeof bytes);
}

static void grow_by_append(void)
{
    CHECK(fcntl(fd_a, F_SETFL, O_APPEND) == 0);
    grow_file();
}

SCENARIO(growth_and_a_mapping)
{
    grow_file();
    char *end = mmap(NULL, 4 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd_a, FILE_BYTES);
    grow_file(); /* before the first fault */
    SHOW(end[2 * PAGE + 1]);
    end[PAGE] = end[2 * PAGE + 1] = 'm';
    CHECK(msync(end, 4 * PAGE, MS_SYNC) == 0);
}

SCENARIO(growth_and_sendfile)
{
    grow_file();
    SHOW(sendfile(fd_b, fd_a, &(off_t){FILE_BYTES}, MIB));
}

SCENARIO(growth_and_splice)
{
    int pipes[2];
    CHECK(pipe(pipes) == 0);
    grow_file();
    SHOW(splice(fd_a, &(off_t){FILE_BYTES}, pipes[1], NULL, 2 * PAGE, 0));
}

SCENARIO(growth_and_a_copy)
{
    for (int round = 0; round < 2; round++) {
        grow_file();
        SHOW(copy_file_range(fd_a, &(off_t){FILE_BYTES}, fd_b, NULL, MIB, 0));
    }
}

SCENARIO(growth_and_an_asynchronous_read)
{
    static _Alignas(PAGE) char bytes[4 * PAGE];
    aio_context_t context = 0;
    grow_file();
    CHECK(syscall(SYS_io_setup, 1, &context) == 0 && fcntl(fd_a, F_SETFL, O_DIRECT) == 0);
    grow_file();
    struct iocb request = {.aio_fildes = fd_a,
                           .aio_buf = (size_t)bytes,
                           .aio_nbytes = sizeof bytes,
                           .aio_offset = FILE_BYTES};
    struct io_event event;
    CHECK(syscall(SYS_io_submit, context, 1, &(struct iocb *){&request}) == 1);
    CHECK(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1);
    SHOW(event.res);
}

SCENARIO(growth_and_a_watcher)
{
    char events[PAGE];
    int inotify_fd = inotify_init1(IN_NONBLOCK);
    grow_file();
    CHECK(inotify_add_watch(inotify_fd, "a", IN_MODIFY) >= 0);
    grow_file();
    SHOW(read(inotify_fd, events, sizeof events));
}

SCENARIO(growth_and_an_append_flag)
{
    grow_file();
    SHOW(pwritev2(fd_a, &(struct iovec){"end", 3}, 1, 0, RWF_APPEND));
}

SCENARIO(growth_and_a_noappend_flag)
{
    grow_by_append();
    SHOW(pwritev2(fd_a, &(struct iovec){"start", 5}, 1, 0, IGNORES_APPEND));
}

SCENARIO(growth_and_a_long_append)
{
    static char bytes[3 * MIB];
    grow_by_append();
    SHOW(write(fd_a, memset(bytes, 'l', sizeof bytes), sizeof bytes));
    SHOW(lseek(fd_a, 0, SEEK_CUR));
}

static void append_in_handler(int number)
{
    SHOW(write(fd_a, "handler", 7));
    SHOW(lseek(fd_a, 0, SEEK_CUR));
}

SCENARIO(growth_and_an_append_by_the_kernel)
{
    signal(SIGUSR1, append_in_handler);
    grow_by_append();
    raise(SIGUSR1);
    grow_file();
    FILE *stream = fdopen(fd_a, "a");
    CHECK(fputs("stdio", stream) >= 0 && fflush(stream) == 0);
    grow_file();
    SHOW(lseek(fd_a, 0, SEEK_CUR));
}

static long get_time_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* Changes the inode in a loop at idle priority. Each FUSE reply contains a size, which the kernel
 * applies only when this process is next scheduled. */
static void change_inode_at_idle_priority(void)
{
    CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
    CHECK(sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0}) == 0);
    for (;;)
        CHECK(chmod("log", 0644) == 0 && link("log", "link") == 0 && unlink("link") == 0);
}

/* Sleeps so that the other process sends a request, then in odd rounds spins on the shared CPU
 * until the daemon has replied. */
static void delay_reply_processing(int round)
{
    usleep(round % 100);
    for (long deadline_us = get_time_us() + round % 2 * 500; get_time_us() < deadline_us;)
        ;
}

SCENARIO(growth_and_changes_to_the_inode)
{
    cpu_set_t cpu_set = {0};
    CPU_SET(sched_getcpu(), &cpu_set);
    CHECK(sched_setaffinity(0, sizeof cpu_set, &cpu_set) == 0 && close(creat("log", 0644)) == 0);
    pid_t child = fork();
    if (!child)
        change_inode_at_idle_priority();
    long deadline_us = get_time_us() + 700000;
    for (int round = 0; get_time_us() < deadline_us; round++) {
        delay_reply_processing(round);
        int fd = open("log", O_WRONLY | O_APPEND);
        CHECK(write(fd, "c", 1) == 1);
        CHECK(round % 3 || lseek(fd, 0, SEEK_END) == 2 * round + 1);
        CHECK(close(fd) == 0 && (fd = open("log", O_WRONLY | O_APPEND)) >= 0);
        CHECK(syscall(SYS_write, fd, "k", 1) == 1 && lseek(fd, 0, SEEK_CUR) == 2 * round + 2);
        CHECK(close(fd) == 0);
    }
    CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
}
