#include "preload/aio/ring.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"

#define RING_MAGIC 0xa10a10a1

enum {
    FILLER_BATCH_SIZE = 16
};

bool ring_init(struct ring *ring, aio_context_t id)
{
    struct ring_header *header = (struct ring_header *)id;
    *ring = (struct ring){header, header->slot_count, header->tail, header->tail};
    return header->magic == RING_MAGIC && !header->incompatible_features &&
           header->header_bytes == sizeof *header;
}

uint32_t ring_advance_index(const struct ring *ring, uint32_t index, uint32_t distance)
{
    ASSERT(index < ring->slot_count && distance <= ring->slot_count);
    return index + distance - (index + distance < ring->slot_count ? 0 : ring->slot_count);
}

static uint32_t get_distance(const struct ring *ring, uint32_t start_index, uint32_t end_index)
{
    return ring_advance_index(ring, end_index, ring->slot_count - start_index);
}

/* The kernel also reduces an index that the program has stored modulo `slot_count`. */
static uint32_t load_index(const struct ring *ring, const _Atomic uint32_t *field)
{
    uint32_t index = load_acquire(field);
    return index < ring->slot_count ? index : index % ring->slot_count;
}

uint32_t ring_get_tail(const struct ring *ring)
{
    return load_index(ring, &ring->header->tail);
}

uint32_t ring_count_slots(const struct ring *ring, uint32_t end_index)
{
    return get_distance(ring, load_index(ring, &ring->header->head), end_index);
}

bool ring_has_equal_tails(const struct ring *ring)
{
    return load_acquire(&ring->header->tail) == ring->kernel_tail;
}

bool ring_detect_extra_events(struct ring *ring, uint32_t max_tail)
{
    uint32_t old_tail = ring->observed_tail;
    ring->observed_tail = ring_get_tail(ring);
    return get_distance(ring, old_tail, ring->observed_tail) >
           get_distance(ring, old_tail, max_tail);
}

void ring_push_event(struct ring *ring, const struct io_event *event)
{
    uint32_t tail = ring_get_tail(ring);
    ring->header->events[tail] = *event;
    ring->observed_tail = ring_advance_index(ring, tail, 1);
    store_release(&ring->header->tail, ring->observed_tail);
}

void ring_pop_events(struct ring *ring, struct io_event *events, uint32_t count)
{
    uint32_t head = load_index(ring, &ring->header->head);
    for (uint32_t i = 0; i < count; i++, head = ring_advance_index(ring, head, 1))
        memcpy(&events[i], &ring->header->events[head], sizeof *events);
    if (count)
        store_release(&ring->header->head, head);
}

/* One store, since libaio compares both fields without a lock. */
static void set_head_and_tail(struct ring *ring, uint32_t head, uint32_t tail)
{
    struct ring_header indexes = {.head = head, .tail = tail};
    ring->header->head_and_tail = indexes.head_and_tail;
    ring->observed_tail = tail;
}

/* Has the kernel complete up to `count` copies of `filler`, and restores the slots that it has
 * overwritten. Returns their number, or a negative errno. */
static long submit_fillers(struct ring *ring, struct iocb *filler, uint32_t count)
{
    struct iocb *requests[FILLER_BATCH_SIZE];
    struct io_event saved_events[FILLER_BATCH_SIZE];
    struct io_event *events = &ring->header->events[ring->kernel_tail];
    count = MIN(MIN(count, FILLER_BATCH_SIZE), ring->slot_count - ring->kernel_tail);
    for (uint32_t i = 0; i < count; i++)
        requests[i] = filler;
    memcpy(saved_events, events, count * sizeof *events);
    set_head_and_tail(ring, ring->kernel_tail, ring->kernel_tail);
    long result = raw_syscall(SYS_io_submit, ring->header, (long)count, requests);
    memcpy(events, saved_events, count * sizeof *events);
    return result;
}

void ring_advance_kernel_tail(struct ring *ring)
{
    long fd = ring_has_equal_tails(ring) ? -1 : raw_syscall(SYS_eventfd2, 0L, (long)EFD_CLOEXEC);
    if (fd < 0)
        return;
    /* A new eventfd is writable, so this request completes during its submission. */
    struct iocb filler = {
        .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = (uint32_t)fd, .aio_buf = POLLOUT};
    uint32_t head = ring->header->head, tail = ring_get_tail(ring);
    while (ring->kernel_tail != tail) {
        long count = submit_fillers(ring, &filler, get_distance(ring, ring->kernel_tail, tail));
        if (count <= 0)
            break;
        ring->kernel_tail = ring_advance_index(ring, ring->kernel_tail, (uint32_t)count);
    }
    set_head_and_tail(ring, head, tail);
    raw_syscall(SYS_close, fd);
}

void ring_move_events(struct ring *ring)
{
    struct io_event *events = ring->header->events;
    uint32_t head = load_index(ring, &ring->header->head), tail = ring_get_tail(ring),
             count = get_distance(ring, head, tail);
    if (tail == ring->kernel_tail)
        return;
    /* A step of at most the number of free slots cannot wrap around into the first events. */
    for (uint32_t distance = get_distance(ring, tail, ring->kernel_tail); distance;) {
        uint32_t step = MIN(distance, ring->slot_count - count);
        for (uint32_t i = count; i--;)
            events[ring_advance_index(ring, head, i + step)] =
                events[ring_advance_index(ring, head, i)];
        head = ring_advance_index(ring, head, step);
        distance -= step;
    }
    set_head_and_tail(ring, head, ring->kernel_tail);
}
