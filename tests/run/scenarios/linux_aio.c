/* The results and errors of single requests. */
#include "linux_aio.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>

static _Alignas(PAGE) char target[2 * PAGE];

static long get_file_size(int fd)
{
    struct stat status;
    CHECK(fstat(fd, &status) == 0);
    return status.st_size;
}

SCENARIO(linux_aio_results)
{
    set_up_context();
    for (int *fd = (int[]){fd_a, fd_b, -1}; *fd >= 0; fd++) {
        SHOW(RUN(PWRITE, *fd, source + 1, 5000, 100));
        SHOW(RUN(PWRITE, *fd, source, 77, FILE_BYTES + 10));
        SHOW(get_file_size(*fd));
        SHOW(RUN(PREAD, *fd, target, PAGE, FILE_BYTES));
        CHECK(!memcmp(target + 10, source, 77));
        SHOW(RUN(PREAD, *fd, target, PAGE, 2 * FILE_BYTES));
        SHOW(RUN(PWRITEV, *fd, (struct iovec[]){{source, 3}, {NULL, 0}, {source, PAGE}}, 3, 9));
        SHOW(RUN(PREADV, *fd, (struct iovec[]){{target, 3}, {target + PAGE, PAGE}}, 2, 9));
        CHECK(!memcmp(target + PAGE, source, PAGE));
        SHOW(RUN(FSYNC, *fd, NULL, 0, 0));
        SHOW(RUN(FDSYNC, *fd, NULL, 0, 0));
        SHOW(lseek(*fd, 0, SEEK_CUR));
    }
    SHOW(RUN_WRITE_WITH(aio_rw_flags = RWF_DSYNC));
    SHOW(RUN(PWRITE, open("b", O_WRONLY | O_APPEND), source, 5, 0));

    struct iocb request = build_write(fd_a, 5);
    struct io_event event;
    eventfd_t count;
    request.aio_flags = IOCB_FLAG_RESFD;
    request.aio_resfd = eventfd(0, 0);
    CHECK(run_request(request) == PAGE && submit_request(&request) == 1);
    SHOW(syscall(SYS_io_cancel, context, &request, &event));
    CHECK(get_events(1, 1, &event, -1) == 1);
    for (eventfd_t total = 0; total != 2; total += count)
        CHECK(total < 2 && eventfd_read(request.aio_resfd, &count) == 0);
    /* The number of the eventfd now refers to another kind of file. */
    CHECK(dup2(STDOUT_FILENO, request.aio_resfd) >= 0);
    SHOW(run_request(request));

    pid_t child = fork();
    if (!child) {
        SHOW(run_request(build_write(fd_a, 6)));
        set_up_context();
        SHOW(run_request(build_write(fd_a, 6)));
        _exit(0);
    }
    wait_for_success(child);
    CHECK(submit_request((struct iocb[]){build_write(fd_b, 7)}) == 1);
    SHOW(syscall(SYS_io_destroy, context));
    SHOW(run_request(build_write(fd_a, 8)));
    SHOW(get_events(0, 1, &event, 0));
}

