/* The timed inner loop of `pmfs bench mmap`. */
#pragma once

#include <stdint.h>

/* Copies `count` blocks of 4 KiB to random pages of the mapping at `base`. */
void stores_run(char *base, uint64_t size_bytes, uint64_t count);
