#include "fuse/workers/workers.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fuse/handlers/handlers.h"
#include "fuse/relay/relay.h"
#include "fuse/restart/replay.h"
#include "fuse/restart/restore.h"
#include "fuse/workers/idle_workers.h"
#include "fuse/workers/polling.h"

enum {
    WRITE_HEAD_BYTES = sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in),
    /* From this size on, a read or write takes longer than waking another worker. */
    LONG_IO_BYTES = 128 * 1024,
    /* Without workers, trio's other tasks run after this many requests. */
    REQUESTS_PER_BATCH = 64,
    /* With workers, they run after this many requests for Python. */
    PYTHON_REQUESTS_PER_BATCH = 256,
    /* They also run if they have an event while Python's thread is idle. After a metadata request
     * it checks that only once in this many attempts, so that the next one is not delayed. */
    IDLE_ATTEMPTS_PER_EVENT_POLL = 16,
};

struct worker {
    _Alignas(CACHE_LINE) struct workers *workers;
    pthread_t thread;
    struct worker_context context;
    struct request request;
    /* Odd from before the worker reads the device until it can have no unanswered RELEASE. */
    _Atomic uint64_t read_phase;
};

struct workers {
    struct server server;
    uint32_t thread_count;
    struct pending_requests pending; /* from workers_create until workers_replay */
    _Alignas(CACHE_LINE) struct idle_workers idle_workers;
    _Alignas(CACHE_LINE) _Atomic bool is_python_listening;
    _Alignas(CACHE_LINE) struct poller python_poller;
    uint32_t python_request_count; /* in the current batch */
    _Alignas(uint64_t) char reply[RELAY_MESSAGE_BYTES];
    struct worker python;
    struct worker threads[];
};

struct server *workers_get_server(struct workers *workers)
{
    return &workers->server;
}

static void stop_service(struct workers *workers)
{
    idle_workers_stop(&workers->idle_workers);
    eventfd_write(workers->server.options.ended_fd, 1);
}

static int pass_to_python(struct worker *worker, const struct deferred_request *previous)
{
    struct server *server = &worker->workers->server;
    if (is_from_retired_helper(server, &worker->request))
        return -ESTALE;
    if (!is_metadata_request(server, &worker->request))
        return relay_request(&worker->context, &worker->request, previous);
    if (worker->context.is_python)
        return serve_metadata_request(server, &worker->request);
    return metadata_queue_add(&server->metadata_queue, &worker->request);
}

/* Serves the request in the buffer of `worker`, and returns whether it has gone to Python.
 * `previous` is as for retry_queue_add. */
static bool serve_request(struct worker *worker, const struct deferred_request *previous)
{
    struct server *server = &worker->workers->server;
    struct request *request = &worker->request;
    int result = dispatch_request(&worker->context, request);
    bool is_for_python = result == REQUEST_RELAY;
    if (is_for_python)
        result = pass_to_python(worker, previous);
    if (result == REQUEST_HANDLED)
        return is_for_python;
    if (result == REQUEST_RETRY || result == RESULT_CLIENT_STALLED ||
        (result == -ENOSPC &&
         request_eviction(server, request->header, previous ? previous->first_deferred_ns : 0)))
        retry_queue_add(&server->retry_queue, request, previous);
    else
        reply_with_status(request, result);
    return false;
}

/* Resumes the requests whose invalidations have been confirmed. */
static void finish_invalidations(struct worker *worker)
{
    for (struct invalidation *confirmed;
         (confirmed = notifier_collect(&worker->workers->server));) {
        struct saved_request *saved = confirmed->request;
        if (saved && saved->has_reply) {
            struct request request = {.device_fd = worker->request.device_fd,
                                      .header = saved->header};
            reply_with_short(&request, saved->reply);
        } else if (saved) {
            request_restore(&worker->request, saved);
            serve_request(worker, NULL);
        }
        invalidation_free(confirmed);
    }
}

static void end_read_phase(struct worker *worker)
{
    store_release(&worker->read_phase, (load_relaxed(&worker->read_phase) + 1) & ~UINT64_C(1));
}