SCENARIO(linux_aio_errors)
{
    struct io_event events[4];
    char *page = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
         *hole = page + PAGE;
    CHECK(mprotect(hole, PAGE, PROT_NONE) == 0);
    set_up_context();
    for (int round = 0; round < 2; round++) { /* before and after the pool is mapped */
        SHOW(syscall(SYS_io_submit, context, 1L, hole));
        SHOW(submit_request((struct iocb *)hole));
        SHOW(syscall(SYS_io_getevents, context, 0L, 1L, events, hole));
        SHOW(run_request(build_write(fd_a, 0)));
    }
    SHOW(syscall(SYS_io_submit, context, 0L, NULL));
    SHOW(syscall(SYS_io_submit, context, -1L, NULL));
    SHOW(RUN_WRITE_WITH(aio_fildes = 999));
    SHOW(RUN_WRITE_WITH(aio_fildes = open("a", O_RDONLY)));
    SHOW(RUN(PREAD, open("a", O_WRONLY), target, 1, 0));
    SHOW(RUN(FSYNC, open("a", O_WRONLY), NULL, 0, 0));
    SHOW(RUN(FSYNC, fd_a, NULL, 0, 1));
    SHOW(RUN_WRITE_WITH(aio_offset = -1));
    SHOW(RUN_WRITE_WITH(aio_offset = LONG_MAX - 1));
    SHOW(RUN_WRITE_WITH(aio_offset = LONG_MAX / 2));
    SHOW(RUN_WRITE_WITH(aio_nbytes = 0));
    SHOW(RUN_WRITE_WITH(aio_nbytes = -1));
    SHOW(RUN_WRITE_WITH(aio_buf = (size_t)hole));
    SHOW(RUN_WRITE_WITH(aio_buf = -PAGE));
    SHOW(RUN(PREAD, fd_a, hole, 1, 0));
    SHOW(RUN(PWRITE, fd_b, page, 2 * PAGE, 0));
    SHOW(RUN(PWRITEV, fd_a, hole, 1, 0));
    SHOW(RUN(PWRITEV, fd_a, page, IOV_MAX + 1, 0));
    SHOW(RUN(PWRITEV, fd_a, page, 0, 0));
    SHOW(RUN_WRITE_WITH(aio_lio_opcode = IOCB_CMD_NOOP));
    SHOW(RUN_WRITE_WITH(aio_reserved2 = 1));
    SHOW(RUN_WRITE_WITH(aio_flags = IOCB_FLAG_RESFD));
    SHOW(RUN_WRITE_WITH(aio_flags = IOCB_FLAG_IOPRIO));
    SHOW(RUN_WRITE_WITH(aio_rw_flags = RWF_NOWAIT));
    SHOW(RUN_WRITE_WITH(aio_rw_flags = 1 << 30));
    SHOW(RUN(PWRITE, fd_a, source, 9, FILE_BYTES));
    SHOW(RUN_WRITE_WITH(aio_rw_flags = RWF_APPEND));

    struct iocb valid = build_write(fd_b, 1), invalid = build_write(999, 0);
    SHOW(syscall(SYS_io_submit, context, 3L, (struct iocb *[]){&valid, &invalid, &valid}));
    SHOW(get_events(2, 1, events, 0));
    SHOW(get_events(-1, 1, events, 0));
    SHOW(get_events(1, 1, (struct io_event *)hole, -1));
    SHOW(get_events(2, 4, events, 5));
    CHECK(submit_request(&valid) == 1);
    SHOW(syscall(SYS_io_pgetevents, context, 1L, 4L, events, NULL, NULL));
    CHECK(submit_request(&valid) == 1);
    wait_for_ring_event();
    SHOW(get_events(2, 4, events, 5));
    SHOW(get_events(1, 4, events, 1));
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore_signal, .sa_flags = SA_RESTART}, 0);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    SHOW(get_events(1, 4, events, -1));
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);

    *(struct iocb *)page = build_write(fd_a, 9);
    CHECK(mprotect(page, PAGE, PROT_READ) == 0);
    SHOW(submit_request((struct iocb *)page));
    signal(SIGXFSZ, SIG_IGN);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){5 * PAGE + 1, RLIM_INFINITY}) == 0);
    SHOW(run_request(build_write(fd_a, 5)));
    SHOW(run_request(build_write(fd_a, 6)));
}

/* Fills the context with requests on the mount, then on another file, then on both. The kernel's
 * exact capacity depends on the processors that the thread has run on. */
SCENARIO(linux_aio_full_context)
{
    set_up_context();
    long slot_count = ((struct ring *)context)->slot_count;
    int other_fd = memfd_create("other", 0);
    struct io_event events[slot_count];
    for (long mount_count = slot_count; mount_count >= 0; mount_count -= slot_count / 3) {
        long count = 0;
        for (struct iocb request;; count++) {
            request = build_write(count < mount_count ? fd_b : other_fd, 0);
            request.aio_data = count;
            if (submit_request(&request) != 1)
                break;
        }
        CHECK(errno == EAGAIN && count >= DEPTH && count < slot_count);
        CHECK(get_events(count, slot_count, events, -1) == count);
        bool *is_seen = calloc(count, sizeof(bool));
        for (struct io_event *event = events; event < events + count; event++) {
            CHECK(event->data < count && !is_seen[event->data] && event->res == PAGE);
            is_seen[event->data] = true;
        }
    }
}

