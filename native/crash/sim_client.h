/* A client of `pmfs run` inside the crash explorer, which can die in the middle of a write. */
#pragma once

#include "engine/api.h"

enum {
    /* Returned by the media's observer to abort the write, which then returns the same value. */
    SIM_CLIENT_DIES = -1,
    /* The `offset` of an append. */
    SIM_CLIENT_APPENDS = -2,
};

struct sim_client;

/* Takes a client slot for the calling thread; the slot is dead once that thread has exited. Returns
 * NULL if no slot or memory is available. */
struct sim_client *sim_client_create(struct engine *daemon);
/* Returns an enum fallback, or SIM_CLIENT_DIES. */
int sim_client_write(struct sim_client *sim, const void *bytes, uint64_t size, int64_t offset);

/* These functions do the daemon's part. */
void sim_client_grant_lease(struct sim_client *sim, uint64_t handle);
bool sim_client_needs_cleaning(const struct sim_client *sim);
int sim_client_service(struct sim_client *sim);
uint32_t sim_client_get_slot(const struct sim_client *sim);
bool sim_client_is_dead(const struct sim_client *sim);
void sim_client_destroy(struct sim_client *sim);
