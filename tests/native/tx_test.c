/* Tests the transactional memory. Each cell is an account that stores its balance in every word. */
#include <sched.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "inode/tx.h"
#include "inode/tx_log.h"
#include "pool.h"

enum {
    PAGE_COUNT = 32,
    ACCOUNT_COUNT = CELLS_PER_PAGE,
    WORD_COUNT = PAYLOAD_BYTES / sizeof(int64_t),
    ACTIVE_LOG_COUNT = 3,
};
#define MEDIA_BYTES ((uint64_t)PAGE_COUNT * PAGE_BYTES)

static bool has_global_clock;

static uint64_t get_cell_offset(unsigned account)
{
    return page_offset(FIRST_FREE_PAGE) + account * sizeof(struct cell);
}

static void open_engine(void)
{
    struct engine_options options = {.page_count = PAGE_COUNT};
    CHECK_EQUAL(engine_open(&media, &options, &engine), 0);
    if (has_global_clock)
        stm_use_global_clock(engine);
}

static void set_up_accounts(void)
{
    int fd = memfd_create("pool", MFD_CLOEXEC);
    CHECK_EQUAL(ftruncate(fd, MEDIA_BYTES), 0);
    CHECK_EQUAL(media_map(&media, fd, MEDIA_BYTES, false), 0);
    open_engine();
    for (uint32_t page = FIRST_FREE_PAGE; page < PAGE_COUNT; page++)
        cells_format(engine, page);
}

/* Reopens the engine, on `image` unless that is NULL. Returns the number of transactions that
 * recovery rolled back. */
static int restart_engine(const void *image)
{
    engine_close(engine);
    if (image)
        memcpy(media.base, image, MEDIA_BYTES);
    open_engine();
    return recover_transactions(engine);
}

static const struct version *get_newest_version(const char *image, unsigned account)
{
    const struct version *versions = (const void *)(image + get_cell_offset(account));
    return versions + (versions[1].sequence - versions[0].sequence == 1);
}

static int read_balance(struct tx *tx, unsigned account, int64_t *balance)
{
    int64_t words[WORD_COUNT];
    int error = tx ? tx_read(tx, get_cell_offset(account), words)
                   : cell_read(engine, get_cell_offset(account), words);
    if (error) {
        CHECK_EQUAL(error, RESULT_RETRY);
        return error;
    }
    for (int i = 1; i < WORD_COUNT; i++)
        CHECK(words[i] == words[0]);
    *balance = words[0];
    return 0;
}

static int64_t get_balance(unsigned account)
{
    int64_t balance = 0;
    CHECK_EQUAL(read_balance(NULL, account, &balance), 0);
    return balance;
}

static int add_to_balance(struct tx *tx, unsigned account, int64_t amount)
{
    int64_t balance, words[WORD_COUNT];
    int error = read_balance(tx, account, &balance);
    if (error)
        return error;
    for (int i = 0; i < WORD_COUNT; i++)
        words[i] = balance + amount;
    return tx_write(tx, get_cell_offset(account), words);
}

/* Moves 1 from the first of two accounts to the second. */
static int transfer_unit(struct tx *tx, void *context)
{
    const unsigned *accounts = context;
    return add_to_balance(tx, accounts[0], -1) ?: add_to_balance(tx, accounts[1], 1);
}

static void run_transfer(unsigned from, unsigned to)
{
    CHECK_EQUAL(tx_run(engine, transfer_unit, (unsigned[]){from, to}), 0);
}

/* Checks that the balances sum to zero. The check is inside the transaction body, so it also covers
 * attempts that later abort. */
static int check_total(struct tx *tx, void *seed)
{
    int64_t sum = 0, balance;
    for (unsigned account = 0; account < ACCOUNT_COUNT; account++) {
        if (read_balance(tx, account, &balance))
            return RESULT_RETRY;
        sum += balance;
        if (!get_random_below(seed, 256))
            sched_yield();
    }
    CHECK_EQUAL(sum, 0);
    return 0;
}

static int check_total_and_count(struct tx *tx, void *seed)
{
    return check_total(tx, seed) ?: add_to_balance(tx, ACCOUNT_COUNT, 1);
}

enum {
    WORKER_COUNT = 4,
    STEP_COUNT = 800
};

static void transfer_and_check(void *context, unsigned index)
{
    uint64_t seed = index;
    move_to_cpu(index);
    pthread_barrier_wait(context);
    for (int step = 0; step < STEP_COUNT; step++) {
        run_transfer(get_random_below(&seed, ACCOUNT_COUNT),
                     get_random_below(&seed, ACCOUNT_COUNT));
        CHECK_EQUAL(step % 2 ? tx_run(engine, check_total_and_count, &seed)
                             : tx_run_read_only(engine, check_total, &seed),
                    0);
    }
}

