/* Scenarios across restarts of the daemon, in the working directory. The arguments are the name of
 * a scenario and its number of restarts. For each, the program prints a line and waits for one. */
#include "checks.h"

#include <aio.h>
#include <linux/fs.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

enum {
    THREAD_COUNT = 3,
    LEASE_IOCTL_TYPE = 0xb7,
};

static int restart_count;
static _Atomic bool is_other_build, is_stopping;

/* Intercepts the library's lease requests, which begin with its build id. */
int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    char *message = va_arg(arguments, char *);
    va_end(arguments);
    if (_IOC_TYPE(request) == LEASE_IOCTL_TYPE)
        *message ^= is_other_build;
    return (int)syscall(SYS_ioctl, fd, request, message);
}

static void request_restart(void)
{
    CHECK(puts("restart") >= 0 && !fflush(stdout) && getchar() == '\n');
}

static int open_log(const char *name)
{
    int fd = open(name, O_RDWR | O_CREAT | O_APPEND, 0644);
    CHECK(fd >= 0);
    return fd;
}

static void append_record(int fd, uint64_t index)
{
    uint64_t record;
    CHECK(write(fd, &index, sizeof index) == sizeof index);
    CHECK(lseek(fd, 0, SEEK_CUR) == (off_t)((index + 1) * sizeof index));
    CHECK(pread(fd, &record, sizeof record, index * sizeof record) == sizeof record);
    CHECK(record == index);
}

static int count_mappings(void)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    int count = 0;
    for (int character; (character = getc(maps)) != EOF;)
        count += character == '\n';
    fclose(maps);
    return count;
}

static void run_repeated(void)
{
    int fd = open_log("log"), mapping_count = 0;
    for (int i = 0; i <= restart_count; i++) {
        if (i)
            request_restart();
        append_record(fd, i);
        CHECK(!fsync(fd));
        mapping_count = i == 1 ? count_mappings() : mapping_count;
    }
    CHECK(count_mappings() <= mapping_count + 4); /* the kernel merges some at random */
}

static sem_t has_written;
static pthread_barrier_t last_restart;

static void *write_and_idle(void *name)
{
    int fd = open_log(name);
    append_record(fd, 0);
    sem_post(&has_written);
    pthread_barrier_wait(&last_restart);
    append_record(fd, 1);
    return NULL;
}

/* Each thread keeps its slot in the table of another daemon. */
static void run_idle_threads(void)
{
    pthread_t threads[restart_count];
    CHECK(!sem_init(&has_written, 0, 0) &&
          !pthread_barrier_init(&last_restart, NULL, restart_count + 1));
    int fd = open_log("log");
    append_record(fd, 0);
    for (int i = 0; i < restart_count; i++) {
        char *name;
        CHECK(asprintf(&name, "%d", i) > 0 &&
              !pthread_create(&threads[i], NULL, write_and_idle, name) && !sem_wait(&has_written));
        request_restart();
    }
    append_record(fd, 1);
    pthread_barrier_wait(&last_restart);
    for (int i = 0; i < restart_count; i++)
        CHECK(!pthread_join(threads[i], NULL));
}

static void *append_until_stopped(void *name)
{
    int fd = open_log(name);
    for (uint64_t index = 0, record; !is_stopping; index++) {
        append_record(fd, index);
        struct aiocb request = {.aio_fildes = fd,
                                .aio_buf = &record,
                                .aio_nbytes = sizeof record,
                                .aio_offset = index * sizeof record};
        CHECK(!aio_read(&request) && !aio_error(&request) && record == index && !fsync(fd));
        struct stat status;
        CHECK(index % 16 || (!fstat(fd, &status) && status.st_size == lseek(fd, 0, SEEK_CUR)));
    }
    return NULL;
}

static void run_busy_threads(void)
{
    pthread_t threads[THREAD_COUNT];
    static char names[THREAD_COUNT][2] = {"a", "b", "c"};
    for (int i = 0; i < THREAD_COUNT; i++)
        CHECK(!pthread_create(&threads[i], NULL, append_until_stopped, names[i]));
    for (int i = 0; i < restart_count; i++) {
        usleep(i % 4 * 5000);
        request_restart();
    }
    is_stopping = true;
    for (int i = 0; i < THREAD_COUNT; i++)
        CHECK(!pthread_join(threads[i], NULL));
}

static int first_fd, second_fd;

/* Leaves three records in the file, of which the kernel has seen none. */
static void grow_through_two_descriptors(void)
{
    first_fd = open_log("log"), second_fd = open_log("log");
    CHECK(!pread(first_fd, &(char){0}, 1, 0) && !pread(second_fd, &(char){0}, 1, 0));
    for (int i = 0; i < 3; i++)
        append_record(i % 2 ? second_fd : first_fd, i);
}

static void append_in_handler(int number __attribute__((unused)))
{
    append_record(first_fd, 3);
}

/* A handler's append goes to the kernel, before the process has attached the new daemon. */
static void run_moved_append(void)
{
    grow_through_two_descriptors();
    request_restart();
    signal(SIGUSR1, append_in_handler);
    raise(SIGUSR1);
}

static void run_idle_descriptor(void)
{
    grow_through_two_descriptors();
    request_restart();
    append_record(first_fd, 3);
}

static void run_other_build(void)
{
    grow_through_two_descriptors();
    request_restart();
    is_other_build = true;
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_END, .l_start = -24, .l_len = 1};
    CHECK(!fcntl(second_fd, F_SETLK, &lock));
    append_record(first_fd, 3);
    append_record(second_fd, 4);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {
        {"repeated", run_repeated},
        {"idle_threads", run_idle_threads},
        {"busy_threads", run_busy_threads},
        {"moved_append", run_moved_append},
        {"idle_descriptor", run_idle_descriptor},
        {"other_build", run_other_build},
    };
    CHECK(argc == 3);
    restart_count = atoi(argv[2]);
    for (size_t i = 0; i < sizeof scenarios / sizeof *scenarios; i++)
        if (!strcmp(argv[1], scenarios[i].name))
            return scenarios[i].run(), 0;
    CHECK(!"unknown scenario");
}
