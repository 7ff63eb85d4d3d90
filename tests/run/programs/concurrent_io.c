/* `concurrent_io FILE METHOD COUNT`: clients write and read FILE, and COUNT of them are terminated
 * at random times. METHOD is `kill` for SIGKILL, or `exit` or `exec` for that call in another
 * thread of the client. With COUNT 0 the clients run until their calls fail.
 *
 * The file is an array of cells, most of which share pages. A write fills adjacent cells with its
 * sequence number, taken from a logical clock. A history in shared memory records when each write
 * returned, so every read can detect data that a later write should have replaced. */
#include "checks.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum {
    CELL_COUNT = 24,
    CLIENT_COUNT = 4,
    MAX_WRITES = 1 << 27,
    TAIL_BYTES = 70 * PAGE,
};

static const uint32_t cell_sizes[] = {PAGE, PAGE, 100, 3996, 10000, 8, 70000, 1912, 2 * PAGE};
static uint32_t cell_offsets[CELL_COUNT + 1];

struct span {
    uint8_t first, end;
};

static struct history {
    _Atomic uint32_t clock;
    _Atomic uint32_t newest_returned[CELL_COUNT];
    _Atomic uint32_t call_counts[CLIENT_COUNT];
    _Atomic bool should_stop;
    struct write {
        _Atomic uint32_t returned_at;
        struct span span;
    } writes[MAX_WRITES];
} *history;

static int fd;
static bool expects_failure;
static _Thread_local uint32_t buffer[1 << 16];

static void check_call(ssize_t result, ssize_t expected)
{
    if (result < 0 && expects_failure && (errno == ENOTCONN || errno == ECONNABORTED))
        _exit(EXIT_SUCCESS);
    CHECK(result == expected);
}

static struct span choose_span(void)
{
    uint8_t first = random() % CELL_COUNT, end = first + 1 + (random() % 2 ? random() % 4 : 0);
    return (struct span){first, end < CELL_COUNT ? end : CELL_COUNT};
}

static void write_span(struct span span, bool by_kernel)
{
    uint32_t sequence = ++history->clock, start = cell_offsets[span.first];
    uint32_t size = cell_offsets[span.end] - start;
    CHECK(sequence < MAX_WRITES);
    history->writes[sequence].span = span;
    for (uint32_t i = 0; i < size / 4; i++)
        buffer[i] = sequence;
    check_call(by_kernel ? syscall(SYS_pwrite64, fd, buffer, (size_t)size, (off_t)start)
                         : pwrite(fd, buffer, size, start),
               size);
    history->writes[sequence].returned_at = history->clock;
    for (int cell = span.first; cell < span.end; cell++)
        for (uint32_t observed = 0; observed < sequence;)
            if (atomic_compare_exchange_weak(&history->newest_returned[cell], &observed, sequence))
                break;
}

static bool has_returned_before(uint32_t sequence, uint32_t other_sequence)
{
    uint32_t returned_at = history->writes[sequence].returned_at;
    return returned_at && returned_at < other_sequence;
}

static bool is_cell_in_write(uint32_t sequence, int cell)
{
    return history->writes[sequence].span.first <= cell &&
           cell < history->writes[sequence].span.end;
}

static void read_span(struct span span)
{
    uint32_t newest[CELL_COUNT], observed[CELL_COUNT], start = cell_offsets[span.first];
    uint32_t size = cell_offsets[span.end] - start;
    for (int cell = span.first; cell < span.end; cell++)
        newest[cell] = history->newest_returned[cell];
    check_call(pread(fd, buffer, size, start), size);
    for (int cell = span.first; cell < span.end; cell++) {
        const uint32_t *words = buffer + (cell_offsets[cell] - start) / 4;
        observed[cell] = words[0];
        bool is_torn = memcmp(words, words + 1, cell_offsets[cell + 1] - cell_offsets[cell] - 4);
        bool is_foreign =
            observed[cell] > history->clock || !is_cell_in_write(observed[cell], cell);
        CHECK(!is_torn && !is_foreign);
        bool is_lost = has_returned_before(observed[cell], newest[cell]);
        CHECK(!is_lost);
    }
    for (int cell = span.first; cell < span.end; cell++)
        for (int other_cell = span.first; other_cell < span.end; other_cell++)
            CHECK(!is_cell_in_write(observed[cell], other_cell) ||
                  !has_returned_before(observed[other_cell], observed[cell]));
}

