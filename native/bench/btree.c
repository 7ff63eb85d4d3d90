#include "bench/structures.h"

enum {
    FANOUT = 13,
    FIELD_BYTES = 100,
    MAX_LEVELS = 16,
};

struct branch {
    uint32_t min_key; /* of the child; unused in the first branch of a level */
    uint32_t child;   /* at level 0, a record */
};

struct node {
    uint32_t level;
    uint32_t count;
    struct branch branches[FANOUT];
};
_Static_assert(sizeof(struct node) == PAYLOAD_BYTES, "a node fills a version");

struct record {
    uint32_t updates;
    uint8_t field[FIELD_BYTES];
};

static struct record create_record(uint32_t key, uint32_t updates)
{
    struct record record = {.updates = updates};
    memset(record.field, (uint8_t)(key + updates), FIELD_BYTES);
    return record;
}

static int read_record(struct access *access, struct branch branch, struct record *record)
{
    TRY(read_node(access, branch.child, record));
    struct record expected = create_record(branch.min_key, record->updates);
    return memcmp(record, &expected, sizeof(expected)) ? -EUCLEAN : 0;
}

/* Returns the index of the last branch whose `min_key` is at most `key`, or else 0. */
static uint32_t find_branch(const struct node *node, uint32_t key)
{
    uint32_t index = 0;
    for (uint32_t i = 1; i < node->count; i++)
        index += node->branches[i].min_key <= key;
    return index;
}

static int search(struct access *access, struct operation *operation, struct branch *branch,
                  struct record *record)
{
    struct node node;
    TRY(read_node(access, get_root_node(access, 0), &branch->child));
    do {
        TRY(read_node(access, branch->child, &node));
        *branch = node.branches[find_branch(&node, operation->key)];
    } while (node.level);
    operation->succeeded = branch->min_key == operation->key;
    return operation->succeeded ? read_record(access, *branch, record) : 0;
}

int btree_find(struct access *access, void *operation)
{
    return search(access, operation, &(struct branch){0}, &(struct record){0});
}

int btree_update(struct access *access, void *context)
{
    struct operation *operation = context;
    struct branch branch;
    struct record record;
    TRY(search(access, operation, &branch, &record));
    if (!operation->succeeded)
        return 0;
    record = create_record(operation->key, record.updates + 1);
    return write_node(access, branch.child, &record);
}

/* Replaces `*branch` by what the parent must add: the upper half of a split, or no child. */
static int add_branch(struct access *access, uint32_t node_id, struct node *node, uint32_t index,
                      struct branch *branch)
{
    struct branch all[FANOUT + 1];
    memcpy(all, node->branches, index * sizeof(*all));
    all[index] = *branch;
    memcpy(all + index + 1, node->branches + index, (node->count - index) * sizeof(*all));
    branch->child = 0;
    if (++node->count > FANOUT) {
        struct node upper = {.level = node->level, .count = node->count / 2};
        node->count -= upper.count;
        memcpy(upper.branches, all + node->count, upper.count * sizeof(*all));
        branch->min_key = upper.branches[0].min_key;
        TRY(add_node(access, &branch->child, &upper));
    }
    memcpy(node->branches, all, node->count * sizeof(*all));
    return write_node(access, node_id, node);
}

static int insert_below(struct access *access, uint32_t node_id, struct node *node,
                        struct operation *operation, struct branch *split)
{
    TRY(read_node(access, node_id, node));
    uint32_t key = operation->key, index = find_branch(node, key);
    struct branch nearest = node->branches[index];
    if (node->level) {
        TRY(insert_below(access, nearest.child, &(struct node){0}, operation, split));
        index++;
    } else if ((operation->succeeded = !node->count || nearest.min_key != key)) {
        struct record record = create_record(key, 0);
        split->min_key = key;
        TRY(add_node(access, &split->child, &record));
        index += node->count && nearest.min_key < key;
    }
    return split->child ? add_branch(access, node_id, node, index, split) : 0;
}

static int add_root(struct access *access, const struct node *node, uint32_t *root)
{
    TRY(add_node(access, root, node));
    return write_node(access, get_root_node(access, 0), root);
}

int btree_insert(struct access *access, void *operation)
{
    uint32_t root;
    struct node node = {0};
    struct branch split = {0};
    TRY(read_node(access, get_root_node(access, 0), &root));
    if (!root)
        TRY(add_root(access, &node, &root));
    TRY(insert_below(access, root, &node, operation, &split));
    if (!split.child)
        return 0;
    node = (struct node){.level = node.level + 1, .count = 2, .branches = {{0, root}, split}};
    return add_root(access, &node, &root);
}

/* Every key below the node must be from `low` up to, but not including, `high`. */
static int audit_below(struct access *access, uint32_t node_id, uint32_t parent_level, uint64_t low,
                       uint64_t high, struct counters *counters)
{
    struct node node;
    TRY(read_node(access, node_id, &node));
    if (node.level >= parent_level || !node.count || node.count > FANOUT)
        return -EUCLEAN;
    for (uint32_t i = 0; i < node.count; i++) {
        struct branch branch = node.branches[i];
        uint64_t start = i || !node.level ? branch.min_key : low;
        uint64_t end = i + 1 < node.count ? node.branches[i + 1].min_key : high;
        if (start < low || start >= end)
            return -EUCLEAN;
        if (node.level) {
            TRY(audit_below(access, branch.child, node.level, start, end, counters));
            continue;
        }
        struct record record;
        TRY(read_record(access, branch, &record));
        counters->keys++;
        counters->key_sum += branch.min_key;
        counters->updates += record.updates;
    }
    return 0;
}

int btree_audit(struct access *access, void *counters)
{
    uint32_t root;
    *(struct counters *)counters = (struct counters){0};
    TRY(read_node(access, get_root_node(access, 0), &root));
    return audit_below(access, root, MAX_LEVELS, 0, UINT64_C(1) << 32, counters);
}
