/* Copies of files that share their pages. file/api.h declares the operations. */
#pragma once

#include "file/file.h"

/* Frees `frozen`, and removes it as an owner of its pages. */
void frozen_destroy(struct engine *engine, struct file *frozen);
/* Returns the handle of a frozen file in which every page is lost, or -ENOMEM. */
int64_t file_create_unreadable(struct engine *engine);
