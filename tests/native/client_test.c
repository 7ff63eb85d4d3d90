/* Tests clients that run concurrently with the daemon. The clients are threads, so that the
 * sanitizers observe the accesses of both. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "clients/client.h"
#include "clients/sharing.h"
#include "coherence/client_flags.h"
#include "pool.h"
#include "space/space.h"

enum {
    BLOCK_COUNT = 12,
    BLOCK_BYTES = 6000,
    FILE_BYTES = BLOCK_COUNT * BLOCK_BYTES,
    CLIENT_COUNT = 3,
};

static struct client_table *attached_table;
static _Atomic int running_client_count;
static _Atomic uint64_t fast_write_count, stale_lease_count;

static _Thread_local struct {
    struct media media;
    struct client client;
    struct lease lease;
    int events_until_exit; /* stores and fences; 0 for no limit */
} thread_state;

static void start_sharing(void)
{
    static const char zeros[FILE_BYTES];
    create_pool_and_file();
    CHECK_EQUAL(file_write(engine, file, zeros, FILE_BYTES, 0), FILE_BYTES);
    struct sharing sharing = {.token = 1};
    CHECK_EQUAL(sharing_start(engine, &sharing), 0);
    CHECK_EQUAL(sharing_begin_serving(engine), 0);
    /* Attach as a client process does. Otherwise the daemon treats every slot as abandoned. */
    int table_fd = sharing_open_table(engine);
    CHECK((attached_table = clients_attach(table_fd)));
    close(table_fd);
}

static void stop_sharing(void)
{
    sharing_end_serving(engine);
    sharing_drain(engine);
    CHECK_EQUAL(get_stats().clients, 0);
    munmap(attached_table, sizeof *attached_table);
}

/* Exits the thread with its client slot held. ThreadSanitizer cannot observe the kernel's store to
 * the robust futex, so an atomic operation provides that ordering. */
static void exit_client(void)
{
    atomic_fetch_or(&thread_state.client.slot->liveness.futex, 0);
    pthread_exit(NULL);
}

static int count_down_to_exit(int event, const char *site, uint64_t offset, uint64_t size)
{
    if (thread_state.events_until_exit && !--thread_state.events_until_exit)
        exit_client();
    return media.observer ? media.observer(event, site, offset, size) : 0;
}

static void start_client(void)
{
    struct client_slot *slot = client_slot_acquire(engine->clients);
    CHECK(slot);
    thread_state.media = (struct media){.base = media.base,
                                        .size_bytes = media.size_bytes,
                                        .persistence = media.persistence,
                                        .observer = count_down_to_exit};
    client_init(&thread_state.client, engine->clients, slot, &thread_state.media,
                engine->arena.base);
    thread_state.lease = lease_grant(engine, file);
}

/* Handles `fallback` as the preload library does. Returns false if the call must be sent to the
 * daemon. */
static bool handle_fallback(enum fallback fallback)
{
    CHECK(fallback != FALLBACK_FAILURE && fallback != FALLBACK_NO_DAEMON);
    if (fallback == FALLBACK_STALE_LEASE) {
        stale_lease_count++;
        thread_state.lease = lease_grant(engine, file);
    }
    if (fallback == FALLBACK_NO_PAGES || thread_state.client.needs_cleaning) {
        uint32_t index = (uint32_t)(thread_state.client.slot - engine->clients->slots);
        CHECK_EQUAL(lease_service(engine, file, index, thread_state.client.requested_pages), 0);
        thread_state.client.needs_cleaning = false;
    }
    return !fallback;
}

/* Repeats `call` while it returns -EBUSY. On a slow machine a client can appear to be stopped, and
 * the daemon then defers its request and retries it. */
#define WITH_RETRIES(call)                                                                         \
    ({                                                                                             \
        int64_t result;                                                                            \
        while ((result = (call)) == -EBUSY)                                                        \
            sleep_us(1000);                                                                        \
        result;                                                                                    \
    })

static void write_block(uint64_t block, int value)
{
    char bytes[BLOCK_BYTES];
    memset(bytes, value, BLOCK_BYTES);
    uint64_t offset = block * BLOCK_BYTES;
    if (thread_state.client.slot &&
        handle_fallback(
            client_write(&thread_state.client, &thread_state.lease, bytes, BLOCK_BYTES, &offset)))
        fast_write_count++;
    else
        CHECK_EQUAL(WITH_RETRIES(file_write(engine, file, bytes, BLOCK_BYTES, offset)),
                    BLOCK_BYTES);
}