static void check_concurrent_transfers(void)
{
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, WORKER_COUNT);
    set_up_accounts();
    run_threads(WORKER_COUNT, transfer_and_check, &barrier);
    CHECK_EQUAL(get_balance(ACCOUNT_COUNT), WORKER_COUNT * STEP_COUNT / 2);
    CHECK_EQUAL(tx_run_read_only(engine, check_total, &(uint64_t){0}), 0);
    engine_close(engine);
}

TEST(no_transaction_reads_a_partial_transfer)
{
    check_concurrent_transfers();
}

TEST(no_transaction_reads_a_partial_transfer_with_global_clock)
{
    has_global_clock = true;
    check_concurrent_transfers();
}

/* Describes a transaction that reads account 0, waits on its first attempt for another thread to
 * make `transfer_count` transfers, and reads account 1. */
struct interruption {
    unsigned from, to, transfer_count;
    unsigned attempt_count;
    int64_t balances[2];
};

static void run_planned_transfers(void *context, unsigned index)
{
    (void)index;
    const struct interruption *plan = context;
    for (unsigned i = 0; i < plan->transfer_count; i++)
        run_transfer(plan->from, plan->to);
}

static int read_with_interruption(struct tx *tx, void *context)
{
    struct interruption *plan = context;
    CHECK_EQUAL(read_balance(tx, 0, &plan->balances[0]), 0);
    if (!plan->attempt_count++)
        run_threads(1, run_planned_transfers, plan);
    return read_balance(tx, 1, &plan->balances[1]);
}

static void check_interruption(bool is_read_only, struct interruption plan, unsigned attempt_count,
                               int64_t first, int64_t second)
{
    set_up_accounts();
    CHECK_EQUAL((is_read_only ? tx_run_read_only : tx_run)(engine, read_with_interruption, &plan),
                0);
    CHECK_EQUAL(plan.attempt_count, attempt_count);
    CHECK_EQUAL(plan.balances[0], first);
    CHECK_EQUAL(plan.balances[1], second);
    engine_close(engine);
}

TEST(a_reader_falls_back_to_the_older_version)
{
    check_interruption(true, (struct interruption){.from = 0, .to = 1, .transfer_count = 1}, 1, 0,
                       0);
}

TEST(reader_retries_when_both_versions_are_too_new)
{
    check_interruption(true, (struct interruption){.from = 0, .to = 1, .transfer_count = 2}, 2, -2,
                       2);
}

TEST(writer_never_reads_the_older_version)
{
    check_interruption(false, (struct interruption){.from = 0, .to = 1, .transfer_count = 1}, 2, -1,
                       1);
}

TEST(snapshot_extends_while_its_read_set_is_valid)
{
    check_interruption(false, (struct interruption){.from = 2, .to = 1, .transfer_count = 3}, 1, 0,
                       3);
}

enum {
    THREAD_COUNT = TX_LOG_COUNT + 8
};
static _Atomic unsigned started_count;

/* Keeps the transaction open until every log is in use, so that the remaining threads must wait for
 * a log. */
static int wait_until_logs_exhausted(struct tx *tx, void *account)
{
    for (started_count++; started_count < TX_LOG_COUNT;)
        sleep_us(5000);
    return add_to_balance(tx, *(unsigned *)account, 1);
}

static void run_waiting_transaction(void *context, unsigned index)
{
    (void)context;
    CHECK_EQUAL(tx_run(engine, wait_until_logs_exhausted, &index), 0);
}

TEST(more_threads_than_logs_share_them_and_their_clocks)
{
    set_up_accounts();
    run_threads(THREAD_COUNT, run_waiting_transaction, NULL);
    for (unsigned account = 0; account < THREAD_COUNT; account++) {
        CHECK_EQUAL(get_balance(account), 1);
        for (unsigned other = 0; other < account; other++)
            CHECK(get_newest_version(media.base, account)->timestamp !=
                  get_newest_version(media.base, other)->timestamp);
    }
    for (uint32_t log = 0; log < TX_LOG_COUNT; log++)
        CHECK(tx_log_get_clock(engine, log) > 0);
    engine_close(engine);
}

TEST(log_and_clock_are_reused_after_thread_exit_and_restart)
{
    set_up_accounts();
    for (uint64_t clock = 1; clock <= 6; clock++) {
        /* Each round uses new accounts, so that the clock cannot be derived from their
         * timestamps. */
        run_threads(
            1, run_planned_transfers,
            &(struct interruption){.from = 2 * clock, .to = 2 * clock + 1, .transfer_count = 1});
        CHECK_EQUAL(get_newest_version(media.base, 2 * clock)->timestamp, clock);
        if (clock % 2 == 0)
            CHECK_EQUAL(restart_engine(NULL), 0);
    }
    engine_close(engine);
}

