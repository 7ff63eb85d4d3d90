/* The ioctls of chattr(1). The kernel passes them on, and enforces none of the flags. */
#include <linux/fs.h>

#include "fuse/handlers/attributes.h"

/* FS_IOC_GETFLAGS and FS_IOC_SETFLAGS pass a word of flags. The other two ioctls pass a `struct
 * fsxattr`, whose first word has the flags with other values. */
struct flag_encoding {
    uint32_t size;
    uint32_t immutable;
    uint32_t append_only;
};

static struct flag_encoding get_encoding(uint32_t command)
{
    if (command == FS_IOC_GETFLAGS || command == FS_IOC_SETFLAGS)
        return (struct flag_encoding){sizeof(uint32_t), FS_IMMUTABLE_FL, FS_APPEND_FL};
    if (command == FS_IOC_FSGETXATTR || command == FS_IOC_FSSETXATTR)
        return (struct flag_encoding){sizeof(struct fsxattr), FS_XFLAG_IMMUTABLE, FS_XFLAG_APPEND};
    return (struct flag_encoding){0};
}

bool is_flags_ioctl(const struct request *request)
{
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    uint32_t size = get_encoding(in->cmd).size;
    return size && (in->in_size ?: in->out_size) >= size;
}

static int get_flags(struct server *server, const struct request *request,
                     struct flag_encoding encoding)
{
    struct inode_record inode;
    int error = read_node_record(server, request->header->nodeid, &inode);
    if (error)
        return error;
    struct {
        struct fuse_ioctl_out out;
        struct fsxattr flags;
    } reply = {.flags.fsx_xflags = (inode.flags & INODE_IMMUTABLE ? encoding.immutable : 0) |
                                   (inode.flags & INODE_APPEND_ONLY ? encoding.append_only : 0)};
    return reply_with_data(request, &reply, sizeof reply.out + encoding.size);
}

/* The reply waits until the kernel has evicted the file's pages. Earlier stores are written back,
 * and a later one needs a fill, which fails. */
static int reply_after_eviction(struct server *server, const struct request *request)
{
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    struct short_reply reply = {.kind = REPLY_IOCTL};
    if (in->flags & FUSE_IOCTL_DIR ||
        !get_description(server, in->fh)->file->coherence.mapper_count)
        return reply_with_short(request, reply);
    return notifier_evict(server, CAUSE_EVICTION, request_get_ino(request), 0, FILE_MAX_BYTES,
                          request_save_with_reply(request, reply));
}

static int set_flags(struct server *server, const struct request *request,
                     struct flag_encoding encoding)
{
    const struct fuse_in_header *header = request->header;
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    struct fsxattr requested = {0};
    memcpy(&requested, in + 1, encoding.size);
    if (is_in_snapshot(header->nodeid))
        return -EROFS;
    if (requested.fsx_xflags & ~(encoding.immutable | encoding.append_only) ||
        requested.fsx_extsize || requested.fsx_projid || requested.fsx_cowextsize)
        return -EOPNOTSUPP;
    uint16_t flags = (requested.fsx_xflags & encoding.immutable ? INODE_IMMUTABLE : 0) |
                     (requested.fsx_xflags & encoding.append_only ? INODE_APPEND_ONLY : 0);
    const struct workers_policy *policy = &server->options.policy;
    struct caller caller = {header->uid, header->gid, .pid = header->pid};
    int error = policy->set_restrictions(policy->context, (uint32_t)header->nodeid, flags, &caller);
    if (error)
        return error;
    /* After a flag is cleared, this evicts the pages that were cached without a reservation. */
    return reply_after_eviction(server, request);
}

int handle_flags_ioctl(struct server *server, const struct request *request)
{
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    return (in->in_size ? set_flags : get_flags)(server, request, get_encoding(in->cmd));
}
