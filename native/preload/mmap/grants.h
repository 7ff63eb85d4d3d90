/* Requests a file's pages from the daemon (pmfs/service/mapping_requests.py), and maps them.
 *
 * Each grant comes with an open file of the pool, and its pages stay pinned until the last mapping
 * of that file is unmapped. The range past the end of the file is mapped from that open file too,
 * at an offset past the end of the pool. That range gives SIGBUS, and keeps the inode pinned. */
#pragma once

#include "file/api.h"
#include "preload/mmap/areas.h"

#define CHUNK_BYTES ((uint64_t)CHUNK_PAGES * PAGE_BYTES)
#define UNKNOWN_END UINT64_MAX
#define SOURCE_ENDED (UINT64_MAX - 1)

struct grant {
    int pool_fd;
    struct grant_reply {
        uint64_t valid_end_page;
        uint8_t key[MAPPING_KEY_BYTES];
        int32_t error;
        uint32_t run_count;
        uint32_t granule_pages;
        bool is_dax, is_dax_device;
        char padding[2];
        char reason[200];
    } reply;
    const struct page_run *runs; /* valid until the next grant_request */
};

/* The processes that may have the file mapped through the kernel. The daemon searches their
 * mappings. */
enum kernel_mappers {
    NO_PROCESS,
    OTHER_PROCESSES,
    ANY_PROCESS,
};

struct grant_options {
    uint64_t start_offset; /* in the file; the grant extends to the end of the area */
    uint64_t min_size;     /* the size that the file is about to have */
    /* The request fails with ENXIO unless the file's pages reach this offset. */
    uint64_t min_end;
    bool expects_growth; /* the area is likely to be extended */
    enum kernel_mappers kernel_mappers;
    bool shrinks;     /* `min_size` is also the maximum size that the file is about to have */
    bool needs_proof; /* the key of the mapping does not authorize this grant */
};

/* Returns the options of a grant that extends the valid pages of `area` to the file offset
 * `end`. */
struct grant_options grant_plan_growth(const struct area *area, uint64_t end);

/* Requests the pages of `area`, whose addresses need not be final. Returns 0 or a negative
 * errno. */
int grant_request(struct grant *grant, struct area *area, struct grant_options options);
/* Maps the pages of `grant` at the addresses of `area`. Returns 0 or a negative errno. */
int grant_map(struct grant *grant, struct area *area);
/* Closes the descriptor of a grant for which grant_request has succeeded. */
void grant_close(struct grant *grant);
/* Requests, maps and closes a grant for `area`, which is already mapped. Returns 0 or a negative
 * errno. */
int grant_renew(struct area *area, struct grant_options options);
/* Returns a new descriptor of the connection queue of the mount of `source`, or -1. */
int grants_request_queue(const struct mapping_source *source);
/* Returns -EIO if the pool of `source` has been removed, and otherwise 0, also if the daemon cannot
 * be reached. It asks the daemon at most every 50 ms while the result is 0. */
int grants_check_pool(const struct mapping_source *source);
/* Returns once the daemon has unpinned the pages of `source` that no process maps. This process
 * maps none from the file offset `end` on. `end` may also be UNKNOWN_END or SOURCE_ENDED. */
void grants_release_unmapped(const struct mapping_source *source, uint64_t end);
