#include "preload/mmap/grants.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/sections.h"
#include "preload/session/daemon_socket.h"

#include <string.h>
#include <sys/uio.h>

#define PAST_ANY_POOL (UINT64_C(1) << 48)

enum {
    POOL_CHECK_INTERVAL_NS = 50 * 1000 * 1000,
    POOL_CHECK_BUCKET_COUNT = 16,
};

struct map_request {
    uint64_t first_page, end_page, min_size, max_size, min_end_page;
    /* With the pid, it lets a new daemon release what its predecessor has pinned for this request.
     */
    uint64_t serial_number;
    uint8_t key[MAPPING_KEY_BYTES];
    uint32_t ino;
    bool writable, expects_growth, may_have_kernel_mappings;
    bool may_have_own_kernel_mapping;
};

/* A reply is received whole before any of it is mapped, so that a repeated request replaces it. The
 * exclusive lock of the areas protects this buffer, which is too large for a handler's stack. */
static struct {
    struct grant_reply header;
    struct page_run runs[MAX_MAPPED_RUNS];
} last_reply;

_Static_assert(sizeof(struct map_request) == 72 && sizeof(struct grant_reply) == 240,
               "the layouts must match pmfs/service/mapping_requests.py");

/* Prints `reason`, which an errno cannot express, unless it repeats the previous one. */
static void print_reason(const char *reason)
{
    static uint32_t last_checksum;
    uint32_t checksum = crc32c(0, reason, strlen(reason));
    if (!*reason || checksum == last_checksum)
        return;
    last_checksum = checksum;
    static char prefix[] = "pmfs run: cannot map a file directly. ", suffix[] = ".\n";
    struct iovec parts[] = {
        {prefix, strlen(prefix)}, {(char *)reason, strlen(reason)}, {suffix, strlen(suffix)}};
    raw_syscall(SYS_writev, (long)STDERR_FILENO, parts, 3L);
}

/* The kernel does not merge the mappings of different grants, so growth by small steps would leave
 * many. The grant therefore starts at the last valid chunk, or at the chunk number of `end` with
 * its lowest set bit cleared if that is lower. That replaces earlier grants at a small amortized
 * cost. */
struct grant_options grant_plan_growth(const struct area *area, uint64_t end)
{
    uint64_t chunk = MIN(area->valid_end, area_get_end_offset(area)) / CHUNK_BYTES;
    uint64_t end_chunk = end / CHUNK_BYTES;
    if (end_chunk > chunk)
        chunk = MIN(chunk, end_chunk & (end_chunk - 1));
    return (struct grant_options){.start_offset = MAX(chunk * CHUNK_BYTES, area->offset)};
}

/* Returns a request that the key of `source` authorizes. */
static struct daemon_request build_request(const struct mapping_source *source, const char *name,
                                           const void *payload, size_t payload_bytes)
{
    return (struct daemon_request){
        .address = source->daemon_address,
        .name = name,
        .is_keyed = true,
        .daemon_uid = source->daemon_uid,
        .payload = payload,
        .payload_bytes = payload_bytes,
    };
}

/* The clock keeps the numbers distinct across exec and the reuse of a pid. */
static uint64_t allocate_serial_number(void)
{
    static uint64_t last_number;
    uint64_t now_ns = (uint64_t)monotonic_ns();
    last_number = MAX(last_number + 1, now_ns);
    return last_number;
}

int grant_request(struct grant *grant, struct area *area, struct grant_options options)
{
    ASSERT(areas_are_locked_exclusive());
    ASSERT(options.start_offset >= area->offset);
    /* A seccomp filter may kill the process at this request, so it is sent only to resolve a
     * fault. */
    if (process_is_filtered() && !options.min_end)
        return -ENOMEM;
    struct map_request request = {
        .first_page = options.start_offset / PAGE_BYTES,
        .end_page = area_get_end_offset(area) / PAGE_BYTES,
        .min_size = options.min_size,
        .max_size = options.shrinks ? options.min_size : UINT64_MAX,
        .min_end_page = DIVIDE_UP(options.min_end, PAGE_BYTES),
        .serial_number = allocate_serial_number(),
        .ino = area->source.ino,
        .writable = area->is_granted_writes,
        .expects_growth = options.expects_growth,
        .may_have_kernel_mappings = options.kernel_mappers != NO_PROCESS,
        .may_have_own_kernel_mapping = options.kernel_mappers == ANY_PROCESS,
    };
    int fds[MAX_PASSED_FDS];
    struct mapping_source *source = &area->source;
    memcpy(request.key, source->key, sizeof request.key);
    struct daemon_request exchange =
        build_request(source, options.needs_proof ? "map" : "remap", &request, sizeof request);
    exchange.is_keyed = !options.needs_proof;
    exchange.reply = &last_reply;
    exchange.max_reply_bytes = sizeof last_reply;
    int64_t reply_bytes = daemon_exchange(&exchange, fds);
    *grant = (struct grant){fds[0], last_reply.header, last_reply.runs};
    int error = (int)MIN(reply_bytes, 0);
    if (!error && (error = -grant->reply.error))
        print_reason(grant->reply.reason);
    if (!error && grant->pool_fd < 0)
        error = -EMFILE;
    if (error) {
        grant_close(grant);
        return error;
    }
    memcpy(source->key, grant->reply.key, sizeof source->key);
    source->granule_bytes = grant->reply.granule_pages * PAGE_BYTES;
    source->is_dax_device = grant->reply.is_dax_device;
    return 0;
}

