#include "coherence/coherence.h"

#include <unistd.h>

#include "coherence/client_flags.h"

void coherence_init(struct coherence *coherence, struct file *file, uint32_t ino,
                    struct mutex *lock, struct invalidation_queue *queue, const struct arena *arena,
                    struct restart_state *restart_state)
{
    *coherence = (struct coherence){
        .ino = ino,
        .file = file,
        .queue = queue,
        .lock = lock,
        .size_state = SIZE_CURRENT,
        .notified_size = load_acquire(&file->size_bytes),
        .change_lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
        .pages = {arena, restart_state, .ino = ino},
    };
}

void coherence_destroy(struct coherence *coherence)
{
    ASSERT(!coherence->reader_count && !coherence->writer_count && !coherence->unleased_count);
    page_states_destroy(&coherence->pages);
    block_free(coherence->cached_file);
    pthread_rwlock_destroy(&coherence->change_lock);
}

void coherence_restore_description(struct coherence *coherence,
                                   struct description_state *description, bool had_size_lease)
{
    coherence_add_description(coherence, description);
    if (had_size_lease)
        description->size_lease = SIZE_LEASE_REVOKED;
    coherence_require_size_notification(coherence);
    coherence->notified_size = 0;
    uint64_t size = load_acquire(&coherence->file->size_bytes);
    coherence->unnotified_write_end = size % (uint64_t)getpagesize() ? size : 0;
}

int coherence_restore_block(struct coherence *coherence, enum block_kind kind, void *block)
{
    if (kind == BLOCK_STALE_BYTES)
        return page_states_restore_stale_bytes(&coherence->pages, block);
    if (kind == BLOCK_PAGE_STATES) {
        coherence->has_recorded_pages = true;
        return page_states_restore_group(&coherence->pages, block);
    }
    coherence->cached_file = block;
    coherence->fill_count = 1;
    coherence_set_page_cached(coherence->file, coherence->cached_file->is_page_cached);
    return 0;
}
