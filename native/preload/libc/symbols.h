/* The library's use of the dynamic loader. preload.h defines NEXT. */
#pragma once

/* Resolves each use of NEXT. */
void symbols_start(void);
/* Returns the path of this library, or NULL. Async-signal-safe after symbols_start. */
const char *get_library_path(void);