static bool read_request(struct worker *worker)
{
    const struct workers_options *options = &worker->workers->server.options;
    struct fuse_in_header *header = worker->request.header;
    /* The kernel's lock on its queue orders this before any later request is read. */
    store_release(&worker->read_phase, load_relaxed(&worker->read_phase) | 1);
    bool has_request =
        read(options->device_fd, header, WRITE_HEAD_BYTES + options->max_io_bytes) > 0;
    worker->request.progress = (struct request_progress){0};
    const struct fuse_write_in *write = request_get_arguments(&worker->request);
    if (has_request && header->opcode == FUSE_WRITE && write->write_flags & FUSE_WRITE_CACHE)
        worker->workers->server.received_write_back_count++;
    if (!has_request || header->opcode != FUSE_RELEASE)
        end_read_phase(worker);
    if (!has_request && errno != EAGAIN && errno != EINTR && errno != ENOENT) {
        if (errno != ENODEV) /* unmounted or aborted */
            dprintf(STDERR_FILENO, "pmfs: cannot read the FUSE device: %m\n");
        stop_service(worker->workers);
    }
    return has_request;
}

static void sleep_on_device(struct worker *worker)
{
    const struct workers_options *options = &worker->workers->server.options;
    struct pollfd sources[] = {
        {.fd = options->notifier_fd, .events = POLLIN},
        {.fd = options->device_fd, .events = POLLIN},
        {.fd = options->ended_fd, .events = POLLIN},
    };
    if (poll(sources, 3, -1) > 0 && sources[0].revents)
        finish_invalidations(worker);
}

static void record_request(struct workers *workers, const struct request *request, bool was_queued)
{
    uint32_t opcode = request->header->opcode;
    bool is_long = opcode == FUSE_FALLOCATE || opcode == FUSE_COPY_FILE_RANGE;
    if (opcode == FUSE_READ) {
        const struct fuse_read_in *in = request_get_arguments(request);
        is_long = in->size >= LONG_IO_BYTES;
    } else if (opcode == FUSE_WRITE) {
        const struct fuse_write_in *in = request_get_arguments(request);
        is_long = in->size >= LONG_IO_BYTES || workers->server.options.writes_block;
    }
    bool has_waiting_caller = opcode != FUSE_RELEASE && opcode != FUSE_RELEASEDIR;
    uint32_t caller = has_waiting_caller ? request->header->pid : 0;
    idle_workers_record_request(&workers->idle_workers, caller, is_long && was_queued);
}

/* Returns false once the service has ended. */
static bool receive_request(struct worker *worker, struct poller *poller)
{
    struct workers *workers = worker->workers;
    idle_workers_begin_listening(&workers->idle_workers);
    for (bool is_first_attempt = true; !workers->idle_workers.is_stopped;
         is_first_attempt = false) {
        if (!invalidations_is_empty(&workers->server.invalidations))
            finish_invalidations(worker);
        if (read_request(worker)) {
            record_request(workers, &worker->request, is_first_attempt);
            return true;
        }
        if (load_relaxed(&workers->is_python_listening) &&
            idle_workers_has_single_caller(&workers->idle_workers) &&
            !idle_workers_wait(&workers->idle_workers))
            continue;
        if (!workers->idle_workers.is_stopped && !poller_wait(poller) &&
            idle_workers_wait(&workers->idle_workers))
            sleep_on_device(worker);
    }
    return false;
}

static void *run_worker(void *argument)
{
    struct worker *worker = argument;
    pthread_setname_np(pthread_self(), "pmfs-worker");
    struct poller poller = {0};
    while (receive_request(worker, &poller)) {
        bool expects_python = serve_request(worker, NULL) ||
                              !invalidations_is_empty(&worker->workers->server.invalidations);
        end_read_phase(worker);
        poller_start(&poller, expects_python ? RELAY_POLL_NS : POLL_NS);
    }
    return NULL;
}

static int prepare_worker(struct workers *workers, struct worker *worker)
{
    const struct workers_options *options = &workers->server.options;
    worker->workers = workers;
    worker->context.server = &workers->server;
    worker->context.is_python = worker == &workers->python;
    worker->request =
        (struct request){.device_fd = options->device_fd, .restart_state = options->restart_state};
    return request_allocate_buffers(&worker->request, WRITE_HEAD_BYTES, options->max_io_bytes);
}

static void free_buffer(struct worker *worker)
{
    request_free_buffers(&worker->request, worker->workers->server.options.max_io_bytes);
}

static int add_worker(struct workers *workers)
{
    struct worker *worker = &workers->threads[workers->thread_count];
    int error = prepare_worker(workers, worker);
    if (!error)
        error = -pthread_create(&worker->thread, NULL, run_worker, worker);
    if (error)
        free_buffer(worker);
    else
        workers->thread_count++;
    return error;
}

