/* libpmemobj's transactions and allocator, under the reader-writer lock that it leaves to us.
 * The library is optional, so it is loaded when needed and its header is not used. */
#include "bench/pmem_imports.h"
#include "bench/store.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>

struct oid {
    uint64_t pool;
    uint64_t offset;
};

enum {
    STAGE_WORK = 1,
    NO_MORE_PARAMETERS = 0,
};

static struct {
    char *(*create)(const char *path, const char *layout, size_t size, mode_t mode);
    void (*close)(char *pool);
    struct oid (*root)(char *pool, size_t size);
    int (*tx_begin)(char *pool, void *jump_buffer, ...);
    int (*tx_add_range_direct)(const void *address, size_t size);
    struct oid (*tx_alloc)(size_t size, uint64_t type);
    int (*tx_free)(struct oid oid);
    int (*tx_stage)(void);
    void (*tx_commit)(void);
    void (*tx_abort)(int error);
    int (*tx_end)(void);
} pmemobj;

struct pmemobj_store {
    struct store store;
    char *pool;
    uint64_t pool_id;
    _Alignas(CACHE_LINE) pthread_rwlock_t lock;
};

#define FIND(name) (pmemobj.name = dlsym(library, "pmemobj_" #name))

static int load_library(void)
{
    void *library = dlopen("libpmemobj.so.1", RTLD_NOW);
    bool is_complete = library && FIND(create) && FIND(close) && FIND(root) && FIND(tx_begin) &&
                       FIND(tx_add_range_direct) && FIND(tx_alloc) && FIND(tx_free) &&
                       FIND(tx_stage) && FIND(tx_commit) && FIND(tx_abort) && FIND(tx_end);
    return is_complete ? redirect_pmem_imports(library) : -ENOPKG;
}

static struct pmemobj_store *get_store(const struct access *access)
{
    return (struct pmemobj_store *)access->store;
}

static char *get_address(const struct access *access, uint32_t node)
{
    return get_store(access)->pool + (uint64_t)node * NODE_UNIT;
}

static int transact(struct access *access, store_body body, void *context)
{
    int error = -pmemobj.tx_begin(get_store(access)->pool, NULL, NO_MORE_PARAMETERS);
    error = error ? error : body(access, context);
    if (!error)
        pmemobj.tx_commit();
    else if (pmemobj.tx_stage() == STAGE_WORK)
        pmemobj.tx_abort(-error);
    return -pmemobj.tx_end();
}

/* A reader needs the lock and no transaction. */
static int run_transaction(struct access *access, store_body body, void *context, bool is_read_only)
{
    pthread_rwlock_t *lock = &get_store(access)->lock;
    (is_read_only ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(lock);
    int error = is_read_only ? body(access, context) : transact(access, body, context);
    pthread_rwlock_unlock(lock);
    return error;
}

static int read_object(struct access *access, uint32_t node, void *bytes, uint32_t size)
{
    memcpy(bytes, get_address(access, node), size);
    return 0;
}

/* Logs only the range that changes, as an optimized program would. */
static int write_object(struct access *access, uint32_t node, const void *bytes, uint32_t size)
{
    uint32_t *old = (uint32_t *)get_address(access, node), start = 0, end = size / sizeof(*old);
    const char *new = bytes;
    while (start < end && !memcmp(old + start, new + start * sizeof(*old), sizeof(*old)))
        start++;
    while (start < end && !memcmp(old + end - 1, new + (end - 1) * sizeof(*old), sizeof(*old)))
        end--;
    if (start == end)
        return 0;
    TRY(-pmemobj.tx_add_range_direct(old + start, (end - start) * sizeof(*old)));
    memcpy(old + start, new + start * sizeof(*old), (end - start) * sizeof(*old));
    return 0;
}

static int allocate_object(struct access *access, uint32_t size, uint32_t *node)
{
    (void)access;
    *node = (uint32_t)(pmemobj.tx_alloc(size, 0).offset / NODE_UNIT);
    return *node ? 0 : -ENOSPC;
}

static int free_object(struct access *access, uint32_t node)
{
    return -pmemobj.tx_free((struct oid){get_store(access)->pool_id, (uint64_t)node * NODE_UNIT});
}

static void close_pool(struct store *store)
{
    pmemobj.close(((struct pmemobj_store *)store)->pool);
    free(store);
}

int pmemobj_store_open(const char *path, uint64_t size_bytes, struct store **opened)
{
    if (size_bytes / NODE_UNIT > UINT32_MAX)
        return -EINVAL;
    TRY(load_library());
    char *pool = pmemobj.create(path, "pmfs bench", size_bytes, 0600);
    if (!pool)
        return -errno;
    struct oid root = pmemobj.root(pool, HASH_BUCKETS * NODE_UNIT);
    struct pmemobj_store *store = root.offset ? aligned_alloc(CACHE_LINE, sizeof(*store)) : NULL;
    if (!store) {
        pmemobj.close(pool);
        return -ENOMEM;
    }
    /* Gives the pool huge pages, as pmfs pools have. */
    media_collapse(&(struct media){.base = pool}, 0, size_bytes);
    uint32_t first_root = (uint32_t)(root.offset / NODE_UNIT);
    *store = (struct pmemobj_store){
        .store = {run_transaction, read_object, write_object, allocate_object, free_object,
                  close_pool, first_root, 1},
        .pool = pool,
        .pool_id = root.pool,
        .lock = PTHREAD_RWLOCK_INITIALIZER,
    };
    *opened = &store->store;
    return 0;
}
