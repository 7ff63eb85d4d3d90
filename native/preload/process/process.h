/* The identity of the process across forks, and the lock that orders forks with attaching. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "core/core.h"
#include "preload/libc/span.h"

#ifdef __x86_64__
#define LARGEST_PAGE_BYTES 4096
#else
#define LARGEST_PAGE_BYTES 65536
#endif
/* Makes `object`, which is aligned to LARGEST_PAGE_BYTES, read as zeros in every child of a
 * fork. */
bool wipe_on_fork(void *object, uint64_t size_bytes);
/* Has process_start do that for a static variable without an initializer. */
#define WIPED_ON_FORK __attribute__((section(".bss.wiped_on_fork"), aligned(CACHE_LINE)))
/* Returns the pages of those variables, most of which are tables that are indexed by descriptor. */
struct span process_get_wiped_span(void);

/* Registers the fork handlers of the process lock, and has forks reset the process's state. */
bool process_start(void);
/* Records the process id and assigns a new generation, unless the process is filtered. */
void process_begin_generation(void);

/* Returns the process id that process_begin_generation has recorded, or 0. */
int process_get_id(void);

/* Whether the soft limit of `resource` is finite. */
bool has_limit(int resource);

/* Returns false if the process may have a second thread. */
bool process_is_single_threaded(void);

/* Returns a number that changes in each child of a fork, and when the mounts are detached. It is 0,
 * which disables the fast path, before the constructor has run and in a child that libc does not
 * know of, as from a raw clone. */
uint64_t process_get_generation(void);
/* Assigns a new generation, unless the current one is 0. */
void process_advance_generation(void);
/* Sets the generation to 0, until the next fork or exec. */
void process_disable_fast_path(void);
/* Whether the caller is the child of a vfork, which shares the parent's memory but not its
 * descriptors. */
bool process_is_vfork_child(void);
/* The process lock is held while mounts are attached, detached or retired, and during a fork. */
bool process_try_lock(void);
void process_unlock(void);
/* Whether any thread holds that lock. */
bool process_is_locked(void);
