#include "preload/fd/inheritance.h"

#include <linux/sched.h>
#include <sched.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <wordexp.h>

#include "preload/fd/descriptions.h"
#include "preload/fd/routes.h"
#include "preload/libc/user_memory.h"
#include "preload/mmap/areas.h"
#include "preload/preload.h"
#include "preload/process/child_environment.h"
#include "preload/process/confinement.h"
#include "preload/process/process.h"

#define WITH_INHERITANCE(inheritance, call)                                                        \
    ({                                                                                             \
        descriptions_begin_inheritance(inheritance);                                               \
        __auto_type call_result = call;                                                            \
        descriptions_end_inheritance(inheritance);                                                 \
        call_result;                                                                               \
    })
#define FORKING(call)                                                                              \
    ({                                                                                             \
        areas_record_fork();                                                                       \
        __auto_type fork_result = WITH_INHERITANCE(INHERITS_ALL, call);                            \
        areas_record_fork();                                                                       \
        fork_result;                                                                               \
    })
#define SPAWNING(call) WITH_INHERITANCE(INHERITS_WITHOUT_CLOEXEC, call)

/* A successful exec in the child of a vfork never returns, so the bracket must end before it. */
#define EXECUTING(call) (process_is_vfork_child() ? (SPAWNING(0), call) : SPAWNING(call))

INTERCEPTED int execve(const char *path, char *const arguments[], char *const environment[])
{
    return EXECUTING(NEXT(execve)(path, arguments, CHILD_ENVIRONMENT(environment)));
}

INTERCEPTED int execvpe(const char *name, char *const arguments[], char *const environment[])
{
    return EXECUTING(NEXT(execvpe)(name, arguments, CHILD_ENVIRONMENT(environment)));
}

INTERCEPTED int fexecve(int fd, char *const arguments[], char *const environment[])
{
    return EXECUTING(NEXT(fexecve)(fd, arguments, CHILD_ENVIRONMENT(environment)));
}

INTERCEPTED int execv(const char *path, char *const arguments[])
{
    return execve(path, arguments, environ);
}

INTERCEPTED int execvp(const char *name, char *const arguments[])
{
    return execvpe(name, arguments, environ);
}

/* Calls `execute` with the null-terminated arguments that start at `first`. */
#define EXECUTE_LIST(execute, path, first, has_environment)                                        \
    ({                                                                                             \
        va_list list;                                                                              \
        size_t count = 0;                                                                          \
        va_start(list, first);                                                                     \
        while (va_arg(list, char *))                                                               \
            count++;                                                                               \
        char **environment = has_environment ? va_arg(list, char **) : environ;                    \
        va_end(list);                                                                              \
        char *arguments[count + 2];                                                                \
        arguments[0] = (char *)first;                                                              \
        va_start(list, first);                                                                     \
        for (size_t index = 1; index < count + 2; index++)                                         \
            arguments[index] = va_arg(list, char *);                                               \
        va_end(list);                                                                              \
        execute(path, arguments, environment);                                                     \
    })

INTERCEPTED int execl(const char *path, const char *first, ...)
{
    return EXECUTE_LIST(execve, path, first, false);
}

INTERCEPTED int execle(const char *path, const char *first, ...)
{
    return EXECUTE_LIST(execve, path, first, true);
}

INTERCEPTED int execlp(const char *name, const char *first, ...)
{
    return EXECUTE_LIST(execvpe, name, first, false);
}

#if __GLIBC_PREREQ(2, 34)
INTERCEPTED int execveat(int directory, const char *path, char *const arguments[],
                         char *const environment[], int flags)
{
    return EXECUTING(
        NEXT(execveat)(directory, path, arguments, CHILD_ENVIRONMENT(environment), flags));
}

INTERCEPTED pid_t _Fork(void)
{
    return FORKING(NEXT(_Fork)());
}
#endif

INTERCEPTED int posix_spawn(pid_t *pid, const char *path, const posix_spawn_file_actions_t *actions,
                            const posix_spawnattr_t *attributes, char *const arguments[],
                            char *const environment[])
{
    return SPAWNING(NEXT(posix_spawn)(pid, path, actions, attributes, arguments,
                                      CHILD_ENVIRONMENT(environment)));
}

INTERCEPTED int posix_spawnp(pid_t *pid, const char *name,
                             const posix_spawn_file_actions_t *actions,
                             const posix_spawnattr_t *attributes, char *const arguments[],
                             char *const environment[])
{
    return SPAWNING(NEXT(posix_spawnp)(pid, name, actions, attributes, arguments,
                                       CHILD_ENVIRONMENT(environment)));
}

#if __GLIBC_PREREQ(2, 39)
INTERCEPTED int pidfd_spawn(int *pidfd, const char *path, const posix_spawn_file_actions_t *actions,
                            const posix_spawnattr_t *attributes, char *const arguments[],
                            char *const environment[])
{
    return SPAWNING(NEXT(pidfd_spawn)(pidfd, path, actions, attributes, arguments,
                                      CHILD_ENVIRONMENT(environment)));
}

INTERCEPTED int pidfd_spawnp(int *pidfd, const char *name,
                             const posix_spawn_file_actions_t *actions,
                             const posix_spawnattr_t *attributes, char *const arguments[],
                             char *const environment[])
{
    return SPAWNING(NEXT(pidfd_spawnp)(pidfd, name, actions, attributes, arguments,
                                       CHILD_ENVIRONMENT(environment)));
}
#endif

