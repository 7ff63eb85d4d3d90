/* Coherence stress test. Several processes share every page of one file, and each owns a disjoint
 * set of byte ranges (cells). Each process writes its cells by seeded random methods, and verifies
 * that every read method returns its data.
 *
 *     mixer FILE MODEL SEED STEPS [METHOD]...
 *
 * MODEL receives the expected final contents of the cells. If METHODs are given, process n writes
 * only by the nth METHOD. */
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    PAGE = 4096,
    PROCESS_COUNT = 3,
    /* The small cells come first and cross page boundaries. After them, each process has one large
     * cell of two aligned pages. */
    SMALL_CELL_BYTES = 1000,
    SMALL_CELL_COUNT = 4 * PROCESS_COUNT,
    LARGE_CELL_BYTES = 2 * PAGE,
    LARGE_CELLS_OFFSET = 3 * PAGE,
    CELLS_END = LARGE_CELLS_OFFSET + PROCESS_COUNT * LARGE_CELL_BYTES,
    RECORD_BYTES = 700, /* The size of each record that is appended after the cells. */
};

#define CHECK(condition) ((condition) ? (void)0 : report_failure(#condition, __LINE__))
#define COUNT(array) (sizeof(array) / sizeof(*(array)))

static const char *path, *last_method = "nothing";
static int process_index, step, buffered_fd, direct_fd, source_fd;
static char *mapping, *model;
static aio_context_t aio_context;
static _Alignas(PAGE) char buffer[LARGE_CELL_BYTES];

static void report_failure(const char *condition, int line)
{
    fprintf(stderr, "process %d, step %d, after %s: line %d: %s (%m)\n", process_index, step,
            last_method, line, condition);
    exit(1);
}

static long run_aio(int opcode, size_t size, off_t offset)
{
    struct iocb request = {.aio_fildes = direct_fd,
                           .aio_lio_opcode = opcode,
                           .aio_buf = (long)buffer,
                           .aio_nbytes = size,
                           .aio_offset = offset};
    struct io_event event;
    CHECK(syscall(SYS_io_submit, aio_context, 1, &(struct iocb *){&request}) == 1);
    /* Attributes fetched during the I/O must not stay cached after it. */
    CHECK(!fstat(buffered_fd, &(struct stat){0}));
    CHECK(syscall(SYS_io_getevents, aio_context, 1, 1, &event, NULL) == 1);
    return event.res;
}

static const char *const WRITE_METHODS[] = {"store", "pwrite", "direct", "aio",
                                            "copy",  "punch",  "zero"};

static void write_cell(const char *method, ssize_t size, off_t offset)
{
    last_method = method;
    bool is_zeroing = !strcmp(method, "punch") || !strcmp(method, "zero");
    memset(buffer, is_zeroing ? 0 : 1 + random() % 255, size);
    memcpy(model + offset, buffer, size);
    if (is_zeroing) {
        int mode = *method == 'p' ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE;
        CHECK(!fallocate(buffered_fd, mode | FALLOC_FL_KEEP_SIZE, offset, size));
    } else if (!strcmp(method, "store")) {
        memcpy(mapping + offset, buffer, size);
    } else if (!strcmp(method, "aio")) {
        CHECK(run_aio(IOCB_CMD_PWRITE, size, offset) == size);
    } else if (!strcmp(method, "copy")) {
        CHECK(pwrite(source_fd, buffer, size, 0) == size);
        CHECK(copy_file_range(source_fd, &(off_t){0}, buffered_fd, &offset, size, 0) == size);
    } else {
        CHECK(pwrite(*method == 'd' ? direct_fd : buffered_fd, buffer, size, offset) == size);
    }
}

static void verify_cell(ssize_t size, off_t offset)
{
    switch (random() % 6) {
    case 0:
        CHECK(pread(buffered_fd, buffer, size, offset) == size &&
              !memcmp(buffer, model + offset, size));
        break;
    case 1:
        CHECK(pread(direct_fd, buffer, size, offset) == size &&
              !memcmp(buffer, model + offset, size));
        break;
    case 2:
        CHECK(run_aio(IOCB_CMD_PREAD, size, offset) == size);
        CHECK(!memcmp(buffer, model + offset, size));
        break;
    default:
        CHECK(!memcmp(mapping + offset, model + offset, size));
    }
}