static off_t choose_tail_offset(void)
{
    return cell_offsets[CELL_COUNT] + random() % TAIL_BYTES;
}

/* Writes and reads at random. Writes past the cells go to holes and unwritten pages, or grow the
 * file. */
static void *run_random_io(void *call_count)
{
    for (;; ++*(_Atomic uint32_t *)call_count) {
        long choice = random() % 200;
        if (choice < 140)
            write_span(choose_span(), false);
        else if (choice < 199)
            read_span(choose_span());
        else
            check_call(pwrite(fd, buffer, 5000, choose_tail_offset()), 5000);
    }
    return NULL;
}

static pid_t start_client(int client_index, const char *method)
{
    unsigned seed = (unsigned)random();
    history->call_counts[client_index] = 0;
    pid_t child = fork_test_child();
    if (child)
        return child;
    srandom(seed);
    if (!strcmp(method, "kill"))
        run_random_io(&history->call_counts[client_index]);
    sigset_t signal_set;
    sigemptyset(&signal_set);
    sigaddset(&signal_set, SIGUSR1);
    sigprocmask(SIG_BLOCK, &signal_set, NULL);
    CHECK(
        !pthread_create(&(pthread_t){0}, NULL, run_random_io, &history->call_counts[client_index]));
    sigwait(&signal_set, &(int){0});
    if (!strcmp(method, "exec"))
        CHECK(!execlp("true", "true", NULL));
    exit(EXIT_SUCCESS);
}

static pid_t start_kernel_writer(void)
{
    pid_t child = fork_test_child();
    if (child)
        return child;
    for (; !history->should_stop; usleep(500)) {
        write_span(choose_span(), true);
        long choice = random() % 60;
        if (choice == 0)
            check_call(ftruncate(fd, choose_tail_offset()), 0);
        else if (choice == 1)
            check_call(fallocate(fd, 0, cell_offsets[CELL_COUNT], TAIL_BYTES), 0);
        else if (choice == 2)
            check_call(ftruncate(fd, cell_offsets[CELL_COUNT] + TAIL_BYTES), 0);
    }
    _exit(EXIT_SUCCESS);
}

static void terminate_client(pid_t client, int client_index, const char *method)
{
    while (history->call_counts[client_index] < 50) {
        CHECK(waitpid(client, NULL, WNOHANG) == 0);
        usleep(200);
    }
    usleep(random() % 3000);
    bool uses_sigkill = !strcmp(method, "kill");
    CHECK(!kill(client, uses_sigkill ? SIGKILL : SIGUSR1));
    CHECK(wait_for_child(client) == (uses_sigkill ? SIGKILL : 0));
}

int main(int argc, char **argv)
{
    CHECK(argc == 4);
    const char *method = argv[2];
    int termination_count = atoi(argv[3]);
    expects_failure = !termination_count;
    for (int cell = 0; cell < CELL_COUNT; cell++)
        cell_offsets[cell + 1] = cell_offsets[cell] + cell_sizes[cell % (sizeof cell_sizes / 4)];
    history = mmap(NULL, sizeof *history, PROT_READ | PROT_WRITE,
                   MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    fd = open(argv[1], O_RDWR | O_CREAT, 0600);
    CHECK(history != MAP_FAILED && fd >= 0);
    write_span((struct span){0, CELL_COUNT}, true);

    pid_t kernel_writer = start_kernel_writer(), clients[CLIENT_COUNT];
    for (int i = 0; i < CLIENT_COUNT; i++)
        clients[i] = start_client(i, method);
    for (int round = 0; round < termination_count; round++) {
        int i = round % CLIENT_COUNT;
        terminate_client(clients[i], i, method);
        if (round + CLIENT_COUNT < termination_count)
            clients[i] = start_client(i, method);
    }
    for (int i = termination_count; i < CLIENT_COUNT; i++)
        CHECK(wait_for_child(clients[i]) == 0);
    history->should_stop = true;
    CHECK(wait_for_child(kernel_writer) == 0);
    if (termination_count)
        read_span((struct span){0, CELL_COUNT});
}
