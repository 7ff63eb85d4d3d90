/* Handles a load or store that raises SIGBUS in a pool's mapping.
 *
 * Nothing is unwound, so no lock is left held. A page that can still be loaded is not bad: its host
 * has refused a store, which host.h describes. Otherwise the handler maps another page over the bad
 * one, and the access is retried:
 *
 * - With a mirror, it maps the other replica's page. If overwriting the bad page repairs it, that
 *   page is mapped again.
 * - Otherwise it maps zeros, which fail every metadata checksum. The page is then "lost". Each data
 *   read checks for lost pages, and a store to one fails the next fence. */
#pragma once

#include "media/media.h"

/* Handles SIGBUS in `media` until media_release_faults. Other faults go to the previous handler. */
int media_catch_faults(struct media *media);
void media_release_faults(struct media *media);
/* Installs that handler again, if the program has replaced it. */
void media_install_handler(void);
/* Copies `size` bytes, and returns -EIO if a load from `source` raises SIGBUS. No fault is counted.
 * The loads are made in user mode: on arm64, poison that a system call copies causes an oops. */
int media_try_copy(void *target, const void *source, uint64_t size);
/* Handles a SIGBUS with the given `si_addr` and `si_code`. Returns false if `address` is not in the
 * pool. */
bool media_handle_fault(struct media *media, void *address, int signal_code);

/* Reports pages that are known to be bad before any access, in each replica of `replica_mask`. */
void media_report_bad(struct media *media, uint32_t replica_mask, uint32_t first_page,
                      uint32_t count);
/* Continues without `replica`, after marking the other as written alone. Returns false if the other
 * has already failed. */
bool media_detach_replica(struct media *media, uint32_t replica);
/* Durably marks `replica` as written without the other. A later opening must detect that the other
 * is stale, even if Python has not yet updated the label. */
void media_mark_sole_replica(struct media *media, uint32_t replica);
/* Repairs what clients have reported. */
void media_repair_reported(struct media *media);

struct bad_run {
    uint32_t first_page;
    uint32_t count;
    uint32_t replica_mask; /* 0 once it has been repaired */
};

struct bad_run media_get_bad_run(const struct media *media, uint32_t index);
/* Returns the mask of the replicas in which any of these pages is bad, which is BOTH_REPLICAS if
 * any is lost. */
uint32_t media_get_bad_replicas(const struct media *media, uint64_t first_page, uint64_t count);
/* Whether this client must leave all calls to the daemon, whose view of the pool differs. */
bool media_differs_from_daemon(const struct media *media);
