/* Programs that install a seccomp filter, which kills them at a system call that they do not make
 * themselves. */
#include "../programs/unwrapped.h"
#include "scenario.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <stdatomic.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>

enum {
    END_OF_LIST = -1,
    MAX_RULES = 64,
    BY_PRCTL = -1,
};

/* Returns `listed_action` for each of `numbers`, and `other_action` for the rest. */
static void install_filter(int flags, const int *numbers, unsigned listed_action,
                           unsigned other_action)
{
    struct sock_filter rules[MAX_RULES] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0)};
    unsigned short count = 1;
    for (; *numbers != END_OF_LIST; numbers++) {
        rules[count++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, *numbers, 0, 1);
        rules[count++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, listed_action);
    }
    rules[count++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, other_action);
    struct sock_fprog program = {count, rules};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK((flags == BY_PRCTL
               ? prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program)
               : syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program)) == 0);
}

#define ALLOW_ONLY(flags, ...)                                                                     \
    install_filter(flags, (int[]){__VA_ARGS__, SYS_exit_group, END_OF_LIST}, SECCOMP_RET_ALLOW,    \
                   SECCOMP_RET_KILL_PROCESS)
#define KILL_AT(...)                                                                               \
    install_filter(0, (int[]){__VA_ARGS__, END_OF_LIST}, SECCOMP_RET_KILL_PROCESS,                 \
                   SECCOMP_RET_ALLOW)

SCENARIO(filter_before_first_use)
{
    ALLOW_ONLY(BY_PRCTL, SYS_pread64, SYS_pwrite64);
    fill_page(fd_a, 0, 'x');
    _exit(read_uniform_page(fd_a, 0) != 'x');
}

SCENARIO(filter_after_first_use)
{
    int log_fd = open("b", O_WRONLY | O_APPEND);
    fill_page(fd_a, 0, 'x');
    CHECK(write(log_fd, "before", 6) == 6);
    ALLOW_ONLY(0, SYS_pread64, SYS_write, SYS_lseek);
    CHECK(write(log_fd, "after", 5) == 5 && lseek(log_fd, 0, SEEK_CUR) == FILE_BYTES + 11);
    _exit(read_uniform_page(fd_a, 0) != 'x' || read_first_byte(fd_b) != 'b');
}

SCENARIO(strict_mode)
{
    char byte;
    CHECK(read_first_byte(fd_a) == 'a' && lseek(fd_a, 0, SEEK_SET) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
    CHECK(read(fd_a, &byte, 1) == 1 && byte == 'a' && write(fd_b, "end", 3) == 3);
    syscall(SYS_exit, 0);
}

static atomic_int round_count;

/* Each new descriptor forces the preload library to look up its file. */
static void *use_new_descriptors(void *unused)
{
    for (;; round_count++) {
        int fd = open("a", O_RDWR);
        fill_page(fd, 0, 'a');
        CHECK(read(fd, &(char){0}, 1) == 1 && close(fd) == 0);
    }
    return unused;
}

static void wait_for_rounds(int count)
{
    for (int target_count = round_count + count; round_count < target_count;)
        sched_yield();
}

SCENARIO(filter_for_all_threads)
{
    for (int repeat = 0; repeat < 10; repeat++) {
        pid_t child = fork();
        if (child) {
            wait_for_success(child);
            continue;
        }
        start_thread(use_new_descriptors, 0);
        wait_for_rounds(5);
        ALLOW_ONLY(SECCOMP_FILTER_FLAG_TSYNC, SYS_openat, SYS_read, SYS_pwrite64, SYS_close,
                   SYS_sched_yield);
        wait_for_rounds(5);
        _exit(0);
    }
}

/* libseccomp makes such invalid calls to detect what the kernel supports. */
SCENARIO(rejected_filters)
{
    read_first_byte(fd_a);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) < 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) < 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){0}) < 0);
    read_first_byte(fd_a);
}

static char *one_page_command[] = {"/proc/self/exe", "one_page", "50", NULL};
#define LIBRARY_SYSCALLS SYS_statx, SYS_madvise, SYS_getpid, SYS_fcntl, SYS_ioctl

SCENARIO(filter_across_exec)
{
    CHECK(read_first_byte(fd_a) == 'a' && dup2(fd_a, 50) == 50);
    KILL_AT(LIBRARY_SYSCALLS, SYS_readlinkat);
    execv(one_page_command[0], one_page_command);
    CHECK(!"exec");
}

SCENARIO(filter_in_vfork_child)
{
    CHECK(read_first_byte(fd_a) == 'a' && dup2(fd_a, 50) == 50);
    pid_t child = vfork();
    if (!child) {
        KILL_AT(LIBRARY_SYSCALLS);
        execv(one_page_command[0], one_page_command);
        _exit(1);
    }
    wait_for_success(child);
    CHECK(read_first_byte(fd_a) == 'x');
}