static long long timespec_to_ns(struct timespec time)
{
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static void append_record(void)
{
    struct stat before, after;
    int fd = open(path, O_WRONLY | O_APPEND);
    memset(buffer, 'a', RECORD_BYTES);
    CHECK(!fstat(buffered_fd, &before) && write(fd, buffer, RECORD_BYTES) == RECORD_BYTES &&
          !fstat(buffered_fd, &after));
    CHECK(after.st_size >= before.st_size + RECORD_BYTES && after.st_blocks > 0);
    CHECK(after.st_size >= lseek(fd, 0, SEEK_CUR) && !close(fd));
    CHECK(timespec_to_ns(after.st_mtim) > timespec_to_ns(before.st_mtim));
}

static void remap_file(void)
{
    CHECK(!mapping || !munmap(mapping, CELLS_END));
    mapping = mmap(NULL, CELLS_END, PROT_READ | PROT_WRITE, MAP_SHARED, buffered_fd, 0);
    CHECK(mapping != MAP_FAILED);
}

/* Randomly makes the kernel write pages back, evict them or fetch attributes. */
static void perturb_cache(off_t offset)
{
    switch (random() % 40) {
    case 0 ... 3:
        CHECK(!msync(mapping, CELLS_END, MS_SYNC));
        break;
    case 4:
        CHECK(!posix_fadvise(buffered_fd, 0, 0, POSIX_FADV_DONTNEED));
        break;
    case 5:
        CHECK(!close(open(path, O_RDONLY)));
        break;
    case 6:
        remap_file();
        break;
    case 7:
        append_record();
        break;
    case 8:
        CHECK(!model[offset] || lseek(buffered_fd, offset, SEEK_DATA) == offset);
        break;
    }
}

static void pick_cell(ssize_t *size, off_t *offset)
{
    long cell = random() % (SMALL_CELL_COUNT / PROCESS_COUNT + 1) * PROCESS_COUNT + process_index;
    *size = cell < SMALL_CELL_COUNT ? SMALL_CELL_BYTES : LARGE_CELL_BYTES;
    *offset = cell < SMALL_CELL_COUNT ? cell * SMALL_CELL_BYTES
                                      : LARGE_CELLS_OFFSET + process_index * LARGE_CELL_BYTES;
}

static void run_steps(int step_count, const char *fixed_method)
{
    char source_path[PAGE];
    snprintf(source_path, sizeof source_path, "%s.%d", path, process_index);
    CHECK((source_fd = open(source_path, O_RDWR | O_CREAT, 0600)) >= 0 && !unlink(source_path));
    CHECK((buffered_fd = open(path, O_RDWR)) >= 0 &&
          (direct_fd = open(path, O_RDWR | O_DIRECT)) >= 0);
    CHECK(!syscall(SYS_io_setup, 1, &aio_context));
    remap_file();
    for (step = 0; step < step_count; step++) {
        ssize_t size;
        off_t offset;
        pick_cell(&size, &offset);
        verify_cell(size, offset);
        write_cell(fixed_method ? fixed_method : WRITE_METHODS[random() % COUNT(WRITE_METHODS)],
                   size, offset);
        perturb_cache(offset);
        verify_cell(size, offset);
    }
}

int main(int argc, char **argv)
{
    CHECK(argc == 5 || argc == 5 + PROCESS_COUNT);
    int fd = open(path = argv[1], O_WRONLY | O_CREAT | O_EXCL, 0600);
    CHECK(!ftruncate(fd, CELLS_END) && !close(fd));
    CHECK(!ftruncate(fd = open(argv[2], O_RDWR | O_CREAT, 0600), CELLS_END));
    model = mmap(NULL, CELLS_END, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    for (process_index = 0; process_index < PROCESS_COUNT; process_index++) {
        if (!fork()) {
            srandom(atoi(argv[3]) * PROCESS_COUNT + process_index);
            run_steps(atoi(argv[4]), argc > 5 ? argv[5 + process_index] : NULL);
            return 0;
        }
    }
    int failure_count = 0;
    for (int status; wait(&status) > 0;)
        failure_count += status != 0;
    return failure_count;
}
