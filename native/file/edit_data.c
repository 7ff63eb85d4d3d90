/* The steps of an edit that copy data into the pool. */
#include "file/data.h"
#include "file/edit_internal.h"
#include "space/shares.h"
#include "space/space.h"

void edit_fill_pages(struct edit *edit, uint32_t target, uint32_t count, const void *bytes)
{
    edit->error = data_write(edit->engine, target, count, bytes);
    edit->can_retry = edit->error;
}

static void fill_partial_page(struct edit *edit, uint32_t target, const char *bytes, uint32_t size,
                              uint64_t offset)
{
    ASSERT(range_is_within(offset % PAGE_BYTES, size, PAGE_BYTES));
    char merged[PAGE_BYTES];
    mapping old = index_get(&edit->cursor, offset / PAGE_BYTES);
    uint64_t start = align_down(offset, PAGE_BYTES), end = load_acquire(&edit->file->size_bytes);
    /* A write that keeps none of the old bytes also replaces a page that is lost or damaged. */
    if (start >= end || (start == offset && offset + size >= end))
        memset(merged, 0, sizeof(merged));
    else if ((edit->error = data_read(edit->engine, edit->file, old, 0, PAGE_BYTES, merged)))
        return;
    memcpy(merged + offset % PAGE_BYTES, bytes, size);
    edit_fill_pages(edit, target, 1, merged);
}

static void fill_run(struct edit *edit, const struct run *run, const char *bytes, uint64_t size,
                     uint64_t offset)
{
    uint64_t position = MAX(offset, page_offset(run->file_page));
    uint64_t end = MIN(offset + size, page_offset(run->file_page + run->page_count));
    while (position < end && !edit->error) {
        uint32_t target = run->first_page + (uint32_t)(position / PAGE_BYTES - run->file_page);
        uint32_t whole_pages =
            position % PAGE_BYTES || !run->kind ? 0 : (uint32_t)((end - position) / PAGE_BYTES);
        uint64_t step = whole_pages ? page_offset(whole_pages)
                                    : range_clip_to_block(position, end, PAGE_BYTES) - position;
        if (!run->kind)
            edit->error = data_write_pinned(edit->engine, target, position % PAGE_BYTES,
                                            (uint32_t)step, bytes + (position - offset));
        else if (whole_pages)
            edit_fill_pages(edit, target, whole_pages, bytes + (position - offset));
        else
            fill_partial_page(edit, target, bytes + (position - offset), (uint32_t)step, position);
        position += step;
    }
}

static bool has_bad_unwritten_page(struct edit *edit, uint64_t first, uint64_t end)
{
    if (!media_has_bad_pages(edit->engine->media))
        return false;
    for_each_mapped (page, &edit->cursor, first, end) {
        mapping old = index_get(&edit->cursor, page);
        if (mapping_is_unwritten(old) && space_is_unusable(edit->engine, mapping_get_page(old)))
            return true;
    }
    return false;
}

void edit_write(struct edit *edit, const void *bytes, uint64_t size, uint64_t offset)
{
    uint64_t first_run = edit->run_count;
    uint64_t first = offset / PAGE_BYTES, end = DIVIDE_UP(offset + size, PAGE_BYTES);
    if (size)
        edit_assign_pages(edit, first, end,
                          has_bad_unwritten_page(edit, first, end) ? FOR_MOVED_DATA : FOR_DATA);
    uint64_t logged_count = first_run;
    for (uint64_t i = first_run; i < edit->run_count; i++) {
        fill_run(edit, &edit->runs[i], bytes, size, offset);
        if (edit->runs[i].kind)
            edit->runs[logged_count++] = edit->runs[i];
    }
    edit->run_count = logged_count;
}

void edit_append(struct edit *edit, const void *bytes, uint64_t size, uint64_t offset)
{
    ASSERT(offset >= edit->file->size_bytes);
    mapping last = index_get(&edit->cursor, offset / PAGE_BYTES);
    uint32_t in_place_bytes = 0;
    /* Appending in place requires a pool without checksums, since a page and its checksum cannot
     * change atomically. */
    if (last && !mapping_get_state(last) && !edit->engine->data_checksums &&
        !shares_get_count(edit->engine, mapping_get_page(last)) &&
        media_probe(edit->engine->media, page_offset(mapping_get_page(last)))) {
        in_place_bytes = (uint32_t)MIN(size, PAGE_BYTES - offset % PAGE_BYTES);
        edit->in_place.bytes = bytes;
        edit->in_place.offset = page_offset(mapping_get_page(last)) + offset % PAGE_BYTES;
        edit->in_place.size = in_place_bytes;
    }
    edit_write(edit, (const char *)bytes + in_place_bytes, size - in_place_bytes,
               offset + in_place_bytes);
}

void edit_zero(struct edit *edit, uint64_t offset, uint64_t size)
{
    ASSERT(range_is_within(offset % PAGE_BYTES, size, PAGE_BYTES));
    if (mapping_has_data(index_get(&edit->cursor, offset / PAGE_BYTES)))
        edit_write(edit, zero_page, size, offset);
}
