#pragma once

#include "core/api.h"

/* Loads the regular file `ino`, and returns a handle that is valid until the matching file_release.
 * All references to one file have the same handle. Returns -ENOENT if the inode is free, and
 * -EINVAL if it has another type. */
int64_t file_acquire(struct engine *engine, uint32_t ino);
void file_release(struct engine *engine, uint64_t handle);
uint32_t file_get_ino(struct engine *engine, uint64_t handle);
uint64_t file_get_size(struct engine *engine, uint64_t handle);
int64_t file_read(struct engine *engine, uint64_t handle, void *bytes, uint64_t size,
                  uint64_t offset);
int64_t file_write(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size,
                   uint64_t offset);
/* Like file_write, for pages of the kernel's page cache. It may spend the file's spare reserved
 * pages. */
int64_t file_write_back(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size,
                        uint64_t offset);
/* Writes at the end of the file, and returns the offset of the written bytes. */
int64_t file_append(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size);
int file_truncate(struct engine *engine, uint64_t handle, uint64_t size);
/* `mode` is that of fallocate(2). */
int file_allocate(struct engine *engine, uint64_t handle, int mode, uint64_t offset, uint64_t size);
/* `whence` is SEEK_DATA or SEEK_HOLE. */
int64_t file_seek(struct engine *engine, uint64_t handle, uint64_t offset, int whence);
/* Makes reads of the pages of a range fail until they are written again. It works on a full pool
 * too. The superblock must have FEATURE_LOST_RANGES. */
int file_mark_lost(struct engine *engine, uint64_t handle, uint64_t offset, uint64_t size);
bool file_has_lost_pages(struct engine *engine, uint64_t handle);
/* Returns the first page from `page` on that is lost, or with `is_lost` false that is not.
 * Returns -ENXIO if the file has no such page. */
int64_t file_find_lost_boundary(struct engine *engine, uint64_t handle, uint64_t page,
                                bool is_lost);

/* A pinned page keeps its pool page and is written in place, so that programs can map it. Pinning
 * works on one chunk at a time: it fills holes, and moves a fragmented chunk to contiguous pages.
 * After a failure, some pages may be pinned. */
enum {
    CHUNK_PAGES = 512,
    /* The limit for one grant. Each run uses one of the 65,530 mappings of a process. */
    MAX_MAPPED_RUNS = 16384,
};

enum pin_flag {
    PIN_WRITABLE = 1,
    PIN_ALIGNED = 2,   /* each chunk must be one aligned run */
    PIN_PERMANENT = 4, /* the pages are never unpinned, so filled holes are not marked as such */
};

struct page_run {
    uint32_t file_page;
    uint32_t first_page;
    uint32_t count;
};

/* Pins the pages from `first_page` up to `end_page`. `flags` is a set of `enum pin_flag`. */
int file_pin(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page,
             int flags);
/* Unpins a range. Each unchanged page becomes a hole, unwritten or shared again, if it was so
 * before pinning. No page of the range may be tracked, and any stores to the range must have been
 * flushed. */
int file_unpin(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page);
/* Makes the stores of every process to the pinned pages of a range durable. */
int file_flush_pinned(struct engine *engine, uint64_t handle, uint64_t first_page,
                      uint64_t end_page);
/* Tracks pinned pages that a program is about to map for writing: see stores.h. Truncation fails
 * with ETXTBSY where it would remove a whole granule of them. A failure may leave some tracked. */
int file_track_stores(struct engine *engine, uint64_t handle, uint64_t first_page,
                      uint64_t end_page, uint32_t granule_pages);
/* Like file_track_stores, for pages that a program has mapped since a previous daemon. It reads
 * none of them, and the next comparison finds a store in each. */
int file_resume_tracking(struct engine *engine, uint64_t handle, uint64_t first_page,
                         uint64_t end_page, uint32_t granule_pages);
/* Stops tracking pages that no program can store to any more. Flushes them and updates the
 * mtime. */
int file_untrack_stores(struct engine *engine, uint64_t handle, uint64_t first_page,
                        uint64_t end_page);
bool file_has_pinned_pages(struct engine *engine, uint64_t handle, uint64_t offset, uint64_t size);
/* Stores up to `capacity` runs of the range's written pages in `runs`, and returns how many runs
 * exist. */
int64_t file_list_runs(struct engine *engine, uint64_t handle, uint64_t first_page,
                       uint64_t end_page, struct page_run *runs, uint64_t capacity);