static int map_pool_range(const struct grant *grant, const struct area *area, uint64_t offset,
                          uint64_t size, int flags, uint64_t pool_offset)
{
    flags |= MAP_FIXED | (grant->reply.is_dax ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED);
    uintptr_t address = area->start + (offset - area->offset);
    long result = raw_mmap(address, size, area->protection, flags, grant->pool_fd, pool_offset);
    if (result >= 0 && area->settings & AREA_DONT_FORK)
        result = raw_syscall(SYS_madvise, address, size, (long)MADV_DONTFORK);
    if (result >= 0 && area->settings & AREA_DONT_DUMP)
        result = raw_syscall(SYS_madvise, address, size, (long)MADV_DONTDUMP);
    if (result >= 0 && area->settings & AREA_LOCKED && pool_offset != PAST_ANY_POOL)
        raw_syscall(SYS_mlock, address, size); /* growth may exceed RLIMIT_MEMLOCK */
    return (int)MIN(result, 0);
}

int grant_map(struct grant *grant, struct area *area)
{
    ASSERT(areas_are_locked_exclusive());
    ASSERT(grant->pool_fd >= 0 && !grant->reply.error);
    int error = 0;
    const struct page_run *end_run = grant->runs + grant->reply.run_count;
    for (const struct page_run *run = grant->runs; run < end_run && !error; run++)
        error = map_pool_range(grant, area, (uint64_t)run->file_page * PAGE_BYTES,
                               (uint64_t)run->count * PAGE_BYTES, area->source.flags,
                               (uint64_t)run->first_page * PAGE_BYTES);
    uint64_t valid_end = grant->reply.valid_end_page * PAGE_BYTES;
    uint64_t end = align_up(area_get_end_offset(area), area->source.granule_bytes);
    if (!error && valid_end < end)
        error = map_pool_range(grant, area, valid_end, end - valid_end, 0, PAST_ANY_POOL);
    if (!error)
        area->valid_end = valid_end;
    return error;
}

void grant_close(struct grant *grant)
{
    close(grant->pool_fd);
}

int grant_renew(struct area *area, struct grant_options options)
{
    struct grant grant;
    int error = grant_request(&grant, area, options);
    if (error)
        return error;
    error = grant_map(&grant, area);
    grant_close(&grant);
    return error;
}

int grants_request_queue(const struct mapping_source *source)
{
    int fds[MAX_PASSED_FDS];
    struct daemon_request request =
        build_request(source, "retain", source->key, sizeof source->key);
    daemon_exchange(&request, fds);
    return fds[0];
}

int grants_check_pool(const struct mapping_source *source)
{
    ASSERT(areas_are_locked());
    static struct {
        _Atomic dev_t device;
        _Atomic int64_t expiry_ns;
    } checks[POOL_CHECK_BUCKET_COUNT];
    typeof(&checks[0]) check = &checks[source->device % POOL_CHECK_BUCKET_COUNT];
    if (process_is_filtered())
        return 0;
    int64_t now_ns = monotonic_ns();
    if (check->device == source->device && now_ns < check->expiry_ns)
        return 0;
    int fds[MAX_PASSED_FDS];
    bool is_removed = false;
    struct daemon_request request = build_request(source, "msync", source->key, sizeof source->key);
    request.reply = &is_removed;
    request.max_reply_bytes = sizeof is_removed;
    daemon_exchange(&request, fds);
    check->expiry_ns = is_removed ? 0 : now_ns + POOL_CHECK_INTERVAL_NS;
    check->device = source->device;
    return is_removed ? -EIO : 0;
}

void grants_release_unmapped(const struct mapping_source *source, uint64_t end)
{
    ASSERT(areas_are_locked_exclusive());
    if (process_is_filtered())
        return; /* the daemon finds the unused pins later */
    /* A child may still map what this process has unmapped. */
    if (source->fork_count != areas_get_fork_count())
        end = UNKNOWN_END;
    struct {
        uint8_t key[MAPPING_KEY_BYTES];
        int64_t end_page;
        bool has_ended;
        char padding[7];
    } request = {.end_page = end < SOURCE_ENDED ? (int64_t)DIVIDE_UP(end, PAGE_BYTES) : -1,
                 .has_ended = end == SOURCE_ENDED};
    memcpy(request.key, source->key, sizeof request.key);
    int fds[MAX_PASSED_FDS];
    struct daemon_request exchange = build_request(source, "unmap", &request, sizeof request);
    daemon_exchange(&exchange, fds);
}
