/* Bypasses the preload library, as inline assembly would. */
#pragma once

#include <dlfcn.h>

/* Returns libc's own function `name`. The preload library does not wrap dlvsym. The two versions
 * are glibc's oldest on x86-64 and on aarch64. */
static inline void *find_unwrapped_function(const char *name)
{
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    return dlvsym(libc, name, "GLIBC_2.2.5") ?: dlvsym(libc, name, "GLIBC_2.17");
}