/* A power failure preserves the stores that a thread has fenced, and any subset of the words that
 * it has stored since. */
static char durable_image[MEDIA_BYTES], image[MEDIA_BYTES];
static pthread_barrier_t stop_barrier;
static unsigned fences_before_stop[ACTIVE_LOG_COUNT];
static _Thread_local struct {
    unsigned fences_left, count;
    struct {
        uint64_t offset, size;
    } stores[8];
} unfenced;

static int observe_media(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)site;
    if (event == MEDIA_FLUSHED_STORE) {
        unfenced.stores[unfenced.count].offset = offset;
        unfenced.stores[unfenced.count++].size = size;
        return 0;
    }
    if (!unfenced.fences_left--) {
        pthread_barrier_wait(&stop_barrier);
        pthread_barrier_wait(&stop_barrier);
    }
    for (; unfenced.count; unfenced.count--) {
        offset = unfenced.stores[unfenced.count - 1].offset;
        memcpy(durable_image + offset, media.base + offset,
               unfenced.stores[unfenced.count - 1].size);
    }
    return 0;
}

static void transfer_until_stopped(void *context, unsigned index)
{
    (void)context;
    unfenced.fences_left = fences_before_stop[index];
    run_transfer(2 * index, 2 * index + 1);
}

/* Stops transfer `i` after `fences_before_stop[i]` fences, and stores one possible crash state of
 * the media in `image`. */
static void simulate_power_failure(uint64_t *seed)
{
    struct thread threads[ACTIVE_LOG_COUNT] = {0};
    memcpy(durable_image, media.base, MEDIA_BYTES);
    media.observer = observe_media;
    for (unsigned i = 0; i < ACTIVE_LOG_COUNT; i++)
        start_thread(&threads[i], transfer_until_stopped, NULL, i);
    pthread_barrier_wait(&stop_barrier);
    memcpy(image, durable_image, MEDIA_BYTES);
    for (uint64_t offset = 0; offset < get_cell_offset(ACCOUNT_COUNT); offset += sizeof(uint64_t))
        if (get_random_below(seed, 4))
            memcpy(image + offset, media.base + offset, sizeof(uint64_t));
    pthread_barrier_wait(&stop_barrier);
    for (unsigned i = 0; i < ACTIVE_LOG_COUNT; i++)
        join_thread(&threads[i]);
    media.observer = NULL;
}

static void check_clocks_cover_timestamps(const char *crash_image)
{
    for (unsigned i = 0; i < 2 * ACCOUNT_COUNT; i++) {
        uint64_t timestamp =
            ((const struct version *)(crash_image + get_cell_offset(0)))[i].timestamp;
        CHECK(timestamp_get_clock(timestamp) <=
              tx_log_get_clock(engine, timestamp_get_log(timestamp)));
    }
}

TEST(power_failure_with_active_logs_keeps_transfers_atomic_and_timestamps_unique)
{
    set_up_accounts();
    pthread_barrier_init(&stop_barrier, NULL, ACTIVE_LOG_COUNT + 1);
    uint64_t seed = 1;
    int max_rolled_back = 0;
    /* Covers every combination of the three fences of the three transfers. */
    for (unsigned choice = 0; choice < 27; choice++) {
        int64_t before[ACTIVE_LOG_COUNT];
        for (unsigned i = 0, rest = choice; i < ACTIVE_LOG_COUNT; i++, rest /= 3) {
            fences_before_stop[i] = rest % 3;
            before[i] = get_balance(2 * i + 1);
        }
        simulate_power_failure(&seed);
        int rolled_back = restart_engine(image);
        max_rolled_back = MAX(max_rolled_back, rolled_back);
        for (unsigned i = 0; i < ACTIVE_LOG_COUNT; i++) {
            int64_t increase = get_balance(2 * i + 1) - before[i];
            CHECK(increase == 0 || (increase == 1 && fences_before_stop[i] == 2));
            CHECK_EQUAL(get_balance(2 * i), -get_balance(2 * i + 1));
        }
        check_clocks_cover_timestamps(image);
        CHECK_EQUAL(restart_engine(NULL), 0);

        uint64_t clock = tx_log_get_clock(engine, 0);
        run_transfer(ACCOUNT_COUNT + 2 * choice, ACCOUNT_COUNT + 2 * choice + 1);
        CHECK_EQUAL(get_newest_version(media.base, ACCOUNT_COUNT + 2 * choice)->timestamp,
                    clock + 1);
    }
    CHECK_EQUAL(max_rolled_back, ACTIVE_LOG_COUNT);
    engine_close(engine);
}
