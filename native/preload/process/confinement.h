/* The calls by which a process gives up privileges, address space or system calls. A mapping would
 * outlast the change, so the pools are unmapped first. A later call maps a pool again only if the
 * process can still open it. */
#pragma once

#include <stdbool.h>

/* What a call restricts. Each kind also requires the preparations of the kinds before it. */
enum confinement {
    CONFINES_NOTHING,
    CONFINES_RESOURCES, /* a resource limit that the mappings do not count against */
    CONFINES_ACCESS,
    CONFINES_NETWORK, /* the daemon may become unreachable: see retained_connections.h */
    CONFINES_ROOT,
    CONFINES_SYSTEM_CALLS,
};

/* These two bracket a call that confines the process by `kind`. Both preserve errno. */
void confinement_begin(enum confinement kind);
void confinement_end(enum confinement kind, bool has_failed);

#define CONFINING(kind, call)                                                                      \
    ({                                                                                             \
        enum confinement confinement = kind;                                                       \
        confinement_begin(confinement);                                                            \
        __auto_type confining_result = call;                                                       \
        confinement_end(confinement, confining_result == -1);                                      \
        confining_result;                                                                          \
    })

/* Returns the confinement that the `flags` of `clone` or `unshare` cause. */
enum confinement classify_namespace_flags(long flags);
enum confinement classify_syscall(long number, const long arguments[6]);

/* Whether this program has changed its root directory or entered another mount namespace. */
bool process_has_changed_root(void);
