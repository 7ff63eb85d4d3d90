/* Symbol lookups that would bypass this library, or that another preloaded one must not redirect.
 */
#include "preload/libc/symbols.h"

#include <dlfcn.h>
#include <errno.h>
#include <time.h>

#include "preload/libc/raw_syscalls.h"
#include "preload/preload.h"

typedef void *lookup_function(void *handle, const char *name);

static lookup_function *get_libc_dlsym(void)
{
    static const char *const versions[] = {"GLIBC_2.34", "GLIBC_2.17", "GLIBC_2.2.5"};
    static lookup_function *_Atomic function;
    for (unsigned index = 0; !function && index < sizeof versions / sizeof *versions; index++)
        function = dlvsym(RTLD_NEXT, "dlsym", versions[index]);
    return function;
}

OUT_OF_LINE void *resolve_next_symbol(struct next_symbol *next_symbol)
{
    int saved_errno = errno;
    next_symbol->function = get_libc_dlsym()(RTLD_NEXT, next_symbol->name);
    errno = saved_errno;
    return next_symbol->function;
}

__typeof__(&syscall) get_next_syscall(void)
{
    return NEXT(syscall);
}

const char *get_library_path(void)
{
    static const char *_Atomic path;
    Dl_info library;
    if (!path && dladdr((void *)&path, &library))
        path = library.dli_fname;
    return path;
}

static void *get_own_handle(void)
{
    static void *_Atomic handle;
    if (!handle)
        handle = dlopen(get_library_path(), RTLD_NOW | RTLD_NOLOAD);
    return handle;
}

/* Returns the library's wrapper if `name` in `handle` is the function that it wraps. If another
 * library lies in between, the symbol is returned unchanged, since that library may be looking up
 * the function to call. */
__attribute__((noinline)) static void *look_up_in_object(void *handle, const char *name)
{
    lookup_function *look_up = get_libc_dlsym();
    void *symbol = look_up(handle, name);
    if (!symbol)
        return NULL;
    int saved_errno = errno;
    void *own_handle = look_up(RTLD_NEXT, name) == symbol ? get_own_handle() : NULL;
    void *wrapper = own_handle ? look_up(own_handle, name) : NULL;
    look_up(handle, name); /* a successful lookup clears the error of a failed one */
    errno = saved_errno;
    return wrapper ?: symbol;
}

/* A foreign function interface, as in ctypes.CDLL("libc.so.6").prctl, looks functions up in libc's
 * own handle. The two pseudo-handles need a tail call, because they are relative to the caller. */
INTERCEPTED void *dlsym(void *handle, const char *name)
{
    if (handle != RTLD_DEFAULT && handle != RTLD_NEXT)
        return look_up_in_object(handle, name);
    return get_libc_dlsym()(handle, name);
}

static int (*_Atomic libc_clock_gettime)(clockid_t clock, struct timespec *time);

void symbols_start(void)
{
    extern struct next_symbol __start_pmfs_next_symbols[], __stop_pmfs_next_symbols[];
    for (struct next_symbol *next_symbol = __start_pmfs_next_symbols;
         next_symbol < __stop_pmfs_next_symbols; next_symbol++)
        resolve_next_symbol(next_symbol);
    get_library_path();
    libc_clock_gettime = dlvsym(RTLD_NEXT, "clock_gettime", "GLIBC_2.17");
}

/* Not exported. The engine's times go into files and to other processes, so they must not come from
 * a preloaded clock, such as libfaketime's. */
__attribute__((visibility("hidden"))) int clock_gettime(clockid_t clock, struct timespec *time)
{
    return (libc_clock_gettime ?: NEXT(clock_gettime))(clock, time);
}
