#include "dir/names.h"

#include <stdlib.h>
#include <sys/auxv.h>

enum {
    MIN_CAPACITY = 5 /* the names that fit in a block of 128 bytes */
};
_Static_assert(sizeof(struct name) == 24, "the capacities fill their blocks");

/* The hash is keyed, so that a user cannot choose names that collide. */
static uint64_t hash_name(const char *text, uint32_t length)
{
    static _Atomic(const char *) key;
    if (!load_relaxed(&key))
        store_relaxed(&key, (const char *)getauxval(AT_RANDOM));
    uint64_t secret[2], state = length;
    memcpy(secret, load_relaxed(&key), sizeof(secret));
    for (uint32_t offset = 0; offset < length; offset += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, text + offset, MIN(length - offset, sizeof(word)));
        __uint128_t product = (__uint128_t)(word ^ secret[0]) * (state ^ secret[1]);
        state = (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    return state * UINT64_C(0x9e3779b97f4a7c15) >> 32;
}

static uint64_t round_up_to_power(uint64_t value)
{
    return UINT64_C(1) << (64 - __builtin_clzll(value - 1));
}

/* The capacity is two thirds of a power of two, so the buckets are at most two thirds full. */
static uint64_t count_buckets(const struct names *names)
{
    return round_up_to_power(names->capacity + 1);
}

/* Returns the bucket of the name `text`, or the free bucket where it belongs. A bucket holds the
 * index of an entry plus one. */
static uint32_t *find_bucket(const struct engine *engine, const struct names *names,
                             const char *text, uint32_t length)
{
    uint32_t *buckets = arena_at(&engine->arena, names->buckets);
    for (uint64_t i = hash_name(text, length), mask = count_buckets(names) - 1;; i++) {
        uint32_t *bucket = &buckets[i & mask];
        const struct name *name = names_get_entries(engine, names) + *bucket - 1;
        if (!*bucket ||
            (name->length == length && !memcmp(name_get_text(engine, names, name), text, length)))
            return bucket;
    }
}

struct name *names_find(const struct engine *engine, const struct names *names, const char *text,
                        uint32_t length)
{
    uint32_t number = names->count ? *find_bucket(engine, names, text, length) : 0;
    struct name *name = names_get_entries(engine, names) + number - 1;
    return number && name->target.ino ? name : NULL;
}

static struct name *append_name(const struct engine *engine, struct names *names, struct name name,
                                const char *text)
{
    ASSERT(names->used < names->capacity);
    ASSERT(names->text_used + name.length <= names->text_capacity);
    name.text = (uint32_t)names->text_used;
    memcpy((char *)name_get_text(engine, names, &name), text, name.length);
    names->text_used += name.length;
    names_get_entries(engine, names)[names->used] = name;
    *find_bucket(engine, names, text, name.length) = (uint32_t)++names->used;
    return names_get_entries(engine, names) + names->used - 1;
}

static void free_blocks(const struct engine *engine, const struct names *names)
{
    if (names->entries)
        arena_free(&engine->arena, names->entries, names->capacity * sizeof(struct name));
    if (names->texts)
        arena_free(&engine->arena, names->texts, names->text_capacity);
    if (names->buckets)
        arena_free(&engine->arena, names->buckets, count_buckets(names) * sizeof(uint32_t));
}

/* Moves the remaining names to new blocks, with capacity for at least 1.5 times as many. Returns
 * false if the arena is full. */
static bool rebuild_index(const struct engine *engine, struct names *names)
{
    uint64_t text_bytes = 0;
    for_each_name (name, engine, names)
        text_bytes += name->length;
    struct names rebuilt = *names;
    uint64_t target_count = MAX(names->count * 3 / 2, MIN_CAPACITY);
    rebuilt.capacity = round_up_to_power(target_count * sizeof(struct name)) / sizeof(struct name);
    rebuilt.text_capacity = round_up_to_power(text_bytes * 3 / 2 + NAME_MAX_BYTES);
    rebuilt.used = rebuilt.text_used = 0;
    rebuilt.entries = arena_alloc(&engine->arena, rebuilt.capacity * sizeof(struct name));
    rebuilt.texts = arena_alloc(&engine->arena, rebuilt.text_capacity);
    rebuilt.buckets = arena_alloc(&engine->arena, count_buckets(&rebuilt) * sizeof(uint32_t));
    if (!rebuilt.entries || !rebuilt.texts || !rebuilt.buckets ||
        rebuilt.text_capacity > UINT32_MAX) {
        free_blocks(engine, &rebuilt);
        return false;
    }
    for_each_name (name, engine, names)
        append_name(engine, &rebuilt, *name, name_get_text(engine, names, name));
    free_blocks(engine, names);
    *names = rebuilt;
    return true;
}

struct name *names_set(const struct engine *engine, struct names *names, const char *text,
                       uint32_t length, struct target target)
{
    ASSERT(target.ino && length > 0 && length <= NAME_MAX_BYTES);
    /* A replaced name keeps its cookie, so that a listing returns it once. */
    struct name *name = names_find(engine, names, text, length);
    if (name) {
        name->target = target;
        return name;
    }
    bool has_capacity =
        names->used < names->capacity && names->text_used + length <= names->text_capacity;
    if (!has_capacity && !rebuild_index(engine, names))
        return NULL;
    names->count++;
    names->live_slots += name_count_slots(length);
    uint64_t cookie = FIRST_COOKIE + names->assigned_cookie_count++;
    return append_name(engine, names, (struct name){cookie, 0, target, (uint8_t)length, false},
                       text);
}

void names_remove(struct names *names, struct name *name)
{
    ASSERT(name->target.ino && names->count > 0);
    ASSERT(names->live_slots >= name_count_slots(name->length));
    name->target.ino = 0;
    names->count--;
    names->live_slots -= name_count_slots(name->length);
}

static int compare_cookies(const void *a, const void *b)
{
    const struct name *first = a, *second = b;
    return (first->cookie > second->cookie) - (first->cookie < second->cookie);
}

void names_renumber(const struct engine *engine, struct names *names, const uint64_t *cookies)
{
    ASSERT(names->used == names->count);
    struct name *entries = names_get_entries(engine, names);
    bool is_sorted = true;
    for (uint64_t i = 0; i < names->used; i++) {
        entries[i].cookie = cookies[i];
        is_sorted &= !i || cookies[i - 1] < cookies[i];
    }
    if (is_sorted)
        return;
    qsort(entries, names->used, sizeof(*entries), compare_cookies);
    memset(arena_at(&engine->arena, names->buckets), 0, count_buckets(names) * sizeof(uint32_t));
    for (uint32_t i = 0; i < names->used; i++)
        *find_bucket(engine, names, name_get_text(engine, names, &entries[i]), entries[i].length) =
            i + 1;
}

void names_shrink(const struct engine *engine, struct names *names)
{
    if (!names->count)
        names_clear(engine, names);
    else if (names->capacity > 8 * (names->count + MIN_CAPACITY))
        rebuild_index(engine, names);
}

struct name *names_find_after(const struct engine *engine, const struct names *names,
                              uint64_t cookie)
{
    uint64_t low = 0, high = names->used;
    while (low < high) {
        uint64_t middle = (low + high) / 2;
        if (names_get_entries(engine, names)[middle].cookie <= cookie)
            low = middle + 1;
        else
            high = middle;
    }
    return names_get_entries(engine, names) + low;
}

uint64_t names_count_bytes(const struct names *names)
{
    if (!names->capacity)
        return 0;
    return names->capacity * sizeof(struct name) + names->text_capacity +
           count_buckets(names) * sizeof(uint32_t);
}

void names_clear(const struct engine *engine, struct names *names)
{
    free_blocks(engine, names);
    *names = (struct names){.assigned_cookie_count = names->assigned_cookie_count};
}
