/* POSIX AIO. */
#include "scenario.h"

#include <aio.h>
#include <semaphore.h>
#include <sys/resource.h>

static char target[PAGE];
static sem_t notifications;

static struct aiocb build_request(int opcode, int fd, char *bytes, size_t size, off_t offset)
{
    return (struct aiocb){.aio_fildes = fd,
                          .aio_lio_opcode = opcode,
                          .aio_buf = bytes,
                          .aio_nbytes = size,
                          .aio_offset = offset,
                          .aio_sigevent.sigev_notify = SIGEV_NONE};
}

/* Returns the result of `request`, and stores its error in errno. */
static long wait_for_result(struct aiocb *request)
{
    CHECK(aio_suspend((const struct aiocb *[]){NULL, request}, 2, NULL) == 0);
    errno = aio_error(request);
    return aio_return(request);
}

static long run_request(struct aiocb request)
{
    int result = (request.aio_lio_opcode == LIO_READ ? aio_read : aio_write)(&request);
    return result ? -2 : wait_for_result(&request);
}

static long run_fsync(int mode, int fd)
{
    struct aiocb request = build_request(LIO_NOP, fd, NULL, 0, 0);
    return aio_fsync(mode, &request) ? -2 : wait_for_result(&request);
}

#define RUN(opcode, ...) run_request(build_request(LIO_##opcode, __VA_ARGS__))

SCENARIO(posix_aio_results)
{
    SHOW(RUN(WRITE, fd_a, "inside", 6, 10));
    SHOW(RUN(WRITE, fd_a, "beyond", 6, FILE_BYTES));
    SHOW(RUN(READ, fd_a, target, PAGE, FILE_BYTES - 1));
    CHECK(!strcmp(target, "abeyond"));
    SHOW(RUN(WRITE, open("b", O_WRONLY | O_APPEND), "append", 6, 0));
    SHOW(run_fsync(O_SYNC, fd_a));
    SHOW(run_fsync(O_DSYNC, fd_a));
    SHOW(run_fsync(0, fd_a));
    SHOW(run_fsync(O_SYNC, 999));
    SHOW(RUN(WRITE, 999, "x", 1, 0));
    SHOW(RUN(WRITE, open("a", O_RDONLY), "x", 1, 0));
    SHOW(RUN(WRITE, fd_a, "x", 1, -1));
    SHOW(RUN(READ, fd_a, NULL, 1, 0));
    struct aiocb request = build_request(LIO_WRITE, fd_a, "x", 1, 0);
    request.aio_reqprio = -1;
    SHOW(run_request(request));
    SHOW(aio_cancel(fd_b, NULL));

    struct aiocb valid = build_request(LIO_WRITE, fd_b, "list", 4, 50),
                 failing = build_request(LIO_READ, fd_b, target, 1, -1),
                 skipped = build_request(LIO_NOP, fd_b, "skipped", 7, 0);
    SHOW(lio_listio(LIO_WAIT, (struct aiocb *[]){NULL, &valid, &skipped}, 3, NULL));
    SHOW(lio_listio(LIO_WAIT, (struct aiocb *[]){&failing, &valid}, 2, NULL));
    SHOW(wait_for_result(&failing));
    SHOW(wait_for_result(&valid));
    SHOW(lio_listio(99, (struct aiocb *[]){&valid}, 1, NULL));
}

static long wait_for_result64(struct aiocb64 *request)
{
    CHECK(aio_suspend64((const struct aiocb64 *[]){request}, 1, NULL) == 0);
    errno = aio_error64(request);
    return aio_return64(request);
}

SCENARIO(posix_aio_64_bit_names)
{
    struct aiocb64 write_request = {fd_b, LIO_WRITE, .aio_buf = "wide", .aio_nbytes = 4},
                   read_request = {fd_b, LIO_READ, .aio_buf = target, .aio_nbytes = 5};
    CHECK(aio_write64(&write_request) == 0 && wait_for_result64(&write_request) == 4);
    SHOW(aio_cancel64(fd_b, &write_request));
    CHECK(aio_read64(&read_request) == 0 && wait_for_result64(&read_request) == 5);
    CHECK(!strcmp(target, "wideb"));
    write_request.aio_offset = 1;
    SHOW(lio_listio64(LIO_WAIT, (struct aiocb64 *[]){&write_request, &read_request}, 2, NULL));
    CHECK(wait_for_result64(&read_request) == 5 && !strcmp(target, "wwide"));
    CHECK(aio_fsync64(O_SYNC, &write_request) == 0 && wait_for_result64(&write_request) == 0);
}

