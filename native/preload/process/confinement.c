#include "preload/process/confinement.h"

#include <errno.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <ulimit.h>
#include <unistd.h>

#include "preload/aio/contexts.h"
#include "preload/fd/descriptions.h"
#include "preload/io/buffer.h"
#include "preload/io/size_limit.h"
#include "preload/preload.h"
#include "preload/process/sections.h"
#include "preload/session/mount_table.h"
#include "preload/session/mounts.h"
#include "preload/session/retained_connections.h"
#include "preload/signals/signals.h"

#ifndef SYS_clone3
#define SYS_clone3 435
#endif
#ifndef SYS_landlock_restrict_self
#define SYS_landlock_restrict_self 446
#endif
#define NAMESPACE_FLAGS                                                                            \
    (CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS |     \
     CLONE_NEWCGROUP)

int capset(cap_user_header_t header, cap_user_data_t data);
int pivot_root(const char *new_root, const char *old_root);

static _Atomic bool has_changed_root;

bool process_has_changed_root(void)
{
    return has_changed_root;
}

void confinement_begin(enum confinement kind)
{
    if (kind < CONFINES_ACCESS)
        return;
    int saved_errno = errno;
    if (kind >= CONFINES_NETWORK)
        retain_connections();
    pool_sections_suspend();
    /* Under an earlier seccomp filter everything has been released already. */
    if (system_call_section_enter()) {
        if (kind == CONFINES_SYSTEM_CALLS) {
            descriptions_disable();
            contexts_remove_all();
        }
        descriptions_release_size_leases();
        mounts_detach();
        buffers_unmap_idle();
        if (kind == CONFINES_SYSTEM_CALLS)
            signals_restore_defaults();
        system_call_section_leave();
    }
    if (kind == CONFINES_SYSTEM_CALLS)
        process_add_filter();
    routes_begin_bulk_change();
    errno = saved_errno;
}

void confinement_end(enum confinement kind, bool has_failed)
{
    if (kind >= CONFINES_RESOURCES)
        size_limit_invalidate();
    if (kind < CONFINES_ACCESS)
        return;
    if (kind == CONFINES_ROOT && !has_failed)
        has_changed_root = true;
    if (kind == CONFINES_SYSTEM_CALLS && has_failed)
        process_remove_filter();
    mount_table_invalidate_uid();
    routes_end_bulk_change();
    pool_sections_resume();
}

#define DEFINE_CONFINING(name, kind, parameters, arguments)                                        \
    INTERCEPTED int name parameters                                                                \
    {                                                                                              \
        return CONFINING(kind, NEXT(name) arguments);                                              \
    }

static enum confinement classify_limit(long resource, const void *new_limit)
{
    if (!new_limit)
        return CONFINES_NOTHING;
    return resource == RLIMIT_AS || resource == RLIMIT_DATA ? CONFINES_ACCESS : CONFINES_RESOURCES;
}

static enum confinement classify_setns(long types)
{
    return !types || types & CLONE_NEWNS ? CONFINES_ROOT : CONFINES_NETWORK;
}

enum confinement classify_namespace_flags(long flags)
{
    return flags & NAMESPACE_FLAGS ? CONFINES_NETWORK : CONFINES_NOTHING;
}

/* libseccomp tests the kernel's features with calls that have no program or invalid flags. */
static enum confinement classify_seccomp(long operation, long flags, long program)
{
    bool installs_filter = operation == SECCOMP_SET_MODE_FILTER   ? program != 0
                           : operation == SECCOMP_SET_MODE_STRICT ? !flags
                                                                  : false;
    return installs_filter ? CONFINES_SYSTEM_CALLS : CONFINES_NOTHING;
}

static enum confinement classify_prctl(long option, long mode, long program)
{
    bool installs_filter = option == PR_SET_SECCOMP && (mode == SECCOMP_MODE_STRICT || program);
    return installs_filter ? CONFINES_SYSTEM_CALLS : CONFINES_NOTHING;
}

DEFINE_CONFINING(setuid, CONFINES_ACCESS, (uid_t id), (id))
DEFINE_CONFINING(seteuid, CONFINES_ACCESS, (uid_t id), (id))
DEFINE_CONFINING(setfsuid, CONFINES_ACCESS, (uid_t id), (id))
DEFINE_CONFINING(setreuid, CONFINES_ACCESS, (uid_t real, uid_t effective), (real, effective))
DEFINE_CONFINING(setresuid, CONFINES_ACCESS, (uid_t real, uid_t effective, uid_t saved_id),
                 (real, effective, saved_id))
