#include "restart/witness.h"

#include "media/mirror.h"
#include "restart/blocks.h"
#include "restart/outcomes.h"

_Thread_local struct witness *thread_witness, *transaction_witness;

static void assign_change(struct witness *witness, uint64_t change_id)
{
    if (witness->change_id == change_id)
        return;
    store_relaxed(&witness->state, WITNESS_NONE);
    atomic_signal_fence(memory_order_seq_cst);
    witness->change_id = change_id;
}

void witness_begin(struct witness *witness, uint64_t change_id, uint32_t ino, bool is_for_contents)
{
    assign_change(witness, change_id);
    witness->ino = ino;
    witness->is_for_contents = is_for_contents;
    thread_witness = witness;
}

void witness_end(void)
{
    thread_witness = NULL;
}

void witness_copy(struct witness *target, const struct witness *source, uint64_t change_id)
{
    if (!witness_has_committed(source, change_id))
        return;
    assign_change(target, change_id);
    target->offset = source->offset;
    target->size = source->size;
    witness_complete(target, true);
}

_Static_assert(sizeof(struct witness) <= OUTCOME_WITNESS_BYTES, "Python's data follows it");

void outcome_begin_commit(void *block, uint32_t ino)
{
    witness_begin(block, 0, ino, false);
}

void outcome_end_commit(void)
{
    witness_end();
}

bool outcome_has_committed(const void *block)
{
    return witness_has_committed(block, 0);
}

/* Recovery restores a valid line from either replica. */
static bool is_line_in_pool(const struct witness *witness, const struct media *media)
{
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++)
        if (!memcmp(media_get_replica_base(media, replica) + witness->line_offset, witness->line,
                    CACHE_LINE))
            return true;
    return false;
}

static void resolve_witnesses(struct restart_state *state, enum block_kind kind,
                              const struct media *media)
{
    for_each_block (struct witness, witness, state, kind)
        if (witness->state == WITNESS_RECORDED)
            witness_complete(witness, is_line_in_pool(witness, media));
}

void restart_resolve_witnesses(struct restart_state *state, struct engine *engine)
{
    resolve_witnesses(state, BLOCK_REQUEST, engine->media);
    resolve_witnesses(state, BLOCK_OUTCOME, engine->media);
}
