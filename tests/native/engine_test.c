/* Tests concurrent operations of every kind on one file of an in-memory pool. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "pool.h"

#define WRITTEN_BYTES (192 * KIB)
#define PUNCH_FLAGS (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

enum {
    WORKER_COUNT = 4,
    PATTERN_COUNT = 64,
    HOLE_COUNT = 8,
    APPENDED_BYTE = 0xff,
    RECORD_BYTES = 1000,
    RECORDS_PER_WORKER = 400,
};

struct range {
    uint64_t start;
    uint64_t end;
};

/* Serializes inode commits, as the namespace layer does. */
static pthread_mutex_t namespace_lock = PTHREAD_MUTEX_INITIALIZER;

/* Byte value `i` is written only to the whole range `patterns[i]`. Each truncation sets the size to
 * the start of one of the `holes`. */
static struct range patterns[PATTERN_COUNT], holes[HOLE_COUNT];

static struct range generate_range(uint64_t *seed, bool is_aligned)
{
    uint64_t unit = is_aligned ? PAGE_BYTES : 1;
    uint64_t max_bytes = get_random_below(seed, 4) ? 3 * PAGE_BYTES : WRITTEN_BYTES / 2;
    uint64_t size = (1 + get_random_below(seed, max_bytes / unit)) * unit;
    uint64_t start = get_random_below(seed, (WRITTEN_BYTES - size) / unit) * unit;
    return (struct range){start, start + size};
}

/* Returns whether byte value `left` may change to `right` at `offset`. The last operation that
 * touched a boundary created it, so the range of one of the two values must end there. A torn write
 * leaves a boundary inside its own range. */
static bool is_valid_boundary(uint64_t offset, uint8_t left, uint8_t right)
{
    if ((left && left != APPENDED_BYTE && patterns[left].end == offset) ||
        (right && right != APPENDED_BYTE && patterns[right].start == offset))
        return true;
    for (unsigned i = 0; i < HOLE_COUNT; i++)
        if ((holes[i].start == offset && (!right || right == APPENDED_BYTE)) ||
            (holes[i].end == offset && !left))
            return true;
    return (left == APPENDED_BYTE && !right) || (!left && right == APPENDED_BYTE);
}

static void check_untorn(const uint8_t *bytes, uint64_t size, uint64_t offset)
{
    for (uint64_t start = 0, end; start < size; start = end) {
        uint8_t value = bytes[start];
        for (end = start + 1; end + 64 <= size && !memcmp(bytes + end - 1, bytes + end, 64);)
            end += 64;
        while (end < size && bytes[end] == value)
            end++;
        if (value && value != APPENDED_BYTE) {
            CHECK(value < PATTERN_COUNT);
            CHECK(patterns[value].start <= offset + start && offset + end <= patterns[value].end);
        }
        CHECK(end == size || is_valid_boundary(offset + end, value, bytes[end]));
    }
}

static void read_and_check_range(uint8_t *buffer, struct range range)
{
    int64_t size = file_read(engine, file, buffer, range.end - range.start, range.start);
    CHECK(size >= 0);
    check_untorn(buffer, (uint64_t)size, range.start);
}

static void write_pattern(uint8_t *buffer, uint8_t value)
{
    uint64_t size = patterns[value].end - patterns[value].start;
    memset(buffer, value, size);
    CHECK_EQUAL(file_write(engine, file, buffer, size, patterns[value].start), size);
}

static void change_owner(void)
{
    struct inode_update update = {.ino = INO};
    pthread_mutex_lock(&namespace_lock);
    CHECK_EQUAL(inode_read(engine, INO, &update.record), 0);
    uint32_t uid = ++update.record.uid;
    CHECK_EQUAL(inode_commit(engine, &update, 1), 0);
    CHECK_EQUAL(inode_read(engine, INO, &update.record), 0);
    CHECK_EQUAL(update.record.uid, uid);
    pthread_mutex_unlock(&namespace_lock);
}

