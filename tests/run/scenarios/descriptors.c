/* Each call that makes a descriptor refer to another file, or sets O_APPEND on it. */
#include "scenario.h"

#include <sched.h>

static void close_by_raw_syscall(int fd)
{
    make_raw_syscall(SYS_close, fd, 0, 0);
}

/* Writes and reads "a", runs `change`, and checks that the same descriptor then accesses "b". */
#define CHECK_REPLACED_BY(change)                                                                  \
    do {                                                                                           \
        int fd = open("a", O_RDWR);                                                                \
        fill_page(fd, 1, 'x');                                                                     \
        CHECK(read_first_byte(fd) == 'a');                                                         \
        change;                                                                                    \
        fill_page(fd, 1, 'y');                                                                     \
        CHECK(read_first_byte(fd) == 'b');                                                         \
        close(fd);                                                                                 \
    } while (0)
#define CHECK_CLOSED_BY(closing)                                                                   \
    CHECK_REPLACED_BY(closing; CHECK(make_raw_syscall(SYS_dup, fd_b, 0, 0) == fd))

SCENARIO(reuse)
{
    CHECK_CLOSED_BY(close(fd));
    CHECK_CLOSED_BY(close_range(fd, fd, 0));
    CHECK_CLOSED_BY(closefrom(fd));
    CHECK_CLOSED_BY(fclose(fdopen(fd, "r+")));
    CHECK_CLOSED_BY(syscall(SYS_close, fd));
    CHECK_CLOSED_BY(syscall(SYS_close_range, fd, fd, 0));
    CHECK_CLOSED_BY(close_by_raw_syscall(fd));
    CHECK_REPLACED_BY(dup2(fd_b, fd));
    CHECK_REPLACED_BY(dup3(fd_b, fd, O_CLOEXEC));
    CHECK_REPLACED_BY(syscall(SYS_dup3, fd_b, fd, 0));
    CHECK_REPLACED_BY(CHECK(fileno(freopen("b", "r+", fdopen(fd, "r+"))) == fd));
    CHECK_REPLACED_BY(CHECK(fileno(freopen64("b", "r+", fdopen(fd, "r+"))) == fd));
}

SCENARIO(duplicates)
{
    int duplicate_fd = dup(fd_a), high_fd = fcntl(fd_a, F_DUPFD, 100);
    fill_page(duplicate_fd, 0, 'x');
    close(fd_a);
    CHECK(read_first_byte(high_fd) == 'x');
    close(duplicate_fd);
    fill_page(high_fd, 0, 'y');
    SHOW(pwrite(duplicate_fd, "z", 1, 0));
}

static void (*close_function)(int);

static void close_by_libc(int fd)
{
    close(fd);
}

static int open_by_method(const char *name, int method)
{
    int original_fd = *name == 'a' ? fd_a : fd_b;
    switch (method % 5) {
    case 0:
        return open(name, O_RDWR);
    case 1:
        return openat(AT_FDCWD, name, O_RDWR);
    case 2:
        return fcntl(original_fd, F_DUPFD_CLOEXEC, 0);
    case 3:
        return (int)syscall(SYS_openat, AT_FDCWD, name, O_RDWR);
    default:
        return dup(original_fd);
    }
}

static void *reopen_repeatedly(void *name)
{
    for (int i = 0; i < 500; i++) {
        int fd = open_by_method(name, i);
        CHECK(read_first_byte(fd) == *(char *)name);
        fill_page(fd, 0, *(char *)name);
        close_function(fd);
    }
    return NULL;
}

static void race_descriptor_reuse(void (*function)(int))
{
    close_function = function;
    read_first_byte(fd_a);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = start_thread(reopen_repeatedly, (long)(i % 2 ? "a" : "b"));
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
}

SCENARIO(racing_reuse)
{
    race_descriptor_reuse(close_by_libc);
}

SCENARIO(racing_reuse_by_raw_syscall)
{
    race_descriptor_reuse(close_by_raw_syscall);
}

static pthread_barrier_t unshare_barrier;

/* The thread does not exit, because its exit would close the files of its descriptor table. */
static void *use_own_table(void *by_close_range)
{
    CHECK((by_close_range ? close_range(999, 999, CLOSE_RANGE_UNSHARE) : unshare(CLONE_FILES)) ==
          0);
    CHECK(dup2(fd_b, fd_a) == fd_a && read_first_byte(fd_a) == 'b');
    pthread_barrier_wait(&unshare_barrier);
    pause();
    return NULL;
}

static void unshare_table(bool by_close_range)
{
    read_first_byte(fd_a);
    pthread_barrier_init(&unshare_barrier, NULL, 2);
    start_thread(use_own_table, by_close_range);
    pthread_barrier_wait(&unshare_barrier);
    CHECK(read_first_byte(fd_a) == 'a');
}

SCENARIO(unshare)
{
    unshare_table(false);
}

SCENARIO(close_range_unshare)
{
    unshare_table(true);
}

/* Checks that a pwrite before `change` overwrites and that a pwrite after it appends. */
#define CHECK_APPENDS_AFTER(change)                                                                \
    do {                                                                                           \
        int fd = open("a", O_RDWR), duplicate_fd = dup(fd);                                        \
        fill_page(fd, 0, 'x');                                                                     \
        change;                                                                                    \
        fill_page(fd, 0, 'y');                                                                     \
        SHOW(lseek(fd, 0, SEEK_END));                                                              \
    } while (0)

SCENARIO(append)
{
    CHECK_APPENDS_AFTER(fcntl(duplicate_fd, F_SETFL, O_APPEND));
    CHECK_APPENDS_AFTER(fcntl64(duplicate_fd, F_SETFL, O_APPEND));
    CHECK_APPENDS_AFTER(syscall(SYS_fcntl, duplicate_fd, F_SETFL, O_APPEND));
    CHECK_APPENDS_AFTER(CHECK(fdopen(duplicate_fd, "a")));

    int request_pipe[2], reply_pipe[2];
    char byte;
    CHECK(pipe(request_pipe) == 0 && pipe(reply_pipe) == 0);
    pid_t child = fork();
    if (!child) /* stays alive, because its exit would close the file */
        _exit(read(request_pipe[0], &byte, 1) != 1 || fcntl(fd_b, F_SETFL, O_APPEND) ||
              write(reply_pipe[1], "", 1) != 1 || read(request_pipe[0], &byte, 1) != 1);
    fill_page(fd_b, 0, 'x');
    CHECK(write(request_pipe[1], "", 1) == 1 && read(reply_pipe[0], &byte, 1) == 1);
    fill_page(fd_b, 0, 'y');
    CHECK(write(request_pipe[1], "", 1) == 1);
    wait_for_success(child);
    CHECK(fcntl(fd_b, F_SETFL, 0) == 0);
    fill_page(fd_b, 1, 'z');
}
