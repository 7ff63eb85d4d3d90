/* Decides which workers are *listeners*, which read the FUSE device, and which are idle.
 *
 * The kernel wakes a thread that sleeps on the device for every request, even one that a polling
 * worker is about to read. So only the last listener sleeps there. The others sleep on a futex, and
 * one is woken when callers alternate or when long requests queue up. While the mount is busy, idle
 * workers also wake up periodically, in case every active worker is blocked. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* All fields are initially zero. */
struct idle_workers {
    _Atomic uint32_t listener_count;
    _Atomic uint32_t request_count; /* modulo 2^32 */
    _Atomic uint32_t last_caller;
    _Atomic uint32_t last_caller_change; /* `request_count` when `last_caller` changed */
    _Atomic uint32_t wakeup_count;
    _Atomic uint32_t idle_count;
    _Atomic uint32_t monitor_count; /* the idle workers that wake up periodically */
    _Atomic bool is_stopped;
};

/* Makes the calling worker a listener. It first sleeps if there is no work for another one. */
void idle_workers_begin_listening(struct idle_workers *workers);
/* Call when a listener has found no request. Returns true at once if it is the last listener, which
 * should sleep on the device. Otherwise it sleeps until it is needed, and returns false as a
 * listener. */
bool idle_workers_wait(struct idle_workers *workers);
/* These two are for Python's thread, which listens only briefly and is never idle. */
void idle_workers_add_listener(struct idle_workers *workers);
void idle_workers_remove_listener(struct idle_workers *workers);

/* Returns whether one thread has made all recent requests, so that one listener is enough. */
bool idle_workers_has_single_caller(const struct idle_workers *workers);

/* Records that a listener has read a request, and has ceased to listen. `caller` is the thread that
 * waits for the reply, or 0. `is_backlog` means that the request is long and was already queued. */
void idle_workers_record_request(struct idle_workers *workers, uint32_t caller, bool is_backlog);
/* Sets `is_stopped`, and wakes every idle worker. */
void idle_workers_stop(struct idle_workers *workers);
