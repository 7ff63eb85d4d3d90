/* Single-steps a client through one write of WRITE_BYTES.
 *
 * - `stepper sweep DIRECTORY CASE POINTS` kills the client at POINTS evenly spaced instructions, or
 *   at every instruction if POINTS is 0, each time in a new file.
 * - `stepper freeze FILE [CASE PERCENT]` leaves the client stopped after PERCENT (by default 50) of
 *   the instructions, and prints its process id.
 *
 * In the case `overwrite`, the write replaces two pages. In `extend`, its second page is unwritten,
 * so it needs two log entries, and the log page has one free slot. In `append`, it fills the last
 * page in place and adds a page. In `first`, it is the file's first write. */
#include "checks.h"

#include <limits.h>
#include <sched.h>
#include <sys/ptrace.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>

enum {
    FILE_BYTES = 2 * PAGE,
    WRITE_BYTES = PAGE + 100,
    LOG_PAGE_SLOTS = 63,
};

static bool extends_log, appends;
static long old_size = FILE_BYTES, new_size = FILE_BYTES;
static char old_contents[FILE_BYTES], new_contents[FILE_BYTES];

static void prepare_overwrite(int fd)
{
    int entry_count = 0;
    for (; entry_count < 2; entry_count++)
        CHECK(!fallocate(fd, 0, entry_count * PAGE, PAGE));
    for (; entry_count < (extends_log ? LOG_PAGE_SLOTS - 1 : 5); entry_count++) {
        off_t offset = extends_log ? 0 : entry_count % 2 * PAGE;
        CHECK(pwrite(fd, old_contents + offset, PAGE, offset) == PAGE);
    }
}

static void prepare_append(int fd)
{
    CHECK(!fcntl(fd, F_SETFL, O_APPEND));
    CHECK(old_size ? write(fd, old_contents, old_size) == old_size : !read(fd, old_contents, 1));
}

static void run_client(int fd)
{
    (appends ? prepare_append : prepare_overwrite)(fd);
    CHECK(!ptrace(PTRACE_TRACEME, 0, NULL, NULL));
    kill(getpid(), SIGSTOP);
    CHECK((appends ? write(fd, new_contents + old_size, WRITE_BYTES)
                   : pwrite(fd, new_contents, WRITE_BYTES, 0)) == WRITE_BYTES);
    kill(getpid(), SIGSTOP);
    _exit(EXIT_SUCCESS);
}

/* Starts a client that stops before its write, and opens `path` as `*fd`. Each process opens the
 * file itself and accesses it, because otherwise only the kernel may grow the file. */
static pid_t start_client(const char *path, int *fd)
{
    pid_t child = fork_test_child();
    if (!child)
        run_client(open(path, O_RDWR | O_CREAT | O_TRUNC, 0600));
    CHECK(WIFSTOPPED(wait_for_child(child)));
    CHECK((*fd = open(path, O_RDWR)) >= 0 && pread(*fd, &(char){0}, 1, 0) >= 0);
    return child;
}

/* Executes up to `max_steps` instructions of `client`. Returns their count, which is less than
 * `max_steps` if the write has returned. */
static long step_client(pid_t client, long max_steps)
{
    for (long steps = 0; steps < max_steps; steps++) {
        CHECK(!ptrace(PTRACE_SINGLESTEP, client, NULL, NULL));
        int status = wait_for_child(client);
        CHECK(WIFSTOPPED(status));
        if (WSTOPSIG(status) != SIGTRAP)
            return steps;
    }
    return max_steps;
}

static void kill_client(pid_t client)
{
    CHECK(!kill(client, SIGKILL));
    CHECK(wait_for_child(client) == SIGKILL);
}

static long count_free_pages(int fd)
{
    struct statvfs status;
    CHECK(!fstatvfs(fd, &status));
    return (long)status.f_bfree;
}