static int read_block(uint64_t block)
{
    unsigned char bytes[BLOCK_BYTES];
    uint64_t size = BLOCK_BYTES, offset = block * BLOCK_BYTES;
    if (!thread_state.client.slot ||
        !handle_fallback(
            client_read(&thread_state.client, &thread_state.lease, bytes, &size, offset)))
        size = (uint64_t)WITH_RETRIES(file_read(engine, file, bytes, size, offset));
    CHECK_EQUAL(size, BLOCK_BYTES);
    CHECK(memcmp(bytes, bytes + 1, BLOCK_BYTES - 1) == 0);
    return bytes[0];
}

/* Thread `index` is the only writer of one odd-numbered block. All threads write the even-numbered
 * blocks. */
static void write_and_verify_blocks(unsigned index, uint64_t *seed)
{
    int value = (int)get_random_below(seed, 256);
    write_block(2 * index + 1, value);
    write_block(2 * get_random_below(seed, BLOCK_COUNT / 2), value);
    read_block(get_random_below(seed, BLOCK_COUNT));
    CHECK_EQUAL(read_block(2 * index + 1), value);
}

static void run_client(void *seed, unsigned index)
{
    start_client();
    thread_state.events_until_exit = 1 + (int)get_random_below(seed, 1500);
    leases_end(engine, file); /* as a close would, whatever the worker's schedule */
    for (;;)
        write_and_verify_blocks(index, seed);
}

static void run_clients_sequentially(void *context, unsigned index)
{
    (void)context;
    uint64_t seed = index;
    for (int round = 0; round < 5; round++) {
        struct thread client;
        start_thread(&client, run_client, &seed, index);
        join_thread(&client);
    }
    running_client_count--;
}

static void run_daemon_worker(void *context, unsigned index)
{
    (void)context;
    for (uint64_t seed = index; running_client_count; sleep_us(100)) {
        write_and_verify_blocks(index, &seed);
        uint64_t choice = get_random_below(&seed, 8);
        if (choice == 0)
            CHECK_EQUAL(WITH_RETRIES(file_truncate(engine, file,
                                                   FILE_BYTES + get_random_below(&seed, 9000))),
                        0);
        else if (choice < 3)
            leases_end(engine, file);
        else if (choice == 3) /* this charge recalls every page reserve */
            CHECK_EQUAL(space_charge(engine, POOL_BYTES / PAGE_BYTES, CHARGE_GROWTH), -ENOSPC);
    }
}

static void run_reaper(void *context, unsigned index)
{
    (void)context, (void)index;
    uint32_t dead_slots[CLIENT_SLOT_COUNT];
    for (int count; (count = sharing_wait_for_deaths(engine, dead_slots)) > 0;)
        while (count--)
            sharing_reap(engine, dead_slots[count]);
}

LOCK_TEST(client_deaths_are_recovered_during_lease_ends_and_recalls)
{
    start_sharing();
    struct thread reaper, threads[CLIENT_COUNT + 1];
    running_client_count = CLIENT_COUNT;
    start_thread(&reaper, run_reaper, NULL, 0);
    for (unsigned i = 0; i < COUNT_OF(threads); i++)
        start_thread(&threads[i], i < CLIENT_COUNT ? run_clients_sequentially : run_daemon_worker,
                     NULL, i);
    for (unsigned i = 0; i < COUNT_OF(threads); i++)
        join_thread(&threads[i]);
    sharing_end(engine);
    join_thread(&reaper);
    stop_sharing();
    CHECK_EQUAL(get_stats().mended_deaths, 5 * CLIENT_COUNT);
    CHECK(fast_write_count > 0 && stale_lease_count > 0);

    check_recovery_changes_nothing();
    remove_file_and_pool();
}

enum {
    RECORD_BYTES = 1500,
    DAEMON_RECORD_COUNT = 60,
};

static _Atomic uint64_t completed_append_count;

static void append_record(int value)
{
    char bytes[RECORD_BYTES], actual[RECORD_BYTES];
    memset(bytes, value, RECORD_BYTES);
    uint64_t offset = CLIENT_AT_END;
    if (thread_state.client.slot &&
        handle_fallback(
            client_write(&thread_state.client, &thread_state.lease, bytes, RECORD_BYTES, &offset)))
        fast_write_count++;
    else
        offset = (uint64_t)WITH_RETRIES(file_append(engine, file, bytes, RECORD_BYTES));
    completed_append_count++;
    CHECK_EQUAL(WITH_RETRIES(file_read(engine, file, actual, RECORD_BYTES, offset)), RECORD_BYTES);
    CHECK(memcmp(bytes, actual, RECORD_BYTES) == 0);
}

static void run_appender(void *context, unsigned index)
{
    (void)context;
    start_client();
    thread_state.events_until_exit = 100 + (int)index;
    for (;;)
        append_record('a' + (int)index);
}

