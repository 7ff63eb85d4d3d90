#include "sync/lock_word.h"

enum {
    QUEUED_SHIFT = 16,
    SERVING_SHIFT = 23,
    TICKET_COUNT = 128,
    NO_TICKET = TICKET_COUNT,
    /* Queueing costs a wake-up for each holder, so only a waiter that has waited this long joins
     * the queue. */
    AGING_NS = 1000 * 1000,
};

static uint32_t get_queued_count(uint32_t value)
{
    return (value & WORD_QUEUED) >> QUEUED_SHIFT;
}

static uint32_t get_served_ticket(uint32_t value)
{
    return (value & WORD_SERVING) >> SERVING_SHIFT;
}

/* An empty queue starts again from ticket 0, so that an idle word is 0. */
static uint32_t dequeue_head(uint32_t value)
{
    ASSERT(get_queued_count(value) > 0);
    uint32_t remaining = get_queued_count(value) - 1;
    uint32_t next = remaining ? (get_served_ticket(value) + 1) % TICKET_COUNT : 0;
    return (value & ~(WORD_QUEUED | WORD_SERVING)) | remaining << QUEUED_SHIFT |
           next << SERVING_SHIFT;
}

static bool try_acquire_in_order(lock_word *word, uint32_t *seen, bool exclusive, uint32_t ticket)
{
    bool has_ticket = ticket != NO_TICKET;
    uint32_t value = atomic_load_explicit(word, memory_order_relaxed);
    while ((has_ticket ? get_served_ticket(value) == ticket : !get_queued_count(value)) &&
           word_is_available(value, exclusive)) {
        uint32_t acquired =
            (has_ticket ? dequeue_head(value) : value) + word_get_increment(exclusive);
        if (atomic_compare_exchange_weak(word, &value, acquired)) {
            if (has_ticket && !exclusive && (value & WORD_SLEEPERS))
                word_wake(word); /* the next waiter may be a reader too */
            return true;
        }
    }
    *seen = value;
    return false;
}

static uint32_t take_ticket(lock_word *word)
{
    uint32_t value = atomic_load(word);
    while (get_queued_count(value) < TICKET_COUNT - 1)
        if (atomic_compare_exchange_weak(word, &value, value + (1 << QUEUED_SHIFT)))
            return (get_served_ticket(value) + get_queued_count(value)) % TICKET_COUNT;
    return NO_TICKET;
}

/* Overlapping readers may never leave the word free, so a writer behind them ages at once. */
static bool has_aged(uint32_t value, bool exclusive, int64_t since_ns)
{
    return (exclusive && (value & WORD_READERS)) || monotonic_ns() - since_ns >= AGING_NS;
}

int word_wait(lock_word *word, struct claim claim)
{
    uint32_t ticket = NO_TICKET, seen;
    int64_t since_ns = monotonic_ns();
    int spins = SPIN_LIMIT;
    while (!try_acquire_in_order(word, &seen, claim.exclusive, ticket)) {
        if (spins > 0) {
            spins--;
            cpu_relax();
        } else if (atomic_load(claim.abandoned)) {
            return RESULT_LOCK_ABANDONED; /* an unused ticket only makes other waiters fail too */
        } else if (ticket == NO_TICKET && has_aged(seen, claim.exclusive, since_ns) &&
                   (ticket = take_ticket(word)) != NO_TICKET) {
            spins = SPIN_LIMIT;
        } else if (atomic_compare_exchange_strong(word, &seen, seen | WORD_SLEEPERS)) {
            futex_wait(word, seen | WORD_SLEEPERS);
        }
    }
    record_wait_since(since_ns);
    return 0;
}

void word_wake(lock_word *word)
{
    if (atomic_fetch_and(word, ~WORD_SLEEPERS) & WORD_SLEEPERS)
        futex_wake(word, WAKE_ALL);
}

int words_acquire(lock_word *words, uint64_t count, struct claim claim)
{
    for (uint64_t i = 0; i < count; i++) {
        int error = word_acquire(&words[i], claim);
        if (error) {
            words_release(words, i, claim.exclusive);
            return error;
        }
    }
    return 0;
}

void words_release(lock_word *words, uint64_t count, bool exclusive)
{
    for (uint64_t i = 0; i < count; i++)
        word_release(&words[i], exclusive);
}

int words_drain(lock_word *words, uint64_t count, struct claim claim)
{
    uint32_t any = 0;
#pragma GCC unroll 8
    for (uint64_t i = 0; i < count; i++)
        any |= atomic_load(&words[i]);
    int error = 0;
    for (uint64_t i = 0; word_conflicts(any, claim.exclusive) && i < count && !error; i++)
        error = word_drain(&words[i], claim);
    return error;
}