DEFINE_CONFINING(setgid, CONFINES_ACCESS, (gid_t id), (id))
DEFINE_CONFINING(setegid, CONFINES_ACCESS, (gid_t id), (id))
DEFINE_CONFINING(setfsgid, CONFINES_ACCESS, (gid_t id), (id))
DEFINE_CONFINING(setregid, CONFINES_ACCESS, (gid_t real, gid_t effective), (real, effective))
DEFINE_CONFINING(setresgid, CONFINES_ACCESS, (gid_t real, gid_t effective, gid_t saved_id),
                 (real, effective, saved_id))
DEFINE_CONFINING(setgroups, CONFINES_ACCESS, (size_t count, const gid_t *groups), (count, groups))
DEFINE_CONFINING(initgroups, CONFINES_ACCESS, (const char *user, gid_t group), (user, group))
DEFINE_CONFINING(capset, CONFINES_ACCESS, (cap_user_header_t header, cap_user_data_t data),
                 (header, data))
DEFINE_CONFINING(chroot, CONFINES_ROOT, (const char *path), (path))
DEFINE_CONFINING(pivot_root, CONFINES_ROOT, (const char *new_root, const char *old_root),
                 (new_root, old_root))
DEFINE_CONFINING(setns, classify_setns(types), (int fd, int types), (fd, types))
DEFINE_CONFINING(setrlimit, classify_limit(resource, limit),
                 (__rlimit_resource_t resource, const struct rlimit *limit), (resource, limit))
DEFINE_CONFINING(setrlimit64, classify_limit(resource, limit),
                 (__rlimit_resource_t resource, const struct rlimit64 *limit), (resource, limit))
DEFINE_CONFINING(prlimit, classify_limit(resource, limit),
                 (pid_t pid, __rlimit_resource_t resource, const struct rlimit *limit,
                  struct rlimit *old),
                 (pid, resource, limit, old))
DEFINE_CONFINING(prlimit64, classify_limit(resource, limit),
                 (pid_t pid, __rlimit_resource_t resource, const struct rlimit64 *limit,
                  struct rlimit64 *old),
                 (pid, resource, limit, old))

INTERCEPTED long ulimit(int command, ...)
{
    va_list arguments;
    va_start(arguments, command);
    long blocks = command == UL_SETFSIZE ? va_arg(arguments, long) : 0;
    va_end(arguments);
    return CONFINING(CONFINES_RESOURCES, NEXT(ulimit)(command, blocks));
}

INTERCEPTED int prctl(int option, ...)
{
    long args[4];
    READ_VARIADIC_ARGUMENTS(option, args);
    return CONFINING(classify_prctl(option, args[0], args[1]),
                     NEXT(prctl)(option, args[0], args[1], args[2], args[3]));
}

enum confinement classify_syscall(long number, const long args[6])
{
    switch (number) {
    case SYS_setuid:
    case SYS_setfsuid:
    case SYS_setreuid:
    case SYS_setresuid:
    case SYS_setgid:
    case SYS_setfsgid:
    case SYS_setregid:
    case SYS_setresgid:
    case SYS_setgroups:
    case SYS_capset:
        return CONFINES_ACCESS;
    case SYS_landlock_restrict_self:
    case SYS_clone3: /* its flags are behind a pointer, which may be invalid */
        return CONFINES_NETWORK;
    case SYS_chroot:
    case SYS_pivot_root:
        return CONFINES_ROOT;
    case SYS_setns:
        return classify_setns((int)args[1]);
    case SYS_clone:
        return classify_namespace_flags(args[0]);
    case SYS_setrlimit:
        return classify_limit((int)args[0], (void *)args[1]);
    case SYS_prlimit64:
        return classify_limit((int)args[1], (void *)args[2]);
    case SYS_seccomp:
        return classify_seccomp((int)args[0], (int)args[1], args[2]);
    case SYS_prctl:
        return classify_prctl((int)args[0], args[1], args[2]);
    default:
        return CONFINES_NOTHING;
    }
}