/* Runs the shell command COMMAND in a new directory, under the filter that FILTER names. */
SCENARIO(command_under_filter)
{
    if (!strcmp(getenv("FILTER"), "container"))
        install_filter(0, (int[]){SYS_process_vm_readv, SYS_process_vm_writev, END_OF_LIST},
                       SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW);
    else if (!strcmp(getenv("FILTER"), "rejects_signals"))
        install_filter(0, (int[]){SYS_rt_tgsigqueueinfo, END_OF_LIST}, SECCOMP_RET_ERRNO | EPERM,
                       SECCOMP_RET_ALLOW);
    else if (!strcmp(getenv("FILTER"), "kills_at_pkey_alloc"))
        KILL_AT(SYS_pkey_alloc);
    else
        KILL_AT(SYS_get_robust_list);
    CHECK(mkdir("inner", 0755) == 0 && chdir("inner") == 0);
    execl("/bin/sh", "sh", "-c", getenv("COMMAND"), NULL);
    CHECK(!"exec");
}

/* Installs a filter without the preload library's prctl wrapper, as a static program does. */
SCENARIO(hidden_filter_across_exec)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    int (*libc_prctl)(int, ...) = find_unwrapped_function("prctl");
    CHECK(dup2(fd_a, 50) == 50 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(libc_prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}) == 0);
    execv(one_page_command[0], one_page_command);
    CHECK(!"exec");
}

static void write_in_handler(int number)
{
    fill_page(fd_a, 0, 'h');
}

static void make_file_calls(int fd)
{
    static char large_buffer[(2 << 20) + 1];
    struct iovec parts[] = {{large_buffer + 1, 10}, {large_buffer + 100, 10}};
    CHECK(write(fd, "text", 4) == 4 && writev(fd, parts, 2) == 20 && preadv(fd, parts, 2, 0) == 20);
    CHECK(pwrite(fd, "t", 1, 0) == 1 && fsync(fd) == 0);
    CHECK(pwrite(fd, large_buffer + 1, 2 << 20, 24) == 2 << 20 && lseek(fd, 0, SEEK_END) > 2 << 20);
    CHECK(ftruncate(fd, PAGE) == 0 && fallocate(fd, 0, 0, 2 * PAGE) == 0 && fsync(fd) == 0);
    CHECK(fcntl(fd, F_SETFL, O_APPEND) == 0 && ioctl(fd, FIONREAD, &(int){0}) == 0);
    CHECK(lockf(fd, F_LOCK, 0) == 0 && posix_fadvise(fd, 0, 0, POSIX_FADV_WILLNEED) == 0);
    CHECK(sendfile(fd_b, fd, &(off_t){0}, 4) == 4 && syncfs(fd) == 0 && truncate("b", PAGE) == 0);
    char *mapping = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(*mapping == 't' && msync(mapping, PAGE, MS_SYNC) == 0 && munmap(mapping, PAGE) == 0);
    CHECK(close(dup(fd)) == 0 && dup2(fd, 60) == 60 && close(fd) == 0);
    CHECK(close(open("b", O_RDONLY)) == 0 && fclose(fopen("b", "r")) == 0);
    CHECK(inotify_add_watch(inotify_init(), "b", IN_MODIFY) >= 0);
}

static void make_process_calls(void)
{
    CHECK(signal(SIGUSR1, write_in_handler) == SIG_DFL && raise(SIGUSR1) == 0);
    CHECK(raise(SIGCONT) == 0 && raise(SIGUSR2) == 0 && setuid(getuid()) == 0);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){1L << 40, 1L << 40}) == 0);
    CHECK(usleep(1) == 0 && poll(NULL, 0, 1) == 0);
    CHECK(mlockall(MCL_CURRENT | MCL_ONFAULT) == 0 || errno == ENOMEM);
    pid_t child = fork();
    if (!child)
        _exit(read_first_byte(fd_a) != 'h');
    wait_for_success(child);
}

/* The test compares the system calls after the filter with and without the preload library. */
SCENARIO(many_calls_under_filter)
{
    int fd = open("c", O_RDWR | O_CREAT, 0644);
    fill_page(fd, 0, 'c');
    fill_page(fd_b, 0, 'b');
    char *mapping = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd_b, 0);
    free(malloc(1));
    signal(SIGUSR2, write_in_handler);
    KILL_AT(SYS_get_robust_list);
    CHECK(pread(fd_a, mapping, 1, 0) == 1 && mprotect(mapping, PAGE, PROT_READ) == 0);
    CHECK(msync(mapping, PAGE, MS_SYNC) == 0 && ftruncate(fd_b, 2 * FILE_BYTES) == 0);
    CHECK(truncate("b", FILE_BYTES) == 0 && munmap(mapping, 2 * PAGE) == 0);
    make_file_calls(fd);
    make_process_calls();
}

SCENARIO(many_calls)
{
    make_file_calls(open("c", O_RDWR | O_CREAT, 0644));
    signal(SIGUSR2, write_in_handler);
    make_process_calls();
}
