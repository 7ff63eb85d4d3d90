#include "scenario.h"

#include <sys/resource.h>
#include <sys/wait.h>

int fd_a, fd_b;

static struct {
    const char *name;
    void (*run)(void);
} scenarios[256];
static int scenario_count;

void add_scenario(const char *name, void (*run)(void))
{
    scenarios[scenario_count].name = name;
    scenarios[scenario_count++].run = run;
}

void fail_check(const char *file, int line, const char *condition)
{
    dprintf(STDERR_FILENO, "%s:%d: %s (errno %d)\n", file, line, condition, errno);
    _exit(1);
}

void print_result(const char *call, long result)
{
    dprintf(STDOUT_FILENO, "%s = %ld, errno %d\n", call, result, errno);
}

char read_first_byte(int fd)
{
    char byte;
    CHECK(pread(fd, &byte, 1, 0) == 1);
    return byte;
}

void fill_page(int fd, int page, char letter)
{
    char bytes[PAGE];
    CHECK(pwrite(fd, memset(bytes, letter, PAGE), PAGE, page * PAGE) == PAGE);
}

char read_uniform_page(int fd, int page)
{
    char bytes[PAGE];
    CHECK(pread(fd, bytes, PAGE, page * PAGE) == PAGE && !memcmp(bytes, bytes + 1, PAGE - 1));
    return bytes[0];
}

long make_raw_syscall(long number, long first, long second, long third)
{
#ifdef __x86_64__
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third)
                     : "rcx", "r11", "memory");
    return number;
#else
    return syscall(number, first, second, third);
#endif
}

pthread_t start_thread(void *(*run)(void *), long argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, (void *)argument) == 0);
    return thread;
}

void wait_for_success(pid_t child)
{
    int status;
    CHECK(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && status == 0);
}

static int create_file(const char *name)
{
    static char bytes[FILE_BYTES];
    int fd = open(name, O_RDWR | O_CREAT | O_EXCL, 0644);
    /* syscall() is not counted, so a scenario starts with all route counts at 0. */
    CHECK(syscall(SYS_write, fd, memset(bytes, name[0], FILE_BYTES), FILE_BYTES) == FILE_BYTES);
    return fd;
}

SCENARIO(one_page)
{
    fill_page(fd_a, 0, 'x');
    CHECK(read_uniform_page(fd_a, 0) == 'x');
}

/* Usage: PROGRAM SCENARIO [FD]. FD is a descriptor of "a" inherited from another scenario. */
int main(int argc, char **argv)
{
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    fd_a = argc > 2 ? atoi(argv[2]) : create_file("a");
    fd_b = argc > 2 ? -1 : create_file("b");
    for (int i = 0; i < scenario_count; i++)
        if (!strcmp(scenarios[i].name, argv[1])) {
            scenarios[i].run();
            return 0;
        }
    CHECK(!"no such scenario");
}
