/* `calls CASE [SEED]` tests system calls on shared mappings. Each case checks its own results, and
 * must also pass on the host's file system. A case starts with a file of FILE_PAGES pages, in which
 * the first byte of each page is the page's index. */
#include "../run/programs/checks.h"
#include "../run/programs/unwrapped.h"

#include <pthread.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#define READ_WRITE (PROT_READ | PROT_WRITE)
#define CHECK_ERRNO(call, code) CHECK((long)(call) == -1 && errno == (code))

enum {
    FILE_PAGES = 16
};

static int fd;
static sigjmp_buf after_fault;
static void *fault_address;

static void handle_fault(int signal_number, siginfo_t *info, void *context __attribute__((unused)))
{
    fault_address = info->si_addr;
    siglongjmp(after_fault, signal_number);
}

static void catch_faults(int flags)
{
    struct sigaction action = {.sa_sigaction = handle_fault, .sa_flags = SA_SIGINFO | flags};
    CHECK(!sigaction(SIGBUS, &action, NULL) && !sigaction(SIGSEGV, &action, NULL));
}

/* Returns the byte at `address`, or the negated signal number if the load faults. */
static int load_byte(volatile char *address)
{
    int signal_number = sigsetjmp(after_fault, true);
    CHECK(!signal_number || fault_address == address);
    return signal_number ? -signal_number : (unsigned char)*address;
}

/* Stores `byte` at `address`. Returns 0, or the negated signal number if the store faults. */
static int store_byte(volatile char *address, char byte)
{
    int signal_number = sigsetjmp(after_fault, true);
    if (!signal_number)
        *address = byte;
    return -signal_number;
}

static int read_byte(off_t offset)
{
    unsigned char byte;
    return pread(fd, &byte, 1, offset) == 1 ? byte : -1;
}

static void write_byte(off_t offset, char byte)
{
    CHECK(pwrite(fd, &byte, 1, offset) == 1);
}

static char *map_file(long first_page, long pages, int protection)
{
    char *base = mmap(NULL, pages * PAGE, protection, MAP_SHARED, fd, first_page * PAGE);
    CHECK(base != MAP_FAILED);
    return base;
}

static char *reserve_addresses(long pages)
{
    char *base = mmap(NULL, pages * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(base != MAP_FAILED);
    return base;
}

static int count_mappings(void)
{
    int count = 0;
    FILE *maps_file = fopen("/proc/self/maps", "r");
    for (int c; (c = getc(maps_file)) != EOF;)
        count += c == '\n';
    fclose(maps_file);
    return count;
}

/* Sets the file's size without the preload library's ftruncate, as another process would. */
static void resize_by_syscall(off_t size)
{
    CHECK(!syscall(SYS_ftruncate, fd, size));
}

static void test_bad_arguments(void)
{
    int reader = open("file", O_RDONLY), writer = open("file", O_WRONLY);
    CHECK_ERRNO(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, reader, 0), EACCES);
    CHECK_ERRNO(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, writer, 0), EACCES);
    CHECK_ERRNO(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, open("file", O_PATH), 0), EBADF);
    CHECK_ERRNO(mmap(NULL, 0, READ_WRITE, MAP_SHARED, fd, 0), EINVAL);
    CHECK_ERRNO(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, fd, 1), EINVAL);
    CHECK_ERRNO(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED_VALIDATE | 0x200000, fd, 0), EOPNOTSUPP);
    CHECK_ERRNO(mmap(NULL, 1L << 55, READ_WRITE, MAP_SHARED, fd, 0), ENOMEM);
    char *base = mmap(NULL, 2 * PAGE, PROT_READ, MAP_SHARED, reader, 0);
    CHECK_ERRNO(mprotect(base, PAGE, READ_WRITE), EACCES);
    CHECK_ERRNO(munmap(base + 1, PAGE), EINVAL);
    CHECK_ERRNO(munmap(base, 0), EINVAL);
    CHECK_ERRNO(mremap(base, PAGE, 0, 0), EINVAL);
    CHECK_ERRNO(mremap(base, PAGE, 2 * PAGE, 0), ENOMEM);
    CHECK_ERRNO(mremap(base, PAGE, PAGE, MREMAP_FIXED, reserve_addresses(1)), EINVAL);
    CHECK_ERRNO(mmap(base, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED_NOREPLACE, fd, 0), EEXIST);
    CHECK_ERRNO(mmap(base, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, reader, 0), EACCES);
    CHECK(base[PAGE] == 1 && !munmap(base + PAGE, PAGE));
    CHECK_ERRNO(msync(base, 2 * PAGE, MS_SYNC), ENOMEM);
}

