/* Linux AIO through `syscall`, which is also how libaio makes these calls. */
#pragma once

#include "scenario.h"

#include <limits.h>
#include <linux/aio_abi.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

enum {
    DEPTH = 32,
};

struct ring {
    unsigned id, slot_count;
    _Atomic unsigned head, tail;
    unsigned other_fields[4];
    struct io_event events[];
};

static aio_context_t context;
static _Alignas(PAGE) char source[2 * PAGE];

static inline void set_up_context(void)
{
    context = 0;
    CHECK(syscall(SYS_io_setup, DEPTH, &context) == 0);
    CHECK(fcntl(fd_a, F_SETFL, O_DIRECT) == 0);
    for (size_t i = 0; i < sizeof source; i++)
        source[i] = (char)('A' + i % 23);
}

static inline struct iocb build_request(int opcode, int fd, void *bytes, long size, long offset)
{
    return (struct iocb){.aio_lio_opcode = opcode,
                         .aio_fildes = fd,
                         .aio_buf = (size_t)bytes,
                         .aio_nbytes = size,
                         .aio_offset = offset};
}

static inline struct iocb build_write(int fd, long page)
{
    return build_request(IOCB_CMD_PWRITE, fd, source, PAGE, page * PAGE);
}

static inline long submit_request(struct iocb *request)
{
    return syscall(SYS_io_submit, context, 1L, &request);
}

static inline long get_events(long min_count, long max_count, struct io_event *events,
                              long timeout_ms)
{
    struct timespec timeout = {timeout_ms / 1000, timeout_ms % 1000 * 1000000};
    return syscall(SYS_io_getevents, context, min_count, max_count, events,
                   timeout_ms < 0 ? NULL : &timeout);
}

static inline void wait_for_ring_event(void)
{
    for (struct ring *ring = (struct ring *)context; ring->head == ring->tail;)
        sched_yield();
}

/* Returns the result in the event of `request`, or else INT_MIN with errno set by io_submit. */
static inline long run_request(struct iocb request)
{
    struct io_event event;
    request.aio_data = 42;
    request.aio_key = 7;
    if (submit_request(&request) != 1)
        return INT_MIN;
    CHECK(get_events(1, 1, &event, -1) == 1 && !request.aio_key);
    CHECK(event.obj == (size_t)&request && event.data == 42 && !event.res2);
    return event.res;
}

#define RUN(opcode, ...) run_request(build_request(IOCB_CMD_##opcode, __VA_ARGS__))
#define RUN_WRITE_WITH(change)                                                                     \
    ({                                                                                             \
        struct iocb request = build_write(fd_a, 3);                                                \
        request.change;                                                                            \
        run_request(request);                                                                      \
    })

static inline void ignore_signal(int number)
{
}
