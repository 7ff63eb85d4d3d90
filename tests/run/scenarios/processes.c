/* Scenarios that create child processes and threads. */
#include "scenario.h"

#include <spawn.h>

static char *one_page_command[] = {"/proc/self/exe", "one_page", "50", NULL};

static void *write_and_read_page(void *letter)
{
    for (int i = 0; i < 500; i++) {
        fill_page(fd_a, 0, (char)(long)letter);
        read_uniform_page(fd_a, 0);
    }
    return NULL;
}

SCENARIO(fork)
{
    read_first_byte(fd_a);
    pid_t child = fork();
    write_and_read_page((void *)(child ? 1L : 2L));
    if (!child)
        _exit(0);
    wait_for_success(child);
    fill_page(fd_a, 0, 'x');
}

SCENARIO(fork_amid_threads)
{
    read_first_byte(fd_a);
    pthread_t thread = start_thread(write_and_read_page, 't');
    for (int i = 0; i < 20; i++) {
        pid_t child = fork();
        if (!child) {
            fill_page(fd_a, 0, 'c');
            _exit(0);
        }
        wait_for_success(child);
    }
    pthread_join(thread, NULL);
    fill_page(fd_a, 0, 'x');
}

SCENARIO(fork_by_syscall)
{
    read_first_byte(fd_a);
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (!child) {
        fill_page(fd_a, 0, 'c');
        _exit(0);
    }
    wait_for_success(child);
    CHECK(read_first_byte(fd_a) == 'c');
}

static volatile sig_atomic_t caught_signal;

static void catch_signal(int number)
{
    caught_signal = number;
}

SCENARIO(vfork)
{
    signal(SIGUSR1, catch_signal);
    read_first_byte(fd_a);
    pid_t child = vfork();
    if (!child) {
        signal(SIGUSR1, _exit);
        CHECK(dup2(fd_a, 50) == 50 && dup2(fd_b, fd_a) == fd_a && read_first_byte(fd_a) == 'b');
        execv(one_page_command[0], one_page_command);
        _exit(1);
    }
    wait_for_success(child);
    CHECK(read_first_byte(fd_a) == 'x' && raise(SIGUSR1) == 0 && caught_signal);
}

SCENARIO(posix_spawn)
{
    read_first_byte(fd_a);
    pid_t child;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, fd_a, 50);
    CHECK(posix_spawn(&child, one_page_command[0], &actions, NULL, one_page_command, environ) == 0);
    wait_for_success(child);
    CHECK(read_first_byte(fd_a) == 'x');
}

SCENARIO(exec)
{
    fill_page(fd_a, 1, 'e');
    CHECK(dup2(fd_a, 50) == 50);
    CHECK(execv(one_page_command[0], one_page_command) == 0);
}

SCENARIO(threads)
{
    read_first_byte(fd_a);
    pthread_t threads[8];
    for (int i = 0; i < 8; i++)
        threads[i] = start_thread(write_and_read_page, i);
    for (int i = 0; i < 8; i++)
        pthread_join(threads[i], NULL);
    fill_page(fd_a, 0, 'x');
}

static void *write_once(void *unused)
{
    fill_page(fd_a, 0, 't');
    return unused;
}

SCENARIO(more_threads_than_slots_sequentially)
{
    for (int i = 0; i < 1500; i++)
        pthread_join(start_thread(write_once, 0), NULL);
}

static pthread_barrier_t read_barrier;

static void *read_and_wait(void *unused)
{
    CHECK(read_first_byte(fd_a) == 'a');
    pthread_barrier_wait(&read_barrier);
    return unused;
}

SCENARIO(more_threads_than_slots_concurrently)
{
    read_first_byte(fd_a);
    pthread_barrier_init(&read_barrier, NULL, 1100);
    for (int i = 1; i < 1100; i++)
        start_thread(read_and_wait, 0);
    pthread_barrier_wait(&read_barrier);
}

static void write_on_cancellation(void *unused)
{
    fill_page(fd_a, 0, 'c');
}

static void *write_forever(void *unused)
{
    pthread_cleanup_push(write_on_cancellation, NULL);
    for (;;)
        fill_page(fd_a, 0, 't');
    pthread_cleanup_pop(false);
}

SCENARIO(cancellation)
{
    for (int i = 0; i < 20; i++) {
        void *result;
        pthread_t thread = start_thread(write_forever, 0);
        while (read_uniform_page(fd_a, 0) != 't')
            usleep(100);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED && read_uniform_page(fd_a, 0) == 'c');
    }
}
