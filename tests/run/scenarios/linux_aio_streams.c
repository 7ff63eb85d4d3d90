/* Streams of STREAM_LENGTH requests, with at most DEPTH outstanding, that are reaped in each way.
 * Each request has a distinct size, which its event must report exactly once. */
#include "linux_aio.h"

#include <stdatomic.h>

enum {
    STREAM_LENGTH = 1000
};

static struct iocb stream_requests[STREAM_LENGTH];
static _Atomic bool is_reaped[STREAM_LENGTH];
static _Atomic long submitted_count, reaped_count;
static int other_fd, other_period;

static struct iocb *build_stream_request(void)
{
    long index = submitted_count++;
    bool is_other = other_period && index % other_period == other_period - 1;
    stream_requests[index] =
        build_request(IOCB_CMD_PWRITE, is_other ? other_fd : fd_a, source, index + 1, 0);
    stream_requests[index].aio_data = index;
    return &stream_requests[index];
}

static void submit_stream_request(void)
{
    CHECK(submit_request(build_stream_request()) == 1);
}

static void check_stream_event(const struct io_event *event)
{
    CHECK(event->data < STREAM_LENGTH && event->obj == (size_t)&stream_requests[event->data]);
    CHECK(event->res == event->data + 1 && !atomic_exchange(&is_reaped[event->data], true));
    reaped_count++;
}

static void start_stream(int period)
{
    set_up_context();
    memset(is_reaped, 0, sizeof is_reaped);
    submitted_count = reaped_count = 0;
    other_period = period;
    other_fd = memfd_create("other", 0);
}

static long get_events_without_libc(struct io_event *events)
{
#ifdef __x86_64__
    long result = SYS_io_getevents;
    register struct io_event *fourth __asm__("r10") = events;
    register void *timeout __asm__("r8") = NULL;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(context), "S"(1L), "d"(1L), "r"(fourth), "r"(timeout)
                     : "rcx", "r11", "memory");
    return result;
#else
    return get_events(1, 1, events, -1);
#endif
}

enum reaper {
    LIBC_REAPER,
    RAW_REAPER,
    RING_REAPER,
    MASK_REAPER, /* calls io_pgetevents without a mask, as DeepSpeed does through libaio */
};

static long get_events_with_mask(struct io_event *event, const sigset_t *mask)
{
    return syscall(SYS_io_pgetevents, context, 1L, 1L, event, NULL, (long[]){(long)mask, NSIG / 8});
}

static void reap_stream_event(enum reaper reaper)
{
    struct ring *ring = (struct ring *)context;
    struct io_event event;
    if (reaper == RING_REAPER) {
        wait_for_ring_event();
        event = ring->events[ring->head];
        ring->head = (ring->head + 1) % ring->slot_count;
    } else if (reaper == MASK_REAPER) {
        CHECK(get_events_with_mask(&event, NULL) == 1);
    } else {
        CHECK((reaper == RAW_REAPER ? get_events_without_libc(&event)
                                    : get_events(1, 1, &event, -1)) == 1);
    }
    check_stream_event(&event);
}

static void *run_stream(void *reaper)
{
    while (reaped_count < STREAM_LENGTH)
        if (submitted_count < STREAM_LENGTH && submitted_count - reaped_count < DEPTH)
            submit_stream_request();
        else
            reap_stream_event((long)reaper);
    return NULL;
}

SCENARIO(linux_aio_reapers_in_one_thread)
{
    for (long reaper = LIBC_REAPER; reaper <= RING_REAPER; reaper++) {
        start_stream(50);
        run_stream((void *)reaper);
    }
    /* As QEMU does, this reaper submits requests between reading the head and advancing it. */
    start_stream(50);
    struct ring *ring = (struct ring *)context;
    while (submitted_count < DEPTH)
        submit_stream_request();
    for (unsigned head = 0; reaped_count < STREAM_LENGTH; ring->head = head) {
        for (unsigned tail = ring->tail; head != tail; head = (head + 1) % ring->slot_count) {
            if (submitted_count < STREAM_LENGTH)
                submit_stream_request();
            check_stream_event(&ring->events[head]);
        }
        sched_yield();
    }
}

SCENARIO(linux_aio_in_a_second_thread)
{
    start_stream(50);
    CHECK(pthread_join(start_thread(run_stream, LIBC_REAPER), NULL) == 0);
}

static void *reap_stream(void *reaper)
{
    while (reaped_count < STREAM_LENGTH)
        reap_stream_event((long)reaper);
    return NULL;
}

