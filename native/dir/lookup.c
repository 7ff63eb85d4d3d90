/* Reads directories and symbolic links. A lookup is a read-only transaction over the directory and
 * the inode. */
#include "dir/cache.h"
#include "inode/table.h"
#include "inode/tx.h"

#include <sys/stat.h>

struct lookup {
    struct engine *engine;
    uint32_t directory;
    const char *text;
    uint32_t length;
    struct inode_record parent;
    struct target target;
    struct inode_record *record; /* NULL if only the inode number is requested */
};

static bool is_named_by(const struct inode_record *record, struct target target)
{
    return record->generation == target.generation && record->link_count;
}

static int look_up_name(struct tx *tx, void *context)
{
    struct lookup *lookup = context;
    struct engine *engine = lookup->engine;
    struct directory *directory;
    lookup->target.ino = 0;
    int error = table_read_in_tx(engine, tx, lookup->directory, &lookup->parent);
    if (error ||
        (error = directory_lock(engine, lookup->directory, &lookup->parent, false, &directory)))
        return error;
    const struct name *name = names_find(engine, &directory->names, lookup->text, lookup->length);
    if (name)
        lookup->target = name->target;
    directory_unlock(engine, directory);
    if (!name || !lookup->record)
        return 0;
    error = table_read_in_tx(engine, tx, lookup->target.ino, lookup->record);
    return error == -ENOENT || (!error && !is_named_by(lookup->record, lookup->target)) ? -EUCLEAN
                                                                                        : error;
}

/* Freeing an inode can free its page of the inode table during a lookup, which then sees damage.
 * Reads the directory's inode again, and returns whether its log has changed. */
static bool detect_parent_change(const struct lookup *lookup)
{
    struct inode_record parent;
    return lookup->target.ino && !table_read(lookup->engine, lookup->directory, &parent) &&
           memcmp(&parent.log, &lookup->parent.log, sizeof(parent.log));
}

int64_t dir_lookup(struct engine *engine, uint32_t directory, const char *name, uint32_t length,
                   struct inode_record *record)
{
    struct lookup lookup = {engine, directory, name, length, .record = record};
    int error;
    do {
        error = tx_run_read_only(engine, look_up_name, &lookup);
        /* An open file's size and times are newer than those in its cell. */
        if (!error && lookup.target.ino && record && S_ISREG(record->mode) &&
            (inode_read(engine, lookup.target.ino, record) || !is_named_by(record, lookup.target)))
            error = -EUCLEAN;
    } while (error == -EUCLEAN && detect_parent_change(&lookup));
    if (!error && length > NAME_MAX_BYTES)
        error = -ENAMETOOLONG;
    return error ? error : (int64_t)lookup.target.ino;
}

int64_t dir_find(struct engine *engine, uint32_t directory, const char *name, uint32_t length)
{
    return dir_lookup(engine, directory, name, length, NULL);
}

int64_t dir_list(struct engine *engine, uint32_t ino, uint64_t after, uint64_t before, void *listed,
                 uint64_t capacity)
{
    struct directory *directory;
    int error = directory_lock_current(engine, ino, false, &directory);
    if (error)
        return error;
    const struct names *names = &directory->names;
    uint64_t filled = 0;
    for (const struct name *name = names_find_after(engine, names, after);
         name < names_get_entries(engine, names) + names->used && name->cookie < before; name++) {
        struct target target = name->target;
        struct listed_name header = {name->cookie, target.ino, target.generation,
                                     (uint32_t)target.kind << 12, name->length};
        uint64_t size = sizeof(header) + align_up(name->length, 8);
        if (!target.ino)
            continue;
        if (filled + size > capacity)
            break;
        memcpy((char *)listed + filled, &header, sizeof(header));
        memcpy((char *)listed + filled + sizeof(header), name_get_text(engine, names, name),
               name->length);
        filled += size;
    }
    directory_unlock(engine, directory);
    return (int64_t)filled;
}

int64_t symlink_read(struct engine *engine, uint32_t ino, char *target)
{
    struct inode_record record;
    int error = table_read(engine, ino, &record);
    if (error || !S_ISLNK(record.mode))
        return error ? error : -EINVAL;
    struct record_log cursor = {0};
    int64_t length = records_read_next(engine, &record.log, &cursor, target, SYMLINK_MAX_BYTES);
    bool is_valid = length > 0 && cursor.root.position == record.log.position &&
                    !memchr(target, 0, (size_t)length);
    return is_valid ? length : -EUCLEAN;
}