static void test_address_hints(void)
{
    char *gap = reserve_addresses(64);
    CHECK(!munmap(gap, 64 * PAGE));
    CHECK(mmap(gap, 64 * PAGE, READ_WRITE, MAP_SHARED, fd, 0) == gap && gap[3 * PAGE] == 3);
    char *second_mapping = mmap(gap, PAGE, READ_WRITE, MAP_SHARED, fd, PAGE);
    CHECK(second_mapping != gap && *second_mapping == 1 && *gap == 0);
}

/* mremap with an old size of 0 maps the same pages a second time, as ring buffers do. */
static void test_duplicate_mapping(void)
{
    char *first = map_file(2, 2, READ_WRITE), *second = mremap(first, 0, 2 * PAGE, MREMAP_MAYMOVE);
    CHECK(second != MAP_FAILED && second != first);
    first[PAGE + 1] = 'x';
    CHECK(second[PAGE + 1] == 'x' && !munmap(first, 2 * PAGE) && second[0] == 2);
}

static void test_by_system_call(void)
{
    char *base =
        (char *)syscall(SYS_mmap, 0L, (long)PAGE, (long)READ_WRITE, (long)MAP_SHARED, (long)fd, 0L);
    base = (char *)syscall(SYS_mremap, base, (long)PAGE, 64L * PAGE, (long)MREMAP_MAYMOVE);
    catch_faults(0);
    CHECK(load_byte(base + 15 * PAGE) == 15 && load_byte(base + 16 * PAGE) == -SIGBUS);
    CHECK(!syscall(SYS_munmap, base, 64L * PAGE) && load_byte(base) == -SIGSEGV);
}

/* libpmemobj closes its descriptor and depends on the mapping to retain the flock. */
static void test_keeps_flock(void)
{
    CHECK(!flock(fd, LOCK_EX));
    char *base = map_file(0, 2, READ_WRITE);
    CHECK(!close(fd) && (fd = open("file", O_RDWR)) >= 0 && !munmap(base, PAGE));
    CHECK_ERRNO(flock(fd, LOCK_EX | LOCK_NB), EWOULDBLOCK);
    CHECK(!munmap(base + PAGE, PAGE) && !flock(fd, LOCK_EX | LOCK_NB));
}

static void test_keeps_record_locks(void)
{
    struct flock lock = {.l_type = F_WRLCK};
    CHECK(!fcntl(fd, F_SETLK, &lock) && !munmap(map_file(0, 1, READ_WRITE), PAGE));
    CHECK(!fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type == F_WRLCK);
}

static void test_growth_after_unlink(void)
{
    CHECK(!ftruncate(fd, 0));
    char *base = map_file(0, 1L << 28, READ_WRITE);
    CHECK(!unlink("file"));
    write_byte(3 * PAGE, 'x');
    CHECK(!close(fd) && base[3 * PAGE] == 'x');
}

static void test_growth_with_a_one_shot_handler(void)
{
    catch_faults(SA_RESETHAND);
    char *base = map_file(0, 64, READ_WRITE);
    resize_by_syscall(20 * PAGE);
    CHECK(load_byte(base + 19 * PAGE) == 0 && load_byte(base + 20 * PAGE) == -SIGBUS);
}

static void test_growth_with_signals_blocked(void)
{
    sigset_t all_signals;
    sigfillset(&all_signals);
    char *base = map_file(0, 64, PROT_READ);
    CHECK(!pthread_sigmask(SIG_BLOCK, &all_signals, NULL));
    write_byte(20 * PAGE, 'x');
    CHECK(base[20 * PAGE] == 'x');
}

