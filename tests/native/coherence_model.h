/* A model of the kernel, the notifier and the engine around native/coherence, for one file of at
 * most one page. Sizes and offsets count *cells*, of a quarter of a page.
 *
 * The kernel combines the least helpful behaviour of the supported versions: a write-back zeroes
 * its page past the cached size (6.17), it can outlive that page (before 6.16), and a direct write
 * evicts nothing. */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "coherence/client_flags.h"
#include "coherence/coherence.h"
#include "harness.h"

enum {
    CELL_COUNT = 4,
    CELL_BYTES = PAGE_BYTES / CELL_COUNT,
    INITIAL_VALUE = 1,
    INO = 7,
    MAX_TASKS = 4,
    MAX_INVALIDATIONS = 8,
};

/* Prints the events that have led to the current state. */
static void print_events(void);

#define EXPECT(condition)                                                                          \
    ((condition) ? (void)0 : (print_events(), fail_test(__FILE__, __LINE__, "%s", #condition)))

/* A thread that makes system calls through one open file description. */
struct task {
    uint8_t call_index, step_index;
    bool is_open, is_waiting, is_in_change, is_in_client_write, needs_notification;
    uint8_t offset, size, attribute_version, lease_epoch, expected_size, truncation_count;
    uint8_t cells[CELL_COUNT];
    uint8_t fill_token;
};

/* Everything but the state of native/coherence. It has only bytes, so that it can be hashed. */
struct model {
    uint8_t file_cells[CELL_COUNT];
    uint8_t lease_epoch;
    struct {
        uint8_t size, attribute_version;
        bool is_inode_locked, is_allocating;
        bool is_page_locked, is_page_cached, is_page_dirty;
        uint8_t page_cells[CELL_COUNT];
        uint8_t write_back_size, write_back_cells[CELL_COUNT];
    } kernel;
    uint8_t notifier_phases[2 * MAX_INVALIDATIONS]; /* by tag */
    /* What programs are entitled to. */
    uint8_t latest_cells[CELL_COUNT];   /* the last write or store to each cell */
    uint8_t required_cells[CELL_COUNT]; /* what a mapping must show, or 0 for anything */
    uint8_t returned_size;              /* the end of the last write whose call has returned */
    uint8_t truncation_count;           /* odd during a truncation */
    struct task tasks[MAX_TASKS];
};

struct request {
    struct task *task;
};

struct saved_request {
    struct task *task;
};

static struct restart_state *restart_state;
static struct model model;
static struct file file;
static struct mutex open_file_lock;
static struct invalidation_queue queue;
static struct coherence coherence;

static uint8_t get_file_size(void)
{
    return (uint8_t)(file.size_bytes / CELL_BYTES);
}

static void commit_cells(uint8_t offset, uint8_t size, uint8_t value)
{
    EXPECT(offset + size <= CELL_COUNT);
    memset(model.file_cells + offset, value, size);
    memset(model.latest_cells + offset, value, size);
    file.size_bytes = MAX(get_file_size(), offset + size) * CELL_BYTES;
}

static void raise_kernel_size(uint64_t size_bytes)
{
    if (size_bytes / CELL_BYTES > model.kernel.size) {
        model.kernel.size = (uint8_t)(size_bytes / CELL_BYTES);
        model.kernel.attribute_version++;
    }
}

static void zero_page_from(uint8_t offset)
{
    memset(model.kernel.page_cells + offset, 0, CELL_COUNT - offset);
}

/* The notifier. */

static struct saved_request *save_request(const struct request *request)
{
    struct saved_request *saved = block_allocate(restart_state, sizeof *saved);
    saved->task = request->task;
    request->task->is_waiting = true;
    return saved;
}

static void send_ready_invalidations(void)
{
    for (struct invalidation *entry = NULL; (entry = invalidations_find_ready(&queue, entry));)
        invalidations_mark_sent(&queue, entry);
}

/* `task`, unless it is NULL, waits for the confirmation. `invalidation` may be NULL too. */
static void submit_invalidation(struct invalidation *invalidation, struct task *task)
{
    if (!invalidation)
        return;
    mutex_lock(&queue.lock);
    invalidation->request = task ? save_request(&(struct request){task}) : NULL;
    invalidations_submit(&queue, invalidation);
    send_ready_invalidations();
    mutex_unlock(&queue.lock);
}

static void confirm_invalidation(uint64_t tag)
{
    mutex_lock(&queue.lock);
    invalidations_confirm(&queue, tag, 0);
    send_ready_invalidations();
    for (struct invalidation *entry; (entry = invalidations_take_confirmed(&queue));) {
        if (entry->request)
            entry->request->task->is_waiting = false;
        invalidation_free(entry);
    }
    mutex_unlock(&queue.lock);
}

/* Performs the next phase of entry `index` of the queue. Returns false if there is none, or if it
 * is blocked. */
static bool advance_notifier(unsigned index)
{
    struct invalidation *entry = TAILQ_FIRST(&queue.entries);
    for (; entry && index; index--)
        entry = TAILQ_NEXT(entry, link);
    if (!entry || entry->state != INVALIDATION_SENT)
        return false;
    enum {
        PHASE_EVICT,
        PHASE_RAISE_SIZE,
        PHASE_CONFIRM,
    };
    struct invalidation_action action = invalidation_get_action(entry);
    uint8_t *phase = &model.notifier_phases[entry->tag % COUNT_OF(model.notifier_phases)];
    if (*phase == PHASE_EVICT && action.evicts_pages) {
        if (model.kernel.is_page_locked || model.kernel.is_page_dirty)
            return false;
        model.kernel.is_page_cached = false;
        zero_page_from(0);
        model.kernel.attribute_version++;
        *phase = PHASE_RAISE_SIZE;
    } else if (*phase != PHASE_CONFIRM && action.new_size) {
        raise_kernel_size(action.new_size);
        *phase = PHASE_CONFIRM;
    } else {
        /* A size notification locks the last page after it has raised the size. */
        if (action.new_size && model.kernel.is_page_locked &&
            !(entry->tag & TAG_CONFIRM_WHEN_BLOCKED))
            return false;
        *phase = PHASE_EVICT;
        confirm_invalidation(entry->tag);
    }
    return true;
}

static void perform_size_action(struct size_action action, struct task *task)
{
    if (action.kind == SIZE_ACTION_SEND) {
        EXPECT(!model.kernel.is_page_locked); /* the worker would wait for its own reply */
        raise_kernel_size(action.size);
    }
    submit_invalidation(action.invalidation, task);
}

/* Write-back, which the kernel may start at any time. */

static bool is_change_in_progress(void)
{
    if (pthread_rwlock_trywrlock(&coherence.change_lock))
        return true;
    pthread_rwlock_unlock(&coherence.change_lock);
    return false;
}

static bool start_write_back(void)
{
    if (!model.kernel.is_page_dirty || model.kernel.write_back_size)
        return false;
    model.kernel.is_page_dirty = false;
    zero_page_from(model.kernel.size);
    model.kernel.write_back_size = model.kernel.size;
    memcpy(model.kernel.write_back_cells, model.kernel.page_cells, CELL_COUNT);
    return true;
}

static bool commit_write_back(void)
{
    if (!model.kernel.write_back_size || is_change_in_progress())
        return false;
    struct byte_bitmap stale_bytes;
    coherence_begin_write_back(&coherence);
    enum page_state state = coherence_get_page_state(&coherence, 0, &stale_bytes);
    for (unsigned cell = 0; cell < model.kernel.write_back_size && state != PAGE_STALE; cell++)
        if (state != PAGE_PARTLY_STALE || !byte_bitmap_contains(&stale_bytes, cell * CELL_BYTES))
            model.file_cells[cell] = model.kernel.write_back_cells[cell];
    coherence_end_write_back(&coherence);
    model.kernel.write_back_size = 0;
    memset(model.kernel.write_back_cells, 0, CELL_COUNT);
    return true;
}
