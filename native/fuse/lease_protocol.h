/* The ioctls by which a client asks a mount about one of its descriptors.
 *
 * Only a client of the daemon's own build gets a lease. After an upgrade, a running client must
 * still release what it holds, so the actions that involve no shared memory need only the same
 * RESTART_STATE_VERSION. That version therefore covers this file. The offsets of `build` and
 * `version` and the number of the ioctl never change.
 *
 * A uid does not prove access to the pool. So the actions that only a process with the pool mapped
 * needs require the `lease_key` of the client table. The others do no more than system calls on the
 * descriptor could. Without the key, LEASE_GET returns only `token` and `daemon_address`. */
#pragma once

#include <linux/ioctl.h>

#include "clients/lease.h"

enum lease_action {
    LEASE_GET,          /* also performs LEASE_SERVICE, if `token` is this mount's */
    LEASE_SERVICE,      /* see lease_service */
    LEASE_END,          /* ends the leases of the file */
    LEASE_GROW,         /* acquires a size lease; EAGAIN unless clients may grow the file */
    LEASE_UNCACHE,      /* EAGAIN unless the kernel has evicted the file's pages */
    LEASE_NOTIFY_SIZE,  /* after an extending write that ended when growth had been stopped */
    LEASE_RELEASE_SIZE, /* returns once the kernel's size is correct; see coherence.h */
    LEASE_GET_APPEND_END,
    LEASE_BEGIN_LONG_WRITE, /* EAGAIN unless this is the only description that writes */
    LEASE_END_LONG_WRITE,
    LEASE_REGISTER_CLONE, /* see clones.h; EOPNOTSUPP if the pool cannot share pages */
    LEASE_UNREGISTER_CLONE,
    LEASE_DESCRIBE, /* returns a `struct file_info` */
    LEASE_PROBE,    /* does nothing, but fails if LEASE_GET would */
};

enum {
    DAEMON_ADDRESS_BYTES = 64
};

/* A SETATTR of only the mtime to this second is not applied; see modifications.h. */
#define EVENT_MTIME_SECONDS (UINT64_C(0x706d6673) << 24)
/* A SETATTR that also sets the atime to this second is not applied, and raises IN_ATTRIB. */
#define EVENT_ATIME_SECONDS (EVENT_MTIME_SECONDS + 1)
/* The nanoseconds of such an mtime from a client. Its call fails unless an event is pending. */
#define EVENT_BEFORE_CLOSE 1

struct clone_range {
    uint64_t source_offset, target_offset;
    uint64_t size; /* 0 for up to the end of the source */
};

struct lease_request {
    uint64_t build;
    int32_t fd; /* the client's number for the descriptor */
    uint32_t action;
    bool is_for_write;
    bool is_private; /* LEASE_GET also acquires a size lease */
    char padding[2]; /* explicit, so that it is initialized: valgrind checks an ioctl's argument */
    uint32_t version;
    uint64_t lease_key;
    /* The client slot for LEASE_SERVICE, and the number of free pages that it requests. */
    uint64_t token;
    uint32_t slot_number;
    uint32_t requested_pages;
    struct clone_range clone; /* for LEASE_REGISTER_CLONE and LEASE_UNREGISTER_CLONE */
    uint64_t process_id;      /* in the client's PID namespace */
};

struct lease_grant {
    struct lease lease;
    uint64_t token;     /* of the client table */
    bool lacks_events;  /* the daemon cannot raise IN_MODIFY for this descriptor */
    bool is_privileged; /* a write must remove setuid, setgid or capabilities */
    char daemon_address[DAEMON_ADDRESS_BYTES]; /* abstract, without its leading zero */
};

struct file_info {
    uint32_t ino;
    bool is_mapped_directly;
    bool may_be_mapped_by_kernel;
    bool is_on_disk;
    char daemon_address[DAEMON_ADDRESS_BYTES];
};

union lease_message {
    struct lease_request request;
    struct lease_grant grant;
    struct file_info info;
    uint64_t append_end;
    char bytes[256];
};

/* Fails with EPERM for another user or a wrong key, EPROTO for another build, and ENOTTY if the
 * mount accepts no clients. */
#define LEASE_IOCTL _IOWR(0xb7, 0x70, union lease_message)
