/* An in-memory pool with one open file, for the tests of the engine. */
#pragma once

#include "engine/api.h"
#include "harness.h"

#define POOL_BYTES (32 * MIB)

enum {
    INO = 2
};

extern struct media media;
extern struct engine *engine;
extern uint64_t file;
extern enum free_queues free_queues; /* applies to the next pool that is opened */

void create_pool_and_file(void);
/* Also checks that every page of the file is freed. */
void remove_file_and_pool(void);
void acquire_file(void);
void copy_pool(void *target, const void *source);
struct engine_stats get_stats(void);
struct lock_stats get_lock_stats(enum lock_class class);

/* Reopens the pool with recovery, and checks that the log alone yields the same file contents and
 * free page count. */
void check_recovery_changes_nothing(void);
/* Replaces the pool's contents with `image`, unless that is NULL, and then checks recovery as
 * check_recovery_changes_nothing does. */
void check_recovery_from(const void *image);
