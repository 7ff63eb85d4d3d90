/* An edit is one atomic change to the contents of a file: edit_begin, some steps, and edit_commit.
 *
 * The caller holds the range exclusively, or the exclusive inode lock. The ranges of the steps must
 * not overlap. After a step has failed the others do nothing, and edit_commit returns the error and
 * leaves the file unchanged. */
#pragma once

#include "file/log.h"

enum {
    EDIT_INLINE_RUNS = 8
};

/* Contiguous pages that become one log entry. A `kind` of 0 marks pinned pages, which need no
 * entry. */
struct run {
    uint8_t kind;
    uint8_t flags;
    bool is_fresh; /* the pages come from the allocator */
    uint32_t file_page;
    uint32_t first_page;
    uint64_t page_count;
};

struct witness;

struct edit {
    struct engine *engine;
    struct file *file;
    struct index_cursor cursor;
    struct log_batch *batch; /* may be set for a write that does not grow the file */
    uint64_t least_position; /* past the log entries that this edit supersedes */
    struct witness *witness; /* or NULL */
    int error;
    bool is_borrowing;
    bool log_grew;
    bool keeps_time;
    /* The edit failed because of a bad page, which a retry will not use. */
    bool can_retry;
    /* The bytes of an append that the commit stores in the file's last page. */
    struct {
        const void *bytes;
        uint64_t offset;
        uint32_t size;
    } in_place;
    struct run *runs;
    uint64_t run_count;
    uint64_t run_capacity;
    struct run inline_runs[EDIT_INLINE_RUNS];
};

void edit_begin(struct edit *edit, struct engine *engine, struct file *file);
/* Writes by copy-on-write, but directly into unwritten and pinned pages. */
void edit_write(struct edit *edit, const void *bytes, uint64_t size, uint64_t offset);
/* Like edit_write, where `offset` is at or past the end of the file. Fills the last page in place
 * if it can, so the caller must hold the growth lock exclusively. */
void edit_append(struct edit *edit, const void *bytes, uint64_t size, uint64_t offset);
/* Zeroes `size` bytes at `offset`, which lie within one page. */
void edit_zero(struct edit *edit, uint64_t offset, uint64_t size);
/* Gives every hole an unwritten page. With `discards`, written pages become unwritten too. */
void edit_allocate(struct edit *edit, uint64_t first_page, uint64_t end_page, bool discards);
/* Replaces each page of the range that has another owner by a private copy. */
void edit_unshare(struct edit *edit, uint64_t first_page, uint64_t end_page);
/* Maps `file_page` to the pool page `page`. If `owns_page`, a failure of the edit frees `page`. */
void edit_map(struct edit *edit, uint64_t file_page, uint32_t page, uint8_t flags, bool owns_page);
/* Makes the range a hole, except its pinned pages unless `unpins`. Needs the exclusive inode lock.
 * The index changes only at the commit. */
void edit_unmap(struct edit *edit, uint64_t first_page, uint64_t end_page, bool unpins);
/* Marks the unpinned pages of the range as lost, so that reads fail until they are written
 * again. */
void edit_mark_lost(struct edit *edit, uint64_t first_page, uint64_t end_page);
/* Commits and ends `edit`. The file then has at least `size` bytes, or exactly `size` if
 * `sets_size`. */
int edit_commit(struct edit *edit, uint64_t size, bool sets_size);
/* Has the commit record the calling thread's witness, if that is for the contents of this file.
 * `offset` and `size` are for the witness. */
void edit_use_witness(struct edit *edit, uint64_t offset, uint64_t size);
