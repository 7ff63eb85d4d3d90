/* SIGTSTP, SIGTTIN and SIGTTOU stop every thread, and one that holds a range lock would block other
 * programs. A handler therefore substitutes for their default action. It lets no new call begin,
 * waits for those in progress, and then takes the default action, which leaves job control to the
 * kernel. */
#pragma once

#include <signal.h>

#include "preload/session/mounts.h"

/* These two bracket the time in which `client_thread` may hold the engine's locks. If
 * job_control_defer returns false, a stop is in progress and job_control_resume must not follow. */
bool job_control_defer(struct client_thread *client_thread);
void job_control_resume(struct client_thread *client_thread);

/* Whether `number` is SIGTSTP, SIGTTIN, SIGTTOU or SIGCONT. */
bool is_job_control_signal(int number);
/* The handler for those four signals. It must be installed with all signals blocked. */
void job_control_handle_signal(int number, siginfo_t *info, void *context);
/* Cancels the pending stops, as for a SIGCONT that goes to the program's own handler. */
void job_control_cancel_stops(void);
/* Returns when no stop is in progress. A stop replaces its signal's action temporarily. */
void job_control_wait_for_stops(void);
