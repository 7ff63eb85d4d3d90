#include "preload/signals/waits.h"

#include <aio.h>
#include <errno.h>
#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/msg.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <sys/syscall.h>
#include <threads.h>
#include <time.h>
#include <unistd.h>

#include "core/core.h"
#include "preload/preload.h"
#include "preload/process/sections.h"
#include "preload/signals/signals.h"

#define MILLISECOND_NS INT64_C(1000000)

int __poll_chk(struct pollfd *fds, nfds_t count, int timeout_ms, size_t buffer_size);
int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                const sigset_t *mask, size_t buffer_size);

static _Thread_local volatile struct {
    unsigned job_control_count, handler_count;
} thread;

void waits_record_job_control(void)
{
    thread.job_control_count++;
}

void waits_record_handler(void)
{
    thread.handler_count++;
}

unsigned waits_count_handlers(void)
{
    return thread.handler_count;
}

/* Evaluates `call`, which sets errno. Evaluates `retry` after each EINTR that only the library's
 * job control handler has caused. */
#define RESUMING(call, retry)                                                                      \
    ({                                                                                             \
        int saved_errno = errno;                                                                   \
        unsigned job_control_count = thread.job_control_count,                                     \
                 handler_count = thread.handler_count;                                             \
        __auto_type result = call;                                                                 \
        while (result < 0 && errno == EINTR && job_control_count != thread.job_control_count &&    \
               handler_count == thread.handler_count) {                                            \
            job_control_count = thread.job_control_count;                                          \
            errno = saved_errno;                                                                   \
            result = retry;                                                                        \
        }                                                                                          \
        result;                                                                                    \
    })
#define REPEATING(call) RESUMING(call, call)

static int64_t read_clock_ns(clockid_t clock)
{
    struct timespec now = {0};
    /* Under a filter no wait is resumed, and clock_gettime may be a forbidden system call. */
    if (!process_is_filtered())
        clock_gettime(clock, &now);
    return now.tv_sec * SECOND_NS + now.tv_nsec;
}

/* Stores `timeout` minus `elapsed_ns`, or zero, in `remainder_time` and returns that. Returns NULL
 * if `timeout` is NULL. */
static struct timespec *subtract_elapsed(const struct timespec *timeout, int64_t elapsed_ns,
                                         struct timespec *remainder_time)
{
    if (!timeout)
        return NULL;
    int64_t ns = timeout->tv_nsec - elapsed_ns % SECOND_NS;
    time_t seconds = timeout->tv_sec - elapsed_ns / SECOND_NS - (ns < 0);
    *remainder_time = seconds < 0 ? (struct timespec){0}
                                  : (struct timespec){seconds, ns < 0 ? ns + SECOND_NS : ns};
    return remainder_time;
}

/* Sanitizers must see a relative sleep as nanosleep, or they delay its signals. */
static int sleep_once(clockid_t clock, int flags, const struct timespec *duration,
                      struct timespec *remaining)
{
    if (clock == CLOCK_REALTIME && !flags)
        return NEXT(nanosleep)(duration, remaining);
    int error = NEXT(clock_nanosleep)(clock, flags, duration, remaining);
    if (error)
        errno = error;
    return error ? -1 : 0;
}

/* Time during which the process is stopped counts as slept. Only the kernel writes `remaining`,
 * which may be invalid, unless it equals `duration`. */
static int sleep_on_clock(clockid_t clock, int flags, const struct timespec *duration,
                          struct timespec *remaining)
{
    if (flags & TIMER_ABSTIME)
        return REPEATING(sleep_once(clock, flags, duration, remaining));
    clockid_t steady_clock = clock == CLOCK_REALTIME ? CLOCK_MONOTONIC : clock;
    struct timespec remainder_time,
        *kernel_remaining = remaining && remaining != duration ? remaining : &remainder_time;
    int64_t start_ns = read_clock_ns(steady_clock);
    int sleep_result =
        RESUMING(sleep_once(clock, flags, duration, kernel_remaining),
                 sleep_once(clock, flags,
                            subtract_elapsed(duration, read_clock_ns(steady_clock) - start_ns,
                                             &remainder_time),
                            kernel_remaining));
    if (sleep_result && errno == EINTR && remaining == duration)
        *remaining = remainder_time;
    return sleep_result;
}