static void run_rare_operation(uint8_t *buffer, uint64_t *seed)
{
    struct range hole = holes[get_random_below(seed, HOLE_COUNT)];
    uint64_t hole_size = hole.end - hole.start, size = 1 + get_random_below(seed, 6000);
    struct inode_record record;
    switch (get_random_below(seed, 8)) {
    case 0:
        CHECK_EQUAL(file_truncate(engine, file, hole.start), 0);
        break;
    case 1:
        CHECK_EQUAL(file_allocate(engine, file, PUNCH_FLAGS, hole.start, hole_size), 0);
        break;
    case 2:
        CHECK_EQUAL(file_allocate(engine, file, FALLOC_FL_KEEP_SIZE, hole.start, hole_size), 0);
        break;
    case 3:
        CHECK_EQUAL(file_allocate(engine, file, FALLOC_FL_ZERO_RANGE, hole.start, hole_size), 0);
        break;
    case 4:
        memset(buffer, APPENDED_BYTE, size);
        CHECK(file_append(engine, file, buffer, size) >= 0);
        break;
    case 5:
        CHECK_EQUAL(inode_read(engine, INO, &record), 0);
        CHECK(record.mode == (S_IFREG | 0600) && record.data_pages < POOL_BYTES / PAGE_BYTES);
        break;
    case 6: {
        int64_t offset = file_seek(engine, file, hole.start, size % 2 ? SEEK_DATA : SEEK_HOLE);
        CHECK(offset == -ENXIO || offset >= (int64_t)hole.start);
        break;
    }
    default:
        change_owner();
    }
}

static void run_random_operations(void *context, unsigned index)
{
    (void)context;
    uint8_t *buffer = malloc(WRITTEN_BYTES);
    uint64_t seed = index;
    for (int step = 0; step < 1500; step++) {
        uint64_t choice = get_random_below(&seed, 10);
        if (choice < 6)
            write_pattern(buffer, (uint8_t)(1 + get_random_below(&seed, PATTERN_COUNT - 1)));
        else if (choice < 9)
            read_and_check_range(buffer, generate_range(&seed, step % 2));
        else
            run_rare_operation(buffer, &seed);
    }
    free(buffer);
}

static void generate_ranges(void)
{
    uint64_t seed = 1;
    for (unsigned i = 0; i < PATTERN_COUNT; i++)
        patterns[i] = generate_range(&seed, i % 2);
    for (unsigned i = 0; i < HOLE_COUNT; i++)
        holes[i] = generate_range(&seed, i % 2);
}