/* Selects the file that holds the data checksums. It must be pinned, have 4 bytes for each page of
 * the pool, and stay acquired. */
void engine_set_checksum_file(struct engine *engine, uint64_t handle);
/* Computes and stores the checksum of each written page of the file, when a pool gains checksums.
 * No other thread may be using the pool. The caller fences. */
int file_store_checksums(struct engine *engine, uint64_t handle);

/* Verifies the file's log, and repairs its replicas. Returns 0 if it is valid, and 1 if it was
 * damaged and has been rewritten from the page index. */
int file_scrub_log(struct engine *engine, uint64_t handle);

enum {
    SCRUB_STEP_PAGES = 256
};

struct data_scrub {
    uint8_t
        *valid_page_bitmap; /* a bit for each valid pool page, so that a shared page is read once */
    uint32_t page_count;
    uint32_t checked_pages;
    uint32_t damaged_count;
    uint32_t damaged[SCRUB_STEP_PAGES]; /* file page numbers */
};

/* Verifies up to SCRUB_STEP_PAGES pages, starting at the first mapped page from `first_page` on.
 * Returns the `first_page` of the next call, or 0 if no page was left. */
int64_t file_scrub_data(struct engine *engine, uint64_t handle, uint64_t first_page,
                        struct data_scrub *scrub);

/* Atomically shares a prefix of the source range with `target`, and returns its size in bytes.
 * After -EOPNOTSUPP the caller must copy the data instead. */
int64_t file_clone(struct engine *engine, uint64_t target, uint64_t target_offset, uint64_t source,
                   uint64_t source_offset, uint64_t size);
/* Shares a whole range atomically, with the rules of FICLONERANGE, and returns its size. A `size`
 * of 0 extends to the end of the source. */
int64_t file_clone_exactly(struct engine *engine, uint64_t target, uint64_t target_offset,
                           uint64_t source, uint64_t source_offset, uint64_t size);
/* Returns the handle of a read-only copy of the file, which later changes do not affect. */
int64_t file_freeze(struct engine *engine, uint64_t handle);
/* Stages a new inode with the file's contents, and describes it in `record`. Either commit `record`
 * on this thread, or pass it to file_unstage. */
int file_stage_copy(struct engine *engine, uint64_t handle, struct inode_record *record);
int file_unstage(struct engine *engine, const struct inode_record *record);
/* Records that no existing snapshot needs a copy of the file. */
void file_mark_preserved(struct engine *engine, uint64_t handle);
/* Returns how many data pages would become free if the `count` files in `inos` were removed. No
 * thread may be changing those files. */
int64_t files_count_exclusive_pages(struct engine *engine, const uint32_t *inos, uint64_t count);

/* Waits for the writes to `ino` that are in progress. */
int inode_wait_for_writes(struct engine *engine, uint32_t ino);

/* Copies the inode `ino` to `record`, with the size and times of writes that its cell lacks. For a
 * regular file, `parent_or_device` is the page count of its log. Returns -ENOENT if the inode is
 * free. */
int inode_read(struct engine *engine, uint32_t ino, struct inode_record *record);
/* Like inode_read, but the mtime and ctime may miss direct stores, which take time to detect. */
int inode_peek(struct engine *engine, uint32_t ino, struct inode_record *record);

enum update_flag {
    UPDATE_SETS_MTIME = 1,
    UPDATE_REPLACES = 2, /* as if the cell were freed and used again */
};

/* The new state of one inode. `how` is a set of `enum update_flag`. A regular file keeps its size,
 * pages and log, and also its mtime without UPDATE_SETS_MTIME. A mode of 0 frees the cell and a
 * regular file's pages; there must be no reference to that file. */
struct inode_update {
    uint32_t ino;
    uint32_t how;
    struct inode_record record;
};
/* Commits `updates` in one transaction, together with the records that this thread has staged. */
int inode_commit(struct engine *engine, const struct inode_update *updates, uint32_t count);

/* Returns a number that changes with each later change to the file's contents, as long as the file
 * stays acquired. */
int64_t file_get_version(struct engine *engine, uint64_t handle);
struct file_check {
    uint64_t handle;
    uint64_t version;
};
/* Like inode_commit, but returns RESULT_VERSION_CHANGED unless each file in `checks` still has its
 * `version`. */
int inode_commit_if(struct engine *engine, const struct inode_update *updates, uint32_t count,
                    const struct file_check *checks, uint32_t check_count);
