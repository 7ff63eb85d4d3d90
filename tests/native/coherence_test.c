/* Runs native/coherence against a model of the kernel, in every order of events of each scenario.
 *
 * The search is depth-first, and skips states that it has visited. It returns to an earlier state
 * by replaying the events that led to it. A failure prints those events. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#include "coherence_calls.h"

enum {
    MAX_CALLS = 6,
    MAX_DEPTH = 256,
    VISITED_CAPACITY = 1 << 20,
    /* The events below MAX_TASKS are the next step of that task. */
    EVENT_START_WRITE_BACK = MAX_TASKS,
    EVENT_COMMIT_WRITE_BACK,
    EVENT_FIRST_NOTIFIER,
    EVENT_COUNT = EVENT_FIRST_NOTIFIER + MAX_INVALIDATIONS,
};

#define OPEN {.steps = open_steps}
#define USE_SIZE {.steps = use_size_steps}
#define STAT {.steps = stat_steps}
#define LOOKUP {.steps = lookup_steps}
#define READ {.steps = read_steps}
#define LOAD {.steps = access_steps}
#define STORE(offset, value) {access_steps, offset, 1, value}
#define WRITE(offset, size, value) {write_steps, offset, size, value}
#define APPEND(value) WRITE(AT_END, 1, value)
#define TRUNCATE(size) {truncate_steps, 0, size, 0}
#define ALLOCATE(size) {allocate_steps, 0, size, 0}
#define ACQUIRE_LEASE {.steps = acquire_lease_steps}
#define RELEASE_LEASE {.steps = release_lease_steps}
#define UNCACHE {.steps = uncache_steps}
#define CLIENT_WRITE(offset, value) {client_write_steps, offset, 1, value}
#define CLIENT_APPEND(value) CLIENT_WRITE(AT_END, value)

enum {
    NO_DESCRIPTION = -1
};

struct program {
    int access_mode;      /* of open(2), or NO_DESCRIPTION */
    unsigned setup_count; /* how many calls complete before the search begins */
    struct call calls[MAX_CALLS + 1];
};

struct scenario {
    uint8_t initial_size;
    struct program programs[MAX_TASKS];
};

static const struct scenario *scenario;
static struct arena arena;
static uint8_t events[MAX_DEPTH];
static unsigned event_count;
static uint64_t visited[VISITED_CAPACITY];
static unsigned state_count, final_state_count;

static const struct call *get_call(const struct task *task)
{
    return &scenario->programs[get_task_index(task)].calls[task->call_index];
}

static bool advance_task(struct task *task)
{
    const struct call *call = get_call(task);
    if (!call->steps || task->is_waiting)
        return false;
    enum step_result result = call->steps[task->step_index](task, call);
    if (result == STEP_NEXT)
        task->step_index++;
    if (result == STEP_SERVE_AGAIN)
        task->step_index = 1;
    if (result == STEP_RETURN || !call->steps[task->step_index])
        *task = (struct task){.call_index = task->call_index + 1,
                              .is_open = task->is_open,
                              .is_waiting = task->is_waiting,
                              .lease_epoch = task->lease_epoch};
    return result != STEP_BLOCKED;
}

/* Returns false, and has no effect, if `event` cannot happen in the current state. */
static bool run_event(unsigned event)
{
    if (event < MAX_TASKS)
        return advance_task(&model.tasks[event]);
    if (event >= EVENT_FIRST_NOTIFIER)
        return advance_notifier(event - EVENT_FIRST_NOTIFIER);
    return event == EVENT_START_WRITE_BACK ? start_write_back() : commit_write_back();
}

