#include "inode/table.h"

#include "inode/tx.h"
#include "media/host.h"
#include "space/space.h"

#include <sys/stat.h>

enum {
    LEVELS = 3
};

/* The offsets of the pointers from the root towards one page of cells. */
struct path {
    uint64_t pointers[LEVELS];
    uint32_t pages[LEVELS];
    int depth; /* the number of nonzero pointers */
};

static uint64_t count_inodes_per_pointer(int level)
{
    ASSERT(level >= 0 && level < LEVELS);
    return (uint64_t)CELLS_PER_PAGE << 9 * (LEVELS - 1 - level);
}

static uint64_t get_inode_limit(const struct engine *engine)
{
    return MIN((uint64_t)engine->page_count * CELLS_PER_PAGE,
               count_inodes_per_pointer(0) * POINTERS_PER_PAGE);
}

static uint32_t get_pointer_index(uint32_t ino, int level)
{
    return (uint32_t)(ino / count_inodes_per_pointer(level) % POINTERS_PER_PAGE);
}

static bool load_pointer(const struct engine *engine, uint64_t offset, uint32_t *page)
{
    return load_sealed(engine->media, offset, page) &&
           (!*page || pages_are_valid(engine, *page, 1));
}

static int resolve_path(const struct engine *engine, uint32_t ino, struct path *path)
{
    if (ino >= get_inode_limit(engine))
        return -ENOENT;
    uint32_t page = TABLE_ROOT_PAGE;
    for (path->depth = 0; path->depth < LEVELS; path->depth++) {
        uint64_t pointer =
            page_offset(page) + get_pointer_index(ino, path->depth) * sizeof(uint64_t);
        path->pointers[path->depth] = pointer;
        if (!load_pointer(engine, pointer, &page))
            return -EUCLEAN;
        if (!page)
            break;
        path->pages[path->depth] = page;
    }
    return 0;
}

int table_find_cell(const struct engine *engine, uint32_t ino, uint64_t *cell)
{
    struct path path;
    int error = resolve_path(engine, ino, &path);
    if (error || path.depth < LEVELS)
        return error ? error : -ENOENT;
    *cell = page_offset(path.pages[LEVELS - 1]) + ino % CELLS_PER_PAGE * sizeof(struct cell);
    return 0;
}

static bool is_root_valid(const struct engine *engine, const struct log_root *root)
{
    return root->head_page ? pages_are_valid(engine, root->head_page, 1) : !root->position;
}

static bool is_log_valid(const struct engine *engine, const struct inode_record *record)
{
    if (!(record->flags & INODE_INLINE))
        return is_root_valid(engine, &record->log);
    struct inline_pages inlined = inode_get_inline_pages(record);
    for (int i = 0; i < INLINE_PAGES; i++)
        if (inlined.pages[i] && !pages_are_valid(engine, inlined.pages[i], 1))
            return false;
    return S_ISREG(record->mode);
}

static bool is_record_valid(const struct engine *engine, const struct inode_record *record)
{
    uint32_t mode = record->mode;
    bool has_type = S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) ||
                    S_ISBLK(mode) || S_ISFIFO(mode) || S_ISSOCK(mode);
    return has_type && record->flags <= INODE_ALL_FLAGS && record->size_bytes <= FILE_MAX_BYTES &&
           MAX(record->atime_ns, MAX(record->mtime_ns, record->ctime_ns)) < SECOND_NS &&
           is_log_valid(engine, record) && is_root_valid(engine, &record->attributes);
}

int table_read_in_tx(struct engine *engine, struct tx *tx, uint32_t ino,
                     struct inode_record *record)
{
    uint64_t cell;
    host_poll(engine->media);
    int error = table_find_cell(engine, ino, &cell);
    if (error || (error = tx ? tx_read(tx, cell, record) : cell_read(engine, cell, record)))
        return error;
    if (!record->mode)
        return -ENOENT;
    return is_record_valid(engine, record) ? 0 : -EUCLEAN;
}

static void format_pointers(struct engine *engine, uint32_t page, uint32_t index, uint32_t child)
{
    uint64_t pointers[POINTERS_PER_PAGE];
    for (uint32_t i = 0; i < POINTERS_PER_PAGE; i++)
        pointers[i] = media_seal(page_offset(page) + i * sizeof(*pointers), i == index ? child : 0);
    persist_bytes(engine->media, page_offset(page), pointers, sizeof(pointers));
}

static int set_pointer(struct engine *engine, uint64_t pointer, uint32_t page)
{
    persist_sealed(engine->media, pointer, page);
    /* The pointer is durable before a page that it adds is used, or a page that it removes is
     * reused. */
    return persist_fence(engine->media);
}