int workers_create(struct engine *engine, const struct workers_options *options,
                   struct workers **created)
{
    size_t size = sizeof(struct workers) + options->count * sizeof(struct worker);
    struct workers *workers = aligned_alloc(_Alignof(struct workers), size);
    if (!workers)
        return -ENOMEM;
    memset(workers, 0, size);
    workers->server.engine = engine;
    workers->server.workers = workers;
    workers->server.options = *options;
    engine->shared->access_times = options->access_times;
    relay_init(&workers->server);
    workers->server.open_files.engine = engine;
    workers->server.open_files.restart_state = options->restart_state;
    workers->server.open_files.invalidations = &workers->server.invalidations;
    workers->server.references =
        (struct references){engine, options->restart_state, .wake_fd = options->retry_fd};
    invalidations_init(&workers->server.invalidations, request_save);
    retry_queue_init(&workers->server.retry_queue, options->retry_fd);
    metadata_queue_init(&workers->server.metadata_queue, options->metadata_fd);
    *created = workers;
    pending_requests_collect(&workers->pending, &workers->server);
    int error = prepare_worker(workers, &workers->python);
    return error ? error : server_restore(&workers->server, &workers->pending);
}

static void replay_request(void *worker, const struct saved_request *saved)
{
    request_restore(&((struct worker *)worker)->request, saved);
    serve_request(worker, NULL);
}

int workers_replay(struct workers *workers)
{
    return replay_requests(&workers->server, &workers->pending, replay_request, &workers->python);
}

int workers_start(struct workers *workers)
{
    int error = 0;
    /* Only Python's thread handles signals. */
    sigset_t blocked_signals, previous_mask;
    sigfillset(&blocked_signals);
    sigdelset(&blocked_signals, SIGBUS); /* a fault in the pool */
    pthread_sigmask(SIG_SETMASK, &blocked_signals, &previous_mask);
    while (!error && workers->thread_count < workers->server.options.count)
        error = add_worker(workers);
    pthread_sigmask(SIG_SETMASK, &previous_mask, NULL);
    return error;
}

void workers_stop(struct workers *workers)
{
    stop_service(workers);
    workers_refuse_metadata(workers);
    relay_shut_down(&workers->server); /* unblocks a worker that waits for pyfuse3 */
    for (uint32_t i = 0; i < workers->thread_count; i++) {
        pthread_join(workers->threads[i].thread, NULL);
        free_buffer(&workers->threads[i]);
    }
}

