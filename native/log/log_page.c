#include "log/log_page.h"

#include <stdlib.h>

static uint32_t compute_header_checksum(uint32_t page, const struct log_header *header)
{
    return checksum_after_first(get_offset_seed(page_offset(page)), header,
                                offsetof(struct log_header, next_page));
}

struct log_header log_header_make(uint32_t page, uint32_t id, uint32_t sequence, uint32_t next)
{
    struct log_header header = {
        .magic = LOG_PAGE_MAGIC,
        .id = id,
        .sequence = sequence,
        .next_page = media_seal(log_get_link_offset(page), next),
    };
    header.checksum = compute_header_checksum(page, &header);
    return header;
}

static uint64_t rank_header(const void *copy, uint64_t offset, const void *id)
{
    const struct log_header *header = copy;
    return header->checksum == compute_header_checksum((uint32_t)(offset / PAGE_BYTES), header) &&
           header->magic == LOG_PAGE_MAGIC && header->id == *(const uint32_t *)id;
}

const struct log_header *log_read_header(const struct engine *engine, uint32_t page, uint32_t id)
{
    if (!pages_are_valid(engine, page, 1))
        return NULL;
    uint64_t offset = page_offset(page);
    mirror_reconcile(engine->media, offset, offsetof(struct log_header, next_page), rank_header,
                     &id);
    const struct log_header *header = page_at(engine->media, page);
    return rank_header(header, offset, &id) ? header : NULL;
}

uint64_t log_rank_slot(const void *copy, uint64_t offset __attribute__((unused)), const void *seed)
{
    const union entry *entry = copy;
    int blank_count = entry_count_blank_words(entry);
    if (blank_count)
        return blank_count == 8 ? SLOT_IS_BLANK : SLOT_IS_TORN;
    bool is_valid =
        entry->head.checksum == entry_compute_checksum(entry, *(const uint32_t *)seed, 0);
    return is_valid ? SLOT_IS_VALID : SLOT_IS_DAMAGED;
}

int chain_read(const struct engine *engine, const struct log_root *root, uint64_t max_pages,
               struct chain *chain)
{
    *chain = (struct chain){0};
    uint64_t capacity = 0;
    for (uint32_t page = root->head_page; page && chain->count < max_pages;) {
        const struct log_header *header = log_read_header(engine, page, root->id);
        /* Requiring ascending sequence numbers also detects a cycle. */
        if (!header ||
            (chain->count && header->sequence <= chain->links[chain->count - 1].sequence))
            return -EUCLEAN;
        if (chain->count == capacity) {
            capacity = 2 * capacity + 8;
            struct chain_link *links = realloc(chain->links, capacity * sizeof(*links));
            if (!links)
                return -ENOMEM;
            chain->links = links;
        }
        chain->links[chain->count++] = (struct chain_link){page, header->sequence};
        if (chain->count < max_pages &&
            !load_sealed(engine->media, log_get_link_offset(page), &page))
            return -EUCLEAN;
    }
    return 0;
}

void chain_release(struct chain *chain)
{
    free(chain->links);
    *chain = (struct chain){0};
}
