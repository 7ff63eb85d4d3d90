/* Has the kernel execute one request outside the program's contexts, and waits for it. The result
 * and the errors are the kernel's own, which a pread or pwrite would not give for every request. */
#pragma once

#include <linux/aio_abi.h>

/* Executes `fields` without signalling its eventfd, and stores the result in `event`. Returns 1,
 * the negative errno of io_submit, or 0 without any effect: if the request might never complete, or
 * no context is available. Needs deferred signals. */
long execute_synchronously(struct iocb fields, struct io_event *event);
