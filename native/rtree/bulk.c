/* Batched look-ups, so that Python releases the GIL once for many of them. */
#include "inode/table.h"
#include "rtree/node.h"

int64_t rtree_search_many(struct rtree *tree, const double *boxes, uint32_t count,
                          struct rtree_hits *hits)
{
    uint32_t done = 0;
    for (; done < count && hits->count < RTREE_ENOUGH_HITS; done++) {
        uint64_t first = hits->count;
        int error = rtree_search(tree, boxes + (uint64_t)done * 2 * tree->dimensions, hits);
        if (error)
            return error;
        for (uint64_t i = first; i < hits->count; i++)
            hits->entries[i].checksum = done;
    }
    return done;
}

void rtree_check_files(struct engine *engine, const uint64_t *keys, uint64_t count, uint8_t *codes)
{
    for (uint64_t i = 0; i < count; i++) {
        struct inode_record record;
        int error = table_read(engine, (uint32_t)keys[i], &record);
        codes[i] = (uint8_t)(error ? -error : record.generation == keys[i] >> 32 ? 0 : ENOENT);
    }
}
