/* A preloaded library that kills the daemon at a chosen *step*: a store or a fence of the pool, the
 * read of a FUSE request, or either side of a reply or a notification. */
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

#define NEXT(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

/* The fields of kill_points.py. */
static struct {
    _Atomic int64_t countdown; /* the step that makes it 0 is fatal */
    _Atomic int64_t kill_count;
    _Atomic int64_t max_countdown; /* if not 0, each kill draws the next countdown up to this */
    _Atomic int64_t seed;
    _Atomic int64_t signal_number;
    _Atomic int64_t blocked_reply_size; /* the next reply of this size blocks, and clears it */
    _Atomic int64_t fatal_write_size;   /* a store of this size is always fatal */
    /* The kills since a request was last read. Steps do not count after two, since a request with
     * many steps would otherwise be taken for the cause. */
    _Atomic int64_t consecutive_kill_count;
} *control;

void enable_kill_points(const char *path)
{
    int fd = open(path, O_RDWR);
    control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
}

static void kill_daemon(void)
{
    control->kill_count++;
    signal((int)control->signal_number, SIG_DFL);
    kill(getpid(), (int)control->signal_number);
    for (;;)
        pause();
}

static void count_step(void)
{
    if (!control || control->consecutive_kill_count >= 2 ||
        atomic_fetch_sub(&control->countdown, 1) != 1)
        return;
    control->consecutive_kill_count++;
    uint64_t seed = (uint64_t)control->seed * 6364136223846793005u + 1442695040888963407u;
    control->seed = (int64_t)seed;
    if (control->max_countdown)
        control->countdown = 1 + (int64_t)(seed >> 33) % control->max_countdown;
    kill_daemon();
}

int observe_media(int event, const char *site, uint64_t offset, uint64_t size)
{
    if (size && (int64_t)size == control->fatal_write_size)
        kill_daemon();
    count_step();
    return 0;
}

static bool is_fuse_device(int fd)
{
    struct stat status;
    return control && !fstat(fd, &status) && status.st_rdev == makedev(10, 229);
}

ssize_t read(int fd, void *bytes, size_t size)
{
    ssize_t result = NEXT(read)(fd, bytes, size);
    if (result > 0 && is_fuse_device(fd)) {
        control->consecutive_kill_count = 0;
        count_step();
    }
    return result;
}

ssize_t write(int fd, const void *bytes, size_t size)
{
    if (!is_fuse_device(fd))
        return NEXT(write)(fd, bytes, size);
    if (atomic_compare_exchange_strong(&control->blocked_reply_size, &(int64_t){size}, 0))
        for (;;)
            pause();
    count_step();
    ssize_t result = NEXT(write)(fd, bytes, size);
    count_step();
    return result;
}

ssize_t writev(int fd, const struct iovec *parts, int count)
{
    bool is_step = is_fuse_device(fd);
    if (is_step)
        count_step();
    ssize_t result = NEXT(writev)(fd, parts, count);
    if (is_step)
        count_step();
    return result;
}

/* This carries the relayed requests and the invalidations. */
ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    ssize_t result = NEXT(sendmsg)(fd, message, flags);
    count_step();
    return result;
}
