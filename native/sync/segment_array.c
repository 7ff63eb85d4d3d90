#include "sync/segment_array.h"

#include "base/ranges.h"

#include <errno.h>

enum {
    GROUP_WORDS = 256
};

/* The words of a range: those before `wrapped_end`, then those from `start` up to `end`. */
struct folded_range {
    uint64_t wrapped_end;
    uint64_t start;
    uint64_t end;
};

static uint64_t get_words_bytes(const struct segment_array *array)
{
    return array->word_count * sizeof(lock_word);
}

static uint64_t get_covers_bytes(const struct segment_array *array)
{
    return get_words_bytes(array) / GROUP_WORDS;
}

static lock_word *get_word(const struct arena *arena, const struct segment_array *array,
                           uint64_t index)
{
    return (lock_word *)arena_at(arena, array->words) + index;
}

static lock_word *get_cover(const struct arena *arena, const struct segment_array *array,
                            uint64_t index)
{
    return (lock_word *)arena_at(arena, array->covers) + index / GROUP_WORDS;
}

/* Maps a range of segments to words. One that wraps into its first group locks the whole array,
 * since it must never wait for a cover while it holds words below that cover. */
static struct folded_range fold_range(const struct segment_array *array, uint64_t start,
                                      uint64_t end)
{
    uint64_t first = start & (array->word_count - 1), limit = first + (end - start);
    if (limit <= array->word_count)
        return (struct folded_range){.start = first, .end = limit};
    uint64_t wrapped_end = limit - array->word_count;
    if (wrapped_end > align_down(first, GROUP_WORDS))
        return (struct folded_range){.end = array->word_count};
    return (struct folded_range){wrapped_end, first, array->word_count};
}

int segment_array_create(const struct arena *arena, struct segment_array *array,
                         uint64_t segment_count)
{
    array->word_count = GROUP_WORDS;
    while (array->word_count < segment_count)
        array->word_count *= 2;
    array->words = arena_alloc(arena, get_words_bytes(array));
    if (!array->words)
        return -ENOMEM;
    array->covers = arena_alloc(arena, get_covers_bytes(array));
    if (array->covers)
        return 0;
    arena_free(arena, array->words, get_words_bytes(array));
    return -ENOMEM;
}

void segment_array_destroy(const struct arena *arena, struct segment_array *array)
{
    arena_free(arena, array->words, get_words_bytes(array));
    arena_free(arena, array->covers, get_covers_bytes(array));
}

uint64_t segment_array_get_bytes(const struct segment_array *array)
{
    return get_words_bytes(array) + get_covers_bytes(array);
}

static int acquire_whole_group(lock_word *cover, lock_word *words, struct claim claim)
{
    int error = word_acquire(cover, claim);
    if (error)
        return error;
    error = words_drain(words, GROUP_WORDS, claim);
    if (error)
        word_release(cover, claim.exclusive);
    return error;
}

static int acquire_part_of_group(lock_word *cover, lock_word *words, uint64_t count,
                                 struct claim claim)
{
    int error = words_acquire(words, count, claim);
    if (error || !word_conflicts(atomic_load(cover), claim.exclusive))
        return error;
    words_release(words, count, claim.exclusive);
    error = word_acquire(cover, claim);
    if (error)
        return error;
    error = words_acquire(words, count, claim);
    word_release(cover, claim.exclusive);
    return error;
}

static void release_run(const struct arena *arena, const struct segment_array *array,
                        uint64_t start, uint64_t end, bool exclusive)
{
    for (uint64_t index = start, next; index < end; index = next) {
        next = range_clip_to_block(index, end, GROUP_WORDS);
        if (next - index == GROUP_WORDS)
            word_release(get_cover(arena, array, index), exclusive);
        else
            words_release(get_word(arena, array, index), next - index, exclusive);
    }
}

static int acquire_run(const struct arena *arena, const struct segment_array *array, uint64_t start,
                       uint64_t end, struct claim claim)
{
    for (uint64_t index = start, next; index < end; index = next) {
        lock_word *cover = get_cover(arena, array, index), *words = get_word(arena, array, index);
        next = range_clip_to_block(index, end, GROUP_WORDS);
        int error = next - index == GROUP_WORDS
                        ? acquire_whole_group(cover, words, claim)
                        : acquire_part_of_group(cover, words, next - index, claim);
        if (error) {
            release_run(arena, array, start, index, claim.exclusive);
            return error;
        }
    }
    return 0;
}

void segment_array_prefetch(const struct arena *arena, const struct segment_array *array,
                            uint64_t segment)
{
    cpu_prefetch_for_store(get_word(arena, array, segment & (array->word_count - 1)));
}

lock_word *segment_array_try_one(const struct arena *arena, const struct segment_array *array,
                                 uint64_t segment, bool exclusive)
{
    uint64_t index = segment & (array->word_count - 1);
    lock_word *word = get_word(arena, array, index);
    if (!word_try_acquire(word, exclusive))
        return NULL;
    if (!word_conflicts(atomic_load(get_cover(arena, array, index)), exclusive))
        return word;
    word_release(word, exclusive);
    return NULL;
}

/* Words are locked by array index, not by file offset, or wrapped ranges could deadlock. */
int segment_array_acquire(const struct arena *arena, const struct segment_array *array,
                          uint64_t start, uint64_t end, struct claim claim)
{
    struct folded_range range = fold_range(array, start, end);
    int error = acquire_run(arena, array, 0, range.wrapped_end, claim);
    if (error)
        return error;
    error = acquire_run(arena, array, range.start, range.end, claim);
    if (error)
        release_run(arena, array, 0, range.wrapped_end, claim.exclusive);
    return error;
}

void segment_array_release(const struct arena *arena, const struct segment_array *array,
                           uint64_t start, uint64_t end, bool exclusive)
{
    struct folded_range range = fold_range(array, start, end);
    release_run(arena, array, 0, range.wrapped_end, exclusive);
    release_run(arena, array, range.start, range.end, exclusive);
}
