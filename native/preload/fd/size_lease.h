/* The calls in which the kernel uses its cached file size, which is too small if clients have
 * extended the file. Each releases the size lease of its description first. native/coherence has
 * the daemon's side. */
#pragma once

#include <stdbool.h>

#include "preload/fd/descriptions.h"

/* Whether the process may have an io_uring, which can close descriptors at any time. */
bool process_uses_io_uring(void);
void record_io_uring_use(void);

/* Makes the kernel's size of `fd` correct at the time of this call. */
void update_kernel_size(int fd);
/* Keeps the kernel's size of `fd` correct until description_unlock(`lock`). */
void lock_kernel_size(int fd, struct description_lock *lock);
/* Prepares for fcntl(`fd`, `command`, `argument`), which may lock a range from SEEK_END. */
void prepare_record_lock(int fd, int command, long argument);
void prepare_ioctl(int fd, unsigned long request);
/* Prepares for system call `number` through `syscall`. description_unlock(`lock`) must follow that
 * call. */
void prepare_syscall(long number, const long arguments[6], struct description_lock *lock);
