/* `appenders FILE KILLS`: clients append to FILE, and KILLS of them are killed at random times.
 * Concurrently, writer 0 repeatedly opens FILE and appends through the kernel, with O_APPEND or
 * RWF_APPEND.
 *
 * Every append that returned must be in the file exactly once, complete, in its writer's order, and
 * just before the file offset that it left. An append that was interrupted by a kill may be
 * present. */
#include "checks.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>

enum {
    CLIENT_COUNT = 3,
    MAX_WRITERS = 4096,
    MAX_WORDS = 1500,
    HEADER_WORDS = 3, /* the writer's id, its sequence number, and the length in words */
};

static struct {
    _Atomic uint32_t completed_counts[MAX_WRITERS];
    _Atomic bool should_stop;
} *shared_state;

static const char *path;

static size_t make_record(uint32_t *record, uint32_t writer, uint32_t sequence)
{
    uint32_t hash = (writer * 7919 + sequence) * 2654435761u;
    uint32_t word_count =
        HEADER_WORDS + (hash >> 8) % (sequence % 16 ? 30 : MAX_WORDS - HEADER_WORDS);
    for (uint32_t i = 0; i < word_count; i++)
        record[i] = i == 0 ? writer : i == 1 ? sequence : i == 2 ? word_count : hash + i;
    return 4 * word_count;
}

static pid_t start_client(uint32_t writer)
{
    pid_t child = fork_test_child();
    if (child)
        return child;
    uint32_t record[MAX_WORDS], actual[MAX_WORDS];
    for (int fd = open(path, O_RDWR | O_APPEND);; shared_state->completed_counts[writer]++) {
        ssize_t size = make_record(record, writer, shared_state->completed_counts[writer]);
        CHECK(write(fd, record, size) == size);
        CHECK(pread(fd, actual, size, lseek(fd, 0, SEEK_CUR) - size) == size);
        CHECK(!memcmp(record, actual, size));
    }
}

static pid_t start_kernel_writer(void)
{
    pid_t child = fork_test_child();
    if (child)
        return child;
    for (uint32_t record[MAX_WORDS]; !shared_state->should_stop; usleep(2000)) {
        bool uses_rwf_append = shared_state->completed_counts[0] % 2;
        int fd = open(path, (shared_state->completed_counts[0] % 3 ? O_WRONLY : O_RDWR) |
                                (uses_rwf_append ? 0 : O_APPEND));
        struct iovec part = {record, make_record(record, 0, shared_state->completed_counts[0])};
        CHECK(syscall(SYS_pwritev2, fd, &part, 1, 0L, 0L, RWF_APPEND * uses_rwf_append) ==
              (long)part.iov_len);
        shared_state->completed_counts[0]++;
        close(fd);
    }
    _exit(EXIT_SUCCESS);
}

static void check_file(uint32_t writer_count)
{
    static uint32_t counts[MAX_WRITERS];
    uint32_t actual[MAX_WORDS], expected[MAX_WORDS];
    FILE *file = fopen(path, "r");
    for (size_t size; (size = fread(actual, 1, 4, file));) {
        CHECK(size == 4 && actual[0] < writer_count);
        size = make_record(expected, actual[0], counts[actual[0]]++);
        CHECK(fread(actual + 1, size - 4, 1, file) == 1 && !memcmp(actual, expected, size));
    }
    for (uint32_t writer = 0; writer < writer_count; writer++)
        CHECK(counts[writer] - shared_state->completed_counts[writer] <= (writer > 0));
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    path = argv[1];
    uint32_t kill_count = atoi(argv[2]);
    shared_state =
        mmap(NULL, sizeof *shared_state, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(shared_state != MAP_FAILED && kill_count < MAX_WRITERS);
    pid_t kernel_writer = start_kernel_writer(), clients[CLIENT_COUNT];
    for (uint32_t writer = 1; writer <= kill_count + CLIENT_COUNT; writer++) {
        pid_t *client = &clients[writer % CLIENT_COUNT];
        if (writer > CLIENT_COUNT) {
            while (shared_state->completed_counts[writer - CLIENT_COUNT] < 100) {
                CHECK(waitpid(*client, NULL, WNOHANG) == 0);
                usleep(100);
            }
            usleep(random() % 2000);
            CHECK(!kill(*client, SIGKILL) && wait_for_child(*client) == SIGKILL);
        }
        if (writer <= kill_count)
            *client = start_client(writer);
    }
    shared_state->should_stop = true;
    CHECK(wait_for_child(kernel_writer) == 0);
    check_file(kill_count + 1);
}
