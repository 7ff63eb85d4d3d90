#include "bench/structures.h"

/* A bucket is a root, and so looks like the start of an item. */
struct item {
    uint32_t next;
    uint32_t key;
    uint64_t value;
};

struct cursor {
    uint32_t node, previous_node; /* `node` is 0 if the key is absent */
    struct item item, previous;
    uint32_t previous_bytes;
};

static uint32_t get_bucket(uint32_t key)
{
    return (uint32_t)((uint64_t)(key * UINT32_C(0x9e3779b1)) * HASH_BUCKETS >> 32);
}

static uint64_t get_value(uint32_t key)
{
    return ~(uint64_t)key;
}

static int search(struct access *access, uint32_t key, struct cursor *cursor)
{
    cursor->previous_node = get_root_node(access, get_bucket(key));
    cursor->previous_bytes = sizeof(cursor->previous.next);
    TRY(read_node(access, cursor->previous_node, &cursor->previous.next));
    while ((cursor->node = cursor->previous.next)) {
        TRY(read_node(access, cursor->node, &cursor->item));
        if (cursor->item.key == key)
            return cursor->item.value == get_value(key) ? 0 : -EUCLEAN;
        cursor->previous_node = cursor->node;
        cursor->previous = cursor->item;
        cursor->previous_bytes = sizeof(cursor->previous);
    }
    return 0;
}

static int relink(struct access *access, struct cursor *cursor, uint32_t next)
{
    cursor->previous.next = next;
    return access->store->write(access, cursor->previous_node, &cursor->previous,
                                cursor->previous_bytes);
}

int hash_find(struct access *access, void *context)
{
    struct operation *operation = context;
    struct cursor cursor;
    TRY(search(access, operation->key, &cursor));
    operation->succeeded = cursor.node;
    return 0;
}

int hash_insert(struct access *access, void *context)
{
    struct operation *operation = context;
    struct cursor cursor;
    TRY(search(access, operation->key, &cursor));
    if (!(operation->succeeded = !cursor.node))
        return 0;
    struct item item = {.key = operation->key, .value = get_value(operation->key)};
    TRY(add_node(access, &cursor.node, &item));
    return relink(access, &cursor, cursor.node);
}

int hash_remove(struct access *access, void *context)
{
    struct operation *operation = context;
    struct cursor cursor;
    TRY(search(access, operation->key, &cursor));
    if (!(operation->succeeded = cursor.node))
        return 0;
    TRY(relink(access, &cursor, cursor.item.next));
    return access->store->release(access, cursor.node);
}

int hash_audit(struct access *access, void *context)
{
    struct counters *counters = context;
    *counters = (struct counters){0};
    for (uint32_t bucket = 0; bucket < HASH_BUCKETS; bucket++) {
        struct item item;
        TRY(read_node(access, get_root_node(access, bucket), &item.next));
        for (uint32_t length = 0; item.next; length++) {
            TRY(read_node(access, item.next, &item));
            bool is_cycle = length > HASH_BUCKETS;
            if (is_cycle || get_bucket(item.key) != bucket || item.value != get_value(item.key))
                return -EUCLEAN;
            counters->keys++;
            counters->key_sum += item.key;
        }
    }
    return 0;
}