void workers_halt(struct workers *workers, uint32_t timeout_ms)
{
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    int64_t nanoseconds = deadline.tv_nsec + timeout_ms * INT64_C(1000000);
    deadline =
        (struct timespec){deadline.tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
    stop_service(workers);
    for (uint32_t i = 0; i < workers->thread_count; i++)
        pthread_timedjoin_np(workers->threads[i].thread, NULL, &deadline);
}

void workers_free(struct workers *workers)
{
    ASSERT(workers->idle_workers.is_stopped);
    struct server *server = &workers->server;
    free_buffer(&workers->python);
    invalidations_destroy(&server->invalidations);
    retry_queue_destroy(&server->retry_queue);
    modifications_remove_all(&workers->server);
    open_files_release_all(&server->open_files);
    references_destroy(&server->references);
    free(workers->pending.requests);
    free(workers);
}

/* Makes Python's thread a listener, or ends that. It listens while there is one caller, since it is
 * already running and a request that it reads needs no second core. */
static bool set_python_listening(struct workers *workers, bool is_listener, bool may_listen)
{
    bool should_listen = may_listen && workers->thread_count &&
                         idle_workers_has_single_caller(&workers->idle_workers) &&
                         !workers->server.options.writes_block;
    if (should_listen && !is_listener)
        idle_workers_add_listener(&workers->idle_workers);
    if (load_relaxed(&workers->is_python_listening) != should_listen)
        store_relaxed(&workers->is_python_listening, should_listen);
    if (is_listener && !should_listen)
        idle_workers_remove_listener(&workers->idle_workers);
    return should_listen;
}

static void record_python_request(struct workers *workers)
{
    workers->python_request_count++;
    poller_start(&workers->python_poller, workers->thread_count ? RELAY_POLL_NS : 0);
}

static void serve_queued_requests(struct workers *workers, struct deferred_list *queued)
{
    struct deferred_request *copy;
    TAILQ_FOREACH (copy, queued, link) {
        request_restore(&workers->python.request, copy->request);
        serve_request(&workers->python, NULL);
        record_python_request(workers);
    }
    deferred_list_free(queued);
}

/* Returns whether it has stopped because pyfuse3 has a request. Clears `*is_listener` whenever it
 * begins to serve a request. */
static bool serve_in_python(struct workers *workers, int pyfuse3_fd, int trio_fd, bool *is_listener)
{
    struct worker *worker = &workers->python;
    uint32_t idle_count = 0, event_poll_interval = 1;
    while (!workers->idle_workers.is_stopped) {
        struct deferred_list queued;
        bool is_for_python = metadata_queue_take_all(&workers->server.metadata_queue, &queued);
        if (is_for_python) {
            if (*is_listener)
                idle_workers_record_request(&workers->idle_workers, 0, false);
            *is_listener = false;
            serve_queued_requests(workers, &queued);
        } else if (*is_listener && read_request(worker)) {
            record_request(workers, &worker->request, false);
            *is_listener = false;
            is_for_python = serve_request(worker, NULL);
            end_read_phase(worker);
            if (is_for_python)
                record_python_request(workers);
        } else if (!relay_poll_request(&workers->server, pyfuse3_fd)) {
            if (++idle_count % event_poll_interval == 0 && poll_readable(trio_fd))
                return false;
            if (!poller_wait(&workers->python_poller))
                return false;
            continue;
        }
        idle_count = 0;
        if (is_for_python)
            event_poll_interval = IDLE_ATTEMPTS_PER_EVENT_POLL;
        if (workers->python_request_count >= PYTHON_REQUESTS_PER_BATCH) {
            workers->python_request_count = 0;
            return false;
        }
        if (relay_poll_request(&workers->server, pyfuse3_fd))
            return true;
        if (!is_for_python && poller_check_timeout(&workers->python_poller))
            return false;
        *is_listener = set_python_listening(workers, *is_listener, true);
    }
    return false;
}

bool workers_exchange(struct workers *workers, int pyfuse3_fd, int trio_fd)
{
    struct server *server = &workers->server;
    server->python_epoch++;
    metadata_queue_begin_polling(&server->metadata_queue);
    bool is_listener = set_python_listening(workers, false, true);
    relay_reply(server, workers->reply);
    record_python_request(workers);
    bool has_request = serve_in_python(workers, pyfuse3_fd, trio_fd, &is_listener);
    /* After a request for pyfuse3 the next call follows soon. Otherwise a worker must take over,
     * and removing the last listener wakes one. */
    if (!has_request && !is_listener)
        idle_workers_add_listener(&workers->idle_workers);
    if (!has_request || is_listener)
        set_python_listening(workers, true, false);
    metadata_queue_end_polling(&server->metadata_queue);
    return has_request;
}

void workers_serve(struct workers *workers)
{
    struct worker *worker = &workers->python;
    finish_invalidations(worker);
    for (int request_count = 0; request_count < REQUESTS_PER_BATCH && read_request(worker);
         request_count++)
        if (serve_request(worker, NULL) && workers->server.relayed_count)
            break;
    end_read_phase(worker);
}

void workers_retry(struct workers *workers)
{
    struct worker *worker = &workers->python;
    struct deferred_list taken;
    retry_queue_take_all(&workers->server.retry_queue, worker->request.device_fd, &taken);
    for (struct deferred_request *first; (first = TAILQ_FIRST(&taken));
         deferred_request_free(first)) {
        TAILQ_REMOVE(&taken, first, link);
        request_restore(&worker->request, first->request);
        if (deferred_request_is_interrupted(first))
            reply_with_status(&worker->request, -EINTR);
        else
            serve_request(worker, first);
    }
}

void workers_wait_for_releases(struct workers *workers)
{
    uint32_t count = workers->server.options.count;
    for (uint32_t i = 0; i < count + !!count; i++) {
        _Atomic uint64_t *phase =
            &(i < count ? &workers->threads[i] : &workers->python)->read_phase;
        for (uint64_t observed_phase = *phase; observed_phase % 2 && *phase == observed_phase;)
            sched_yield();
    }
}

bool workers_poll_write_backs(struct workers *workers)
{
    struct server *server = &workers->server;
    uint64_t completed_count = server->completed_write_back_count;
    struct pollfd device = {.fd = server->options.device_fd, .events = POLLIN};
    if (poll(&device, 1, 0) > 0)
        return !(device.revents & POLLERR);
    workers_wait_for_releases(workers);
    return server->received_write_back_count != completed_count;
}