INTERCEPTED int clock_nanosleep(clockid_t clock, int flags, const struct timespec *duration,
                                struct timespec *remaining)
{
    int saved_errno = errno, error = sleep_on_clock(clock, flags, duration, remaining) ? errno : 0;
    errno = saved_errno;
    return error;
}

INTERCEPTED int nanosleep(const struct timespec *duration, struct timespec *remaining)
{
    return sleep_on_clock(CLOCK_REALTIME, 0, duration, remaining);
}

INTERCEPTED int thrd_sleep(const struct timespec *duration, struct timespec *remaining)
{
    int error = clock_nanosleep(CLOCK_REALTIME, 0, duration, remaining);
    return !error ? 0 : error == EINTR ? -1 : -2;
}

INTERCEPTED int usleep(useconds_t microseconds)
{
    struct timespec duration = {microseconds / 1000000, microseconds % 1000000 * 1000};
    if (signals_are_deferred()) /* the caller is the engine, which must not be cancelled */
        return (int)NEXT(syscall)(SYS_nanosleep, &duration, NULL);
    return sleep_on_clock(CLOCK_REALTIME, 0, &duration, NULL);
}

INTERCEPTED unsigned sleep(unsigned seconds)
{
    struct timespec remaining = {.tv_sec = seconds};
    return sleep_on_clock(CLOCK_REALTIME, 0, &remaining, &remaining) ? (unsigned)remaining.tv_sec
                                                                     : 0;
}

static int get_remaining_ms(int timeout_ms, int64_t start_ns)
{
    if (timeout_ms <= 0)
        return timeout_ms;
    int64_t remainder_time =
        timeout_ms - (read_clock_ns(CLOCK_MONOTONIC) - start_ns) / MILLISECOND_NS;
    return remainder_time < 0 ? 0 : (int)remainder_time;
}

INTERCEPTED int poll(struct pollfd *fds, nfds_t count, int timeout_ms)
{
    int64_t start_ns = timeout_ms > 0 ? read_clock_ns(CLOCK_MONOTONIC) : 0;
    return RESUMING(NEXT(poll)(fds, count, timeout_ms),
                    NEXT(poll)(fds, count, get_remaining_ms(timeout_ms, start_ns)));
}

INTERCEPTED int __poll_chk(struct pollfd *fds, nfds_t count, int timeout_ms, size_t buffer_size)
{
    return count <= buffer_size / sizeof *fds
               ? poll(fds, count, timeout_ms)
               : NEXT(__poll_chk)(fds, count, timeout_ms, buffer_size);
}

INTERCEPTED int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
                            const sigset_t *mask, size_t buffer_size)
{
    return count <= buffer_size / sizeof *fds
               ? ppoll(fds, count, timeout, mask)
               : NEXT(__ppoll_chk)(fds, count, timeout, mask, buffer_size);
}

/* Linux stores the remaining time in `timeout`, and leaves the sets unchanged after EINTR. */
INTERCEPTED int select(int count, fd_set *read_fds, fd_set *write_fds, fd_set *except_fds,
                       struct timeval *timeout)
{
    return REPEATING(NEXT(select)(count, read_fds, write_fds, except_fds, timeout));
}

INTERCEPTED int pause(void)
{
    return REPEATING(NEXT(pause)());
}

INTERCEPTED int sigsuspend(const sigset_t *mask)
{
    return REPEATING(NEXT(sigsuspend)(mask));
}

INTERCEPTED int sem_timedwait(sem_t *semaphore, const struct timespec *deadline)
{
    return REPEATING(NEXT(sem_timedwait)(semaphore, deadline));
}

INTERCEPTED int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *deadline)
{
    return REPEATING(NEXT(sem_clockwait)(semaphore, clock, deadline));
}

