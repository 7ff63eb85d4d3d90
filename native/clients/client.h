/* Reads and writes by a thread of another process, which may die at any instruction.
 *
 * A client takes only locks that belong to the file, so that recovery.h can replace them all. It
 * never calls malloc. After any fallback the file is unchanged, and the call through the kernel
 * gives the correct result. */
#pragma once

#include "clients/fallback.h"
#include "clients/lease.h"
#include "clients/slots.h"

enum {
    CLIENT_WRITE_BYTES = 1 << 20
};

#define CLIENT_AT_END UINT64_MAX

struct client {
    struct engine engine; /* uses the slot's page reserve */
    struct client_slot *slot;
    bool needs_cleaning;          /* the log of the last call's file needs cleaning */
    bool has_grown_without_lease; /* the last write extended its file after growth was forbidden */
    uint32_t requested_pages;
};

/* Initializes `client` as a view of the daemon's engine, from this process's mappings. */
void client_init(struct client *client, struct client_table *clients, struct client_slot *slot,
                 struct media *media, char *arena_base);

/* Reads up to `*size` bytes, which must be above 0, at `offset`. Stores the count read in
 * `*size`. */
enum fallback client_read(struct client *client, const struct lease *lease, void *bytes,
                          uint64_t *size, uint64_t offset);
/* Writes `size` bytes, from 1 to CLIENT_WRITE_BYTES, at `*offset`. An offset of CLIENT_AT_END
 * appends, and is replaced with the offset of the write. */
enum fallback client_write(struct client *client, const struct lease *lease, const void *bytes,
                           uint64_t size, uint64_t *offset);
