/* Open file descriptions that another process, or stdio, can use without the preload library. */
#include "scenario.h"

#include <linux/io_uring.h>
#include <sched.h>
#include <spawn.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

static char *true_command[] = {"/bin/true", NULL};

/* Returns the size that the kernel has cached, without updating it. */
static long get_kernel_size(int fd)
{
    struct statx status;
    CHECK(statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &status) == 0);
    return (long)status.stx_size;
}

static int create_and_grow(int flags)
{
    unlink("log");
    int fd = open("log", O_RDWR | O_CREAT | flags, 0644);
    CHECK(write(fd, "first", 5) == 5);
    return fd;
}

/* Makes one write before `statement`, which is served in the process, and one after it, which goes
 * to the kernel. Checks the kernel's cached size after `statement` and after the second write. */
#define CHECK_SHARED_BY(flags, statement)                                                          \
    do {                                                                                           \
        int fd = create_and_grow(flags), duplicate = fcntl(fd, F_DUPFD_CLOEXEC, 3);                \
        statement;                                                                                 \
        CHECK(get_kernel_size(fd) == 5);                                                           \
        CHECK(write(duplicate, "second", 6) == 6 && get_kernel_size(fd) == 11);                    \
        CHECK(lseek(fd, 0, SEEK_CUR) == 11 && close(fd) == 0 && close(duplicate) == 0);            \
    } while (0)

static void check_size_in_child(pid_t child, int fd)
{
    if (!child)
        _exit(get_kernel_size(fd) != 5);
    wait_for_success(child);
}

static int check_size_in_clone(void *fd)
{
    return get_kernel_size(*(int *)fd) != 5;
}

static void spawn_true(int duplicated_fd)
{
    pid_t child;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    CHECK(duplicated_fd < 0 || !posix_spawn_file_actions_adddup2(&actions, duplicated_fd, 50));
    CHECK(posix_spawn(&child, true_command[0], &actions, NULL, true_command, NULL) == 0);
    wait_for_success(child);
}

static void vfork_true(int duplicated_fd)
{
    pid_t child = vfork();
    if (!child) {
        CHECK(duplicated_fd < 0 || dup2(duplicated_fd, 0) == 0);
        execle(true_command[0], "true", NULL, (char *[]){NULL});
        _exit(1);
    }
    wait_for_success(child);
}

static void send_descriptor(int fd)
{
    int sockets[2];
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = {0};
    struct msghdr message = {.msg_iov = &(struct iovec){"x", 1},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &fd, sizeof fd);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0 && sendmsg(*sockets, &message, 0) == 1);
}

SCENARIO(sharing_methods)
{
    static _Alignas(16) char stack[1 << 16];
    CHECK_SHARED_BY(O_CLOEXEC, check_size_in_child(fork(), fd));
    CHECK_SHARED_BY(O_APPEND, check_size_in_child(_Fork(), fd));
    CHECK_SHARED_BY(0, check_size_in_child(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0), fd));
    CHECK_SHARED_BY(
        0, wait_for_success(clone(check_size_in_clone, stack + sizeof stack, SIGCHLD, &fd)));
    CHECK_SHARED_BY(0, spawn_true(-1));
    CHECK_SHARED_BY(O_CLOEXEC, spawn_true(fd));
    CHECK_SHARED_BY(0, vfork_true(-1));
    CHECK_SHARED_BY(O_CLOEXEC, vfork_true(fd));
    CHECK_SHARED_BY(0, CHECK(system("") == 0));
    CHECK_SHARED_BY(0, CHECK(pclose(popen("", "r")) == 0));
    CHECK_SHARED_BY(0, CHECK(execlp("no such program", "", NULL) < 0 && errno == ENOENT));
    CHECK_SHARED_BY(O_CLOEXEC, send_descriptor(fd));
    CHECK_SHARED_BY(0, CHECK(fdopen(fd, "r+")));
    CHECK_SHARED_BY(O_APPEND, CHECK(dprintf(fd, "%s", "") == 0));
}

