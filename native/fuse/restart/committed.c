#include "fuse/restart/committed.h"

#include "dir/api.h"

#define FATTR_SET_AFTER_SIZE (FATTR_UID | FATTR_GID | FATTR_ATIME | FATTR_MTIME)

static bool is_truncation(const struct request *request)
{
    const struct fuse_setattr_in *in = request_get_arguments(request);
    return request->header->opcode == FUSE_SETATTR && in->valid & FATTR_SIZE;
}

/* A SETXATTR without flags gives the same result when it is repeated, and can be two commits. So
 * can a truncation, of which the one that changes the size counts. */
void begin_metadata_change(const struct request *request)
{
    const struct fuse_setxattr_in *in = request_get_arguments(request);
    if (request->header->opcode != FUSE_SETXATTR || in->flags)
        request_begin_change(request, request_get_ino(request), is_truncation(request));
}

/* Returns the name that `request` adds, or NULL. */
static const char *find_new_name(const struct request *request)
{
    const char *arguments = request_get_arguments(request);
    switch (request->header->opcode) {
    case FUSE_CREATE:
        return arguments + sizeof(struct fuse_create_in);
    case FUSE_MKNOD:
        return arguments + sizeof(struct fuse_mknod_in);
    case FUSE_MKDIR:
        return arguments + sizeof(struct fuse_mkdir_in);
    case FUSE_LINK:
        return arguments + sizeof(struct fuse_link_in);
    case FUSE_SYMLINK:
        return arguments;
    default:
        return NULL;
    }
}

/* No other change of a name has followed the commit: one thread makes them all, it replies before
 * it begins the next, and a restart serves the committed requests first. */
static int recover_entry(struct server *server, const struct request *request, const char *name,
                         struct metadata_result *result)
{
    int64_t ino = dir_find(server->engine, request_get_ino(request), name, (uint32_t)strlen(name));
    if (ino <= 0) /* a CREATE removes its name again if it cannot open the file */
        return !ino || ino == -ENOENT ? REQUEST_RELAY : (int)ino;
    const struct fuse_create_in *in = request_get_arguments(request);
    int64_t fuse_handle = request->header->opcode == FUSE_CREATE
                              ? workers_open(server->workers, (uint32_t)ino, in->flags)
                              : 0;
    *result = (struct metadata_result){(uint32_t)ino, (uint64_t)fuse_handle};
    return (int)MIN(fuse_handle, 0);
}

int recover_metadata_result(struct server *server, const struct request *request,
                            struct metadata_result *result)
{
    const char *name = find_new_name(request);
    if (name)
        return recover_entry(server, request, name, result);
    const struct fuse_setattr_in *in = request_get_arguments(request);
    if (!is_truncation(request) || !(in->valid & FATTR_SET_AFTER_SIZE))
        return 0;
    /* The copy that Python gets has no size. Its commit has no witness, and can be repeated. */
    struct {
        struct fuse_in_header header;
        struct fuse_setattr_in in;
    } rest = {*request->header, *in};
    rest.in.valid &= ~(uint32_t)FATTR_SIZE;
    const struct workers_policy *policy = &server->options.policy;
    return policy->change_metadata(policy->metadata_context, &rest.header, result);
}
