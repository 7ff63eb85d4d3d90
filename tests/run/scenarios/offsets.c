/* Calls that use the file offset, which other processes may share. */
#include "scenario.h"

#include <sys/mman.h>
#include <sys/uio.h>

enum {
    PROCESS_COUNT = 4,
    RECORD_COUNT = 12000,
    RECORD_WORDS = 25,
    RECORD_BYTES = 4 * RECORD_WORDS,
};

ssize_t __read_chk(int fd, void *bytes, size_t size, size_t buffer_size);

#define SHOW_OFFSET(fd, call) (SHOW(call), SHOW(lseek(fd, 0, SEEK_CUR)))

SCENARIO(file_offset)
{
    char text[2 * PAGE] = "abcdefgh";
    struct iovec parts[] = {{text, 3}, {text + 5, 2}};
    int duplicate_fd = dup(fd_a);
    SHOW_OFFSET(duplicate_fd, write(fd_a, text, 8));
    SHOW_OFFSET(fd_a, writev(duplicate_fd, parts, 2));
    SHOW_OFFSET(fd_a, read(fd_a, text, 1));
    SHOW(lseek(fd_a, -10, SEEK_END));
    SHOW_OFFSET(duplicate_fd, readv(fd_a, parts, 2));
    SHOW_OFFSET(fd_a, __read_chk(fd_a, text, PAGE, sizeof text));
    puts(text);
    SHOW(lseek(fd_a, PAGE, SEEK_END));
    SHOW_OFFSET(fd_a, read(fd_a, text, 9));
    SHOW_OFFSET(fd_a, write(fd_a, text, 9));
    SHOW(lseek(fd_a, 0, SEEK_SET));
    SHOW_OFFSET(fd_a, read(fd_a, text, 9));
    SHOW(lseek(fd_a, -5, SEEK_END)); /* far from the offset at which the last call ended */
    SHOW_OFFSET(fd_a, read(fd_a, text, PAGE));
}

SCENARIO(file_offset_after_failures)
{
    char *pages = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0 && lseek(fd_a, 7, SEEK_SET) == 7);
    SHOW_OFFSET(fd_a, write(fd_a, pages + PAGE, 9));
    SHOW_OFFSET(fd_a, read(fd_a, pages + PAGE, 9));
    SHOW_OFFSET(fd_a, write(fd_a, pages + PAGE - 5, 9));
    SHOW_OFFSET(fd_a, read(fd_a, pages + PAGE - 5, 9));
    SHOW_OFFSET(fd_a, write(fd_a, pages, 0));
    SHOW(lseek(fd_a, (off_t)1 << 60, SEEK_SET));
    SHOW_OFFSET(fd_a, write(fd_a, pages, 9));
    SHOW_OFFSET(fd_a, read(fd_a, pages, 9));
}

SCENARIO(file_offset_across_exec)
{
    char command[64];
    snprintf(command, sizeof command, "echo two | cat >&%d; LD_PRELOAD= /bin/echo 3 >&%d", fd_a,
             fd_a);
    SHOW_OFFSET(fd_a, write(fd_a, "one", 3));
    SHOW_OFFSET(fd_a, system(command));
    SHOW_OFFSET(fd_a, write(fd_a, "four", 4));
}

/* Shared between processes: how often each record was read. The element at RECORD_COUNT is set when
 * all records have been written. */
static _Atomic int *read_counts;

/* Runs `work` on `fd` in PROCESS_COUNT children. If `has_kernel_process` is set, the last child
 * bypasses the preload library's read and write. */
static void run_in_children(void (*work)(int fd, int process_index, bool uses_syscall), int fd,
                            bool has_kernel_process)
{
    pid_t children[PROCESS_COUNT];
    for (int i = 0; i < PROCESS_COUNT; i++)
        if (!(children[i] = fork())) {
            work(fd, i, has_kernel_process && i == PROCESS_COUNT - 1);
            _exit(0);
        }
    for (int i = 0; i < PROCESS_COUNT; i++)
        wait_for_success(children[i]);
}

static void write_record(int fd, int number, bool uses_syscall)
{
    int record[RECORD_WORDS];
    for (int i = 0; i < RECORD_WORDS; i++)
        record[i] = number;
    CHECK((uses_syscall ? syscall(SYS_write, fd, record, sizeof record)
                        : write(fd, record, sizeof record)) == sizeof record);
}

static void write_records(int fd, int process_index, bool uses_syscall)
{
    for (int number = process_index; number < RECORD_COUNT; number += PROCESS_COUNT)
        write_record(fd, number, uses_syscall);
}

/* Each read requests several records, so that reads at the end of the file are short. */
static void read_records(int fd, int process_index, bool uses_syscall)
{
    int records[7][RECORD_WORDS];
    for (bool is_complete = false;;) {
        long size = uses_syscall ? syscall(SYS_read, fd, records, sizeof records)
                                 : read(fd, records, sizeof records);
        CHECK(size >= 0 && size % RECORD_BYTES == 0);
        for (int i = 0; i < size / RECORD_BYTES; i++) {
            CHECK(!memcmp(records[i], records[i] + 1, RECORD_BYTES - 4));
            read_counts[records[i][0]]++;
        }
        if (!size && is_complete)
            return;
        is_complete = read_counts[RECORD_COUNT];
    }
}

static int create_record_file(int flags)
{
    read_counts = mmap(NULL, 4 * (RECORD_COUNT + 1), PROT_READ | PROT_WRITE,
                       MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    return open("records", O_RDWR | O_CREAT | flags, 0644);
}

static void check_records_read_once(int fd)
{
    for (int number = 0; number < RECORD_COUNT; number++)
        CHECK(read_counts[number] == 1);
    CHECK(lseek(fd, 0, SEEK_CUR) == RECORD_COUNT * RECORD_BYTES);
}

static void write_and_read_concurrently(int flags)
{
    int fd = create_record_file(flags);
    run_in_children(write_records, fd, true);
    CHECK(lseek(fd, 0, SEEK_END) == RECORD_COUNT * RECORD_BYTES && lseek(fd, 0, SEEK_SET) == 0);
    read_counts[RECORD_COUNT] = true;
    run_in_children(read_records, fd, true);
    check_records_read_once(fd);
}

SCENARIO(shared_offset)
{
    write_and_read_concurrently(0);
}

SCENARIO(shared_appends)
{
    write_and_read_concurrently(O_APPEND);
}

static void write_records_and_fail(int fd, int process_index, bool uses_syscall)
{
    void *bad_buffer = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int number = process_index; number < RECORD_COUNT; number += PROCESS_COUNT) {
        write_record(fd, number, uses_syscall);
        CHECK(number % 3 || (write(fd, bad_buffer, 7) < 0 && errno == EFAULT));
    }
}

SCENARIO(shared_offset_amid_failures)
{
    int fd = create_record_file(0);
    run_in_children(write_records_and_fail, fd, false);
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    read_counts[RECORD_COUNT] = true;
    read_records(fd, 0, false);
    check_records_read_once(fd);
}

SCENARIO(shared_offset_at_a_moving_end)
{
    int write_fd = create_record_file(0), read_fd = open("records", O_RDONLY);
    pid_t writer = fork();
    if (!writer) {
        for (int number = 0; number < RECORD_COUNT; number++)
            write_record(write_fd, number, false);
        read_counts[RECORD_COUNT] = true;
        _exit(0);
    }
    run_in_children(read_records, read_fd, false);
    wait_for_success(writer);
    check_records_read_once(read_fd);
}