SCENARIO(spawning_leaves_cloexec_descriptors_private)
{
    int fd = create_and_grow(O_CLOEXEC);
    spawn_true(-1);
    vfork_true(-1);
    CHECK(system("") == 0 && write(fd, "second", 6) == 6 && lseek(fd, 0, SEEK_CUR) == 11);
}

SCENARIO(size_queries_after_growth)
{
    int fd = create_and_grow(0), unread_bytes;
    CHECK(pwrite(fd, "later", 5, 100) == 5 && ioctl(fd, FIONREAD, &unread_bytes) == 0);
    CHECK(unread_bytes == 100);

    struct flock last_byte = {F_WRLCK, SEEK_END, .l_start = -1, .l_len = 1}, conflict = {F_WRLCK};
    CHECK(pwrite(fd, "last", 4, 200) == 4 && fcntl(fd, F_SETLK, &last_byte) == 0);
    CHECK(fcntl(fd, F_OFD_GETLK, &conflict) == 0 && conflict.l_start == 203);
    CHECK(pwrite(fd, "x", 1, 300) == 1 && fcntl(fd, F_SETLK, (void *)8) < 0 && errno == EFAULT);
}

SCENARIO(stdout_appends_beside_write)
{
    static char buffer[PAGE]; /* without a buffer, stdio would call fstat */
    CHECK(setvbuf(stdout, buffer, _IOFBF, sizeof buffer) == 0);
    CHECK(dup2(create_and_grow(O_APPEND), STDOUT_FILENO) == STDOUT_FILENO);
    for (int round = 1; round <= 3; round++) {
        CHECK(fputs("stdio", stdout) >= 0 && fflush(stdout) == 0);
        CHECK(lseek(STDOUT_FILENO, 0, SEEK_CUR) == 10 * round);
        CHECK(write(STDOUT_FILENO, "write", 5) == 5);
    }
}

SCENARIO(stream_descriptor_in_one_thread)
{
    FILE *stream = fopen("log", "w");
    for (int round = 1; round <= 3; round++) {
        CHECK(write(fileno(stream), "write", 5) == 5 && fseek(stream, 0, SEEK_END) == 0);
        CHECK(fputs("stdio", stream) >= 0 && fflush(stream) == 0 && ftell(stream) == 10 * round);
    }
}

static void *print_lines(void *unused)
{
    for (int index = 0; index < 2000; index++)
        CHECK(puts("stdio") >= 0 && fflush(stdout) == 0);
    return unused;
}

SCENARIO(stdout_in_another_thread)
{
    int fd = create_and_grow(0);
    CHECK(dup2(fd, STDOUT_FILENO) == STDOUT_FILENO);
    pthread_t thread = start_thread(print_lines, 0);
    for (int index = 0; index < 2000; index++)
        CHECK(write(fd, "write\n", 6) == 6);
    CHECK(pthread_join(thread, NULL) == 0 && lseek(fd, 0, SEEK_CUR) == 5 + 4000 * 6);
}

/* The offsets show how much stdio has read ahead or written. */
SCENARIO(stdio_buffering)
{
    char record[100] = {0};
    FILE *input = fopen("a", "r"), *output = fopen("b", "w");
    for (int index = 0; index < 50; index++)
        CHECK(fread(record, 100, 1, input) == 1 && fwrite(record, 100, 1, output) == 1);
    SHOW(lseek(fileno(input), 0, SEEK_CUR));
    SHOW(lseek(fileno(output), 0, SEEK_CUR));
}

