#include "fuse/handlers/privileges.h"

#include <string.h>
#include <sys/stat.h>

#ifndef FUSE_WRITE_KILL_SUIDGID
#define FUSE_WRITE_KILL_SUIDGID (1 << 2)
#endif

int drop_privileges(struct worker_context *context, const struct request *request)
{
    const struct workers_policy *policy = &context->server->options.policy;
    const struct fuse_in_header *header = request->header;
    const struct fuse_write_in *in = request_get_arguments(request);
    if (!context->server->options.writers_are_direct)
        return 0;

    /* Only Python grants privileges, so consecutive writes need not each read the inode. */
    struct privilege_cache_entry *entry =
        &context->privilege_cache[header->nodeid % PRIVILEGE_CACHE_ENTRIES];
    uint64_t python_epoch = context->server->python_epoch;
    if (entry->ino == header->nodeid && entry->python_epoch == python_epoch)
        return 0;
    struct inode_record inode;
    int error = inode_peek(context->server->engine, header->nodeid, &inode);
    if (error)
        return error;

    struct caller caller = {
        .uid = header->uid,
        .gid = header->gid,
        .pid = header->pid,
        .keeps_set_id = !(in->write_flags & FUSE_WRITE_KILL_SUIDGID),
    };
    bool has_set_id = inode.mode & (S_ISUID | S_ISGID);
    bool may_have_capabilities =
        inode.attributes.head_page &&
        memcmp(&entry->attributes, &inode.attributes, sizeof inode.attributes) != 0;
    if (may_have_capabilities || (has_set_id && !caller.keeps_set_id))
        error = policy->drop_privileges(policy->context, header->nodeid, &caller);
    /* If the log had capabilities, removing them has changed it, and it never returns to that
     * state. */
    if (!error)
        *entry = (struct privilege_cache_entry){has_set_id ? 0 : header->nodeid, python_epoch,
                                                inode.attributes};
    return error;
}
