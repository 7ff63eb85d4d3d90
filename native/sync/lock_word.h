/* A reader-writer lock in 32 bits: the paper's segment lock variable, with sleeping and aging.
 *
 * Zero is unlocked. Any thread may acquire a free word, which keeps it in use while sleepers wake.
 * A waiter that has aged takes a ticket in the word. Tickets are served in order and block new
 * arrivals, so no waiter starves. Every change is one atomic instruction, so a killed process
 * leaves a valid word. */
#pragma once

#include "sync/futex.h"

typedef _Atomic uint32_t lock_word;

#define WORD_READERS 0x0000ffffu
#define WORD_QUEUED 0x007f0000u  /* how many aged waiters hold a ticket */
#define WORD_SERVING 0x3f800000u /* the ticket whose turn it is */
#define WORD_SLEEPERS 0x40000000u
#define WORD_WRITER 0x80000000u

/* The mode of an acquisition, and the flag that aborts its waits. */
struct claim {
    bool exclusive;
    const _Atomic uint32_t *abandoned;
};

int word_wait(lock_word *word, struct claim claim);
void word_wake(lock_word *word);

static inline uint32_t word_get_increment(bool exclusive)
{
    return exclusive ? WORD_WRITER : 1;
}

static inline bool word_conflicts(uint32_t value, bool exclusive)
{
    return value & (exclusive ? WORD_WRITER | WORD_READERS : WORD_WRITER);
}

static inline bool word_is_available(uint32_t value, bool exclusive)
{
    return !word_conflicts(value, exclusive) && (value & WORD_READERS) != WORD_READERS;
}

/* Assuming that the word is 0 fetches its cache line once; loading it first would fetch it
 * twice. */
static inline bool word_try_acquire(lock_word *word, bool exclusive)
{
    uint32_t seen = 0;
    while (!atomic_compare_exchange_weak(word, &seen, seen + word_get_increment(exclusive)))
        if ((seen & WORD_QUEUED) || !word_is_available(seen, exclusive))
            return false;
    return true;
}

/* 0, or RESULT_LOCK_ABANDONED once the lock is abandoned. */
static inline int word_acquire(lock_word *word, struct claim claim)
{
    return word_try_acquire(word, claim.exclusive) ? 0 : word_wait(word, claim);
}

static inline void word_release(lock_word *word, bool exclusive)
{
    uint32_t before =
        atomic_fetch_sub_explicit(word, word_get_increment(exclusive), memory_order_release);
    ASSERT(exclusive ? (before & (WORD_WRITER | WORD_READERS)) == WORD_WRITER
                     : (before & WORD_READERS) && !(before & WORD_WRITER));
    if ((before & WORD_SLEEPERS) && (before & WORD_READERS) <= 1)
        word_wake(word);
}

/* Waits until the current conflicting holders have released `word`, without keeping it locked. */
static inline int word_drain(lock_word *word, struct claim claim)
{
    if (!word_conflicts(atomic_load(word), claim.exclusive))
        return 0;
    int error = word_wait(word, claim);
    if (!error)
        word_release(word, claim.exclusive);
    return error;
}

/* These apply the functions above to `count` adjacent words, in ascending order. A failed acquire
 * holds none of them. */
int words_acquire(lock_word *words, uint64_t count, struct claim claim);
void words_release(lock_word *words, uint64_t count, bool exclusive);
int words_drain(lock_word *words, uint64_t count, struct claim claim);
