/* The requests for extended attributes that need no Python. */
#include <string.h>

#include "fuse/handlers/handlers.h"

/* A read-only, unlisted attribute whose value is the address of the daemon's socket.
 * pmfs/client/connection.py explains why a caller needs it. The kernel requires no permission on an
 * inode for a name in this namespace. */
#define ADDRESS_XATTR "system.pmfs.address"

bool is_address_request(const struct request *request)
{
    const struct fuse_getxattr_in *in = request_get_arguments(request);
    return request->header->opcode == FUSE_GETXATTR &&
           !strcmp((const char *)(in + 1), ADDRESS_XATTR);
}

int handle_address_request(const struct server *server, const struct request *request)
{
    const struct fuse_getxattr_in *in = request_get_arguments(request);
    const char *address = server->options.daemon_address;
    struct fuse_getxattr_out out = {.size = (uint32_t)strlen(address)};
    if (!in->size)
        return reply_with_data(request, &out, sizeof out);
    return in->size < out.size ? -ERANGE : reply_with_data(request, address, out.size);
}

static bool has_no_xattrs(struct server *server, const struct request *request)
{
    struct inode_record inode;
    return inode_peek(server->engine, request->header->nodeid, &inode) == 0 &&
           !inode.attributes.head_page;
}

static bool has_prefix(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* The kernel requests these names on its own. Python decides whether any other name is valid. */
int handle_getxattr(struct server *server, const struct request *request)
{
    const struct fuse_getxattr_in *in = request_get_arguments(request);
    const char *name = (const char *)(in + 1);
    bool is_kernel_name = has_prefix(name, "security.") || has_prefix(name, "system.posix_acl_");
    return is_kernel_name && has_no_xattrs(server, request) ? -ENODATA : REQUEST_RELAY;
}

int handle_listxattr(struct server *server, const struct request *request)
{
    const struct fuse_getxattr_in *in = request_get_arguments(request);
    if (!has_no_xattrs(server, request))
        return REQUEST_RELAY;
    struct fuse_getxattr_out out = {.size = 0};
    return reply_with_data(request, &out, in->size ? 0 : sizeof out);
}