void table_format(struct engine *engine)
{
    format_pointers(engine, TABLE_ROOT_PAGE, 0, 0);
}

int table_prepare_cell(struct engine *engine, uint32_t ino)
{
    struct path path;
    int error = engine_get_change_error(engine);
    if (error || (error = resolve_path(engine, ino, &path)))
        return error == -ENOENT ? -ENOSPC : error;
    /* Stale saved free space must not cause a live inode to be overwritten. */
    if (path.depth == LEVELS)
        return table_read(engine, ino, &(struct inode_record){0}) == -ENOENT ? 0 : -EUCLEAN;
    if ((error = space_charge(engine, LEVELS - path.depth, CHARGE_GROWTH)))
        return error;
    uint32_t child = space_take_page(engine);
    cells_format(engine, child);
    for (int level = LEVELS - 1; level > path.depth; level--) {
        uint32_t page = space_take_page(engine);
        format_pointers(engine, page, get_pointer_index(ino, level), child);
        child = page;
    }
    /* The new pages are durable before the table points to them. */
    error = persist_fence(engine->media);
    return error ? error : set_pointer(engine, path.pointers[path.depth], child);
}

/* Returns how many pointers of `page` are in use or damaged, but at most 2. */
static int count_used_pointers(const struct engine *engine, uint32_t page)
{
    int count = 0;
    for (uint32_t i = 0, child; i < POINTERS_PER_PAGE && count < 2; i++)
        count += !load_pointer(engine, page_offset(page) + i * sizeof(uint64_t), &child) || child;
    return count;
}

int table_drop_page(struct engine *engine, uint32_t ino)
{
    struct path path;
    int error = engine_get_change_error(engine);
    if (error || (error = resolve_path(engine, ino, &path)) || path.depth < LEVELS)
        return error;
    int level = LEVELS - 1;
    while (level > 0 && count_used_pointers(engine, path.pages[level - 1]) == 1)
        level--;
    if ((error = set_pointer(engine, path.pointers[level], 0)))
        return error;
    for (; level < LEVELS; level++)
        space_free_page(engine, path.pages[level]);
    return 0;
}

static int walk_subtree(const struct engine *engine, uint32_t page, int level, uint64_t first_ino,
                        table_visitor visit, void *context)
{
    uint64_t limit = get_inode_limit(engine), span = count_inodes_per_pointer(level);
    for (uint64_t i = 0; engine->media->mirror && i < POINTERS_PER_PAGE; i++)
        mirror_reconcile_sealed(engine->media, page_offset(page) + i * sizeof(uint64_t));
    for (uint64_t i = 0, ino = first_ino; i < POINTERS_PER_PAGE && ino < limit; i++, ino += span) {
        uint32_t child;
        bool is_valid = load_pointer(engine, page_offset(page) + i * sizeof(uint64_t), &child);
        if (is_valid && !child)
            continue;
        struct table_part part = {
            .page = is_valid ? child : 0,
            .contains_cells = level == LEVELS - 1,
            .first_ino = (uint32_t)ino,
            .end_ino = (uint32_t)MIN(ino + span, limit),
        };
        int error = visit(context, &part);
        if (!error && is_valid && !part.contains_cells)
            error = walk_subtree(engine, child, level + 1, ino, visit, context);
        if (error)
            return error;
    }
    return 0;
}

int table_walk(const struct engine *engine, table_visitor visit, void *context)
{
    return walk_subtree(engine, TABLE_ROOT_PAGE, 0, 0, visit, context);
}

static int record_end(void *end, const struct table_part *part)
{
    if (part->contains_cells || !part->page)
        *(uint32_t *)end = part->end_ino;
    return 0;
}

uint32_t table_get_end(struct engine *engine)
{
    uint32_t end = 0;
    table_walk(engine, record_end, &end);
    return end;
}

struct anchor_update {
    uint64_t cell;
    uint32_t page;
};

static int write_first_anchor(struct tx *tx, void *context)
{
    const struct anchor_update *anchor_update = context;
    struct inode_record root;
    int error = tx_read(tx, anchor_update->cell, &root);
    root.first_anchor = anchor_update->page;
    return error ? error : tx_write(tx, anchor_update->cell, &root);
}

int root_set_first_anchor(struct engine *engine, uint32_t page)
{
    struct anchor_update anchor_update = {.page = page};
    int error = engine_get_change_error(engine);
    if (error || (error = table_find_cell(engine, ROOT_INODE, &anchor_update.cell)))
        return error;
    return tx_run(engine, write_first_anchor, &anchor_update);
}
