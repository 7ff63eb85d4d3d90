/* Programs whose other threads must be unaffected by a call that is served in the process. */
#include "scenario.h"

#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum {
    MIB = 1 << 20,
    ROUND_COUNT = 10,
};

static atomic_int call_count;

static void wait_for_calls(int count)
{
    for (int target_count = call_count + count; call_count < target_count;)
        usleep(100);
}

static void *write_until_cancelled(void *is_asynchronous)
{
    static _Alignas(PAGE) char bytes[MIB + 1];
    int type = is_asynchronous ? PTHREAD_CANCEL_ASYNCHRONOUS : PTHREAD_CANCEL_DEFERRED, old_type;
    pthread_setcanceltype(type, NULL);
    for (;; call_count++) {
        CHECK(pwrite(fd_a, bytes + 1, MIB, 0) == MIB);
        CHECK(pthread_setcanceltype(type, &old_type) == 0 && old_type == type);
    }
    return NULL;
}

static void cancel_writers(bool is_asynchronous)
{
    for (int round = 0; round < ROUND_COUNT; round++) {
        void *result;
        pthread_t thread = start_thread(write_until_cancelled, is_asynchronous);
        wait_for_calls(3);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED);
    }
    CHECK(setuid(getuid()) == 0); /* waits until no thread is inside the preload library */
}

SCENARIO(asynchronous_cancellation)
{
    cancel_writers(true);
}

/* The mapping routes the writes to the kernel, through an aligned bounce buffer. */
SCENARIO(cancellation_of_a_bounced_write)
{
    *(volatile char *)mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd_a, 0) = 0;
    cancel_writers(false);
}

/* Each child makes a first call on the mount while its other thread executes `run`. */
static void make_first_calls(void (*prepare)(void), void *(*run)(void *))
{
    for (int round = 0; round < ROUND_COUNT; round++) {
        pid_t child = fork();
        if (child) {
            wait_for_success(child);
            continue;
        }
        prepare();
        start_thread(run, 0);
        wait_for_calls(1);
        fill_page(fd_a, round, 'x');
        wait_for_calls(1);
        _exit(0);
    }
}

static void leave_one_free_descriptor(void)
{
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
    while (dup(STDIN_FILENO) >= 0)
        ;
    CHECK(close(63) == 0);
}

static void *use_last_descriptor(void *unused)
{
    for (;; call_count++)
        CHECK(dup(STDIN_FILENO) == 63 && close(63) == 0);
    return unused;
}

SCENARIO(first_call_near_the_descriptor_limit)
{
    make_first_calls(leave_one_free_descriptor, use_last_descriptor);
}

static void close_input_and_output(void)
{
    CHECK(close(STDIN_FILENO) == 0 && close(STDOUT_FILENO) == 0);
}

/* An empty write shows whether the descriptor is writable, and damages nothing. */
static void *write_to_closed_output(void *unused)
{
    for (;; call_count++)
        CHECK(write(STDOUT_FILENO, "", 0) == -1 && errno == EBADF);
    return unused;
}

SCENARIO(first_call_with_closed_output)
{
    make_first_calls(close_input_and_output, write_to_closed_output);
}

static atomic_bool is_reopened;

static int read_inherited_file(void *unused)
{
    while (!is_reopened)
        sched_yield();
    return read_first_byte(fd_a) != 'a';
}

SCENARIO(clone_that_shares_only_memory)
{
    static _Alignas(16) char stack[1 << 16];
    pid_t child = clone(read_inherited_file, stack + sizeof stack, CLONE_VM | SIGCHLD, NULL);
    CHECK(dup2(fd_b, fd_a) == fd_a && read_first_byte(fd_a) == 'b');
    is_reopened = true;
    wait_for_success(child);
}