/* Timeouts and cancellation apply to the requests on a pipe, and not to those on the mount. */
SCENARIO(posix_aio_beside_a_pending_request)
{
    int pipe_fds[2];
    CHECK(pipe(pipe_fds) == 0);
    struct aiocb request = build_request(LIO_WRITE, fd_a, "mixed", 5, 0),
                 pending = build_request(LIO_READ, pipe_fds[0], target, 1, 0), queued = pending;
    SHOW(lio_listio(LIO_NOWAIT, (struct aiocb *[]){&pending, &request, &queued}, 3, NULL));
    SHOW(aio_suspend((const struct aiocb *[]){&pending, &request}, 2, NULL));
    SHOW(wait_for_result(&request));
    SHOW(aio_suspend((const struct aiocb *[]){&pending}, 1, &(struct timespec){0, 1000000}));
    SHOW(aio_cancel(pipe_fds[0], &queued));
    SHOW(wait_for_result(&queued));
    SHOW(run_request(request));
    CHECK(write(pipe_fds[1], "x", 1) == 1);
    SHOW(wait_for_result(&pending));
}

/* glibc's helper threads do not survive a fork, so the parent makes no request before it. */
SCENARIO(posix_aio_after_fork)
{
    CHECK(pwrite(fd_a, "parent", 6, 0) == 6);
    pid_t child = fork();
    if (!child)
        _exit(RUN(WRITE, fd_a, "child", 5, 6) != 5);
    wait_for_success(child);
    CHECK(RUN(READ, fd_a, target, 11, 0) == 11 && !strcmp(target, "parentchild"));
}

static void post_notification(union sigval value)
{
    CHECK(aio_error(value.sival_ptr) == 0 && gettid() != getpid());
    sem_post(&notifications);
}

SCENARIO(posix_aio_notifications)
{
    sigset_t signals;
    siginfo_t info;
    int pipe_fds[2];
    sigemptyset(&signals);
    sigaddset(&signals, SIGRTMIN);
    CHECK(sigprocmask(SIG_BLOCK, &signals, NULL) == 0 && pipe(pipe_fds) == 0);
    CHECK(sem_init(&notifications, 0, 0) == 0);
    struct aiocb request = build_request(LIO_WRITE, fd_a, "notify", 6, 0),
                 pipe_request = build_request(LIO_READ, pipe_fds[0], target, 1, 0);
    struct sigevent by_signal = {{.sival_int = 5}, SIGRTMIN, SIGEV_SIGNAL};
    request.aio_sigevent = by_signal;
    CHECK(aio_write(&request) == 0 && sigwaitinfo(&signals, &info) == SIGRTMIN);
    CHECK(info.si_code == SI_ASYNCIO && info.si_int == 5 && info.si_pid == getpid());
    SHOW(wait_for_result(&request));

    /* The list is complete only when its request on the pipe is. */
    request.aio_sigevent.sigev_value.sival_int = 6;
    CHECK(lio_listio(LIO_NOWAIT, (struct aiocb *[]){&pipe_request, &request}, 2, &by_signal) == 0);
    CHECK(sigwaitinfo(&signals, &info) == SIGRTMIN && info.si_int == 6);
    SHOW(sigtimedwait(&signals, &info, &(struct timespec){0}));
    CHECK(write(pipe_fds[1], "x", 1) == 1);
    CHECK(sigwaitinfo(&signals, &info) == SIGRTMIN && info.si_int == 5);
    SHOW(wait_for_result(&pipe_request));

    /* The threads come last, since they do not block the signal. */
    struct sigevent by_thread = {{.sival_ptr = &request}, .sigev_notify = SIGEV_THREAD};
    by_thread.sigev_notify_function = post_notification;
    request.aio_sigevent = by_thread;
    CHECK(aio_write(&request) == 0 && sem_wait(&notifications) == 0);
    CHECK(lio_listio(LIO_NOWAIT, (struct aiocb *[]){&request}, 1, &by_thread) == 0);
    CHECK(sem_wait(&notifications) == 0 && sem_wait(&notifications) == 0);
}

/* Under a file size limit the writes go to glibc. Later requests must not overtake them. */
SCENARIO(posix_aio_after_queued_requests)
{
    static struct aiocb requests[50];
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){FILE_BYTES, RLIM_INFINITY}) == 0);
    SHOW(RUN(WRITE, fd_a, "x", 1, FILE_BYTES));
    for (int index = 0; index < 50; index++) {
        requests[index] = build_request(LIO_WRITE, fd_a, index < 49 ? "old" : "new", 3, 0);
        CHECK(aio_write(&requests[index]) == 0);
    }
    CHECK(RUN(READ, fd_a, target, 3, 0) == 3 && !strcmp(target, "new"));
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) == 0);
    CHECK(close(fd_a) == 0 && open("a", O_RDWR) == fd_a);
    SHOW(RUN(WRITE, fd_a, "reopened", 8, 0));
}
