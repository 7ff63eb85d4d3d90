#include "harness.h"

#include <inttypes.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sync/range_lock.h"

enum {
    MAX_CASES = 64,
    /* A starting thread may sleep briefly for other reasons, so one sample is not enough. */
    SLEEPING_SAMPLES = 5,
};

static const char *const LOCK_NAMES[] = {
    [LOCK_SRL_TREE] = "srl-tree",
    [LOCK_SRL_ARRAY] = "srl-array",
    [LOCK_INTERVAL] = "interval",
    [LOCK_FILE] = "file",
};

static struct {
    const char *name;
    void (*run)(void);
} cases[MAX_CASES];
static unsigned case_count;
static cpu_set_t allowed_cpus;

uint32_t lock_kind;

void register_case(const char *name, void (*run)(void))
{
    CHECK(case_count < MAX_CASES);
    cases[case_count].name = name;
    cases[case_count++].run = run;
}

void fail_test(const char *file, int line, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s:%d: check failed: ", file, line);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    _exit(EXIT_FAILURE);
}

void check_equal(const char *file, int line, const char *expression, int64_t actual,
                 int64_t expected)
{
    if (actual != expected)
        fail_test(file, line, "%s is %" PRId64 ", expected %" PRId64, expression, actual, expected);
}

uint64_t get_random_below(uint64_t *state, uint64_t limit)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint64_t)((unsigned __int128)*state * limit >> 64);
}

void sleep_us(uint64_t duration_us)
{
    usleep((useconds_t)duration_us);
}

void move_to_cpu(unsigned index)
{
    int cpu = -1;
    for (unsigned remaining = index % (unsigned)CPU_COUNT(&allowed_cpus) + 1; remaining;)
        remaining -= CPU_ISSET(++cpu, &allowed_cpus);
    cpu_set_t cpu_set = {0};
    CPU_SET(cpu, &cpu_set);
    CHECK_EQUAL(sched_setaffinity(0, sizeof(cpu_set), &cpu_set), 0);
}

struct arena create_test_arena(uint64_t size_bytes)
{
    struct arena arena;
    CHECK_EQUAL(arena_create(&arena, size_bytes), 0);
    return arena;
}

void *allocate_or_fail(const struct arena *arena, uint64_t size_bytes)
{
    arena_ref block = arena_alloc(arena, size_bytes);
    CHECK(block);
    return arena_at(arena, block);
}

static void *run_thread(void *argument)
{
    struct thread *thread = argument;
    thread->id = gettid();
    thread->run(thread->context, thread->index);
    thread->has_finished = true;
    return NULL;
}

void start_thread(struct thread *thread, worker run, void *context, unsigned index)
{
    *thread = (struct thread){.run = run, .context = context, .index = index};
    CHECK_EQUAL(pthread_create(&thread->handle, NULL, run_thread, thread), 0);
}

void join_thread(struct thread *thread)
{
    CHECK_EQUAL(pthread_join(thread->handle, NULL), 0);
}

static bool probe_sleep_state(pid_t id)
{
    char path[64], state = 0;
    snprintf(path, sizeof(path), "/proc/self/task/%d/stat", id);
    FILE *file = fopen(path, "r");
    if (!file)
        return false;
    int field_count = fscanf(file, "%*d (%*[^)]) %c", &state);
    fclose(file);
    return field_count == 1 && state == 'S';
}

bool wait_until_blocked(struct thread *thread)
{
    for (int sample_count = 0; sample_count < SLEEPING_SAMPLES && !thread->has_finished;
         sleep_us(200))
        sample_count = probe_sleep_state(thread->id) ? sample_count + 1 : 0;
    return !thread->has_finished;
}

void run_threads(unsigned count, worker run, void *context)
{
    struct thread threads[count];
    for (unsigned i = 0; i < count; i++)
        start_thread(&threads[i], run, context, i);
    for (unsigned i = 0; i < count; i++)
        join_thread(&threads[i]);
}

pid_t start_process(worker run, void *context, unsigned index)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL); /* so that no child outlives a failed test */
        run(context, index);
        _exit(EXIT_SUCCESS);
    }
    return child;
}

static int wait_for_exit(pid_t child)
{
    int status;
    CHECK_EQUAL(waitpid(child, &status, 0), child);
    return status;
}

void join_process(pid_t child)
{
    CHECK_EQUAL(wait_for_exit(child), 0);
}

void kill_process(pid_t child)
{
    CHECK_EQUAL(kill(child, SIGKILL), 0);
    CHECK_EQUAL(wait_for_exit(child), SIGKILL);
}

void run_processes(unsigned count, worker run, void *context)
{
    pid_t children[count];
    for (unsigned i = 0; i < count; i++)
        children[i] = start_process(run, context, i);
    for (unsigned i = 0; i < count; i++)
        join_process(children[i]);
}

int main(int argc, char **argv)
{
    CHECK(argc == 2 || argc == 3);
    CHECK_EQUAL(sched_getaffinity(0, sizeof(allowed_cpus), &allowed_cpus), 0);
    while (argc == 3 && strcmp(argv[2], LOCK_NAMES[lock_kind]) != 0)
        CHECK(++lock_kind < COUNT_OF(LOCK_NAMES));
    for (unsigned i = 0; i < case_count; i++) {
        if (strcmp(argv[1], cases[i].name) == 0) {
            cases[i].run();
            return EXIT_SUCCESS;
        }
    }
    fail_test(__FILE__, __LINE__, "no case is named %s", argv[1]);
}
