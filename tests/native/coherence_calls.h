/* The system calls of coherence_model.h. Each is a list of atomic steps of the kernel, the daemon
 * or a client. The daemon's steps call native/coherence in the same order as native/fuse does. */
#pragma once

#include "coherence_model.h"

enum step_result {
    STEP_BLOCKED, /* it has had no effect */
    STEP_NEXT,
    STEP_RETRY,       /* repeats this step later */
    STEP_SERVE_AGAIN, /* continues after the call's first step, which sent the request */
    STEP_RETURN,
};

struct call;
typedef enum step_result step_function(struct task *task, const struct call *call);

enum {
    AT_END = 0xff
};

struct call {
    step_function *const *steps; /* ends with NULL */
    uint8_t offset, size, value;
};

#define STEP(name)                                                                                 \
    static enum step_result name(struct task *task __attribute__((unused)),                        \
                                 const struct call *call __attribute__((unused)))

static struct description_state descriptions[MAX_TASKS];
static struct direct_change changes[MAX_TASKS];
static struct invalidation *allocations[MAX_TASKS];

static unsigned get_task_index(const struct task *task)
{
    return (unsigned)(task - model.tasks);
}

static struct description_state *get_description(const struct task *task)
{
    return &descriptions[get_task_index(task)];
}

static bool is_client_writing(void)
{
    for (unsigned i = 0; i < MAX_TASKS; i++)
        if (model.tasks[i].is_in_client_write)
            return true;
    return false;
}

/* Returns false if a client is stalled in a write. */
static bool try_stop_growth(void)
{
    mutex_lock(&open_file_lock);
    bool must_wait = coherence_stop_growth(&coherence);
    bool is_stalled = must_wait && is_client_writing();
    if (must_wait && !is_stalled)
        coherence_complete_growth_stop(&coherence);
    mutex_unlock(&open_file_lock);
    return !is_stalled;
}

static void prepare_reply(struct task *task, const struct description_state *opening)
{
    if (!coherence_needs_size_notifications(&coherence))
        return;
    mutex_lock(&open_file_lock);
    perform_size_action(coherence_prepare_reply(&coherence, opening), task);
    mutex_unlock(&open_file_lock);
}

STEP(stop_growth)
{
    return try_stop_growth() ? STEP_NEXT : STEP_RETRY;
}

STEP(notify_size)
{
    prepare_reply(task, NULL);
    return STEP_NEXT;
}

STEP(lock_inode)
{
    if (model.kernel.is_inode_locked)
        return STEP_BLOCKED;
    model.kernel.is_inode_locked = true;
    return STEP_NEXT;
}

/* open(2), and a call for which the kernel uses its cached size. */

STEP(add_description)
{
    if (get_description(task)->is_writable && !try_stop_growth())
        return STEP_RETRY;
    mutex_lock(&open_file_lock);
    coherence_add_description(&coherence, get_description(task));
    mutex_unlock(&open_file_lock);
    task->is_open = true;
    return STEP_NEXT;
}

STEP(stop_growth_unless_stalled)
{
    try_stop_growth();
    return STEP_NEXT;
}

STEP(prepare_open_reply)
{
    prepare_reply(task, get_description(task));
    return STEP_NEXT;
}

STEP(use_cached_size)
{
    EXPECT(model.kernel.size >= model.returned_size);
    if (get_description(task)->is_writable) /* it may append */
        EXPECT(model.kernel.size == get_file_size());
    return STEP_NEXT;
}

static step_function *const open_steps[] = {add_description, stop_growth_unless_stalled,
                                            prepare_open_reply, NULL};
static step_function *const use_size_steps[] = {use_cached_size, NULL};

/* The calls of a client. */

STEP(wait_for_inode_lock)
{
    return model.kernel.is_inode_locked ? STEP_BLOCKED : STEP_NEXT;
}

STEP(grant_lease)
{
    file.is_leased = true;
    task->lease_epoch = model.lease_epoch;
    mutex_lock(&open_file_lock);
    coherence_acquire_size_lease(&coherence, get_description(task));
    coherence_allow_growth(&coherence);
    mutex_unlock(&open_file_lock);
    return STEP_NEXT;
}

