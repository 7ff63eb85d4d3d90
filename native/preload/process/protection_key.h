/* A memory protection key keeps the program's stray pointers out of the pools, arenas and client
 * tables. Each thread's PKRU register denies the key, except between the two calls below. System
 * calls obey that register too, and the kernel starts each signal handler without access.
 *
 * The key is allocated before the program has a second thread, and a new thread or process inherits
 * the denial. Without a key, as on another architecture than x86-64, the functions do nothing. */
#pragma once

#include "preload/libc/span.h"

/* Allocates the key, unless PMFS_RUN_NO_PROTECTION_KEYS is set or none is available. */
void protection_key_start(void);
bool protection_key_is_allocated(void);

/* These two bracket each use of protected memory, and cannot be nested. They leave the rights of
 * the program's own keys unchanged. `rights` is the result of the first. */
uint32_t protection_key_allow(void);
void protection_key_deny(uint32_t rights);

/* Each returns false on failure. `span` must be page-aligned, readable and writable. */
bool protection_key_assign(struct span span);
bool protection_key_remove(struct span span);

/* A jump out of a signal handler keeps the handler's rights, for the program's keys too. These two
 * save and restore all rights. They work without a key, after protection_rights_detect. */
uint32_t protection_rights_read(void);
void protection_rights_write(uint32_t rights);
void protection_rights_detect(void);