static void create_initial_state(void)
{
    memset(&model, 0, sizeof model);
    memset(&file, 0, sizeof file);
    memset(changes, 0, sizeof changes);
    commit_cells(0, scenario->initial_size, INITIAL_VALUE);
    model.kernel.size = model.returned_size = scenario->initial_size;
    if (!restart_state)
        CHECK_EQUAL(restart_state_open(memfd_create("state", 0), &restart_state), 0);
    invalidations_init(&queue, save_request);
    coherence_init(&coherence, &file, INO, &open_file_lock, &queue, &arena, restart_state);
    for (unsigned i = 0; i < MAX_TASKS; i++) {
        const struct program *program = &scenario->programs[i];
        descriptions[i] = (struct description_state){
            .is_readable = program->access_mode != O_WRONLY,
            .is_writable = program->access_mode != O_RDONLY,
        };
        /* A description is open from the start, unless its program opens it. */
        const struct call *call = program->calls;
        if (call->steps && call->steps != open_steps && program->access_mode != NO_DESCRIPTION)
            add_description(&model.tasks[i], call);
    }
    for (unsigned i = 0; i < MAX_TASKS; i++)
        while (model.tasks[i].call_index < scenario->programs[i].setup_count)
            EXPECT(advance_task(&model.tasks[i]));
}

static void destroy_state(void)
{
    for (unsigned i = 0; i < MAX_TASKS; i++) {
        if (model.tasks[i].is_in_change)
            coherence_end_change(&coherence, &changes[i], false);
        mutex_lock(&open_file_lock);
        if (model.tasks[i].is_open)
            coherence_remove_description(&coherence, &descriptions[i]);
        mutex_unlock(&open_file_lock);
    }
    coherence_destroy(&coherence);
    invalidations_destroy(&queue);
}

static void replay_events(unsigned count)
{
    destroy_state();
    create_initial_state();
    for (unsigned i = 0; i < count; i++)
        EXPECT(run_event(events[i]));
}

static void hash_words(uint64_t *hash, const uint64_t *words, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        *hash = (*hash ^ words[i]) * UINT64_C(0x9e3779b97f4a7c15);
        *hash ^= *hash >> 29;
    }
}

#define HASH(hash, ...)                                                                            \
    hash_words(hash, (uint64_t[]){__VA_ARGS__}, COUNT_OF(((uint64_t[]){__VA_ARGS__})))

static uint64_t hash_state(void)
{
    uint64_t hash = 1, model_words[DIVIDE_UP(sizeof model, sizeof hash)] = {0};
    memcpy(model_words, &model, sizeof model);
    hash_words(&hash, model_words, COUNT_OF(model_words));
    struct byte_bitmap stale_bytes = {0};
    HASH(&hash, page_states_get(&coherence.pages, 0, &stale_bytes));
    hash_words(&hash, stale_bytes.words, COUNT_OF(stale_bytes.words));
    HASH(&hash, file.size_bytes, file.is_leased, file.is_page_cached, file.clients_may_grow,
         coherence.size_state, coherence.notified_size, coherence.unnotified_write_end,
         coherence.has_recorded_pages, coherence.fill_count, coherence.uncaching_backoff_ns);
    for (unsigned i = 0; i < MAX_TASKS; i++)
        HASH(&hash, descriptions[i].size_lease, changes[i].offset, changes[i].is_append,
             changes[i].old_file_size, !changes[i].placeholder, changes[i].is_unhidden);
    const struct invalidation *entry;
    TAILQ_FOREACH (entry, &queue.entries, link)
        HASH(&hash, entry->cause, entry->offset, entry->size, entry->old_file_size,
             entry->new_file_size, entry->tag, entry->state, entry->refill,
             (uintptr_t)(entry->request ? entry->request->task : NULL));
    return hash | 1;
}

/* Returns false if the current state has been visited before. */
static bool mark_visited(void)
{
    uint64_t hash = hash_state();
    size_t slot = (hash >> 8) % VISITED_CAPACITY;
    for (; visited[slot]; slot = (slot + 1) % VISITED_CAPACITY)
        if (visited[slot] == hash)
            return false;
    visited[slot] = hash;
    EXPECT(++state_count < VISITED_CAPACITY / 2);
    return true;
}