STEP(revoke_size_lease)
{
    mutex_lock(&open_file_lock);
    coherence_revoke_size_lease(&coherence, get_description(task));
    mutex_unlock(&open_file_lock);
    if (!try_stop_growth())
        return STEP_RETRY;
    coherence_complete_lease_release(get_description(task));
    return STEP_NEXT;
}

/* A write that would fall back to the kernel is left out. */
STEP(begin_client_write)
{
    if (task->lease_epoch != model.lease_epoch || coherence_is_page_cached(&file) ||
        (call->offset == AT_END && !coherence_can_clients_grow(&file)))
        return STEP_RETURN;
    task->is_in_client_write = call->offset == AT_END;
    return STEP_NEXT;
}

STEP(commit_client_write)
{
    /* The engine checks again under the range lock, which a fill needs too. */
    if (coherence_is_page_cached(&file)) {
        task->is_in_client_write = false;
        return STEP_RETURN;
    }
    task->offset = call->offset == AT_END ? get_file_size() : call->offset;
    task->truncation_count = model.truncation_count;
    commit_cells(task->offset, call->size, call->value);
    return STEP_NEXT;
}

STEP(end_client_write)
{
    task->needs_notification = task->is_in_client_write && !coherence_can_clients_grow(&file);
    task->is_in_client_write = false;
    return STEP_NEXT;
}

STEP(notify_size_if_needed)
{
    if (task->needs_notification)
        prepare_reply(task, NULL);
    task->needs_notification = false;
    return STEP_NEXT;
}

STEP(return_from_write)
{
    if (task->truncation_count % 2 || task->truncation_count != model.truncation_count)
        return STEP_NEXT; /* the truncation may have removed the bytes */
    memset(model.required_cells + task->offset, call->value, call->size);
    model.returned_size = MAX(model.returned_size, task->offset + call->size);
    return STEP_NEXT;
}

STEP(begin_uncaching)
{
    task->fill_token = (uint8_t)coherence_begin_uncaching(&coherence, SECOND_NS);
    if (!task->fill_token)
        return STEP_RETURN;
    struct invalidation eviction = {.cause = CAUSE_EVICTION, .ino = INO, .size = FILE_MAX_BYTES};
    submit_invalidation(invalidations_add(&queue, eviction), task);
    return STEP_NEXT;
}

STEP(end_uncaching)
{
    coherence_end_uncaching(&coherence, task->fill_token);
    return STEP_NEXT;
}

static step_function *const acquire_lease_steps[] = {grant_lease, wait_for_inode_lock, NULL};
static step_function *const release_lease_steps[] = {revoke_size_lease, notify_size, NULL};
static step_function *const uncache_steps[] = {begin_uncaching, end_uncaching, NULL};
static step_function *const client_write_steps[] = {begin_client_write, commit_client_write,
                                                    end_client_write,   notify_size_if_needed,
                                                    return_from_write,  NULL};

/* A direct write and a direct read. */

STEP(send_write)
{
    task->offset = call->offset == AT_END ? model.kernel.size : call->offset;
    return STEP_NEXT;
}

STEP(begin_change)
{
    struct direct_change *change = &changes[get_task_index(task)];
    *change = (struct direct_change){
        .offset = task->offset * CELL_BYTES,
        .size = call->size * CELL_BYTES,
        .is_append = call->offset == AT_END &&
                     coherence_may_misplace_append(&coherence, get_description(task)),
    };
    coherence_begin_change(&coherence, change);
    task->is_in_change = true;
    return STEP_NEXT;
}

STEP(commit_change)
{
    struct direct_change *change = &changes[get_task_index(task)];
    if (change->is_append && task->offset != get_file_size()) {
        task->offset = get_file_size();
        change->offset = file.size_bytes;
        task->needs_notification = true;
        mutex_lock(&open_file_lock);
        coherence_require_size_notification(&coherence);
        mutex_unlock(&open_file_lock);
    }
    EXPECT(call->offset != AT_END || task->offset == get_file_size());
    commit_cells(task->offset, call->size, call->value);
    return STEP_NEXT;
}