/* The submitter lets the reaper empty the ring after each DEPTH requests, so that it blocks. */
static void run_stream_with_reaper_thread(enum reaper reaper, int period)
{
    start_stream(period);
    submit_stream_request();
    pthread_t thread = start_thread(reap_stream, reaper);
    while (submitted_count < STREAM_LENGTH) {
        while (submitted_count % DEPTH == 1 && reaped_count < submitted_count)
            usleep(100);
        submit_stream_request();
    }
    CHECK(pthread_join(thread, NULL) == 0);
}

SCENARIO(linux_aio_blocked_libc_reaper)
{
    run_stream_with_reaper_thread(LIBC_REAPER, 0);
    run_stream_with_reaper_thread(LIBC_REAPER, 7);
}

SCENARIO(linux_aio_blocked_in_pgetevents)
{
    run_stream_with_reaper_thread(MASK_REAPER, 0);

    sigset_t mask, old_mask;
    struct io_event event;
    signal(SIGUSR1, ignore_signal);
    sigemptyset(&mask);
    sigaddset(&mask, SIGUSR1);
    CHECK(sigprocmask(SIG_BLOCK, &mask, &old_mask) == 0 && raise(SIGUSR1) == 0);
    SHOW(get_events_with_mask(&event, &old_mask));
    SHOW(syscall(SYS_io_pgetevents, context, 1L, 1L, &event, NULL, 8L));
}

SCENARIO(linux_aio_blocked_raw_reaper)
{
    run_stream_with_reaper_thread(RAW_REAPER, 7);
    run_stream_with_reaper_thread(RING_REAPER, 7);
}

static void *reap_until_destruction(void *unused)
{
    struct io_event event;
    for (long count; (count = get_events(1, 1, &event, -1)) >= 0;)
        if (count)
            check_stream_event(&event);
    CHECK(errno == EINVAL);
    return unused;
}

/* The reapers block in the kernel before the first request, and each event wakes only one. */
SCENARIO(linux_aio_several_blocked_reapers)
{
    pthread_t threads[3];
    start_stream(0);
    for (size_t i = 0; i < sizeof threads / sizeof *threads; i++)
        threads[i] = start_thread(reap_until_destruction, 0);
    usleep(20000);
    while (submitted_count < STREAM_LENGTH) {
        submit_stream_request();
        while (reaped_count < submitted_count)
            usleep(20);
    }
    CHECK(syscall(SYS_io_destroy, context) == 0);
    for (size_t i = 0; i < sizeof threads / sizeof *threads; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

static void *submit_batch(void *unused)
{
    for (int i = 0; i < 4; i++)
        submit_stream_request();
    return unused;
}

/* One thread has read the head and the tail when another submits requests on another file. */
SCENARIO(linux_aio_ring_reader_beside_a_submitter)
{
    start_stream(0);
    submit_stream_request();
    reap_stream_event(LIBC_REAPER);
    CHECK(pthread_join(start_thread(submit_batch, 0), NULL) == 0);
    wait_for_ring_event();
    struct ring *ring = (struct ring *)context;
    unsigned head = ring->head, tail = ring->tail;
    other_period = 2;
    CHECK(pthread_join(start_thread(submit_batch, 0), NULL) == 0);
    for (; head != tail; head = (head + 1) % ring->slot_count)
        check_stream_event(&ring->events[head]);
    ring->head = head;
    run_stream((void *)RING_REAPER);
}

static void *run_mixed_batches(void *unused)
{
    while (submitted_count < STREAM_LENGTH) {
        submit_batch(NULL);
        while (reaped_count < submitted_count)
            reap_stream_event(LIBC_REAPER);
    }
    return unused;
}

SCENARIO(linux_aio_mixed_batches_in_a_second_thread)
{
    start_stream(2);
    CHECK(pthread_join(start_thread(run_mixed_batches, 0), NULL) == 0);
}

SCENARIO(linux_aio_submissions_without_libc)
{
    for (long raw_index = 0; raw_index < 4; raw_index++) {
        start_stream(0);
        for (long index = 0; index < 300; index++) {
            struct iocb *request = build_stream_request();
            CHECK((index % 4 == raw_index
                       ? make_raw_syscall(SYS_io_submit, context, 1, (long)&request)
                       : submit_request(request)) == 1);
            reap_stream_event(LIBC_REAPER);
        }
    }
}
