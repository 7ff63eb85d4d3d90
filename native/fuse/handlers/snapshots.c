#include "fuse/handlers/snapshots.h"

#include <errno.h>
#include <string.h>

#include "fuse/handlers/handlers.h"
#include "fuse/server.h"

/* The nodes of pmfs/fuse/access_probes.py, which end where the event helper's begin. */
#define FIRST_PROBE_NODE (UINT64_C(0xff000000) << 32)
#define END_OF_PROBE_NODES (UINT64_C(0xffffffff) << 32)

enum {
    /* Larger than any capability set, so that it differs from the buffer size of an exec. */
    ADVERTISED_CAPABILITY_BYTES = 61
};

/* A backup must see a file's capabilities, and an exec must not. For getxattr(2) the kernel asks
 * for the size, and then passes a buffer of exactly that size (cap_inode_getsecurity). An exec
 * passes a fixed buffer at once (get_vfs_caps_from_disk). */
static int handle_capability_query(const struct request *request, uint32_t buffer_bytes)
{
    if (buffer_bytes)
        return buffer_bytes == ADVERTISED_CAPABILITY_BYTES ? REQUEST_RELAY : -ENODATA;
    struct fuse_getxattr_out out = {.size = ADVERTISED_CAPABILITY_BYTES};
    return reply_with_data(request, &out, sizeof out);
}

bool has_common_handler(uint32_t opcode)
{
    switch (opcode) {
    case FUSE_READ:
    case FUSE_COPY_FILE_RANGE:
    case FUSE_LSEEK:
    case FUSE_FLUSH:
    case FUSE_RELEASE:
    case FUSE_FORGET:
    case FUSE_STATFS:
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
    case FUSE_IOCTL:
    case OPCODE_STATX:
        return true;
    default:
        return false;
    }
}

static bool is_probe_node(uint64_t nodeid)
{
    return nodeid >= FIRST_PROBE_NODE && nodeid < END_OF_PROBE_NODES;
}

static bool is_probed_change(uint32_t opcode)
{
    return opcode == FUSE_MKNOD || opcode == FUSE_MKDIR || opcode == FUSE_UNLINK ||
           opcode == FUSE_RMDIR || opcode == FUSE_RENAME || opcode == FUSE_SETATTR;
}

int handle_snapshot_request(const struct request *request)
{
    const struct fuse_in_header *header = request->header;
    ASSERT(is_in_snapshot(header->nodeid) && !has_common_handler(header->opcode));
    const struct fuse_getxattr_in *in = request_get_arguments(request);
    if (header->opcode == FUSE_SETATTR && header->nodeid == SNAPSHOTS_NODE)
        return REQUEST_RELAY;
    if (is_probe_node(header->nodeid) && is_probed_change(header->opcode))
        return REQUEST_RELAY;
    if (is_probe_node(header->nodeid) && header->opcode == FUSE_GETXATTR)
        return -ENODATA;
    if (header->opcode == FUSE_GETXATTR && !strcmp((const char *)(in + 1), "security.capability"))
        return handle_capability_query(request, in->size);
    switch (header->opcode) {
    case FUSE_LOOKUP:
    case FUSE_GETATTR:
    case FUSE_OPEN:
    case FUSE_OPENDIR:
    case FUSE_READDIRPLUS:
    case FUSE_RELEASEDIR:
    case FUSE_READLINK:
    case FUSE_GETXATTR:
    case FUSE_LISTXATTR:
    case FUSE_POLL:
        return REQUEST_RELAY;
    default: /* the kernel tries a newer form of a request first, and falls back on ENOSYS */
        return header->opcode > OPCODE_STATX ? -ENOSYS : -EROFS;
    }
}
