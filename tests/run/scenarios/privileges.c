/* Programs that drop privileges by the call that DROP_METHOD names. They must run as root. */
#include "scenario.h"

#include <dirent.h>
#include <dlfcn.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/landlock.h>
#include <sched.h>
#include <spawn.h>
#include <sys/fsuid.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum {
    OTHER_ID = 60001
};

int capset(cap_user_header_t header, cap_user_data_t data);
int pivot_root(const char *new_root, const char *old_root);

static int process_directory = -1; /* /proc/self, which stays accessible after a chroot */

/* Other threads may have a socket open for an access proof that fails, so sockets are not
 * counted. */
static bool has_threads;

static bool is_shared_memory_name(const char *text)
{
    return strstr(text, "/pool") || strstr(text, "pmfs-arena") || strstr(text, "pmfs-clients");
}

/* Counts the mappings and descriptors of the pool, the arena and the client table. */
static int count_grants(void)
{
    static char text[1 << 18];
    int fd = openat(process_directory, "maps", O_RDONLY), count = 0;
    size_t size = 0;
    for (ssize_t read_bytes; (read_bytes = read(fd, text + size, sizeof text - 1 - size)) > 0;)
        size += read_bytes;
    CHECK(size > 0 && close(fd) == 0);
    text[size] = '\0';
    /* Protection keys split the mapping of the client table into consecutive lines. */
    bool is_in_table = false;
    for (char *line = strtok(text, "\n"); line; line = strtok(NULL, "\n")) {
        bool was_in_table = is_in_table;
        is_in_table = strstr(line, "pmfs-clients");
        count += is_shared_memory_name(line) && !(is_in_table && was_in_table);
    }
    for (fd = 0; fd < 64; fd++) {
        char name[16], target[256] = {0};
        snprintf(name, sizeof name, "fd/%d", fd);
        count += readlinkat(process_directory, name, target, sizeof target - 1) > 0 &&
                 (is_shared_memory_name(target) || (!has_threads && strstr(target, "socket:")));
    }
    return count;
}

static void open_process_directory(void)
{
    CHECK((process_directory = open("/proc/self", O_PATH)) >= 0);
}

