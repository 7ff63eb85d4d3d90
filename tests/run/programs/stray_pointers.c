/* Checks that the library's shared mappings are inaccessible outside its calls. The arguments are a
 * file on a mount and the path of its pool. */
#include "checks.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>

enum {
    REGION_COUNT = 3,
    MAX_KEY_COUNT = 15,
};

static const char *pool_path;
static int fd, pipe_fds[2];
static char *regions[REGION_COUNT]; /* the pool, the arena and the client table */
static pthread_barrier_t is_attached;

/* Returns the first mapping whose line contains `name` and that has `size` bytes, unless that is 0.
 */
static char *find_mapping(const char *name, size_t size)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    char line[2 * PAGE], *start, *end;
    do
        CHECK(fgets(line, sizeof line, maps) && sscanf(line, "%p-%p", &start, &end) == 2);
    while (!strstr(line, name) || (size && start + size != end));
    fclose(maps);
    return start;
}

static void transfer_byte(char letter)
{
    char byte;
    CHECK(pwrite(fd, &letter, 1, 0) == 1 && pread(fd, &byte, 1, 0) == 1 && byte == letter);
    CHECK(!fsync(fd));
}

/* A system call has the rights of its thread, and fails instead of raising a signal. */
static void check_denied(void)
{
    for (int i = 0; i < REGION_COUNT; i++)
        CHECK(write(pipe_fds[1], regions[i], 1) == -1 && errno == EFAULT);
}

static void check_denied_around_calls(void)
{
    check_denied();
    transfer_byte('x');
    check_denied();
}

static void *check_in_thread(void *barrier)
{
    if (barrier)
        pthread_barrier_wait(barrier);
    check_denied_around_calls();
    return NULL;
}

static void check_in_handler(int number __attribute__((unused)))
{
    check_denied();
}

static void exit_with_code(int number __attribute__((unused)), siginfo_t *info,
                           void *context __attribute__((unused)))
{
    _exit(info->si_code);
}

static void check_stores_in_children(void)
{
    for (int i = 0; i < REGION_COUNT; i++) {
        pid_t child = fork_test_child();
        if (!child) {
            check_denied_around_calls();
            regions[0] = find_mapping(pool_path, 0); /* a child maps a pool on a disk again */
            struct sigaction action = {.sa_sigaction = exit_with_code, .sa_flags = SA_SIGINFO};
            sigaction(SIGSEGV, &action, NULL);
            *(volatile char *)regions[i] = 0;
            _exit(0);
        }
        CHECK(wait_for_child(child) == W_EXITCODE(SEGV_PKUERR, 0));
    }
}

static void check_stray_buffers(void)
{
    for (int i = 0; i < REGION_COUNT; i++) {
        CHECK(pread(fd, regions[i], 1, 0) == -1 && errno == EFAULT);
        CHECK(read(fd, regions[i], 1) == -1 && errno == EFAULT);
        CHECK(pwrite(fd, regions[i], 1, 0) == -1 && errno == EFAULT);
        CHECK(preadv(fd, &(struct iovec){regions[i], 1}, 1, 0) == -1 && errno == EFAULT);
    }
}

static void check_own_key(int key)
{
    char *page = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(!pkey_mprotect(page, PAGE, PROT_READ | PROT_WRITE, key));
    CHECK(pread(fd, page, 1, 0) == 1 && *page == 'x');
    CHECK(!pkey_set(key, PKEY_DISABLE_WRITE) && pread(fd, page, 1, 0) == -1 && errno == EFAULT);
    CHECK(pkey_get(key) == PKEY_DISABLE_WRITE && *page == 'x');
}

/* libc links the new mutex to the one of the thread's client slot. */
static void check_robust_mutex(void)
{
    pthread_mutex_t mutex;
    pthread_mutexattr_t attributes;
    CHECK(!pthread_mutexattr_init(&attributes) &&
          !pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) &&
          !pthread_mutex_init(&mutex, &attributes));
    CHECK(!pthread_mutex_lock(&mutex) && !pthread_mutex_unlock(&mutex));
}

int main(int argc, char **argv)
{
    CHECK(argc == 3 && !pipe(pipe_fds) && (fd = open(argv[1], O_RDWR | O_CREAT, 0644)) >= 0);
    pool_path = argv[2];
    int last_key = -1;
    for (int key; (key = pkey_alloc(0, 0)) > 0;)
        last_key = key;
    CHECK(last_key == MAX_KEY_COUNT);
    pthread_t old_thread, new_thread;
    CHECK(!pthread_barrier_init(&is_attached, NULL, 2) &&
          !pthread_create(&old_thread, NULL, check_in_thread, &is_attached));

    transfer_byte('x');
    regions[0] = find_mapping(pool_path, 0);
    regions[1] = find_mapping("pmfs-arena", 0);
    regions[2] = find_mapping("pmfs-clients", 0);
    char *own_mutex = find_mapping("pmfs-clients", PAGE);
    check_denied();

    pthread_barrier_wait(&is_attached);
    CHECK(!pthread_join(old_thread, NULL));
    CHECK(!pthread_create(&new_thread, NULL, check_in_thread, NULL) &&
          !pthread_join(new_thread, NULL));
    signal(SIGUSR1, check_in_handler);
    raise(SIGUSR1);
    check_stray_buffers();
    check_own_key(last_key);
    check_robust_mutex();
    check_denied_around_calls();
    check_stores_in_children();

    uint32_t futex = *(uint32_t *)own_mutex;
    *(volatile uint32_t *)own_mutex = UINT32_MAX;
    transfer_byte('y');
    *(volatile uint32_t *)own_mutex = futex;
    transfer_byte('z');
}
