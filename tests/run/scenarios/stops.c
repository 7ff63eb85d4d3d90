/* Job control, as a shell observes it. Each job has its own process group. */
#include "scenario.h"

#include <glob.h>
#include <poll.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/wait.h>
#include <time.h>

enum {
    WAIT_MS = 300
};

static int ready_pipe[2];

static void report_ready(void)
{
    CHECK(write(ready_pipe[1], "", 1) == 1);
}

static pid_t start_job(void (*run)(void))
{
    CHECK(pipe(ready_pipe) == 0);
    pid_t job = fork();
    if (!job) {
        CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && setpgid(0, 0) == 0);
        fill_page(fd_a, 0, 'a');
        run();
        _exit(0);
    }
    CHECK(read(ready_pipe[0], &(char){0}, 1) == 1);
    return job;
}

static void stop_job(pid_t job, int signal_number)
{
    int status;
    CHECK(kill(job, signal_number) == 0 && waitpid(job, &status, WUNTRACED) == job);
    CHECK(WIFSTOPPED(status) && WSTOPSIG(status) == signal_number);
}

static void kill_job(pid_t job)
{
    CHECK(kill(job, SIGKILL) == 0 && waitpid(job, NULL, 0) == job);
}

static void *write_forever(void *unused)
{
    static char bytes[FILE_BYTES];
    for (memset(bytes, 'a', FILE_BYTES);;)
        CHECK(pwrite(fd_a, bytes, FILE_BYTES, 0) == FILE_BYTES);
    return unused;
}

static void run_single_writer(void)
{
    report_ready();
    write_forever(NULL);
}

/* Signals are delivered to the main thread, which is never inside a read or write. */
static void idle_beside_writers(void)
{
    start_thread(write_forever, 0);
    start_thread(write_forever, 0);
    report_ready();
    pause();
    CHECK(!"woken");
}

static void stop_by_default(int signal_number)
{
    sigset_t signal_set;
    sigemptyset(&signal_set);
    sigaddset(&signal_set, signal_number);
    sighandler_t previous_handler = signal(signal_number, SIG_DFL);
    raise(signal_number);
    pthread_sigmask(SIG_UNBLOCK, &signal_set, NULL);
    signal(signal_number, previous_handler);
}

static void handle_stops_beside_writers(void)
{
    signal(SIGTSTP, stop_by_default);
    start_thread(write_forever, 0);
    for (report_ready();;)
        pause();
}

static void raise_again(int signal_number)
{
    raise(signal_number);
}

static void handle_one_shot_beside_writers(void)
{
    start_thread(write_forever, 0);
    for (report_ready();; pause())
        sysv_signal(SIGTSTP, raise_again);
}

static bool is_handling_signals(pid_t job)
{
    char pattern[64], line[256];
    glob_t threads;
    snprintf(pattern, sizeof pattern, "/proc/%d/task/*/status", job);
    CHECK(glob(pattern, 0, NULL, &threads) == 0);
    unsigned long long combined_mask = 0, mask;
    for (size_t i = 0; i < threads.gl_pathc; i++) {
        FILE *status = fopen(threads.gl_pathv[i], "r");
        while (fgets(line, sizeof line, status))
            if (sscanf(line, "SigBlk: %llx", &mask) == 1 ||
                sscanf(line, "ShdPnd: %llx", &mask) == 1)
                combined_mask |= mask;
        fclose(status);
    }
    globfree(&threads);
    return combined_mask >> (SIGCONT - 1) & 1;
}

/* Stops the job repeatedly, and checks that another process can write meanwhile. That write would
 * block if the stopped job held a range lock. */
static void check_stopped_job_holds_no_lock(void (*run)(void))
{
    pid_t job = start_job(run);
    for (int round = 0; round < 15; round++) {
        /* Until SIGCONT has been handled, a new stop signal can be mistaken for one that preceded
         * it. */
        for (int idle_count = 0; idle_count < 2; usleep(1000))
            idle_count = is_handling_signals(job) ? 0 : idle_count + 1;
        stop_job(job, (int[]){SIGTSTP, SIGTTIN, SIGTTOU}[round % 3]);
        pid_t writer = fork();
        if (!writer)
            _exit(lseek(fd_a, 0, SEEK_SET) != 0 || write(fd_a, "a", 1) != 1);
        int status, retry_count = 5000;
        while (!waitpid(writer, &status, WNOHANG) && --retry_count)
            usleep(1000);
        CHECK(retry_count && status == 0 && kill(job, SIGCONT) == 0);
    }
    kill_job(job);
}

SCENARIO(stopped_writer)
{
    check_stopped_job_holds_no_lock(run_single_writer);
}