STEP(end_change)
{
    struct direct_change *change = &changes[get_task_index(task)];
    struct invalidation *eviction = coherence_end_change(&coherence, change, true);
    submit_invalidation(eviction, task);
    task->size = task->needs_notification ? 0 : task->offset + call->size;
    task->needs_notification &= !eviction;
    task->is_in_change = false;
    *change = (struct direct_change){0};
    return notify_size_if_needed(task, call);
}

/* `task->size` is the end of the write if the kernel has chosen the correct offset. */
STEP(apply_write_reply)
{
    raise_kernel_size(task->size * CELL_BYTES);
    model.kernel.attribute_version++;
    EXPECT(model.kernel.size >= task->offset + call->size);
    return return_from_write(task, call);
}

STEP(send_read)
{
    return STEP_NEXT;
}

STEP(read_file)
{
    memcpy(task->cells, model.file_cells, CELL_COUNT);
    return STEP_NEXT;
}

STEP(reply_to_direct_read)
{
    if (coherence.has_recorded_pages && is_change_in_progress())
        return STEP_BLOCKED;
    if (coherence_defer_direct_read(&coherence, &(struct request){task}, 0, PAGE_BYTES))
        return STEP_SERVE_AGAIN;
    for (unsigned cell = 0; cell < CELL_COUNT; cell++)
        if (task->cells[cell] > INITIAL_VALUE)
            model.required_cells[cell] = task->cells[cell];
    return STEP_NEXT;
}

static step_function *const write_steps[] = {send_write, begin_change,      commit_change,
                                             end_change, apply_write_reply, NULL};
static step_function *const read_steps[] = {send_read, read_file, reply_to_direct_read, NULL};

/* An access to a mapping, which is a store unless `call->value` is 0. */

static enum step_result access_page(const struct call *call)
{
    if (call->value) {
        model.kernel.page_cells[call->offset] = model.latest_cells[call->offset] = call->value;
        model.kernel.is_page_dirty = true;
    }
    return STEP_RETURN;
}

STEP(fault_page)
{
    if (model.kernel.is_page_cached)
        return access_page(call);
    if (model.kernel.is_page_locked || model.kernel.write_back_size)
        return STEP_BLOCKED;
    model.kernel.is_page_locked = true;
    return STEP_NEXT;
}

STEP(begin_fill)
{
    coherence_begin_fill(&coherence);
    return STEP_NEXT;
}

STEP(record_fill)
{
    EXPECT(coherence_record_fill(&coherence, 0, PAGE_BYTES) == 0);
    return STEP_NEXT;
}

STEP(defer_fill)
{
    submit_invalidation(coherence_notify_before_fill(&coherence), NULL);
    return coherence_defer_fill(&coherence, &(struct request){task}) ? STEP_SERVE_AGAIN : STEP_NEXT;
}

STEP(apply_fill_reply)
{
    memcpy(model.kernel.page_cells, task->cells, CELL_COUNT);
    memset(task->cells, 0, CELL_COUNT);
    model.kernel.is_page_locked = false;
    model.kernel.is_page_cached = true;
    return access_page(call);
}

static step_function *const access_steps[] = {fault_page, begin_fill, stop_growth,      record_fill,
                                              defer_fill, read_file,  apply_fill_reply, NULL};

/* stat(2), a lookup, truncate(2) and fallocate(2). */

STEP(send_getattr)
{
    task->attribute_version = model.kernel.attribute_version;
    task->expected_size = model.returned_size;
    task->truncation_count = model.truncation_count;
    return STEP_NEXT;
}

STEP(prepare_getattr)
{
    mutex_lock(&open_file_lock);
    struct size_action action = coherence_prepare_getattr(&coherence, false);
    perform_size_action(action, task);
    mutex_unlock(&open_file_lock);
    task->size = action.size / CELL_BYTES;
    return action.kind == SIZE_ACTION_RETRY ? STEP_RETRY : STEP_NEXT;
}

STEP(read_size_up_to_notified)
{
    task->size = MIN(task->size, get_file_size());
    return STEP_NEXT;
}