SCENARIO(writer_killed_on_a_shared_descriptor)
{
    static char record[3 * PAGE];
    struct stat status;
    int fd = create_and_grow(0);
    for (int round = 0; round < 20; round++) {
        CHECK(ftruncate(fd, 0) == 0 && lseek(fd, 0, SEEK_SET) == 0);
        pid_t child = fork();
        while (!child)
            CHECK(write(fd, record, sizeof record) == sizeof record);
        while (lseek(fd, 0, SEEK_CUR) < 20 * (off_t)sizeof record)
            usleep(100);
        CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
        CHECK(fstat(fd, &status) == 0 && lseek(fd, 0, SEEK_CUR) == status.st_size);
    }
}

/* Runs `action` in a child between two pwrite calls. The child stays alive until after the second,
 * so that it closes no descriptor. */
static void pwrite_around_action(void (*action)(void))
{
    int requests[2], replies[2];
    char byte;
    CHECK(pipe(requests) == 0 && pipe(replies) == 0);
    pid_t child = fork();
    if (!child) {
        CHECK(read(requests[0], &byte, 1) == 1);
        action();
        _exit(write(replies[1], "", 1) != 1 || read(requests[0], &byte, 1) != 1);
    }
    SHOW(pwrite(fd_a, "before", 6, PAGE));
    CHECK(write(requests[1], "", 1) == 1 && read(replies[0], &byte, 1) == 1);
    SHOW(pwrite(fd_a, "after", 5, PAGE));
    CHECK(write(requests[1], "", 1) == 1);
    wait_for_success(child);
}

static void set_append_flag(void)
{
    CHECK(make_raw_syscall(SYS_fcntl, fd_a, F_SETFL, O_APPEND) == 0);
}

SCENARIO(append_flag_set_by_another_process)
{
    pwrite_around_action(set_append_flag);
}

static void lower_parent_size_limit(void)
{
    CHECK(prlimit(getppid(), RLIMIT_FSIZE, &(struct rlimit){PAGE + 2, PAGE + 2}, NULL) == 0);
}

SCENARIO(size_limit_lowered_by_another_process)
{
    pwrite_around_action(lower_parent_size_limit);
}

/* As with io_uring, the preload library intercepts neither the creation nor the close of `fd`. */
static void *duplicate_read_close(void *letter)
{
    for (int index = 0; index < 1000; index++) {
        int fd = (int)make_raw_syscall(SYS_dup, (long)letter == 'a' ? fd_a : fd_b, 0, 0);
        CHECK(read_first_byte(fd) == (long)letter && make_raw_syscall(SYS_close, fd, 0, 0) == 0);
    }
    return NULL;
}

SCENARIO(racing_reuse_with_io_uring)
{
    syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0});
    read_first_byte(fd_a);
    pthread_t threads[4];
    for (int index = 0; index < 4; index++)
        threads[index] = start_thread(duplicate_read_close, index % 2 ? 'a' : 'b');
    for (int index = 0; index < 4; index++)
        pthread_join(threads[index], NULL);
}

static int log_fd;

static void *write_records(void *unused)
{
    for (int index = 0; index < 1500; index++)
        CHECK(write(log_fd, "record\n", 7) == 7);
    return unused;
}

/* Log rotation: each write must advance the offset of the file that receives it. */
SCENARIO(descriptor_replaced_during_writes)
{
    int files[] = {create_and_grow(0), create_and_grow(0)};
    log_fd = dup(files[0]);
    pthread_t threads[] = {start_thread(write_records, 0), start_thread(write_records, 0)};
    for (int index = 0; pthread_tryjoin_np(threads[0], NULL); index++)
        CHECK(dup2(files[index % 2], log_fd) == log_fd);
    CHECK(pthread_join(threads[1], NULL) == 0);
    off_t offsets[] = {lseek(files[0], 0, SEEK_CUR), lseek(files[1], 0, SEEK_CUR)};
    CHECK(offsets[0] == lseek(files[0], 0, SEEK_END) && offsets[1] == lseek(files[1], 0, SEEK_END));
    CHECK(offsets[0] + offsets[1] == 10 + 3000 * 7);
}
