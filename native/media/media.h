/* A mapped pool, and the only way to store to it. C callers use persist.h, which builds on this. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum persistence {
    PERSIST_DAX,      /* cache-line flush and fence */
    PERSIST_MSYNC,    /* msync at each fence */
    PERSIST_EMULATED, /* the DAX instructions, on memory that a reboot clears */
};

enum media_event {
    MEDIA_FLUSHED_STORE, /* reported after the bytes are in the mapping */
    MEDIA_FENCE,         /* reported before it takes effect; covers the calling thread's stores */
};

/* `site` names the calling source line. In msync mode a fence reports the range that it writes
 * back, which is the whole pool. The fence fails if the observer returns an errno. */
typedef int (*media_observer)(int event, const char *site, uint64_t offset, uint64_t size);

enum {
    FAULTS_MAX_RUNS = 1024,
    BOTH_REPLICAS = 3,
};

/* What has failed since the pool was opened. A daemon shares this with its clients. */
struct faults {
    uint32_t run_count;
    uint32_t failed_replica; /* its index plus one, or 0 */
    uint32_t rewrites;       /* odd while a page of one replica is being overwritten */
    uint32_t last_repaired_page;
    uint32_t host_is_full;   /* see host.h */
    uint32_t stalled_ticks;  /* not 0 while a store waits for the host */
    int host_errors[2];      /* of each replica, as the daemon has diagnosed them for its clients */
    uint64_t shortage_count; /* how often `host_is_full` has been set */
    uint64_t errors;
    uint64_t repairs;
    uint64_t runs[FAULTS_MAX_RUNS]; /* see media_get_bad_run */
};

/* The file of one replica, in the process that opened the pool. */
struct host_file {
    int directory_fd; /* in which the reserve is created */
    int reserve_fd;   /* a duplicate of `directory_fd` while there is no reserve */
    bool has_directory;
    bool was_linked; /* at the opening; a memfd has no link to lose */
    bool is_removed;
    bool is_overwritten;
    bool has_superblock;     /* while set, `superblock` must match the file */
    uint64_t superblock[16]; /* the file's first bytes, up to the root of the saved free space */
};

struct media {
    char *base;
    char *mirror;          /* replica 1, which gets every store after replica 0; or NULL */
    char *detached_base;   /* the private mapping of a detached replica, or NULL */
    struct faults *faults; /* NULL if none can happen */
    uint64_t size_bytes;
    uint64_t mapped_bytes; /* may exceed `size_bytes`, so that the pool can grow in place */
    enum persistence persistence;
    enum persistence mirror_persistence;
    bool is_private;    /* stores never reach the file, so nothing is flushed */
    bool is_recovering; /* no store is in progress, and the replicas may differ in any word */
    /* This process has remapped pages, so its mapping differs from the pool. */
    bool has_faulted;
    bool is_degraded; /* both addresses map the one remaining replica */
    bool has_files;   /* true only in the process that opened the pool */
    /* A program maps replica 0 directly, and would read stale bytes without it. */
    bool needs_replica_0;
    bool waits_for_space; /* or else a store that a full host refuses fails the media */
    bool is_removed;      /* each file in use has been removed or overwritten */
    int64_t next_poll_ns; /* of host_poll, by the coarse clock */
    struct host_file hosts[2];
    uint32_t handled_runs;
    int fds[2];              /* of each replica */
    media_observer observer; /* NULL except under the crash explorer */
    int failed;              /* set by the first failed fence, which then fails every later one */
    int *alarm;     /* if not NULL, that fence also stores EIO here, for other processes to see */
    uint64_t syncs; /* the state by which this process's threads share an msync */
};

/* Maps `size_bytes` of `fd`, and initializes `media`. Here and throughout, a function that returns
 * int returns 0 or a negative errno. */
int media_map(struct media *media, int fd, uint64_t size_bytes, bool is_private);
/* Maps `fd` as replica 1, with the size of replica 0. */
int media_map_mirror(struct media *media, int fd);
/* mmap(2), at an address that allows huge pages. NULL if it fails. */
void *media_map_aligned(uint64_t size_bytes, int flags, int fd);
/* Maps `fd` over `address`, for the library's direct mappings. An `fd` of -1 maps zeros. */
int media_map_over(void *address, uint64_t size, int protection, int fd, uint64_t offset,
                   bool is_dax);
/* Atomically replaces a readable range by a read-only copy in anonymous memory. */
int media_copy_to_private(void *address, uint64_t size);
void media_unmap_range(void *address, uint64_t size);
/* Makes the caller's own stores to `size` bytes at `address` durable. */
int media_flush_range(enum persistence persistence, void *address, uint64_t size);
void media_unmap(struct media *media);
/* Asks the kernel to back a range with huge pages. */
int media_collapse(struct media *media, uint64_t offset, uint64_t size);
/* For a pool on a disk, where a fault reads only its own page. Prefetching does not wait. */
bool media_query_page_cache(const struct media *media, uint64_t offset);
void media_prefetch(const struct media *media, uint64_t offset, uint64_t size);

/* Stores and flushes. The bytes are durable after the calling thread's next fence. */
void media_store(struct media *media, const char *site, uint64_t offset, const void *bytes,
                 uint64_t size);
/* Like media_store, but returns false for a lost page instead of failing the next fence. */
bool media_try_store(struct media *media, const char *site, uint64_t offset, const void *bytes,
                     uint64_t size);
/* Like media_try_store for one page. Sets `sum` to the checksum of the bytes stored. */
bool media_try_store_summed(struct media *media, const char *site, uint64_t offset,
                            const void *page, uint32_t *sum);
/* Like media_store, but stores aligned 8-byte words through the cache, so that no reader sees a
 * torn word. */
void media_store_words(struct media *media, const char *site, uint64_t offset, const void *words,
                       uint64_t size);
/* Flushes what another process may have stored and not flushed. */
void media_write_back(struct media *media, const char *site, uint64_t offset, uint64_t size);
/* Makes the calling thread's stores durable. Returns -EIO once any fence has failed. */
int media_fence(struct media *media, const char *site);

/* Returns the flush or fence site `index` as "kind file:line", or NULL past the last. */
const char *media_get_site(uint32_t index);

/* Returns `value` with its checksum, as the sealed word to store at `offset`. */
uint64_t media_seal(uint64_t offset, uint32_t value);

uint32_t crc32c(uint32_t seed, const void *bytes, uint64_t size);
/* Copies `page` and returns the checksum of the copy, which is valid even if `page` changes
 * meanwhile. */
uint32_t crc32c_copy_page(void *copy, const void *page);
/* Like crc32c_copy_page, with non-temporal stores, which the next fence makes durable. */
uint32_t crc32c_stream_page(void *target, const void *page);
