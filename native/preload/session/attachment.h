/* This process's mappings of one daemon's pool, arena and client table. Only mounts.c uses them.
 * The functions that change an attachment need the process lock. */
#pragma once

#include "preload/session/mounts.h"

enum {
    THREADS_BYTES = CLIENT_SLOT_COUNT * sizeof(struct client_thread),
    ATTACHMENT_SPAN_COUNT = 6,
};

/*              attachment_map             mounts_retire             attachment_unmap
 *     free -------------------> current -----------------> retired ------------------> free
 *
 * A retired attachment's daemon has ended. No new pool section can find it, and it is freed once
 * the earlier sections have ended. */
struct attachment {
    _Atomic uint64_t token;               /* of the daemon; 0 unless it is current */
    _Atomic uint64_t lease_key;           /* 0 unless it is current */
    struct client_table *_Atomic clients; /* NULL while it is free */
    struct client_thread *threads;        /* by slot number; zeroed by a fork, and never unmapped */
    _Atomic uint32_t used_slot_count;
    struct media media;
    char *arena;
    uint64_t arena_bytes;
    char *engine_stacks;
    uint64_t retirement_epoch; /* see sections.h */
    bool is_pool_unmapped;
    /* The remaining fields serve only a pool on a disk. */
    char daemon_address[DAEMON_ADDRESS_BYTES];
    _Atomic uint64_t opener_generation; /* the process generation whose own open file is mapped */
    char *marked_page; /* keeps the daemon's open file, and so its record lock, alive */
};

/* Maps the daemon that issued `grant` into the free `attachment`. Returns FALLBACK_NO_DAEMON if it
 * has stopped serving clients, and FALLBACK_UNMAPPED for any other failure. */
enum fallback attachment_map(struct attachment *attachment, const struct lease_grant *grant);
/* Remaps a pool on a disk from an open file of this process alone. Returns whether that has
 * succeeded. It takes the process lock itself. */
bool attachment_use_own_open_file(struct attachment *attachment);
/* Unmaps the pool of the retired `attachment`, unless a client is inside an operation. */
void attachment_unmap_idle_pool(struct attachment *attachment);
/* Frees `attachment`, which no pool section may be using. */
void attachment_unmap(struct attachment *attachment);
/* Whether `span` overlaps the pool, the arena or the client table. */
bool attachment_overlaps(const struct attachment *attachment, struct span span);
/* Returns mapping number `index`, which may be empty. `index` is below ATTACHMENT_SPAN_COUNT. */
struct span attachment_get_span(const struct attachment *attachment, uint32_t index);
