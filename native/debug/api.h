/* The part of native/debug that Python calls. */
#pragma once

#include <stdbool.h>

/* Returns true if this build evaluates assertions, which makes it slower. */
bool is_debug_build(void);