static long forbid_opening_for_writing(void)
{
    struct landlock_ruleset_attr rules = {.handled_access_fs = LANDLOCK_ACCESS_FS_WRITE_FILE};
    long ruleset = syscall(SYS_landlock_create_ruleset, &rules, sizeof rules, 0);
    CHECK(ruleset >= 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    return syscall(SYS_landlock_restrict_self, ruleset, 0);
}

static void *find_in_libc(const char *name)
{
    return dlsym(dlopen("libc.so.6", RTLD_NOW), name);
}

/* The kernel rejects this `pivot_root`, and `unshare` in a multithreaded process, but the preload
 * library has unmapped the pool by then. */
static void drop_privileges(void)
{
    const char *method = getenv("DROP_METHOD");
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct no_capabilities[2] = {0};
    int namespace = open("/proc/self/ns/net", O_RDONLY);
#define METHOD(name, call)                                                                         \
    if (!strcmp(method, name)) {                                                                   \
        CHECK((call) >= 0 || errno == EINVAL || errno == ENOENT);                                  \
        return;                                                                                    \
    }
    METHOD("setuid", setuid(OTHER_ID))
    METHOD("seteuid", seteuid(OTHER_ID))
    METHOD("setreuid", setreuid(OTHER_ID, OTHER_ID))
    METHOD("setresuid", setresuid(OTHER_ID, OTHER_ID, OTHER_ID))
    METHOD("setfsuid", setfsuid(OTHER_ID))
    METHOD("raw_setresuid", syscall(SYS_setresuid, OTHER_ID, OTHER_ID, OTHER_ID))
    METHOD("chroot", chroot("."))
    METHOD("raw_chroot", syscall(SYS_chroot, "."))
    METHOD("dlsym_setuid", ((__typeof__(&setuid))find_in_libc("setuid"))(OTHER_ID))
    METHOD("dlsym_syscall", ((__typeof__(&syscall))find_in_libc("syscall"))(SYS_chroot, "."))
    METHOD("landlock", forbid_opening_for_writing())
    METHOD("setgid", setgid(OTHER_ID))
    METHOD("setgroups", setgroups(0, NULL))
    METHOD("initgroups", initgroups("nobody", OTHER_ID))
    METHOD("capset", capset(&header, no_capabilities))
    METHOD("pivot_root", pivot_root("missing", "missing"))
    METHOD("unshare", unshare(CLONE_NEWUSER))
    METHOD("setns", setns(namespace, CLONE_NEWNET))
    CHECK(!"no such method");
}

static void use_files(void)
{
    fill_page(fd_a, 0, 'x');
    CHECK(read_uniform_page(fd_a, 0) == 'x' && read_first_byte(fd_b) == 'b');
}

/* Prints the count of grants before the drop, after it, and after more calls. */
static void report_drop(void)
{
    open_process_directory();
    int initial_count = count_grants();
    drop_privileges();
    int dropped_count = count_grants();
    use_files();
    printf("%d %d %d\n", initial_count, dropped_count, count_grants());
    fflush(stdout);
}

SCENARIO(drop_in_process)
{
    int log_fd = open("b", O_WRONLY | O_APPEND);
    use_files();
    CHECK(write(log_fd, "before", 6) == 6);
    report_drop();
    CHECK(write(log_fd, "after", 5) == 5 && lseek(log_fd, 0, SEEK_CUR) == FILE_BYTES + 11);
}

SCENARIO(drop_in_forked_child)
{
    use_files();
    pid_t child = fork();
    if (!child) {
        report_drop();
        _exit(0);
    }
    wait_for_success(child);
    use_files();
}

SCENARIO(drop_in_vforked_child)
{
    use_files();
    pid_t child = vfork();
    if (!child) {
        report_drop();
        _exit(0);
    }
    wait_for_success(child);
    use_files();
}

static pthread_barrier_t start_barrier;
static pthread_mutex_t *robust_mutexes;
static _Atomic bool should_stop;

/* The thread's robust list contains a client slot between two mutexes of the program. */
static void *write_until_stopped(void *index)
{
    pthread_mutex_t *mutexes = robust_mutexes + 2 * (long)index;
    CHECK(pthread_mutex_lock(&mutexes[0]) == 0);
    fill_page(fd_a, 1, 't');
    pthread_barrier_wait(&start_barrier);
    while (!should_stop)
        fill_page(fd_a, 1, 't');
    CHECK(pthread_mutex_lock(&mutexes[1]) == 0);
    return NULL;
}

SCENARIO(drop_amid_threads)
{
    static pthread_mutex_t mutexes[6];
    pthread_t threads[3];
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    for (int i = 0; i < 6; i++)
        pthread_mutex_init(&mutexes[i], &attributes);
    robust_mutexes = mutexes;
    has_threads = true;
    pthread_barrier_init(&start_barrier, NULL, 4);
    use_files();
    for (long i = 0; i < 3; i++)
        threads[i] = start_thread(write_until_stopped, i);
    pthread_barrier_wait(&start_barrier);
    report_drop();
    should_stop = true;
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    for (int i = 0; i < 6; i++)
        CHECK(pthread_mutex_trylock(&mutexes[i]) == EOWNERDEAD);
}

SCENARIO(temporary_user)
{
    use_files();
    CHECK(seteuid(OTHER_ID) == 0);
    use_files();
    CHECK(seteuid(0) == 0);
    use_files();
}

SCENARIO(user_for_each_request)
{
    for (int request = 0; request < 1000; request++) {
        CHECK(seteuid(OTHER_ID) == 0 && seteuid(0) == 0);
        read_first_byte(fd_a);
    }
}

/* Each child must start without an error message from the dynamic loader. */
SCENARIO(children_after_drop)
{
    char *command[] = {"/bin/true", NULL};
    pid_t child;
    drop_privileges();
    CHECK(posix_spawn(&child, command[0], NULL, NULL, command, environ) == 0);
    wait_for_success(child);
    if (!(child = fork()))
        _exit(execl(command[0], command[0], NULL));
    wait_for_success(child);
    CHECK(system("exit 3") == 3 << 8);
}
