/* The completion ring of a Linux AIO context, which io_setup maps at the context's id.
 *
 * Consumers, including the kernel's io_getevents, use the head and the tail in the ring. The
 * kernel's producer uses a private tail, and overwrites the ring's with it at each completion. So
 * the library can append events, but must make both tails equal before the kernel appends one. */
#pragma once

#include <linux/aio_abi.h>
#include <stdbool.h>
#include <stdint.h>

struct ring_header {
    uint32_t kernel_index, slot_count;
    union {
        struct {
            _Atomic uint32_t head, tail;
        };
        _Atomic uint64_t head_and_tail;
    };
    uint32_t magic, compatible_features, incompatible_features, header_bytes;
    struct io_event events[];
};

struct ring {
    struct ring_header *header;
    uint32_t slot_count; /* a copy that the program cannot overwrite */
    /* The kernel's private tail, once every request that it has accepted is complete. */
    uint32_t kernel_tail;
    uint32_t observed_tail; /* the ring's tail when the library last stored or checked it */
};

/* Initializes `ring` for the new context `id`. Returns false if its layout is unknown. */
bool ring_init(struct ring *ring, aio_context_t id);
/* Returns the index of the slot `distance` after `index`. `distance` is at most `slot_count`. */
uint32_t ring_advance_index(const struct ring *ring, uint32_t index, uint32_t distance);
uint32_t ring_get_tail(const struct ring *ring);
/* Returns the number of slots from the head up to `end_index`. */
uint32_t ring_count_slots(const struct ring *ring, uint32_t end_index);
bool ring_has_equal_tails(const struct ring *ring);
/* Returns whether the tail has moved past `max_tail` since the last call. */
bool ring_detect_extra_events(struct ring *ring, uint32_t max_tail);

void ring_push_event(struct ring *ring, const struct io_event *event);
/* Removes the first `count` events, which must exist, and copies them to `events`. */
void ring_pop_events(struct ring *ring, struct io_event *events, uint32_t count);

/* Each of these makes both tails equal. The kernel must have no request in progress, and no
 * consumer may run concurrently. */

/* Advances the kernel's tail by submitting requests whose events it discards. The events keep their
 * slots, so a consumer may have cached the head. It stops early if a system call fails. */
void ring_advance_kernel_tail(struct ring *ring);
/* Moves the events so that they end at the kernel's tail. It cannot fail. */
void ring_move_events(struct ring *ring);
