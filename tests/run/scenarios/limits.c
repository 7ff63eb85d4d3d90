/* Programs that use a resource up to its limit. */
#include "scenario.h"

#include <limits.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/uio.h>

#define MIB (1L << 20)

static void set_limit(int resource, rlim_t value)
{
    CHECK(setrlimit(resource, &(struct rlimit){value, RLIM_INFINITY}) == 0);
}

static void *map_memory(size_t size)
{
    return mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1,
                0);
}

SCENARIO(address_limit_before_first_use)
{
    set_limit(RLIMIT_AS, 512 * 1024 * MIB);
    fill_page(fd_a, 0, 'x');
    CHECK(map_memory(512 * 1024 * MIB - 32 * MIB) != MAP_FAILED);
}

SCENARIO(address_limit_after_first_use)
{
    fill_page(fd_a, 0, 'x');
    set_limit(RLIMIT_AS, 256 * MIB);
    CHECK(map_memory(224 * MIB) != MAP_FAILED && read_uniform_page(fd_a, 0) == 'x');
    set_limit(RLIMIT_AS, RLIM_INFINITY);
    CHECK(read_uniform_page(fd_a, 0) == 'x');
}

static void transfer_with_exhausted_memory(int resource)
{
    static char bytes[3 * MIB];
    struct iovec parts[] = {{memset(bytes, 'x', sizeof bytes) + 1, MIB - 1}, {bytes + 1, 1}};
    read_first_byte(fd_a);
    set_limit(resource, 64 * MIB);
    for (size_t size = 64 * MIB; size >= PAGE; size /= 2)
        while (map_memory(size) != MAP_FAILED)
            ;
    CHECK(pwritev(fd_a, parts, 2, 0) == MIB && preadv(fd_a, parts, 2, 0) == MIB);
    CHECK(pwrite(fd_b, bytes + 1, 2 * MIB, 0) == 2 * MIB);
}

SCENARIO(address_limit_reached)
{
    transfer_with_exhausted_memory(RLIMIT_AS);
}

SCENARIO(data_limit_reached)
{
    transfer_with_exhausted_memory(RLIMIT_DATA);
}

static pthread_barrier_t write_barrier;

static void *write_vector_and_wait(void *unused)
{
    CHECK(pwritev(fd_a, (struct iovec[]){{"v", 1}, {"w", 1}}, 2, 0) == 2);
    pthread_barrier_wait(&write_barrier);
    pause();
    return unused;
}

static pthread_t start_small_thread(void *(*run)(void *))
{
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) == 0);
    CHECK(pthread_create(&thread, &attributes, run, NULL) == 0);
    return thread;
}

SCENARIO(data_limit_with_threads)
{
    set_limit(RLIMIT_DATA, 256 * MIB);
    read_first_byte(fd_a);
    pthread_barrier_init(&write_barrier, NULL, 101);
    for (int i = 0; i < 100; i++)
        start_small_thread(write_vector_and_wait);
    pthread_barrier_wait(&write_barrier);
    CHECK(map_memory(220 * MIB) != MAP_FAILED);
}

SCENARIO(descriptor_limit_reached)
{
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    for (int spare_count = 0; spare_count < 3; spare_count++) {
        CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){fd_b + 1 + spare_count, limit.rlim_max}) ==
              0);
        CHECK(spare_count == 0 || close(dup(fd_a)) == 0);
        fill_page(fd_a, spare_count, 'x');
    }
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    int fd = open("b", O_RDONLY);
    CHECK(fd == fd_b + 1 && read_first_byte(fd) == 'b');
}

static void *use_third_of_stack(void *unused)
{
    static char bytes[2 * MIB];
    volatile char frame[PTHREAD_STACK_MIN / 3];
    for (size_t i = 0; i < sizeof frame; i++)
        frame[i] = 0;
    int fd = open("c", O_RDWR | O_CREAT | O_APPEND, 0644);
    for (int i = 0; i < 100; i++)
        CHECK(pwrite(fd_a, bytes, 100000, i) == 100000 && write(fd, bytes, 1000) == 1000);
    CHECK(pwrite(fd_b, bytes + 1, MIB + 1, 0) == MIB + 1 && pread(fd_b, bytes + 1, MIB, 1) == MIB);
    CHECK(writev(fd, (struct iovec[]){{"v", 1}, {"w", 1}}, 2) == 2 && close(fd) == 0);
    return frame[0] ? NULL : unused;
}

SCENARIO(small_thread_stack)
{
    pthread_join(start_small_thread(use_third_of_stack), NULL);
}
