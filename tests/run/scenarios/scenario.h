/* A scenario is a small program that must behave identically with and without `pmfs run`. Each
 * starts with the files "a" and "b" open as `fd_a` and `fd_b`. Each file contains FILE_BYTES copies
 * of the letter that is its name. */
#pragma once

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PAGE = 4096,
    FILE_BYTES = 16 * PAGE,
};

extern int fd_a, fd_b;

void add_scenario(const char *name, void (*run)(void));
#define SCENARIO(name)                                                                             \
    static void scenario_##name(void);                                                             \
    __attribute__((constructor)) static void add_##name(void)                                      \
    {                                                                                              \
        add_scenario(#name, scenario_##name);                                                      \
    }                                                                                              \
    static void scenario_##name(void)

void fail_check(const char *file, int line, const char *condition);
#define CHECK(condition) ((condition) ? (void)0 : fail_check(__FILE__, __LINE__, #condition))

/* Prints `call`, `result` and errno, for comparison between the two runs. */
void print_result(const char *call, long result);
#define SHOW(call) (errno = 0, print_result(#call, (call)))

/* Returns the first byte of the file, by one pread. */
char read_first_byte(int fd);
/* Fills the page with index `page` with `letter`, by one pwrite. */
void fill_page(int fd, int page, char letter);
/* Reads the page with index `page` by one pread, checks that all its bytes are equal, and returns
 * that byte. */
char read_uniform_page(int fd, int page);

/* Makes a system call without libc, on x86-64. */
long make_raw_syscall(long number, long first, long second, long third);

pthread_t start_thread(void *(*run)(void *), long argument);
void wait_for_success(pid_t child);