static void check_state(void)
{
    EXPECT(queue.count <= MAX_INVALIDATIONS);
    EXPECT(!coherence_can_clients_grow(&file) || coherence.size_state == SIZE_GROWING);
    EXPECT(!is_client_writing() || coherence_may_be_growing(&coherence));
    EXPECT(model.truncation_count % 2 || model.kernel.size <= get_file_size());
    if (!model.kernel.is_page_cached)
        return;
    EXPECT(coherence_is_page_cached(&file));
    for (unsigned cell = 0; cell < model.kernel.size; cell++)
        if (model.required_cells[cell])
            EXPECT(model.kernel.page_cells[cell] == model.required_cells[cell]);
}

/* No event can happen, so every call must have returned, and no write or store may be lost. */
static void check_final_state(void)
{
    for (unsigned i = 0; i < MAX_TASKS; i++)
        EXPECT(!get_call(&model.tasks[i])->steps && !model.tasks[i].is_waiting);
    EXPECT(invalidations_is_empty(&queue));
    for (unsigned cell = 0; cell < get_file_size(); cell++)
        EXPECT(model.file_cells[cell] == model.latest_cells[cell]);
    final_state_count++;
}

static void explore_state(unsigned depth)
{
    EXPECT(depth < MAX_DEPTH);
    check_state();
    bool has_event = false, needs_replay = false;
    for (unsigned event = 0; event < EVENT_COUNT; event++) {
        if (needs_replay)
            replay_events(depth);
        events[depth] = (uint8_t)event;
        event_count = depth + 1;
        needs_replay = run_event(event);
        has_event |= needs_replay;
        if (needs_replay && mark_visited())
            explore_state(depth + 1);
    }
    event_count = depth;
    if (!has_event)
        check_final_state();
}

static void print_events(void)
{

    fprintf(stderr, "events (below %d: a step of that task):", MAX_TASKS);
    for (unsigned i = 0; i < event_count; i++)
        fprintf(stderr, " %u", events[i]);
    fputc('\n', stderr);
}

static void explore_scenario(struct scenario parameters)
{
    scenario = &parameters;
    arena = create_test_arena(16 * MIB);

    create_initial_state();
    explore_state(0);
    destroy_state();
    EXPECT(final_state_count > 0);
}

#define EXPLORE(initial_size, ...) explore_scenario((struct scenario){initial_size, {__VA_ARGS__}})

TEST(open_gives_kernel_the_size_of_client_appends)
{
    EXPLORE(1, {O_RDWR, 0, {ACQUIRE_LEASE, CLIENT_APPEND(2), CLIENT_APPEND(3)}},
            {O_RDONLY, 0, {OPEN, USE_SIZE}}, {O_WRONLY, 0, {OPEN, USE_SIZE}});
}

TEST(lease_release_gives_kernel_the_size_of_another_clients_appends)
{
    EXPLORE(1, {O_WRONLY, 0, {ACQUIRE_LEASE, CLIENT_APPEND(2), ACQUIRE_LEASE, CLIENT_APPEND(3)}},
            {O_RDWR, 0, {ACQUIRE_LEASE, CLIENT_APPEND(4), RELEASE_LEASE, USE_SIZE}});
}

TEST(kernel_append_follows_client_appends)
{
    EXPLORE(1, {O_WRONLY, 1, {ACQUIRE_LEASE, CLIENT_APPEND(2), APPEND(3)}},
            {O_RDONLY, 0, {OPEN, USE_SIZE}}, {NO_DESCRIPTION, 0, {STAT}});
}

TEST(size_notification_does_not_undo_truncation)
{
    EXPLORE(1, {O_RDWR, 2, {ACQUIRE_LEASE, CLIENT_APPEND(2), ACQUIRE_LEASE, CLIENT_APPEND(3)}},
            {NO_DESCRIPTION, 0, {TRUNCATE(1)}}, {NO_DESCRIPTION, 0, {STAT, STAT}});
}

