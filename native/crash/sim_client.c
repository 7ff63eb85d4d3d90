#include "crash/sim_client.h"

#include "clients/client.h"
#include "coherence/client_flags.h"

#include <setjmp.h>
#include <stdlib.h>

struct sim_client {
    struct engine *daemon;
    struct media media;
    struct client client;
    struct lease lease;
    jmp_buf death;
};

static _Thread_local struct sim_client *self;

static int forward_event(int event, const char *site, uint64_t offset, uint64_t size)
{
    media_observer observer = self->daemon->media->observer;
    int result = observer ? observer(event, site, offset, size) : 0;
    if (result == SIM_CLIENT_DIES)
        longjmp(self->death, 1);
    return result;
}

struct sim_client *sim_client_create(struct engine *daemon)
{
    struct client_slot *slot = client_slot_acquire(daemon->clients);
    if (!slot || !(self = calloc(1, sizeof(*self))))
        return NULL;
    self->daemon = daemon;
    /* Like a client in another process, it shares only the pool's bytes with the daemon's media. */
    self->media = (struct media){
        .base = daemon->media->base,
        .mirror = daemon->media->mirror,
        .mirror_persistence = daemon->media->mirror_persistence,
        .size_bytes = daemon->media->size_bytes,
        .persistence = daemon->media->persistence,
        .is_private = daemon->media->is_private,
        .observer = forward_event,
    };
    client_init(&self->client, daemon->clients, slot, &self->media, daemon->arena.base);
    return self;
}

int sim_client_write(struct sim_client *sim, const void *bytes, uint64_t size, int64_t offset)
{
    if (setjmp(sim->death))
        return SIM_CLIENT_DIES;
    uint64_t position = offset == SIM_CLIENT_APPENDS ? CLIENT_AT_END : (uint64_t)offset;
    return (int)client_write(&sim->client, &sim->lease, bytes, size, &position);
}

void sim_client_grant_lease(struct sim_client *sim, uint64_t handle)
{
    sim->lease = lease_grant(sim->daemon, handle);
    coherence_set_clients_may_grow(file_from_handle(sim->daemon, handle), true);
}

bool sim_client_needs_cleaning(const struct sim_client *sim)
{
    return sim->client.needs_cleaning;
}

int sim_client_service(struct sim_client *sim)
{
    sim->client.needs_cleaning = false;
    return lease_service(sim->daemon, sim->lease.handle, sim_client_get_slot(sim),
                         sim->client.requested_pages);
}

uint32_t sim_client_get_slot(const struct sim_client *sim)
{
    return (uint32_t)(sim->client.slot - sim->daemon->clients->slots);
}

bool sim_client_is_dead(const struct sim_client *sim)
{
    return !liveness_is_alive(&sim->client.slot->liveness);
}

void sim_client_destroy(struct sim_client *sim)
{
    free(sim);
}
