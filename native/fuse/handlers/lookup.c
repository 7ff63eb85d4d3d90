#include "fuse/handlers/lookup.h"

#include <sys/stat.h>

#include "fuse/handlers/access_time.h"
#include "fuse/handlers/attributes.h"
#include "fuse/handlers/snapshots.h"

#define PROBE_DIRECTORY_PREFIX ".pmfs-probe-" /* see pmfs/base/access_probes.py */

uint32_t get_entry_timeout(struct server *server, uint32_t directory)
{
    return *server_get_commit_counter(server, directory) ? 0 : server->options.cache_seconds;
}

static void fill_entry(struct server *server, struct fuse_entry_out *entry, uint32_t ino,
                       const struct inode_record *inode)
{
    entry->nodeid = ino;
    /* The kernel has assigned generation 0 to the root, and an older kernel marks the root as bad
     * if an entry has another. */
    entry->generation = ino == ROOT_INODE ? 0 : inode->generation;
    entry->attr = build_attributes(server, ino, inode);
}

int acquire_entry(struct server *server, uint32_t ino, struct fuse_entry_out *entry)
{
    int had_reference = references_add(&server->references, ino);
    if (had_reference < 0)
        return had_reference;
    entry->attr_valid = get_attribute_timeout(server, ino);
    struct inode_record inode;
    int error = inode_read(server->engine, ino, &inode);
    if (!error && !inode.link_count && !had_reference &&
        !open_files_contains(&server->open_files, ino))
        error = -ENOENT;
    if (error)
        references_drop(&server->references, ino, 1);
    else
        fill_entry(server, entry, ino, &inode);
    return error;
}

static int look_up_name(struct server *server, uint32_t directory, const char *name,
                        struct fuse_entry_out *entry)
{
    uint32_t length = (uint32_t)strlen(name);
    int64_t ino = dir_find(server->engine, directory, name, length);
    while (ino > 0) {
        if (references_add(&server->references, (uint32_t)ino) < 0)
            return -ENOMEM;
        entry->attr_valid = get_attribute_timeout(server, (uint32_t)ino);
        struct inode_record inode;
        int64_t confirmed_ino = dir_lookup(server->engine, directory, name, length, &inode);
        if (confirmed_ino == ino) {
            fill_entry(server, entry, (uint32_t)ino, &inode);
            return 0;
        }
        references_drop(&server->references, (uint32_t)ino, 1);
        ino = confirmed_ino;
    }
    return (int)ino;
}

int64_t get_parent(struct server *server, uint32_t ino)
{
    struct inode_record inode;
    int error = inode_read(server->engine, ino, &inode);
    if (error || !S_ISDIR(inode.mode))
        return error ? error : -ENOTDIR;
    return inode.link_count ? (int64_t)inode.parent_or_device : -ENOENT;
}

/* Looks up "." or, if `is_parent`, "..". The kernel does so to decode a file handle, so `nodeid`
 * may be an inode of any type, or a free one. */
static int look_up_dots(struct server *server, uint64_t nodeid, bool is_parent,
                        struct fuse_entry_out *entry)
{
    struct inode_record inode;
    int64_t ino = is_parent ? get_parent(server, (uint32_t)nodeid) : (int64_t)nodeid;
    int error = ino < 0 ? (int)ino : inode_read(server->engine, (uint32_t)ino, &inode);
    if (!error && inode.flags & INODE_HIDDEN)
        return -ENOENT;
    return error ? error : acquire_entry(server, (uint32_t)ino, entry);
}

int handle_lookup(struct server *server, const struct request *request)
{
    const char *name = request_get_arguments(request);
    uint64_t directory = request->header->nodeid;
    struct fuse_entry_out entry = {.entry_valid = get_entry_timeout(server, (uint32_t)directory)};
    int error = strcmp(name, ".") && strcmp(name, "..")
                    ? look_up_name(server, (uint32_t)directory, name, &entry)
                    : look_up_dots(server, directory, name[1], &entry);
    if (!entry.nodeid && directory == ROOT_INODE && !strcmp(name, SNAPSHOTS_NAME))
        return REQUEST_RELAY;
    if (!entry.nodeid && !strncmp(name, PROBE_DIRECTORY_PREFIX, sizeof PROBE_DIRECTORY_PREFIX - 1))
        return REQUEST_RELAY;
    entry.attr_valid = MIN(entry.attr_valid, entry.entry_valid);
    /* Unlike ENOENT, an entry with a node id of 0 lets the kernel cache that the name is absent. */
    return error && error != -ENOENT ? error : reply_with_data(request, &entry, sizeof entry);
}

static void forget_node(struct server *server, uint64_t nodeid, uint64_t count)
{
    if (!is_in_snapshot(nodeid))
        references_drop(&server->references, (uint32_t)nodeid, count);
}

int handle_forget(struct server *server, const struct request *request)
{
    if (request->header->opcode == FUSE_FORGET) {
        const struct fuse_forget_in *in = request_get_arguments(request);
        forget_node(server, request->header->nodeid, in->nlookup);
        return REQUEST_HANDLED;
    }
    const struct fuse_batch_forget_in *batch = request_get_arguments(request);
    const struct fuse_forget_one *forgets = (const void *)(batch + 1);
    for (uint32_t i = 0; i < batch->count; i++)
        forget_node(server, forgets[i].nodeid, forgets[i].nlookup);
    return REQUEST_HANDLED;
}

int handle_readlink(struct server *server, const struct request *request)
{
    atime_record_access(server, request_get_ino(request), 0);
    int64_t length = symlink_read(server->engine, request_get_ino(request), request->scratch);
    return length < 0 ? (int)length : reply_with_data(request, request->scratch, (size_t)length);
}