static void test_growth_under_a_buffer(void)
{
    int pipe_fds[2], other_fd = open("other", O_RDWR | O_CREAT, 0600);
    char *base = map_file(0, 64, READ_WRITE), byte;
    write_byte(20 * PAGE, 'x');
    CHECK(!pipe(pipe_fds) && write(pipe_fds[1], base + 20 * PAGE, 1) == 1);
    resize_by_syscall(30 * PAGE);
    CHECK(read(pipe_fds[0], base + 29 * PAGE, 1) == 1 && read_byte(29 * PAGE) == 'x');
    write_byte(40 * PAGE, 'y');
    CHECK(pwrite(other_fd, base + 40 * PAGE, 1, 0) == 1 && pread(other_fd, &byte, 1, 0) == 1);
    CHECK(byte == 'y');
    CHECK_ERRNO(write(pipe_fds[1], base + 41 * PAGE, 1), EFAULT);
}

static void test_growth_by_fallocate(void)
{
    struct stat status;
    char *base = map_file(0, 64, READ_WRITE);
    CHECK(!posix_fallocate(fd, 0, 20 * PAGE) && !fstat(fd, (void *)(base + 19 * PAGE)));
    CHECK(!fallocate(fd, 0, 0, 30 * PAGE) && !fstat(fd, (void *)(base + 29 * PAGE)));
    CHECK(!truncate("file", 40 * PAGE) && !fstat(fd, (void *)(base + 39 * PAGE)));
    CHECK(pread(fd, &status, sizeof status, 39 * PAGE) > 0 && status.st_size == 40 * PAGE);
}

static void test_access_past_eof_raises_sigbus(void)
{
    char *base = map_file(0, 64, READ_WRITE);
    pid_t child = fork_test_child();
    if (!child)
        _exit(prctl(PR_SET_DUMPABLE, 0) + *(volatile char *)(base + FILE_PAGES * PAGE));
    CHECK(WTERMSIG(wait_for_child(child)) == SIGBUS);
}

/* A SIGBUS that the file's size does not explain, as from a poisoned page, reaches the program. */
static void test_unrelated_sigbus(void)
{
    __typeof__(&mmap) libc_mmap = find_unwrapped_function("mmap");
    char *base = map_file(0, 64, READ_WRITE);
    CHECK(libc_mmap(base, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, memfd_create("empty", 0), 0) ==
          base);
    catch_faults(0);
    CHECK(load_byte(base) == -SIGBUS && load_byte(base) == -SIGBUS && load_byte(base + PAGE) == 1);
}

static void test_repeated_growth(void)
{
    enum {
        STEP_PAGES = 13,
        MAX_PAGES = 8192
    };
    char *fixed = map_file(0, MAX_PAGES, PROT_READ), *moving = map_file(0, FILE_PAGES, READ_WRITE);
    int initial_mapping_count = count_mappings();
    for (long pages = FILE_PAGES; pages + STEP_PAGES <= MAX_PAGES; pages += STEP_PAGES) {
        long last = (pages + STEP_PAGES - 1) * PAGE;
        write_byte(last, 'x');
        CHECK(fixed[last] == 'x');
        moving = mremap(moving, pages * PAGE, (pages + STEP_PAGES) * PAGE, MREMAP_MAYMOVE);
        CHECK(moving != MAP_FAILED && moving[last]++ == 'x' && fixed[last] == 'y');
    }
    CHECK(count_mappings() < initial_mapping_count + 50);
}

static _Atomic long grown_pages = FILE_PAGES;

static void *follow_growth(void *base)
{
    for (long pages = 0; pages < 300;) {
        pages = grown_pages;
        CHECK(((volatile char *)base)[(pages - 1) * PAGE] == (char)(pages - 1));
        CHECK(!munmap(reserve_addresses(1), PAGE));
    }
    return NULL;
}

static void test_threads_and_forks(void)
{
    char *base = map_file(0, 300, READ_WRITE);
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        CHECK(!pthread_create(&threads[i], NULL, follow_growth, base));
    for (long page = FILE_PAGES; page < 300; grown_pages = ++page) {
        write_byte(page * PAGE, (char)page);
        pid_t child = page % 20 ? -1 : fork_test_child();
        if (!child)
            _exit(base[1]++ != page / 20 - 1 || base[page * PAGE] != (char)page ||
                  munmap(base, 300 * PAGE));
        CHECK(child < 0 || (!wait_for_child(child) && read_byte(1) == page / 20));
    }
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
}