static void *wait_for_destruction(void *unused)
{
    CHECK(get_events(1, 1, (struct io_event[1]){0}, -1) < 0 && errno == EINVAL);
    return unused;
}

/* The kernel takes over a context that has events in its ring, or a blocked reaper. */
SCENARIO(linux_aio_returns_to_the_kernel)
{
    struct io_event events[3];
    int pipe_fds[2];
    set_up_context();
    CHECK(pipe(pipe_fds) == 0);
    struct iocb write_request = build_write(fd_b, 0),
                poll_request = build_request(IOCB_CMD_POLL, pipe_fds[0], (void *)POLLIN, 0, 0);
    SHOW(syscall(SYS_io_submit, context, 3L,
                 (struct iocb *[]){&write_request, &poll_request, &write_request}));
    SHOW(get_events(2, 3, events, -1));
    SHOW(syscall(SYS_io_cancel, context, &poll_request, events));
    CHECK(get_events(1, 3, events, -1) == 1 && events->obj == (size_t)&poll_request);

    CHECK(run_request(write_request) == PAGE);
    pthread_t thread = start_thread(wait_for_destruction, 0);
    usleep(5000);
    CHECK(syscall(SYS_io_destroy, context) == 0 && pthread_join(thread, NULL) == 0);

    set_up_context();
    CHECK(get_events(0, 1, events, 0) == 0 && submit_request(&write_request) == 1);
    struct sock_filter allow_all = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){1, &allow_all}) == 0);
    CHECK(submit_request((struct iocb[]){build_request(IOCB_CMD_PREAD, fd_b, target, 5, 0)}) == 1);
    CHECK(get_events(2, 3, events, -1) == 2 && events[0].res + events[1].res == PAGE + 5);
}

static void *run_requests_behind_an_event(void *unused)
{
    struct io_event events[2];
    int other_fd = memfd_create("other", 0), event_fd = eventfd(0, 0);
    struct iocb first_request = build_write(fd_a, 0),
                requests[] = {build_write(other_fd, 1),
                              build_write(other_fd, -1),
                              build_write(999, 0),
                              build_write(open("a", O_RDONLY), 0),
                              build_request(IOCB_CMD_FSYNC, other_fd, NULL, 0, 0),
                              build_request(IOCB_CMD_PREAD, other_fd, target, 2 * PAGE, 9),
                              build_request(IOCB_CMD_POLL, event_fd, (void *)POLLOUT, 0, 0)};
    for (size_t i = 0; i < sizeof requests / sizeof *requests; i++) {
        CHECK(run_request(first_request) == PAGE && submit_request(&first_request) == 1);
        requests[i].aio_flags = IOCB_FLAG_RESFD;
        requests[i].aio_resfd = event_fd;
        long count;
        SHOW(count = submit_request(&requests[i]));
        count = count == 1 ? 2 : 1;
        CHECK(get_events(count, 2, events, -1) == count);
        for (struct io_event *event = events; event < events + count; event++)
            if (event->obj != (size_t)&first_request)
                SHOW(event->obj == (size_t)&requests[i] ? event->res : INT_MIN);
    }
    eventfd_t signal_count;
    CHECK(eventfd_read(event_fd, &signal_count) == 0);
    SHOW(signal_count);
    return unused;
}

/* In a multithreaded process, the kernel gets a request while the ring has an event of the mount.
 */
SCENARIO(linux_aio_other_requests_behind_an_event)
{
    set_up_context();
    CHECK(pthread_join(start_thread(run_requests_behind_an_event, 0), NULL) == 0);
}

SCENARIO(linux_aio_on_a_mapped_file)
{
    set_up_context();
    char *mapping = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd_a, 0);
    CHECK(mapping != MAP_FAILED);
    mapping[1] = 'm';
    CHECK(RUN(PREAD, fd_a, target, 2, 0) == 2 && target[1] == 'm');
    CHECK(RUN(PWRITE, fd_a, "w", 1, 0) == 1 && mapping[0] == 'w');
    CHECK(RUN(PWRITE, fd_b, mapping, PAGE, 0) == PAGE && RUN(FSYNC, fd_a, NULL, 0, 0) == 0);
}