static long count_steps(const char *path)
{
    int fd;
    pid_t client = start_client(path, &fd);
    long pages = count_free_pages(fd), steps = step_client(client, LONG_MAX);
    CHECK(appends || pages - count_free_pages(fd) == extends_log);
    kill_client(client);
    close(fd);
    return steps;
}

/* Kills a client after `steps` instructions of its write. Returns whether the write took effect. */
static bool kill_after_steps(const char *path, long steps, bool forces_recovery)
{
    int fd;
    pid_t client = start_client(path, &fd);
    step_client(client, steps);
    kill_client(client);
    /* SEEK_DATA locks the whole file, so recovery starts without waiting for the daemon to detect
     * the client's death. */
    if (forces_recovery)
        CHECK(lseek(fd, 0, SEEK_DATA) == 0 || !old_size);
    char contents[FILE_BYTES] = {0}, reread_contents[FILE_BYTES];
    long size = pread(fd, contents, FILE_BYTES, 0);
    bool is_complete = size == new_size && !memcmp(contents, new_contents, size);
    CHECK(is_complete || (size == old_size && !memcmp(contents, old_contents, size)));

    /* Growing the file exposes any bytes that an append has left past the end. */
    contents[0] = '!';
    CHECK(!fcntl(fd, F_SETFL, 0) && syscall(SYS_pwrite64, fd, contents, 1L, 0L) == 1);
    CHECK(!appends || !ftruncate(fd, FILE_BYTES));
    CHECK(lseek(fd, 0, SEEK_DATA) == 0 &&
          syscall(SYS_read, fd, reread_contents, FILE_BYTES) == FILE_BYTES);
    CHECK(!memcmp(contents, reread_contents, FILE_BYTES));
    close(fd);
    return is_complete;
}

/* Prints the name of each file, and whether its write is `complete` or `absent`. */
static void sweep_kill_points(const char *directory, long point_count)
{
    CHECK(!chdir(directory));
    long total_steps = count_steps("count"),
         stride = point_count ? total_steps / point_count + 1 : 1;
    for (long steps = 0; steps < total_steps + stride; steps += stride) {
        char name[24];
        snprintf(name, sizeof name, "%ld", steps);
        bool is_complete = kill_after_steps(name, steps, steps / stride % 8);
        dprintf(STDOUT_FILENO, "%s %s\n", name, is_complete ? "complete" : "absent");
    }
}

static void freeze_client(const char *path, long percent)
{
    long total_steps = count_steps(path);
    int fd;
    pid_t client = start_client(path, &fd);
    step_client(client, total_steps * percent / 100);
    CHECK(!kill(client, SIGSTOP) && !ptrace(PTRACE_DETACH, client, NULL, NULL));
    CHECK(waitpid(client, NULL, WUNTRACED) == client);
    dprintf(STDOUT_FILENO, "%d\n", client);
    int status;
    CHECK(waitpid(client, &status, WUNTRACED) == client);
    dprintf(STDOUT_FILENO, WIFSTOPPED(status) ? "returned\n" : "ended\n");
}

/* A single step is several times faster if it wakes no other CPU. */
static void pin_to_current_cpu(void)
{
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    sched_setaffinity(0, sizeof cpus, &cpus);
}

int main(int argc, char **argv)
{
    CHECK(argc >= 3);
    pin_to_current_cpu();
    const char *write_case = argc > 3 ? argv[3] : "overwrite";
    extends_log = !strcmp(write_case, "extend");
    appends = !strcmp(write_case, "append") || !strcmp(write_case, "first");
    if (appends) {
        old_size = !strcmp(write_case, "append") ? 100 : 0;
        new_size = old_size + WRITE_BYTES;
    }
    memset(old_contents, 'o', extends_log ? PAGE : FILE_BYTES);
    memcpy(new_contents, old_contents, FILE_BYTES);
    memset(new_contents + (appends ? old_size : 0), 'n', WRITE_BYTES);
    if (!strcmp(argv[1], "sweep"))
        sweep_kill_points(argv[2], atol(argv[4]));
    else
        freeze_client(argv[2], argc > 4 ? atol(argv[4]) : 50);
}
