/* Counts the threads that are inside the library, so that one thread can wait for the others before
 * it unmaps the pools or installs a seccomp filter. Entering never waits: it fails instead. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Points to the counter that includes the section. */
typedef _Atomic uint32_t *pool_section;

/* Brackets each use of a mount's pool, arena or client table. Called by signals_defer. Entering
 * returns NULL on failure. */
pool_section pool_section_enter(void);
void pool_section_leave(pool_section section);
/* Epoch-based reclamation, under the process lock. pool_sections_try_drain never waits. It returns
 * whether every section has ended that was in progress when `epoch` was read, other than the
 * caller's `own_section`. */
uint64_t pool_sections_get_epoch(void);
bool pool_sections_try_drain(uint64_t epoch, pool_section own_section);
/* Returns once no thread is in a pool section. None is entered until the matching resume. */
void pool_sections_suspend(void);
void pool_sections_resume(void);
bool pool_sections_are_suspended(void);
bool pool_sections_are_suspended_by_caller(void);

/* Brackets system calls that the program did not ask for. Fails under a seccomp filter, except in a
 * pool section, which the installer of the filter waits for. */
bool system_call_section_enter(void);
void system_call_section_leave(void);

/* Whether a seccomp filter may be in force that is not known to allow the library's system calls.
 * The library then passes every call on unchanged. */
bool process_is_filtered(void);
bool process_is_filtered_vfork_child(void);
/* Makes process_is_filtered true, and returns once no thread is in a system call section. */
void process_add_filter(void);
/* Undoes process_add_filter, for a filter that the kernel has rejected. */
void process_remove_filter(void);

/* Sleeps for one polling interval. Not a cancellation point. */
void sleep_between_polls(void);