SCENARIO(stopped_beside_writers)
{
    check_stopped_job_holds_no_lock(idle_beside_writers);
}

SCENARIO(stopped_by_its_handler)
{
    check_stopped_job_holds_no_lock(handle_stops_beside_writers);
}

SCENARIO(stopped_by_a_one_shot_handler)
{
    check_stopped_job_holds_no_lock(handle_one_shot_beside_writers);
}

/* The library misses a SIGCONT if the thread that has taken the stop signal is preempted before its
 * handler starts, or just before it stops the process. So a busy machine may lose a few rounds. */
SCENARIO(continued_at_once)
{
    pid_t job = start_job(idle_beside_writers);
    int missed_count = 0;
    for (int round = 0; round < 30; round++) {
        CHECK(kill(job, SIGTSTP) == 0);
        for (volatile int spin = 0; spin < round * round * 100; spin++)
            ;
        CHECK(kill(job, SIGCONT) == 0);
        usleep(6000);
        if (waitpid(job, NULL, WNOHANG | WUNTRACED) != 0)
            CHECK(++missed_count <= 3 && kill(job, SIGCONT) == 0);
    }
    kill_job(job);
}

static void *wait_for_timeout(void *method)
{
    struct timespec duration = {.tv_nsec = WAIT_MS * 1000000}, deadline;
    sem_t semaphore;
    sem_init(&semaphore, false, 0);
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec++;
    switch ((long)method) {
    case 0:
        return (void *)(long)nanosleep(&duration, &duration);
    case 1:
        return (void *)(long)poll(NULL, 0, WAIT_MS);
    case 2:
        return (void *)(long)ppoll(NULL, 0, &duration, NULL);
    case 3:
        return (void *)(long)select(0, 0, 0, 0, &(struct timeval){.tv_usec = WAIT_MS * 1000});
    case 4:
        return (void *)(long)pselect(0, NULL, NULL, NULL, &duration, NULL);
    default:
        return (void *)(long)(sem_timedwait(&semaphore, &deadline) && errno != ETIMEDOUT);
    }
}

static long wait_method;

static void run_waiting_job(void)
{
    report_ready();
    CHECK(!wait_for_timeout((void *)wait_method));
}

SCENARIO(waits_resume_after_a_stop)
{
    pid_t jobs[6];
    for (wait_method = 0; wait_method < 6; wait_method++) {
        jobs[wait_method] = start_job(run_waiting_job);
        usleep(5000);
        CHECK(kill(jobs[wait_method], SIGTSTP) == 0);
    }
    usleep(20000);
    for (int i = 0; i < 6; i++)
        CHECK(kill(jobs[i], SIGCONT) == 0);
    for (int i = 0; i < 6; i++)
        wait_for_success(jobs[i]);
}

static void wait_for_timeouts(void)
{
    sigset_t no_signals = {0};
    report_ready();
    CHECK(epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, 50) == 0);
    CHECK(sigtimedwait(&no_signals, NULL, &(struct timespec){.tv_nsec = 50000000}) < 0);
    CHECK(errno == EAGAIN);
}

SCENARIO(waits_ignore_sigcont)
{
    int status;
    pid_t job = start_job(wait_for_timeouts);
    while (!waitpid(job, &status, WNOHANG))
        CHECK(kill(job, SIGCONT) == 0 && usleep(5000) == 0);
    CHECK(status == 0);
}

/* The kernel discards SIGTSTP in an orphaned process group, which no shell could continue. */
SCENARIO(orphans_do_not_stop)
{
    read_first_byte(fd_a);
    pid_t orphan = fork();
    if (!orphan)
        _exit(setsid() < 0 || raise(SIGTSTP) != 0 || read_first_byte(fd_a) != 'a');
    wait_for_success(orphan);
}

SCENARIO(stop_actions_read_back)
{
    signal(SIGTTOU, SIG_IGN);
    read_first_byte(fd_a);
    for (int *signal_number = (int[]){SIGTSTP, SIGTTIN, SIGTTOU, SIGCONT, 0}; *signal_number;
         signal_number++) {
        struct sigaction action;
        SHOW(sigaction(*signal_number, NULL, &action));
        SHOW((long)action.sa_handler);
        SHOW(action.sa_flags & (SA_SIGINFO | SA_RESTART | SA_ONSTACK));
        SHOW(sigismember(&action.sa_mask, SIGINT));
        SHOW((long)signal(*signal_number, action.sa_handler));
    }
    execlp("grep", "grep", "^Sig[BI]", "/proc/self/status", NULL);
    CHECK(!"no grep");
}
