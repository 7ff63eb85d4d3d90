/* The engine's functions that pmfs/engine/calls.pyx calls without cffi.
 *
 * That module does not link the engine. It takes the addresses from the cffi module, so that a
 * process has one copy of the engine's code, thread-local state and fault handler. */
#pragma once

#include "base/results.h"
#include "dir/api.h"
#include "file/api.h"
#include "inode/api.h"

#define FOR_EACH_ENGINE_CALL(apply)                                                                \
    apply(dir_lookup);                                                                             \
    apply(engine_admit_change);                                                                    \
    apply(engine_allocate_id);                                                                     \
    apply(engine_get_change_error);                                                                \
    apply(engine_get_time_ns);                                                                     \
    apply(file_acquire);                                                                           \
    apply(file_read);                                                                              \
    apply(file_write);                                                                             \
    apply(file_release);                                                                           \
    apply(inode_read);                                                                             \
    apply(names_commit);                                                                           \
    apply(table_prepare_cell)

#define DECLARE_ENGINE_CALL(name) __typeof__(name) *name
static struct {
    FOR_EACH_ENGINE_CALL(DECLARE_ENGINE_CALL);
} engine_calls;

/* Fills `engine_calls`. Returns -1 as soon as `find_address` returns NULL, and otherwise 0. */
static inline int bind_engine_calls(void *(*find_address)(const char *name))
{
#define BIND_ENGINE_CALL(name)                                                                     \
    if (!(engine_calls.name = find_address(#name)))                                                \
    return -1
    FOR_EACH_ENGINE_CALL(BIND_ENGINE_CALL);
    return 0;
}
