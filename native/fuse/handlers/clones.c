#include "fuse/handlers/clones.h"

static struct registered_clone *find_clone(const struct description *target, uint32_t thread_id,
                                           const struct clone_range *range)
{
    ASSERT(mutex_is_held(target->file->coherence.lock));
    struct registered_clone *clone;
    LIST_FOREACH (clone, &target->clones, link)
        if (clone->thread_id == thread_id && clone->range.source_offset == range->source_offset &&
            clone->range.target_offset == range->target_offset)
            break;
    return clone;
}

void clones_register(const struct server *server, struct description *target, uint32_t thread_id,
                     struct clone_range range)
{
    struct registered_clone *clone = block_allocate(server->options.restart_state, sizeof *clone);
    *clone = (struct registered_clone){block_get_handle(target->block), thread_id, .range = range};
    block_publish(clone, BLOCK_CLONE);
    mutex_lock(target->file->coherence.lock);
    LIST_INSERT_HEAD(&target->clones, clone, link);
    mutex_unlock(target->file->coherence.lock);
}

void clones_unregister(struct description *target, uint32_t thread_id, struct clone_range range)
{
    mutex_lock(target->file->coherence.lock);
    struct registered_clone *clone = find_clone(target, thread_id, &range);
    if (clone)
        LIST_REMOVE(clone, link);
    mutex_unlock(target->file->coherence.lock);
    block_free(clone);
}

bool clones_find(struct description *target, uint32_t thread_id, struct clone_range *range)
{
    mutex_lock(target->file->coherence.lock);
    const struct registered_clone *clone = find_clone(target, thread_id, range);
    if (clone)
        range->size = clone->range.size;
    mutex_unlock(target->file->coherence.lock);
    return clone;
}
