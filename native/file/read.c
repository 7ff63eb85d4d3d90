#include "file/read.h"

#include "file/clean.h"
#include "file/data.h"
#include "file/readahead.h"
#include "file/stall.h"
#include "file/stores.h"
#include "media/host.h"

static uint64_t count_readable_bytes(const struct file *file, uint64_t size, uint64_t offset)
{
    uint64_t end = load_acquire(&file->size_bytes);
    return offset < end ? MIN(size, end - offset) : 0;
}

static int copy_to_buffer(struct engine *engine, struct file *file, char *bytes, uint64_t size,
                          uint64_t offset)
{
    ASSERT(file_has_locked_range(file));
    struct index_cursor cursor = index_cursor(engine, &file->index);
    if (media_is_paged(engine->media))
        read_ahead(engine, file, offset, size);
    int error = 0;
    for (uint64_t done = 0, step; done < size && !error; done += step) {
        uint32_t start = (offset + done) % PAGE_BYTES;
        step = MIN(size - done, PAGE_BYTES - start);
        mapping source = index_get(&cursor, (offset + done) / PAGE_BYTES);
        error = data_read(engine, file, source, start, (uint32_t)step, bytes + done);
        /* A store that has been read counts, even if a later one restores the old bytes. */
        if (mapping_is_pinned(source))
            stores_detect_in_range(engine, file, (offset + done) / PAGE_BYTES,
                                   (offset + done) / PAGE_BYTES + 1);
    }
    return error;
}

int64_t file_read_locked(struct engine *engine, struct file *file, struct operation_slot *slot,
                         void *bytes, uint64_t size, uint64_t offset)
{
    int error = 0;
    uint64_t length;
    for (bool is_done = false; !is_done && (length = count_readable_bytes(file, size, offset));) {
        if ((error = slot_lock_range(engine, file, slot, offset, length, false)))
            break;
        /* If the file grew during the wait, the old `length` would return only a part of that
         * write. */
        is_done = count_readable_bytes(file, size, offset) == length;
        if (is_done)
            error = copy_to_buffer(engine, file, bytes, length, offset);
        slot_unlock_range(engine, file, slot);
    }
    slot_add_to_counter(&slot->reads, 1);
    slot_add_to_counter(&slot->read_bytes, error ? 0 : length);
    return error ? error : (int64_t)length;
}

int64_t file_read(struct engine *engine, uint64_t handle, void *bytes, uint64_t size,
                  uint64_t offset)
{
    struct file *file = file_from_handle(engine, handle);
    host_poll(engine->media);
    int64_t result;
    int stall_error;
    do {
        stall_error = inode_replace_abandoned_locks(engine, file);
        struct stall_watch watch;
        struct operation_slot *slot = inode_lock_shared(engine, file);
        stall_watch_begin(&watch, engine, file);
        result = file_read_locked(engine, file, slot, bytes, size, offset);
        stall_watch_end(&watch);
        bool should_clean = read_has_outgrown_lock(engine, file, slot);
        inode_unlock_shared(file, slot);
        if (should_clean)
            file_clean(engine, file);
    } while (result == RESULT_LOCK_ABANDONED && !stall_error);
    return result == RESULT_LOCK_ABANDONED ? stall_error : result;
}