INTERCEPTED ssize_t msgrcv(int queue, void *message, size_t size, long type, int flags)
{
    return REPEATING(NEXT(msgrcv)(queue, message, size, type, flags));
}

INTERCEPTED int msgsnd(int queue, const void *message, size_t size, int flags)
{
    return REPEATING(NEXT(msgsnd)(queue, message, size, flags));
}

/* Defines `name`, whose `arguments` include the relative `timeout` among its `parameters`. */
#define DEFINE_TIMED_WAIT(name, parameters, arguments)                                             \
    INTERCEPTED int name parameters                                                                \
    {                                                                                              \
        const struct timespec *full_timeout = timeout;                                             \
        struct timespec remainder_time;                                                            \
        int64_t start_ns = timeout ? read_clock_ns(CLOCK_MONOTONIC) : 0;                           \
        return RESUMING(                                                                           \
            NEXT(name) arguments,                                                                  \
            (timeout = subtract_elapsed(full_timeout, read_clock_ns(CLOCK_MONOTONIC) - start_ns,   \
                                        &remainder_time),                                          \
             NEXT(name) arguments));                                                               \
    }

DEFINE_TIMED_WAIT(ppoll,
                  (struct pollfd * fds, nfds_t count, const struct timespec *timeout,
                   const sigset_t *mask),
                  (fds, count, timeout, mask))
DEFINE_TIMED_WAIT(pselect,
                  (int count, fd_set *read_fds, fd_set *write_fds, fd_set *except_fds,
                   const struct timespec *timeout, const sigset_t *mask),
                  (count, read_fds, write_fds, except_fds, timeout, mask))
DEFINE_TIMED_WAIT(sigtimedwait,
                  (const sigset_t *signals, siginfo_t *info, const struct timespec *timeout),
                  (signals, info, timeout))
DEFINE_TIMED_WAIT(semtimedop,
                  (int id, struct sembuf *operations, size_t count, const struct timespec *timeout),
                  (id, operations, count, timeout))
DEFINE_TIMED_WAIT(aio_suspend,
                  (const struct aiocb *const requests[], int count, const struct timespec *timeout),
                  (requests, count, timeout))
#if __GLIBC_PREREQ(2, 35)
DEFINE_TIMED_WAIT(epoll_pwait2,
                  (int fd, struct epoll_event *events, int count, const struct timespec *timeout,
                   const sigset_t *mask),
                  (fd, events, count, timeout, mask))
#endif

INTERCEPTED int aio_suspend64(const struct aiocb64 *const requests[], int count,
                              const struct timespec *timeout)
{
    return aio_suspend((const struct aiocb *const *)requests, count, timeout);
}

INTERCEPTED int sigwaitinfo(const sigset_t *signals, siginfo_t *info)
{
    return REPEATING(NEXT(sigwaitinfo)(signals, info));
}

INTERCEPTED int semop(int id, struct sembuf *operations, size_t count)
{
    return REPEATING(NEXT(semop)(id, operations, count));
}

INTERCEPTED int epoll_wait(int fd, struct epoll_event *events, int count, int timeout_ms)
{
    int64_t start_ns = timeout_ms > 0 ? read_clock_ns(CLOCK_MONOTONIC) : 0;
    return RESUMING(NEXT(epoll_wait)(fd, events, count, timeout_ms),
                    NEXT(epoll_wait)(fd, events, count, get_remaining_ms(timeout_ms, start_ns)));
}

INTERCEPTED int epoll_pwait(int fd, struct epoll_event *events, int count, int timeout_ms,
                            const sigset_t *mask)
{
    int64_t start_ns = timeout_ms > 0 ? read_clock_ns(CLOCK_MONOTONIC) : 0;
    return RESUMING(
        NEXT(epoll_pwait)(fd, events, count, timeout_ms, mask),
        NEXT(epoll_pwait)(fd, events, count, get_remaining_ms(timeout_ms, start_ns), mask));
}
