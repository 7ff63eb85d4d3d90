#include "bench/pmem_imports.h"

#include "bench/store.h"
#include "crash/imports.h"

#include <dlfcn.h>

/* PMEM_F_MEM_NOFLUSH. libpmem is optional, so its header is not used. */
#define NO_FLUSH_FLAG (1u << 5)

static struct {
    void (*flush)(const void *address, size_t size);
    void (*persist)(const void *address, size_t size);
    void *(*memcpy)(void *to, const void *from, size_t size, unsigned flags);
    void *(*memmove)(void *to, const void *from, size_t size, unsigned flags);
    void *(*memset)(void *to, int byte, size_t size, unsigned flags);
} pmem;

#define FIND(name) (pmem.name = dlsym(library, "pmem_" #name))

static void counted_flush(const void *address, size_t size)
{
    count_flush((uintptr_t)address, size);
    pmem.flush(address, size);
}

static void counted_persist(const void *address, size_t size)
{
    count_flush((uintptr_t)address, size);
    pmem.persist(address, size);
}

static void *counted_memcpy(void *to, const void *from, size_t size, unsigned flags)
{
    count_flush((uintptr_t)to, flags & NO_FLUSH_FLAG ? 0 : size);
    return (pmem.memcpy)(to, from, size, flags);
}

static void *counted_memmove(void *to, const void *from, size_t size, unsigned flags)
{
    count_flush((uintptr_t)to, flags & NO_FLUSH_FLAG ? 0 : size);
    return (pmem.memmove)(to, from, size, flags);
}

static void *counted_memset(void *to, int byte, size_t size, unsigned flags)
{
    count_flush((uintptr_t)to, flags & NO_FLUSH_FLAG ? 0 : size);
    return (pmem.memset)(to, byte, size, flags);
}

static int report_pmem(const void *address, size_t size)
{
    (void)address, (void)size;
    return 1;
}

static const struct {
    const char *name;
    void *function;
} REPLACEMENTS[] = {
    {"pmem_flush", counted_flush},   {"pmem_persist", counted_persist},
    {"pmem_memcpy", counted_memcpy}, {"pmem_memmove", counted_memmove},
    {"pmem_memset", counted_memset}, {"pmem_is_pmem", report_pmem},
};

int redirect_pmem_imports(void *library)
{
    if (!(FIND(flush) && FIND(persist) && FIND(memcpy) && FIND(memmove) && FIND(memset)))
        return -ENOPKG;
    /* A build that flushes by other means would be counted too low. */
    for (size_t i = 0; i < sizeof(REPLACEMENTS) / sizeof(*REPLACEMENTS); i++)
        if (!import_redirect(library, REPLACEMENTS[i].name, REPLACEMENTS[i].function))
            return -ENOPKG;
    return 0;
}
