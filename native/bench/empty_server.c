#include "bench/empty_server.h"

#include <errno.h>
#include <linux/fuse.h>
#include <sched.h>
#include <stdalign.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    FILE_NODE = FUSE_ROOT_ID + 1,
    MAX_WRITE_BYTES = 4096,
    CACHE_SECONDS = 3600,
    PROTOCOL_MINOR = 31,
};

struct empty_reply {
    struct fuse_out_header header;
    union {
        struct fuse_init_out init;
        struct fuse_entry_out entry;
        struct fuse_attr_out attributes;
        struct fuse_open_out open;
        struct fuse_write_out write;
    };
};

static struct fuse_attr get_attributes(uint64_t node)
{
    uint32_t type = node == FUSE_ROOT_ID ? S_IFDIR : S_IFREG;
    return (struct fuse_attr){.ino = node, .mode = type | S_IRWXU, .nlink = 1};
}

/* Fills in `reply`, and returns the size of its body. */
static size_t create_reply(const struct fuse_in_header *request, struct empty_reply *reply)
{
    switch (request->opcode) {
    case FUSE_INIT:
        reply->init = (struct fuse_init_out){
            .major = FUSE_KERNEL_VERSION, .minor = PROTOCOL_MINOR, .max_write = MAX_WRITE_BYTES};
        return sizeof reply->init;
    case FUSE_LOOKUP:
        reply->entry = (struct fuse_entry_out){.nodeid = FILE_NODE,
                                               .entry_valid = CACHE_SECONDS,
                                               .attr_valid = CACHE_SECONDS,
                                               .attr = get_attributes(FILE_NODE)};
        return sizeof reply->entry;
    case FUSE_GETATTR:
        reply->attributes = (struct fuse_attr_out){.attr_valid = CACHE_SECONDS,
                                                   .attr = get_attributes(request->nodeid)};
        return sizeof reply->attributes;
    case FUSE_OPEN:
        reply->open = (struct fuse_open_out){.open_flags = FOPEN_DIRECT_IO};
        return sizeof reply->open;
    case FUSE_WRITE:
        reply->write =
            (struct fuse_write_out){.size = ((const struct fuse_write_in *)(request + 1))->size};
        return sizeof reply->write;
    default:
        reply->header.error = -ENOSYS;
        return 0;
    }
}

int empty_server_run(int device_fd)
{
    alignas(struct fuse_in_header) char buffer[FUSE_MIN_READ_BUFFER + MAX_WRITE_BYTES];
    const struct fuse_in_header *request = (const struct fuse_in_header *)buffer;
    for (;;) {
        if (read(device_fd, buffer, sizeof buffer) < 0) {
            if (errno != EAGAIN && errno != EINTR)
                return errno == ENODEV ? 0 : -errno;
            sched_yield();
            continue;
        }
        if (request->opcode == FUSE_FORGET || request->opcode == FUSE_BATCH_FORGET)
            continue;
        struct empty_reply reply = {.header.unique = request->unique};
        reply.header.len = (uint32_t)(sizeof reply.header + create_reply(request, &reply));
        /* ENOENT means that the caller was interrupted. */
        if (write(device_fd, &reply, reply.header.len) < 0 && errno != ENOENT)
            return -errno;
    }
}
