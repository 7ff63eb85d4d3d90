/* A client that dies inside an operation is a crash that is confined to one file. The next thread
 * that takes that file's exclusive inode lock recovers it. */
#pragma once

#include "file/file.h"

/* These two implement `struct client_hooks`, which core.h describes. */
void recovery_begin(struct engine *engine, struct file *file);
int recovery_wait_for_clients(struct engine *engine, struct file *file);
