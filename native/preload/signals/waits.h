/* The waits that a stop does not interrupt, but that any handler ends with EINTR despite
 * SA_RESTART. They are resumed if the only handler that ran was the library's, for job control. */
#pragma once

/* Each handler records that it has run on this thread: the library's for job control, or the
 * program's. */
void waits_record_job_control(void);
void waits_record_handler(void);
/* Returns how many of the program's handlers have run on this thread. */
unsigned waits_count_handlers(void);
