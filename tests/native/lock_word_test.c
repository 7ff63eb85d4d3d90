#include <errno.h>

#include "harness.h"
#include "sync/lock_word.h"

enum {
    QUEUE_CAPACITY = 127
};

struct queue {
    lock_word word;
    _Atomic uint32_t abandoned;
    _Atomic unsigned acquired_count;
    unsigned order[2 * QUEUE_CAPACITY];
};

static struct claim create_claim(struct queue *queue, bool exclusive)
{
    return (struct claim){.exclusive = exclusive, .abandoned = &queue->abandoned};
}

/* Even indexes are readers and odd ones are writers. No two readers are adjacent in the queue, so
 * the order of acquisition is deterministic. */
static void acquire_and_record_order(void *context, unsigned index)
{
    struct queue *queue = context;
    bool exclusive = index % 2;
    CHECK_EQUAL(word_acquire(&queue->word, create_claim(queue, exclusive)), 0);
    queue->order[queue->acquired_count++] = index;
    word_release(&queue->word, exclusive);
}

static void wait_for_queue_length(struct queue *queue, unsigned length)
{
    while ((queue->word & WORD_QUEUED) != length * (WORD_QUEUED & -WORD_QUEUED))
        sleep_us(200);
}

TEST(aged_waiters_acquire_in_order_before_a_new_request)
{
    struct queue queue = {.word = WORD_WRITER};
    struct thread waiters[5];
    for (unsigned i = 0; i < COUNT_OF(waiters); i++) {
        start_thread(&waiters[i], acquire_and_record_order, &queue, i);
        wait_for_queue_length(&queue, i + 1);
    }
    word_release(&queue.word, true);
    acquire_and_record_order(&queue, COUNT_OF(waiters));
    for (unsigned i = 0; i < COUNT_OF(waiters); i++)
        join_thread(&waiters[i]);
    for (unsigned i = 0; i <= COUNT_OF(waiters); i++)
        CHECK_EQUAL(queue.order[i], i);
    CHECK_EQUAL(queue.word, 0);
}

TEST(all_waiters_acquire_when_tickets_are_exhausted)
{
    struct queue queue = {.word = WORD_WRITER};
    struct thread waiters[QUEUE_CAPACITY + 10];
    for (unsigned i = 0; i < COUNT_OF(waiters); i++)
        start_thread(&waiters[i], acquire_and_record_order, &queue, i);
    wait_for_queue_length(&queue, QUEUE_CAPACITY);
    word_release(&queue.word, true);
    for (unsigned i = 0; i < COUNT_OF(waiters); i++)
        join_thread(&waiters[i]);
    CHECK_EQUAL(queue.acquired_count, COUNT_OF(waiters));
    CHECK_EQUAL(queue.word, 0);
}

TEST(the_reader_count_does_not_overflow)
{
    struct queue queue = {0};
    uint32_t reader_count = 0;
    while (word_try_acquire(&queue.word, false))
        reader_count++;
    CHECK_EQUAL(reader_count, WORD_READERS);
    CHECK_EQUAL(queue.word, WORD_READERS);
}

TEST(failed_acquisition_of_several_words_releases_all)
{
    struct queue queue = {.abandoned = 1};
    lock_word words[] = {0, 1, WORD_WRITER, 0};
    CHECK_EQUAL(words_acquire(words, COUNT_OF(words), create_claim(&queue, false)),
                RESULT_LOCK_ABANDONED);
    CHECK(words[0] == 0 && words[1] == 1 && words[2] == WORD_WRITER && words[3] == 0);
}
