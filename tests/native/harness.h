/* The harness of the C test programs. Each invocation runs one case: `PROGRAM CASE [LOCK]`. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "sync/arena.h"

#define COUNT_OF(array) (sizeof(array) / sizeof(*(array)))
#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)

#define CHECK(condition) ((condition) ? (void)0 : fail_test(__FILE__, __LINE__, "%s", #condition))
#define CHECK_EQUAL(actual, expected)                                                              \
    check_equal(__FILE__, __LINE__, #actual, (int64_t)(actual), (int64_t)(expected))

/* test_native.py finds the cases by these macro names, and runs a LOCK_TEST once for each
 * `lock_kind`. */
#define TEST(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void register_##name(void)                                 \
    {                                                                                              \
        register_case(#name, name);                                                                \
    }                                                                                              \
    static void name(void)
#define LOCK_TEST TEST

extern uint32_t lock_kind;

void register_case(const char *name, void (*run)(void));
__attribute__((noreturn, format(printf, 3, 4))) void fail_test(const char *file, int line,
                                                               const char *format, ...);
void check_equal(const char *file, int line, const char *expression, int64_t actual,
                 int64_t expected);

/* Returns a pseudo-random number below `limit`, and advances `state`. Every seed is valid. */
uint64_t get_random_below(uint64_t *state, uint64_t limit);
void sleep_us(uint64_t duration_us);
/* Pins the calling thread to the CPU at `index`, modulo the number of CPUs that the program may
 * use. */
void move_to_cpu(unsigned index);
struct arena create_test_arena(uint64_t size_bytes);
void *allocate_or_fail(const struct arena *arena, uint64_t size_bytes);

typedef void (*worker)(void *context, unsigned index);

struct thread {
    pthread_t handle;
    worker run;
    void *context;
    unsigned index;
    _Atomic pid_t id;
    _Atomic bool has_finished;
};

void start_thread(struct thread *thread, worker run, void *context, unsigned index);
void join_thread(struct thread *thread);
/* Waits until `thread` blocks or finishes. Returns true if it has blocked. */
bool wait_until_blocked(struct thread *thread);
void run_threads(unsigned count, worker run, void *context);

pid_t start_process(worker run, void *context, unsigned index);
void join_process(pid_t child);
void kill_process(pid_t child);
void run_processes(unsigned count, worker run, void *context);
