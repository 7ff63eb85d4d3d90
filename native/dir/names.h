/* The in-memory index of one directory: a hash table over an array of names in cookie order. */
#pragma once

#include "dir/api.h"
#include "log/records.h"

/* The part of a directory record that precedes the name. */
struct __attribute__((packed)) target {
    uint32_t ino; /* 0 removes the name */
    uint32_t generation;
    uint8_t kind; /* mode >> 12 */
};

struct name {
    uint64_t cookie;
    uint32_t text; /* the offset of the name's bytes in `texts` */
    struct target target;
    uint8_t length;
    bool is_marked; /* scratch; false whenever the directory is unlocked */
};

/* A zeroed index is empty. */
struct names {
    arena_ref entries, texts, buckets;
    uint64_t capacity, text_capacity;
    uint64_t used, text_used; /* including removed names */
    uint64_t count;
    uint64_t live_slots; /* the slots that a rewritten log would need */
    uint64_t assigned_cookie_count;
};

static inline struct name *names_get_entries(const struct engine *engine, const struct names *names)
{
    return arena_at(&engine->arena, names->entries);
}

static inline const char *name_get_text(const struct engine *engine, const struct names *names,
                                        const struct name *name)
{
    return (const char *)arena_at(&engine->arena, names->texts) + name->text;
}

static inline uint64_t name_count_slots(uint64_t length)
{
    return records_count_slots(sizeof(struct target) + length);
}

#define for_each_name(entry, engine, names)                                                        \
    for (struct name *entry = names_get_entries(engine, names),                                    \
                     *past_last = entry + (names)->used;                                           \
         entry < past_last; entry++)                                                               \
        if (entry->target.ino)

/* Returns the name whose `length` bytes equal `text`, or NULL. */
struct name *names_find(const struct engine *engine, const struct names *names, const char *text,
                        uint32_t length);
/* Adds or replaces a name, which invalidates pointers to all others. Returns NULL if the arena is
 * full. */
struct name *names_set(const struct engine *engine, struct names *names, const char *text,
                       uint32_t length, struct target target);
void names_remove(struct names *names, struct name *name);
/* Gives the i-th name the cookie `cookies[i]`. No name may have been removed. */
void names_renumber(const struct engine *engine, struct names *names, const uint64_t *cookies);
/* Reduces the capacity if most names have been removed. */
void names_shrink(const struct engine *engine, struct names *names);
/* Returns the first entry whose cookie is above `cookie`. That entry may be a removed name, or lie
 * just past the last entry. */
struct name *names_find_after(const struct engine *engine, const struct names *names,
                              uint64_t cookie);
uint64_t names_count_bytes(const struct names *names);
/* Removes every name and frees the memory. Cookies that have been assigned are not reused. */
void names_clear(const struct engine *engine, struct names *names);
