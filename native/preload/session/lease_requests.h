/* The requests that a client sends through a descriptor on a mount: see fuse/lease_protocol.h. */
#pragma once

#include "preload/fd/routes.h"
#include "preload/session/mounts.h"

/* Fills `route` for `fd`, with a lease if one is granted. Returns whether `route` may be cached.
 * Signals must be deferred. */
bool look_up_route(int fd, bool is_for_write, struct route *route);
/* Returns FALLBACK_NONE if a read or write on `fd` that has no lease should call look_up_route, and
 * otherwise the reason why it goes to the kernel. That is FALLBACK_WARM_UP only if a lease is
 * likely to be granted later, so that the warning and `--stats` give any lasting reason. */
enum fallback check_warm_up(int fd, bool is_write);
/* Returns whether `fd` may be a file on pmfs. For another file system's descriptor the result is
 * cached, so only the first call costs a system call. Async-signal-safe. Preserves errno. */
bool probe_pmfs_fd(int fd);
/* Like probe_pmfs_fd, before a call that would block on a pipe or socket while it holds a lock. It
 * applies route_detect_close to a route that awaits its lease, as the fast path does to the others.
 */
bool verify_pmfs_fd(int fd);
/* Sends `action` for the slot of `client_thread`, which may be NULL. Returns whether it
 * succeeded. */
bool request_service(int fd, enum lease_action action, const struct client_thread *client_thread);
/* Acquires a size lease if `fd` is private. Returns whether clients may grow its file. */
bool request_growth(int fd, const struct client_thread *client_thread);
/* Checks that `fd` is on a pmfs mount of this user, and sends `action`. Returns false if either
 * fails. Preserves errno. */
bool send_lease_action(int fd, enum lease_action action);
/* Returns the end offset of the last write on `fd` if the daemon has moved it, or else 0. */
uint64_t get_moved_append_end(int fd);
/* `action` is LEASE_REGISTER_CLONE or LEASE_UNREGISTER_CLONE. Returns whether the daemon has
 * performed it. `fd` must be on a mount. */
bool send_clone_request(int fd, enum lease_action action, struct clone_range range);
/* Fills `info` for `fd`. Returns false unless `fd` is on a mount that shares its pool with this
 * process. Preserves errno. */
bool request_file_info(int fd, struct file_info *info);
/* Raises IN_MODIFY before `fd` is closed, if writes through it have raised none yet. The daemon
 * would otherwise do so during the close, at many times the cost. */
void raise_modify_event(int fd);
