#include "rtree/progress.h"

#define PENDING_BIT UINT64_C(1)

void rtree_set_progress(struct rtree *tree, struct rtree_progress *progress)
{
    tree->progress = progress;
}

static void store_progress(struct rtree_progress *progress, uint64_t state)
{
    __atomic_store_n(&progress->state, state, __ATOMIC_RELEASE);
    atomic_signal_fence(memory_order_seq_cst);
}

void progress_begin_entry(const struct rtree *tree, const struct rtree_entry *entry)
{
    if (!tree->progress)
        return;
    memcpy(&tree->progress->entry, entry, tree->entry_bytes);
    store_progress(tree->progress, tree->progress->state | PENDING_BIT);
}

void progress_end_entry(const struct rtree *tree, bool has_changed_tree)
{
    if (tree->progress)
        store_progress(tree->progress, (tree->progress->state & ~PENDING_BIT) +
                                           (UINT64_C(1) << 32 | (uint64_t)has_changed_tree << 1));
}
