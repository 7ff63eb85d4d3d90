#include "fuse/handlers/attributes.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fuse/cache/size.h"
#include "inode/table.h"
#include "log/records.h"

enum {
    BLOCK_BYTES = 512
};

/* The attributes of a file that is open for writing are not cached. The kernel does not see a
 * client's write, and does not refresh attributes that it fetched during an asynchronous write. */
uint32_t get_attribute_timeout(struct server *server, uint32_t ino)
{
    return open_files_count_writers(&server->open_files, ino) ? 0 : server->options.cache_seconds;
}

static uint64_t count_pages(const struct inode_record *inode)
{
    uint64_t content_pages = S_ISREG(inode->mode)
                                 ? (uint64_t)inode->data_pages + inode->parent_or_device
                                 : records_count_pages(inode->log.position);
    return content_pages + records_count_pages(inode->attributes.position);
}

struct fuse_attr build_attributes(struct server *server, uint32_t ino,
                                  const struct inode_record *inode)
{
    return (struct fuse_attr){
        .ino = ino,
        .size = size_prepare_attributes(server, ino, inode->size_bytes),
        .blocks = count_pages(inode) * (PAGE_BYTES / BLOCK_BYTES),
        .atime = inode->atime_s,
        .mtime = inode->mtime_s,
        .ctime = inode->ctime_s,
        .atimensec = inode->atime_ns,
        .mtimensec = inode->mtime_ns,
        .ctimensec = inode->ctime_ns,
        .mode = inode->mode,
        .nlink = inode->link_count,
        .uid = inode->uid,
        .gid = inode->gid,
        .rdev = S_ISCHR(inode->mode) || S_ISBLK(inode->mode) ? inode->parent_or_device : 0,
        .blksize = PAGE_BYTES,
    };
}

int read_attributes(struct server *server, uint32_t ino, uint64_t max_size,
                    struct fuse_attr_out *out)
{
    *out = (struct fuse_attr_out){.attr_valid = get_attribute_timeout(server, ino)};
    struct inode_record inode;
    int error = inode_read(server->engine, ino, &inode);
    if (error)
        return error;
    inode.size_bytes = MIN(inode.size_bytes, max_size);
    out->attr = build_attributes(server, ino, &inode);
    return 0;
}

int handle_getattr(struct server *server, const struct request *request)
{
    uint64_t max_size;
    if (size_defer_getattr(server, request, &max_size))
        return REQUEST_HANDLED;
    struct fuse_attr_out out;
    int error = read_attributes(server, request_get_ino(request), max_size, &out);
    if (!error && size_must_retry_setattr_reply(server, request, out.attr.size))
        return REQUEST_RETRY;
    /* With no timeout, the kernel asks again before it checks any other caller's permission. */
    if (is_from_sync_opener(server, request) && request->header->nodeid == server->override_ino) {
        out.attr.uid = server->options.daemon_uid;
        out.attr.mode |= S_IRUSR;
        out.attr_valid = 0;
    }
    return error ? error : reply_with_data(request, &out, sizeof out);
}

int read_node_record(struct server *server, uint64_t nodeid, struct inode_record *inode)
{
    const struct workers_policy *policy = &server->options.policy;
    return is_in_snapshot(nodeid) ? policy->read_in_snapshot(policy->context, nodeid, inode)
                                  : inode_read(server->engine, (uint32_t)nodeid, inode);
}

/* struct fuse_statx_out, which older headers lack. */
struct statx_reply {
    uint64_t cache_seconds;
    uint64_t unused[3];
    struct statx status;
};
_Static_assert(sizeof(struct statx_reply) == 288, "FUSE has the layout of statx(2)");

static struct statx_timestamp build_timestamp(int64_t seconds, uint32_t nanoseconds)
{
    return (struct statx_timestamp){.tv_sec = seconds, .tv_nsec = nanoseconds};
}

int handle_statx(struct server *server, const struct request *request)
{
    uint64_t max_size;
    if (size_defer_getattr(server, request, &max_size))
        return REQUEST_HANDLED;
    uint64_t nodeid = request->header->nodeid;
    uint32_t ino = (uint32_t)nodeid; /* 0 for .snapshots, which must not be cached */
    struct statx_reply reply = {.cache_seconds = ino ? get_attribute_timeout(server, ino) : 0};
    struct inode_record inode;
    int error = read_node_record(server, nodeid, &inode);
    if (error)
        return error;
    inode.size_bytes = MIN(inode.size_bytes, max_size);
    struct fuse_attr attributes =
        build_attributes(server, is_in_snapshot(nodeid) ? 0 : ino, &inode);
    int64_t birth_ns =
        ino == ROOT_INODE ? server->options.root_birth_ns : inode_get_birth_ns(ino, &inode);
    reply.status = (struct statx){
        .stx_mask = STATX_BASIC_STATS | (birth_ns > 0 ? STATX_BTIME : 0),
        .stx_blksize = attributes.blksize,
        .stx_nlink = attributes.nlink,
        .stx_uid = attributes.uid,
        .stx_gid = attributes.gid,
        .stx_mode = inode.mode,
        .stx_ino = nodeid,
        .stx_size = attributes.size,
        .stx_blocks = attributes.blocks,
        .stx_atime = build_timestamp(inode.atime_s, inode.atime_ns),
        .stx_btime = build_timestamp(birth_ns / SECOND_NS, (uint32_t)(birth_ns % SECOND_NS)),
        .stx_ctime = build_timestamp(inode.ctime_s, inode.ctime_ns),
        .stx_mtime = build_timestamp(inode.mtime_s, inode.mtime_ns),
        .stx_rdev_major = major(attributes.rdev),
        .stx_rdev_minor = minor(attributes.rdev),
    };
    return reply_with_data(request, &reply, sizeof reply);
}

/* A later write-back would replace the mtime that a SETATTR sets, so the file's dirty pages are
 * written back before Python gets the request. The kernel suspends write-back in a truncation. */
int handle_setattr(struct server *server, const struct request *request)
{
    const struct fuse_setattr_in *in = request_get_arguments(request);
    uint32_t ino = request_get_ino(request);
    if (!(in->valid & FATTR_MTIME) || in->valid & FATTR_SIZE || request->progress.is_synced ||
        !workers_has_reservations(server->workers, ino))
        return REQUEST_RELAY;
    return notifier_sync(server, request, ino, 0, FILE_MAX_BYTES);
}

int handle_statfs(struct server *server, const struct request *request)
{
    server_reclaim_space(server);
    struct engine_stats stats;
    engine_get_stats(server->engine, &stats);
    uint64_t free_inodes = stats.available_pages * CELLS_PER_PAGE;
    struct fuse_statfs_out out = {{
        .blocks = server->engine->page_count,
        .bfree = stats.free_pages,
        .bavail = stats.available_pages,
        .files = stats.inodes + free_inodes,
        .ffree = free_inodes,
        .bsize = PAGE_BYTES,
        .frsize = PAGE_BYTES,
        .namelen = NAME_MAX_BYTES,
    }};
    return reply_with_data(request, &out, sizeof out);
}