STEP(read_size)
{
    task->size = get_file_size();
    return STEP_NEXT;
}

STEP(prepare_attributes)
{
    uint64_t size = task->size * CELL_BYTES;
    mutex_lock(&open_file_lock);
    model.kernel.attribute_version += coherence_prepare_attributes(&coherence, &size);
    mutex_unlock(&open_file_lock);
    task->size = size / CELL_BYTES;
    return STEP_NEXT;
}

STEP(apply_attributes)
{
    if (task->attribute_version != model.kernel.attribute_version || model.kernel.is_allocating ||
        model.truncation_count % 2 || task->size == model.kernel.size)
        return STEP_RETURN;
    model.kernel.size = task->size;
    model.kernel.attribute_version++;
    return STEP_NEXT;
}

STEP(apply_getattr_reply)
{
    bool is_truncated =
        task->truncation_count % 2 || task->truncation_count != model.truncation_count;
    EXPECT(is_truncated || task->size >= task->expected_size);
    /* SEEK_END can use the cached size, and a mapping gets SIGBUS beyond it. */
    EXPECT(is_truncated || task->size <= model.kernel.size);
    /* A mapping has the appends that `stat` shows, unless an open has notified them earlier. */
    if (!is_truncated && !coherence_needs_size_notifications(&coherence))
        for (unsigned cell = task->expected_size; cell < task->size; cell++)
            model.required_cells[cell] = model.file_cells[cell];
    return apply_attributes(task, call);
}

STEP(zero_page_past_size)
{
    zero_page_from(task->size);
    return STEP_NEXT;
}

STEP(begin_truncation)
{
    if (lock_inode(task, call) == STEP_BLOCKED)
        return STEP_BLOCKED;
    model.truncation_count++;
    model.returned_size = MIN(model.returned_size, call->size);
    return STEP_NEXT;
}

STEP(commit_truncation)
{
    if (is_client_writing())
        return STEP_BLOCKED;
    file.size_bytes = call->size * CELL_BYTES;
    return STEP_NEXT;
}

STEP(record_inode_change)
{
    model.lease_epoch++;
    mutex_lock(&open_file_lock);
    coherence_record_inode_change(&coherence);
    mutex_unlock(&open_file_lock);
    return STEP_NEXT;
}

STEP(wait_for_larger_notifications)
{
    return invalidations_has_larger_size(&queue, INO, task->size * CELL_BYTES) ? STEP_BLOCKED
                                                                               : STEP_NEXT;
}

STEP(apply_truncation_reply)
{
    model.kernel.size = task->size;
    model.kernel.attribute_version++;
    model.kernel.is_inode_locked = false;
    model.truncation_count++;
    return STEP_NEXT;
}

STEP(begin_allocation)
{
    model.kernel.is_allocating = true;
    allocations[get_task_index(task)] =
        coherence_begin_allocation(&coherence, get_description(task), call->size * CELL_BYTES);
    return STEP_NEXT;
}

STEP(commit_allocation)
{
    file.size_bytes = call->size * CELL_BYTES;
    submit_invalidation(allocations[get_task_index(task)], task);
    return STEP_NEXT;
}

STEP(apply_allocation_reply)
{
    raise_kernel_size(call->size * CELL_BYTES);
    model.kernel.is_allocating = false;
    return STEP_NEXT;
}

static step_function *const stat_steps[] = {send_getattr,
                                            prepare_getattr,
                                            read_size_up_to_notified,
                                            prepare_attributes,
                                            apply_getattr_reply,
                                            zero_page_past_size,
                                            NULL};
/* READDIRPLUS has the same steps. */
static step_function *const lookup_steps[] = {
    send_getattr, read_size, prepare_attributes, apply_attributes, zero_page_past_size, NULL};
static step_function *const truncate_steps[] = {begin_truncation,
                                                commit_truncation,
                                                record_inode_change,
                                                stop_growth,
                                                read_size,
                                                wait_for_larger_notifications,
                                                apply_truncation_reply,
                                                NULL};
static step_function *const allocate_steps[] = {begin_allocation, commit_allocation,
                                                apply_allocation_reply, NULL};