TEST(fill_and_open_do_not_deadlock_with_size_notification)
{
    EXPLORE(1, {O_RDWR, 1, {ACQUIRE_LEASE, CLIENT_APPEND(2)}}, {O_RDONLY, 0, {OPEN, LOAD}},
            {O_RDONLY, 0, {OPEN, USE_SIZE}});
}

TEST(client_writes_only_while_no_page_is_cached)
{
    EXPLORE(2, {O_WRONLY, 1, {ACQUIRE_LEASE, CLIENT_WRITE(0, 2), UNCACHE, CLIENT_WRITE(1, 3)}},
            {O_RDONLY, 0, {LOAD, LOAD}});
}

TEST(direct_writes_and_mapped_stores_are_all_kept)
{
    EXPLORE(4, {O_RDWR, 0, {STORE(0, 2), STORE(3, 3)}}, {O_WRONLY, 0, {WRITE(1, 1, 4)}},
            {O_WRONLY, 0, {WRITE(2, 1, 5)}});
}

TEST(write_back_does_not_undo_write_of_whole_page)
{
    EXPLORE(4, {O_RDWR, 1, {STORE(0, 2), LOAD}}, {O_WRONLY, 0, {WRITE(0, 4, 3)}});
}

TEST(mapping_is_not_older_than_direct_read)
{
    EXPLORE(4, {O_RDWR, 0, {LOAD, LOAD}}, {O_WRONLY, 0, {WRITE(1, 1, 2)}}, {O_RDONLY, 0, {READ}});
}

TEST(write_back_does_not_zero_concurrent_append)
{
    EXPLORE(1, {O_RDWR, 0, {STORE(0, 2), STORE(0, 3), STORE(0, 4)}}, {O_WRONLY, 0, {APPEND(5)}});
}

TEST(stat_does_not_zero_appends_to_cached_page)
{
    EXPLORE(1, {O_RDWR, 1, {LOAD, STORE(0, 2)}}, {O_WRONLY, 0, {APPEND(3), APPEND(4)}},
            {NO_DESCRIPTION, 0, {STAT}});
}

TEST(stat_before_first_fill_does_not_zero_later_append)
{
    EXPLORE(1, {O_RDWR, 0, {LOAD, STORE(0, 2)}}, {O_WRONLY, 0, {APPEND(3), APPEND(4)}},
            {NO_DESCRIPTION, 0, {STAT}});
}

TEST(stat_after_client_append_does_not_zero_later_append)
{
    EXPLORE(1, {O_WRONLY, 1, {ACQUIRE_LEASE, CLIENT_APPEND(2), APPEND(3)}},
            {O_RDWR, 0, {OPEN, STORE(0, 4)}}, {NO_DESCRIPTION, 0, {STAT}});
}

TEST(lookup_does_not_zero_later_append)
{
    EXPLORE(1, {O_RDWR, 0, {STORE(0, 2)}}, {O_WRONLY, 0, {APPEND(3), APPEND(4)}},
            {NO_DESCRIPTION, 0, {LOOKUP}});
}

TEST(stat_during_append_does_not_undo_truncation)
{
    EXPLORE(1, {O_RDWR, 0, {APPEND(2), TRUNCATE(1), APPEND(3)}}, {NO_DESCRIPTION, 0, {STAT, STAT}},
            {NO_DESCRIPTION, 0, {LOOKUP}});
}

TEST(stat_does_not_show_allocation_before_mappings_have_it)
{
    EXPLORE(1, {O_RDWR, 0, {LOAD}}, {O_WRONLY, 0, {ALLOCATE(3)}}, {NO_DESCRIPTION, 0, {STAT}});
}

TEST(hidden_allocation_does_not_hide_client_append)
{
    EXPLORE(1, {O_RDWR, 1, {ACQUIRE_LEASE, CLIENT_APPEND(2), LOAD, STAT}},
            {O_WRONLY, 1, {ACQUIRE_LEASE, ALLOCATE(3)}});
}
