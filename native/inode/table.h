/* The inode table: three levels of pointer pages above pages of cells. */
#pragma once

#include "core/core.h"
#include "inode/api.h"

/* Stores the pool offset of the cell of `ino` in `*cell`. Returns -ENOENT if the table has no page
 * for that inode, or -EUCLEAN. */
int table_find_cell(const struct engine *engine, uint32_t ino, uint64_t *cell);

struct tx;

/* Copies the validated inode `ino` to `record`, within `tx` unless that is NULL. Returns -ENOENT if
 * the cell is free, or -EUCLEAN. */
int table_read_in_tx(struct engine *engine, struct tx *tx, uint32_t ino,
                     struct inode_record *record);

static inline int table_read(struct engine *engine, uint32_t ino, struct inode_record *record)
{
    return table_read_in_tx(engine, NULL, ino, record);
}

/* The pool pages that replace `log` in an inode with INODE_INLINE. A page of 0 is a hole. */
struct inline_pages {
    uint32_t pages[INLINE_PAGES];
};
_Static_assert(sizeof(struct inline_pages) == sizeof(struct log_root), "it replaces the log root");

static inline struct inline_pages inode_get_inline_pages(const struct inode_record *record)
{
    struct inline_pages inlined;
    memcpy(&inlined, &record->log, sizeof(inlined));
    return inlined;
}

/* Returns the creation time, or 0 if it is unknown. The superblock holds that of the root. */
static inline int64_t inode_get_birth_ns(uint32_t ino, const struct inode_record *record)
{
    return ino == ROOT_INODE ? 0
                             : (int64_t)((uint64_t)record->reserved << 32 | record->first_anchor);
}

/* One page of the table and the inodes under it. `page` is 0 if the pointer to it is damaged. */
struct table_part {
    uint32_t page;
    bool contains_cells;
    uint32_t first_ino;
    uint32_t end_ino;
};

typedef int (*table_visitor)(void *context, const struct table_part *part);

/* Calls `visit` for each page below the table's root, in ascending order of inodes. Stops at the
 * first nonzero result, and returns it. */
int table_walk(const struct engine *engine, table_visitor visit, void *context);
