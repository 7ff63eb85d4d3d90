/* The daemon's side of sharing its engine with clients. slots.h describes the shared table. */
#pragma once

#include "core/api.h"

struct sharing {
    uint64_t token;     /* input: a random number */
    uint64_t lease_key; /* input: a random number */
    int table_fd;
    int arena_fd;
    uint32_t slot_count;
};

/* Creates the client table, and fills in `sharing`. Must precede any other thread's use of
 * `engine`. Returns 0 or a negative errno. */
int sharing_start(struct engine *engine, struct sharing *sharing);

/* Returns a descriptor of the table for one client, which the caller closes, or a negative errno.
 * A record lock on it shows the daemon that the table is still mapped. */
int sharing_open_table(struct engine *engine);

/* Clients may work from sharing_begin_serving until the same thread calls sharing_end_serving, or
 * dies. */
int sharing_begin_serving(struct engine *engine);
void sharing_end_serving(struct engine *engine);

/* Waits for dead clients. Frees the slots of those that were idle, and stores the others in
 * `slot_numbers`. Returns their count, which is 0 only after sharing_end. */
int sharing_wait_for_deaths(struct engine *engine, uint32_t *slot_numbers);
/* Recovers the file that the dead client in `slot_number` was using, and frees the slot. It waits
 * for the file's live clients. */
void sharing_reap(struct engine *engine, uint32_t slot_number);
/* Wakes sharing_wait_for_deaths, and keeps it from waiting again. */
void sharing_end(struct engine *engine);
/* Waits for the last operations, and recalls all reserved pages. Must follow sharing_end and every
 * sharing_reap. */
void sharing_drain(struct engine *engine);

enum table_state {
    TABLE_SERVING, /* the daemon is serving */
    TABLE_BUSY,    /* the daemon has ended, but a client is inside an operation */
    TABLE_IDLE,    /* no client can access the pool again */
};

/* Returns the `enum table_state` of the client table in `table_fd`, or -EPROTO if clients_attach
 * fails. For TABLE_BUSY, `busy_pid` receives the client's process id. Any process may call it. */
int sharing_get_table_state(int table_fd, int32_t *busy_pid);