/* The file action passes `fd` to the child despite FD_CLOEXEC. */
INTERCEPTED int posix_spawn_file_actions_adddup2(posix_spawn_file_actions_t *actions, int fd,
                                                 int target_fd)
{
    description_share(fd);
    return NEXT(posix_spawn_file_actions_adddup2)(actions, fd, target_fd);
}

INTERCEPTED int system(const char *command)
{
    child_environment_update_own();
    return SPAWNING(NEXT(system)(command));
}

INTERCEPTED FILE *popen(const char *command, const char *mode)
{
    child_environment_update_own();
    return SPAWNING(NEXT(popen)(command, mode));
}

INTERCEPTED int wordexp(const char *words, wordexp_t *expansion, int flags)
{
    child_environment_update_own();
    return SPAWNING(NEXT(wordexp)(words, expansion, flags));
}

/* With CLONE_FILES the child also receives the descriptors that are opened later. With CLONE_VM it
 * would use this process's routes and this thread's client slot while the thread runs. */
static void prepare_clone(unsigned long flags)
{
    if (flags & CLONE_FILES)
        descriptions_disable();
    if ((flags & (CLONE_VM | CLONE_VFORK)) == CLONE_VM)
        process_disable_fast_path();
}

INTERCEPTED int clone(int (*function)(void *), void *stack, int flags, void *argument, ...)
{
    va_list list;
    va_start(list, argument);
    void *parent_tid = va_arg(list, void *), *tls = va_arg(list, void *);
    void *child_tid = va_arg(list, void *);
    va_end(list);
    prepare_clone((unsigned)flags);
    return CONFINING(
        classify_namespace_flags(flags),
        FORKING(NEXT(clone)(function, stack, flags, argument, parent_tid, tls, child_tid)));
}

static void visit_passed_descriptors(const struct msghdr *message, void (*visit)(int fd))
{
    for (struct cmsghdr *header = CMSG_FIRSTHDR(message); header;
         header = CMSG_NXTHDR((struct msghdr *)message, header)) {
        if (header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS)
            continue;
        size_t capacity = message->msg_controllen - ((char *)header - (char *)message->msg_control);
        for (size_t end = CMSG_LEN(sizeof(int)); end <= MIN(header->cmsg_len, capacity);
             end += sizeof(int))
            visit(*(int *)((char *)header + end - sizeof(int)));
    }
}

static void share_control_descriptors(const struct msghdr *message)
{
    if (message->msg_control && probe_user_memory(message->msg_control, message->msg_controllen))
        visit_passed_descriptors(message, description_share);
}

/* Under a seccomp filter, where probe_user_memory fails, each description is shared already. */
static void share_sent_descriptors(const struct msghdr *message)
{
    if (probe_user_memory(message, sizeof *message))
        share_control_descriptors(message);
}

/* The kernel sends the messages that precede an unreadable one. */
static void share_batch_descriptors(const struct mmsghdr *messages, unsigned count)
{
    count = MIN(count, IOV_MAX);
    bool is_readable = probe_user_memory(messages, count * sizeof *messages);
    for (unsigned index = 0; index < count; index++)
        (is_readable ? share_control_descriptors
                     : share_sent_descriptors)(&messages[index].msg_hdr);
}

INTERCEPTED ssize_t sendmsg(int socket_fd, const struct msghdr *message, int flags)
{
    share_sent_descriptors(message);
    return NEXT(sendmsg)(socket_fd, message, flags);
}

INTERCEPTED int sendmmsg(int socket_fd, struct mmsghdr *messages, unsigned count, int flags)
{
    share_batch_descriptors(messages, count);
    return NEXT(sendmmsg)(socket_fd, messages, count, flags);
}

/* A close that bypassed libc may have left a record and a route for this number. */
static void reset_received_descriptor(int fd)
{
    description_remove(route_invalidate(fd));
}

INTERCEPTED ssize_t recvmsg(int socket_fd, struct msghdr *message, int flags)
{
    ssize_t size = NEXT(recvmsg)(socket_fd, message, flags);
    if (size >= 0 && message->msg_control)
        visit_passed_descriptors(message, reset_received_descriptor);
    return size;
}

bool try_inheriting_syscall(long number, const long args[6], long *result)
{
#define FORWARD_SYSCALL NEXT(syscall)(number, args[0], args[1], args[2], args[3], args[4], args[5])
    switch (number) {
    case SYS_execve:
        *result = execve((const char *)args[0], (char **)args[1], (char **)args[2]);
        return true;
    case SYS_execveat:
        *result = EXECUTING(NEXT(syscall)(number, args[0], args[1], args[2],
                                          CHILD_ENVIRONMENT((char **)args[3]), args[4]));
        return true;
    case SYS_sendmsg:
        share_sent_descriptors((const struct msghdr *)args[1]);
        return false;
    case SYS_sendmmsg:
        share_batch_descriptors((const struct mmsghdr *)args[1], (unsigned)args[2]);
        return false;
    case SYS_clone:
        prepare_clone((unsigned long)args[0]);
        break;
    case SYS_clone3: /* programs pass an invalid size or address to test for its presence */
        if ((size_t)args[1] < CLONE_ARGS_SIZE_VER0 || args[0] < getpagesize())
            return false;
        if (probe_user_memory((const void *)args[0], CLONE_ARGS_SIZE_VER0))
            prepare_clone(((const struct clone_args *)args[0])->flags);
        break;
#ifdef SYS_fork
    case SYS_fork:
        break;
#endif
    default:
        return false;
    }
    *result = FORKING(FORWARD_SYSCALL);
    return true;
}
