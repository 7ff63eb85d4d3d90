/* The calls that create a descriptor for a file. Each invalidates the route of its result. The
 * kernel frees a descriptor before the daemon processes the close, so after a close that bypassed
 * the library another thread can receive that number while its old lease is still valid. */
#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "preload/fd/descriptions.h"
#include "preload/fd/routes.h"
#include "preload/mmap/resize.h"
#include "preload/preload.h"

#define READ_MODE_ARGUMENT(flags)                                                                  \
    ({                                                                                             \
        va_list arguments;                                                                         \
        va_start(arguments, flags);                                                                \
        bool creates = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;                        \
        mode_t mode = creates ? va_arg(arguments, mode_t) : 0;                                     \
        va_end(arguments);                                                                         \
        mode;                                                                                      \
    })

#define OPENING(flags, call)                                                                       \
    ({                                                                                             \
        uint64_t state = descriptions_get_inheritance_state();                                     \
        description_record_open(route_invalidate(call), flags, state);                             \
    })

/* O_TRUNC fails with ETXTBSY while this process has the file mapped directly for writing. */
#define TRUNCATING(directory, path, failure, call)                                                 \
    ({                                                                                             \
        __auto_type open_result = call;                                                            \
        if (open_result == failure &&                                                              \
            resize_shrink_mappings((struct file_locator){directory, path}, 0)) {                   \
            open_result = call;                                                                    \
            resize_update_mappings((struct file_locator){directory, path});                        \
        }                                                                                          \
        open_result;                                                                               \
    })

int __open_2(const char *path, int flags);
int __openat_2(int directory, const char *path, int flags);

INTERCEPTED int open(const char *path, int flags, ...)
{
    return OPENING(
        flags, TRUNCATING(AT_FDCWD, path, -1, NEXT(open)(path, flags, READ_MODE_ARGUMENT(flags))));
}
EXPORT_ALIAS(open64, open);

INTERCEPTED int __open_2(const char *path, int flags)
{
    return OPENING(flags, TRUNCATING(AT_FDCWD, path, -1, NEXT(__open_2)(path, flags)));
}
EXPORT_ALIAS(__open64_2, __open_2);

INTERCEPTED int openat(int directory, const char *path, int flags, ...)
{
    return OPENING(flags,
                   TRUNCATING(directory, path, -1,
                              NEXT(openat)(directory, path, flags, READ_MODE_ARGUMENT(flags))));
}
EXPORT_ALIAS(openat64, openat);

INTERCEPTED int __openat_2(int directory, const char *path, int flags)
{
    return OPENING(flags,
                   TRUNCATING(directory, path, -1, NEXT(__openat_2)(directory, path, flags)));
}
EXPORT_ALIAS(__openat64_2, __openat_2);

INTERCEPTED int creat(const char *path, mode_t mode)
{
    return OPENING(O_CREAT, TRUNCATING(AT_FDCWD, path, -1, NEXT(creat)(path, mode)));
}
EXPORT_ALIAS(creat64, creat);

/* Returns whether `address` is in libstdc++, whose file streams are opened by `fopen` but then use
 * only `read`, `write` and `writev`. */
static bool is_in_cxx_library(void *address __attribute__((unused)))
{
#if __GLIBC_PREREQ(2, 35)
    struct dl_find_object object;
    return _dl_find_object(address, &object) == 0 &&
           strstr(object.dlfo_link_map->l_name, "/libstdc++.so");
#else
    return false;
#endif
}

#define OPENING_STREAM(call)                                                                       \
    ({                                                                                             \
        uint64_t state = descriptions_get_inheritance_state();                                     \
        FILE *stream = call;                                                                       \
        if (stream && is_in_cxx_library(__builtin_return_address(0)))                              \
            description_record_open(route_invalidate(fileno(stream)), 0, state);                   \
        else if (stream)                                                                           \
            description_record_stream(route_invalidate(fileno(stream)), state);                    \
        stream;                                                                                    \
    })

INTERCEPTED FILE *fopen(const char *path, const char *mode)
{
    return OPENING_STREAM(TRUNCATING(AT_FDCWD, path, NULL, NEXT(fopen)(path, mode)));
}
EXPORT_ALIAS(fopen64, fopen);

INTERCEPTED FILE *tmpfile(void)
{
    return OPENING_STREAM(NEXT(tmpfile)());
}
EXPORT_ALIAS(tmpfile64, tmpfile);

INTERCEPTED int mkstemp(char *pattern)
{
    return OPENING(O_CREAT, NEXT(mkstemp)(pattern));
}
EXPORT_ALIAS(mkstemp64, mkstemp);

INTERCEPTED int mkostemp(char *pattern, int flags)
{
    return OPENING(O_CREAT, NEXT(mkostemp)(pattern, flags));
}
EXPORT_ALIAS(mkostemp64, mkostemp);

INTERCEPTED int memfd_create(const char *name, unsigned flags)
{
    return description_remove(route_invalidate(NEXT(memfd_create)(name, flags)));
}

INTERCEPTED int dup(int fd)
{
    uint64_t state = descriptions_get_inheritance_state();
    return description_record_duplicate(route_invalidate(NEXT(dup)(fd)), fd, state);
}
