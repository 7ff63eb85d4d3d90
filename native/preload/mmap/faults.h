/* A direct mapping that extends past the end of its file gives SIGBUS there. If the file has grown
 * since, the handler maps the new pages, and the program receives no signal. */
#pragma once

#include "preload/mmap/areas.h"

/* Installs the SIGBUS handler if `area` extends past the end of its file. */
void faults_prepare_area(const struct area *area);
/* Maps the missing pages for signal `number`. Returns true if the instruction should be retried,
 * and false if the fault belongs to the program. */
bool faults_try_resolve(int number, const siginfo_t *info);
/* Maps the missing pages of `buffer` before a system call, which would give EFAULT instead of
 * SIGBUS. */
void faults_prepare_buffer(struct span buffer);