LOCK_TEST(no_read_is_torn_and_no_page_leaks)
{
    generate_ranges();
    create_pool_and_file();
    run_threads(WORKER_COUNT, run_random_operations, NULL);
    struct engine_stats stats = get_stats();
    CHECK(stats.fast_cleanings > 0 && stats.cleaned_log_pages > 0);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

static void overwrite_ranges(void *context, unsigned index)
{
    (void)context;
    uint8_t *buffer = malloc(WRITTEN_BYTES);
    uint64_t seed = index;
    for (int step = 0; step < 500; step++) {
        write_pattern(buffer, (uint8_t)(1 + get_random_below(&seed, PATTERN_COUNT - 1)));
        read_and_check_range(buffer, generate_range(&seed, false));
    }
    free(buffer);
}

LOCK_TEST(overwrites_succeed_in_full_pool)
{
    generate_ranges();
    create_pool_and_file();
    uint8_t *zeros = calloc(1, WRITTEN_BYTES);
    CHECK_EQUAL(file_write(engine, file, zeros, WRITTEN_BYTES, 0), WRITTEN_BYTES);
    free(zeros);
    int error = 0;
    for (uint64_t step = MIB; step >= PAGE_BYTES; step /= 16)
        while (!(error = file_allocate(engine, file, 0, file_get_size(engine, file), step)))
            continue;
    CHECK_EQUAL(error, -ENOSPC);
    run_threads(WORKER_COUNT, overwrite_ranges, NULL);
    remove_file_and_pool();
}

/* Also writes pages that are never overwritten, whose live entries prevent their log pages from
 * being freed. */
static void overwrite_and_pin_log_pages(void *context, unsigned index)
{
    (void)context;
    uint8_t *buffer = malloc(WRITTEN_BYTES);
    uint64_t seed = index;
    for (uint64_t step = 0; step < 1500; step++) {
        write_pattern(buffer, (uint8_t)(1 + get_random_below(&seed, PATTERN_COUNT - 1)));
        if (step % 30 == 0) {
            uint64_t offset = WRITTEN_BYTES + (step / 30 * WORKER_COUNT + index) * PAGE_BYTES;
            CHECK_EQUAL(file_write(engine, file, "pin", 3, offset), 3);
        }
        if (step % 4 == 0)
            read_and_check_range(buffer, generate_range(&seed, false));
    }
    free(buffer);
}

LOCK_TEST(a_sparse_log_is_compacted_under_load)
{
    generate_ranges();
    create_pool_and_file();
    run_threads(WORKER_COUNT, overwrite_and_pin_log_pages, NULL);
    CHECK(get_stats().thorough_cleanings > 0);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

static void reopen_and_append(void *context, unsigned index)
{
    (void)context;
    for (int step = 0; step < RECORDS_PER_WORKER; step++) {
        int64_t handle = file_acquire(engine, INO);
        CHECK(handle > 0);
        CHECK(file_append(engine, (uint64_t)handle, "x", 1) >= 0);
        file_release(engine, (uint64_t)handle);
        if ((unsigned)step % WORKER_COUNT == index)
            change_owner();
    }
}

/* The last release frees the range lock and commits the inode's cell while other threads acquire
 * the file. */
LOCK_TEST(open_is_safe_during_last_close)
{
    create_pool_and_file();
    file_release(engine, file);
    run_threads(WORKER_COUNT, reopen_and_append, NULL);
    acquire_file();
    CHECK_EQUAL(file_get_size(engine, file), WORKER_COUNT * RECORDS_PER_WORKER);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

static void check_record(uint64_t offset, uint8_t expected)
{
    uint8_t record[RECORD_BYTES];
    CHECK_EQUAL(offset % RECORD_BYTES, 0);
    CHECK_EQUAL(file_read(engine, file, record, RECORD_BYTES, offset), RECORD_BYTES);
    CHECK(record[0] && (!expected || record[0] == expected));
    CHECK(memcmp(record, record + 1, RECORD_BYTES - 1) == 0);
}

static void append_records(void *context, unsigned index)
{
    (void)context;
    uint8_t record[RECORD_BYTES];
    memset(record, (int)index + 1, RECORD_BYTES);
    for (int step = 0; step < RECORDS_PER_WORKER; step++) {
        int64_t offset = file_append(engine, file, record, RECORD_BYTES);
        CHECK(offset >= 0);
        check_record((uint64_t)offset, record[0]);
        check_record(file_get_size(engine, file) - RECORD_BYTES, 0);
    }
}

LOCK_TEST(concurrent_appends_are_disjoint_and_atomic)
{
    create_pool_and_file();
    run_threads(WORKER_COUNT, append_records, NULL);
    CHECK_EQUAL(file_get_size(engine, file), WORKER_COUNT * RECORDS_PER_WORKER * RECORD_BYTES);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

static int64_t get_mtime_ns(void)
{
    struct inode_record record;
    CHECK_EQUAL(inode_read(engine, INO, &record), 0);
    return record.mtime_s * INT64_C(1000000000) + record.mtime_ns;
}

static void write_and_check_mtime(void *has_ended, unsigned index)
{
    static const char page[PAGE_BYTES];
    move_to_cpu(index);
    for (int round = 0; index ? !*(_Atomic bool *)has_ended : round < 50000; round++) {
        int64_t previous_mtime_ns = index ? 0 : get_mtime_ns();
        CHECK_EQUAL(file_write(engine, file, page, PAGE_BYTES, index * PAGE_BYTES), PAGE_BYTES);
        CHECK(index || get_mtime_ns() > previous_mtime_ns);
    }
    *(_Atomic bool *)has_ended = true;
}

TEST(write_advances_observed_mtime_despite_concurrent_writer)
{
    _Atomic bool has_ended = false;
    create_pool_and_file();
    run_threads(2, write_and_check_mtime, &has_ended);
    remove_file_and_pool();
}
