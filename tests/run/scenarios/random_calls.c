/* A seeded sequence of calls on several descriptors of the same files. With the warm-up enabled,
 * each descriptor repeatedly switches between the kernel and the fast path. */
#include "scenario.h"

#include <linux/aio_abi.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>

enum {
    SLOT_COUNT = 3,
    PROCESS_COUNT = 3,
    STEP_COUNT = 100,
    MAX_BURST_LENGTH = 48,
    MAX_CALL_BYTES = 300,
};

static aio_context_t context; /* invalid in the child of a fork */
static int fds[SLOT_COUNT];
static char buffer[MAX_CALL_BYTES];

static long choose_number(long limit)
{
    return random() % limit;
}

static unsigned hash_bytes(unsigned hash, const char *bytes, long size)
{
    for (long i = 0; i < size; i++)
        hash = hash * 31 + (unsigned char)bytes[i];
    return hash;
}

static long write_asynchronously(int fd, long size, long offset)
{
    struct io_event event;
    struct iocb request = {.aio_lio_opcode = IOCB_CMD_PWRITE,
                           .aio_fildes = fd,
                           .aio_buf = (size_t)buffer,
                           .aio_nbytes = size,
                           .aio_offset = offset};
    if (syscall(SYS_io_submit, context, 1L, (struct iocb *[]){&request}) != 1)
        return -1;
    CHECK(syscall(SYS_io_getevents, context, 1L, 1L, &event, NULL) == 1);
    return event.res;
}

static long transfer_once(int fd, long kind)
{
    long size = 1 + choose_number(MAX_CALL_BYTES), offset = choose_number(2 * FILE_BYTES);
    struct iovec parts[] = {{buffer, size / 2}, {buffer + size / 2, size - size / 2}};
    memset(buffer, (int)choose_number(256), sizeof buffer);
    switch (kind) {
    case 0:
        return read(fd, buffer, size);
    case 1:
        return pread(fd, buffer, size, offset);
    case 2:
        return readv(fd, parts, 2);
    case 3:
        return pwrite(fd, buffer, size, offset);
    case 4:
        return writev(fd, parts, 2);
    case 5:
        return write_asynchronously(fd, size, offset);
    default:
        return write(fd, buffer, size);
    }
}

/* Returns a hash of the results, data and file offsets of a series of calls of one kind. */
static unsigned transfer_burst(int fd)
{
    unsigned hash = 0;
    long kind = choose_number(9);
    for (long count = 1 + choose_number(choose_number(2) ? MAX_BURST_LENGTH : 2); count--;) {
        long result = transfer_once(fd, kind);
        hash = hash_bytes(hash + result + lseek(fd, 0, SEEK_CUR), buffer, result);
    }
    return hash;
}

static void replace_descriptor(int *fd, int new_fd)
{
    CHECK(new_fd >= 0 && (!*fd || close(*fd) == 0));
    *fd = new_fd;
}

static int open_any_file(void)
{
    static const int flags[] = {O_RDONLY, O_RDWR, O_RDWR, O_RDWR | O_APPEND, O_WRONLY | O_APPEND};
    const char *path = choose_number(2) ? "a" : "b";
    return open(path, flags[choose_number(sizeof flags / sizeof *flags)]);
}

static long get_size(int fd)
{
    struct stat status;
    return fstat(fd, &status) ?: status.st_size;
}

static long count_readable_bytes(int fd)
{
    int count;
    return ioctl(fd, FIONREAD, &count) ?: count;
}

static long hash_mapping(int fd, long size)
{
    char *mapping = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    if (mapping == MAP_FAILED)
        return -1;
    unsigned hash = hash_bytes(0, mapping, size);
    munmap(mapping, size);
    return hash;
}

static void run_in_child(void (*run)(void))
{
    fflush(stdout);
    pid_t child = fork();
    if (!child) {
        run();
        fflush(stdout);
        _exit(0);
    }
    wait_for_success(child);
}

static void transfer_on_all_descriptors(void)
{
    for (int slot = 0; slot < SLOT_COUNT; slot++)
        SHOW(transfer_burst(fds[slot]));
}

static void run_step(void)
{
    int *fd = &fds[choose_number(SLOT_COUNT)];
    SHOW(transfer_burst(*fd));
    fd = &fds[choose_number(SLOT_COUNT)];
    long choice = choose_number(50);
    if (choice < 8)
        replace_descriptor(fd, open_any_file());
    else if (choice < 10)
        replace_descriptor(fd, dup(fds[choose_number(SLOT_COUNT)]));
    else if (choice < 15)
        SHOW(lseek(*fd, 0, SEEK_END));
    else if (choice < 19)
        SHOW(lseek(*fd, choose_number(FILE_BYTES), SEEK_SET));
    else if (choice < 22)
        SHOW(ftruncate(*fd, choose_number(FILE_BYTES)));
    else if (choice < 25)
        SHOW(fcntl(*fd, F_SETFL, choose_number(2) ? O_APPEND : 0));
    else if (choice < 28)
        SHOW(get_size(*fd));
    else if (choice < 31)
        SHOW(count_readable_bytes(*fd));
    else if (choice < 33)
        SHOW(fchmod(*fd, 0644));
    else if (choice == 33)
        SHOW(hash_mapping(*fd, get_size(*fd)));
    else if (choice == 34)
        run_in_child(transfer_on_all_descriptors);
}

static void run_steps(void)
{
    CHECK(syscall(SYS_io_setup, 1, &context) == 0);
    for (int slot = 0; slot < SLOT_COUNT; slot++)
        replace_descriptor(&fds[slot], open_any_file());
    for (int step = 0; step < STEP_COUNT; step++)
        run_step();
}

/* Each child starts with the warm-up of a new process. */
SCENARIO(random_calls)
{
    CHECK(close(fd_a) == 0 && close(fd_b) == 0);
    for (unsigned seed = 1; seed <= PROCESS_COUNT; seed++) {
        srandom(seed);
        run_in_child(run_steps);
    }
}