static void run_appenders_sequentially(void *context, unsigned index)
{
    for (unsigned round = 0; round < 5; round++) {
        struct thread client;
        start_thread(&client, run_appender, context, 5 * index + round);
        join_thread(&client);
    }
}

LOCK_TEST(appends_stay_atomic_when_clients_die)
{
    start_sharing();
    coherence_set_clients_may_grow(file_from_handle(engine, file), true);
    completed_append_count = fast_write_count = 0;
    struct thread reaper, threads[CLIENT_COUNT];
    start_thread(&reaper, run_reaper, NULL, 0);
    for (unsigned i = 0; i < CLIENT_COUNT; i++)
        start_thread(&threads[i], run_appenders_sequentially, NULL, i);
    for (int i = 0; i < DAEMON_RECORD_COUNT; i++, sleep_us(100))
        append_record('D');
    for (unsigned i = 0; i < CLIENT_COUNT; i++)
        join_thread(&threads[i]);
    sharing_end(engine);
    join_thread(&reaper);
    stop_sharing();
    CHECK_EQUAL(get_stats().mended_deaths, 5 * CLIENT_COUNT);

    uint64_t record_count = 0;
    char actual[RECORD_BYTES];
    for (uint64_t offset = FILE_BYTES; offset < file_get_size(engine, file);
         offset += RECORD_BYTES, record_count++) {
        CHECK_EQUAL(file_read(engine, file, actual, RECORD_BYTES, offset), RECORD_BYTES);
        CHECK(actual[0] && memcmp(actual, actual + 1, RECORD_BYTES - 1) == 0);
    }
    CHECK(fast_write_count > 0 && record_count - completed_append_count <= 5 * CLIENT_COUNT);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

static char *durable_image;
static bool has_write_returned;

static int write_to_disk(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)site;
    if (event == MEDIA_FENCE)
        memcpy(durable_image + offset, media.base + offset, size);
    return 0;
}

static void write_once_and_exit(void *context, unsigned event_count)
{
    (void)context;
    start_client();
    thread_state.client.requested_pages = 4;
    handle_fallback(FALLBACK_NO_PAGES);
    thread_state.events_until_exit = (int)event_count;
    write_block(1, 'n');
    has_write_returned = true;
    exit_client();
}

/* Kills a client at each store and fence of a write that extends the log, and then simulates a
 * power failure that preserves only the ranges that msync covered. With `adds_write`, the daemon
 * writes once more before the power failure. */
static void check_power_failure_after_each_exit(bool adds_write)
{
    durable_image = malloc(POOL_BYTES);
    has_write_returned = false;
    bool was_committed = false;
    for (unsigned event_count = 1; !has_write_returned; event_count++) {
        start_sharing();
        while (file_from_handle(engine, file)->log.next_position % SLOTS_PER_PAGE)
            CHECK_EQUAL(file_write(engine, file, "", 1, 0), 1);
        copy_pool(durable_image, media.base);
        media.persistence = PERSIST_MSYNC;
        media.observer = write_to_disk;
        struct thread client;
        start_thread(&client, write_once_and_exit, NULL, event_count);
        join_thread(&client);
        stop_sharing();
        was_committed |= !has_write_returned && read_block(1) == 'n';
        if (adds_write)
            write_block(5, 'd');
        media.observer = NULL;
        check_recovery_from(durable_image);
        remove_file_and_pool();
    }
    CHECK(was_committed);
    free(durable_image);
}

TEST(data_read_after_client_death_survives_power_failure)
{
    check_power_failure_after_each_exit(false);
}

TEST(data_written_after_client_death_survives_power_failure)
{
    check_power_failure_after_each_exit(true);
}

static _Atomic bool has_delay_started;

static int delay_first_event(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)event, (void)site, (void)offset, (void)size;
    if (!atomic_exchange(&has_delay_started, true))
        sleep_us(100 * 1000);
    return 0;
}

static void write_with_delay(void *context, unsigned index)
{
    (void)context, (void)index;
    start_client();
    thread_state.client.requested_pages = RESERVE_MAX_PAGES;
    handle_fallback(FALLBACK_NO_PAGES);
    thread_state.media.observer = delay_first_event;
    write_block(1, 'n');
    exit_client();
}

TEST(charge_waits_for_page_reserve_of_descheduled_client)
{
    start_sharing();
    uint64_t available_pages = get_stats().free_pages - get_stats().reserve_pages;
    struct thread client;
    start_thread(&client, write_with_delay, NULL, 0);
    while (!has_delay_started)
        sleep_us(100);
    CHECK_EQUAL(space_charge(engine, available_pages, CHARGE_GROWTH), 0);
    space_refund(engine, available_pages);
    join_thread(&client);
    CHECK_EQUAL(fast_write_count, 1);
    stop_sharing();
    remove_file_and_pool();
}