/* Applies only to a DAX device, which is mapped in granules of 2 MiB. */
static void test_granules(void)
{
    enum {
        GRANULE = 512 * PAGE
    };
    catch_faults(0);
    char *small = map_file(3, 2, PROT_READ);
    CHECK(small[PAGE] == 4 && store_byte(small, 'x') == -SIGSEGV);
    CHECK_ERRNO(mprotect(small, PAGE, READ_WRITE), EINVAL);
    CHECK(!mprotect(small, 2 * PAGE, READ_WRITE) && !store_byte(small, 'x') &&
          !msync(small, PAGE, MS_SYNC));
    CHECK(read_byte(3 * PAGE) == 'x' && !munmap(small, PAGE) && small[PAGE] == 4);
    CHECK(!munmap(small + PAGE, PAGE) && load_byte(small) == -SIGSEGV);

    char *base = map_file(0, 4 * GRANULE / PAGE - 1, READ_WRITE);
    CHECK(load_byte(base + GRANULE) == -SIGBUS);
    write_byte(2 * GRANULE, 'y');
    CHECK(load_byte(base + 2 * GRANULE) == 'y' && load_byte(base + 3 * GRANULE) == -SIGBUS);
    CHECK_ERRNO(mmap(base + PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, fd, PAGE), EINVAL);
    CHECK(mmap(base + GRANULE, GRANULE, READ_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) ==
          base + GRANULE);
    CHECK(base[GRANULE + PAGE] == 1 && !munmap(base + GRANULE, 3 * GRANULE - PAGE));
    CHECK(load_byte(base + 4 * GRANULE - 1) == -SIGSEGV);
    CHECK(mremap(base, GRANULE, 2 * GRANULE + PAGE, 0) == base && base[2 * GRANULE] == 'y');
    CHECK(!mprotect(base, GRANULE, PROT_NONE) && !msync(base, 2 * GRANULE, MS_SYNC) && !fsync(fd));
}

/* The rest makes random calls in a window of addresses and compares each page with a model. */

enum {
    WINDOW_PAGES = 24,
    UNMAPPED = -1,
    ANONYMOUS = -2,
};

static struct {
    long file_page;
    int protection;
} model[WINDOW_PAGES];
static unsigned char contents[4 * WINDOW_PAGES];
static long size_pages = FILE_PAGES;

static void set_model(long index, long count, long file_page, int protection)
{
    for (long i = 0; i < count; i++) {
        model[index + i].file_page = file_page < 0 ? file_page : file_page + i;
        model[index + i].protection = protection;
    }
}

static bool is_one_mapping(long index, long count)
{
    for (long i = 0; i < count; i++)
        if (model[index].file_page < 0 ||
            model[index + i].file_page != model[index].file_page + i ||
            model[index + i].protection != model[index].protection)
            return false;
    return true;
}

static long count_unmapped(long start_index, long end_index)
{
    long count = 0;
    while (start_index < end_index)
        count += model[start_index++].file_page == UNMAPPED;
    return count;
}

static void make_random_remap(char *window, long index, long count)
{
    long target = random() % 2 ? index : random() % WINDOW_PAGES;
    long size = 1 + random() % (WINDOW_PAGES - target), file_page = model[index].file_page;
    int protection = model[index].protection;
    bool overlaps = target < index + count && index < target + size;
    if (!is_one_mapping(index, count) || (target != index && overlaps) ||
        file_page + size > (long)sizeof contents)
        return;
    char *result =
        mremap(window + index * PAGE, count * PAGE, size * PAGE,
               target == index ? 0 : MREMAP_MAYMOVE | MREMAP_FIXED, window + target * PAGE);
    if (target == index && count_unmapped(index + count, index + size) < size - count) {
        CHECK_ERRNO(result, ENOMEM);
        return;
    }
    CHECK(result == window + target * PAGE);
    set_model(index, count, UNMAPPED, PROT_NONE);
    set_model(target, size, file_page, protection);
}

static void make_random_call(char *window)
{
    long index = random() % WINDOW_PAGES, count = 1 + random() % (WINDOW_PAGES - index);
    long page = random() % (2 * WINDOW_PAGES);
    int protection = (int[]){PROT_NONE, PROT_READ, READ_WRITE, READ_WRITE}[random() % 4];
    char *start = window + index * PAGE;
    switch (random() % 10) {
    case 0:
    case 1:
        CHECK(mmap(start, count * PAGE, protection, MAP_SHARED | MAP_FIXED, fd, page * PAGE) ==
              start);
        return set_model(index, count, page, protection);
    case 2:
        CHECK(mmap(start, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) ==
              start);
        return set_model(index, 1, ANONYMOUS, PROT_READ);
    case 3:
        CHECK(!munmap(start, (count + 1) / 2 * PAGE));
        return set_model(index, (count + 1) / 2, UNMAPPED, PROT_NONE);
    case 4:
        if (count_unmapped(index, index + count))
            return;
        CHECK(!mprotect(start, count * PAGE, protection) && !msync(start, count * PAGE, MS_SYNC));
        while (count--)
            model[index + count].protection = protection;
        return;
    case 5:
        CHECK(!ftruncate(fd, (size_pages = page) * PAGE));
        memset(contents + page, 0, sizeof contents - page);
        return;
    case 6:
        write_byte(page * PAGE, (char)(contents[page] = random()));
        size_pages = page < size_pages ? size_pages : page + 1;
        return;
    default:
        return make_random_remap(window, index, 1 + random() % count / 2);
    }
}

static void check_page(char *address, long page, int protection)
{
    int fault = page >= size_pages ? -SIGBUS : 0;
    CHECK(load_byte(address) == (!protection ? -SIGSEGV : fault ?: page < 0 ? 0 : contents[page]));
    unsigned char byte = page < 0 ? 0 : random();
    int result = store_byte(address, (char)byte);
    CHECK(result == (protection == READ_WRITE ? fault : -SIGSEGV));
    if (!result && page >= 0)
        contents[page] = byte;
    CHECK(page < 0 || read_byte(page * PAGE) == (fault ? -1 : contents[page]));
}

static void test_random_calls(void)
{
    char *window = reserve_addresses(WINDOW_PAGES);
    set_model(0, WINDOW_PAGES, ANONYMOUS, PROT_NONE);
    for (int page = 0; page < FILE_PAGES; page++)
        contents[page] = page;
    catch_faults(0);
    for (int step = 0; step < 150; step++) {
        make_random_call(window);
        for (long index = 0; index < WINDOW_PAGES; index++)
            check_page(window + index * PAGE, model[index].file_page, model[index].protection);
    }
}

int main(int argc, char **argv)
{
#define CASE(name)                                                                                 \
    {                                                                                              \
        #name, test_##name                                                                         \
    }
    static const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {
        CASE(bad_arguments),
        CASE(address_hints),
        CASE(duplicate_mapping),
        CASE(by_system_call),
        CASE(keeps_flock),
        CASE(keeps_record_locks),
        CASE(growth_after_unlink),
        CASE(growth_with_a_one_shot_handler),
        CASE(growth_with_signals_blocked),
        CASE(growth_under_a_buffer),
        CASE(growth_by_fallocate),
        CASE(access_past_eof_raises_sigbus),
        CASE(unrelated_sigbus),
        CASE(repeated_growth),
        CASE(threads_and_forks),
        CASE(random_calls),
        {"granules", test_granules},
    };
    srandom(argc > 2 ? atoi(argv[2]) : 0);
    CHECK((fd = open("file", O_RDWR | O_CREAT | O_EXCL, 0600)) >= 0);
    for (int page = 0; page < FILE_PAGES; page++)
        write_byte(page * PAGE, (char)page);
    CHECK(!ftruncate(fd, FILE_PAGES * PAGE));
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        if (!strcmp(cases[i].name, argv[1]))
            return cases[i].run(), 0;
    CHECK(!"no such case");
}
