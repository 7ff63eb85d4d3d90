/* OPENDIR, READDIR, READDIRPLUS and RELEASEDIR. */
#include "fuse/handlers/readdir.h"

#include <sys/stat.h>

#include "fuse/handlers/access_time.h"
#include "fuse/handlers/handlers.h"
#include "fuse/handlers/lookup.h"
#include "fuse/handlers/snapshots.h"

enum {
    LIST_BUFFER_BYTES = 4096
};

/* To open a directory by its handle, the kernel lists the parent in search of its name. Only that
 * open has no flags: a program's has O_DIRECTORY or O_LARGEFILE. */
static bool is_name_search_in_root(const struct request *request)
{
    const struct fuse_open_in *in = request_get_arguments(request);
    return request->header->nodeid == ROOT_INODE && !in->flags;
}

int handle_opendir(struct server *server, const struct request *request)
{
    int64_t end_cookie = dir_open(server->engine, request_get_ino(request));
    if (end_cookie < 0)
        return (int)end_cookie;
    struct open_directory directory = {request->header->unique, (uint64_t)end_cookie,
                                       request_get_ino(request), is_name_search_in_root(request)};
    uint64_t fuse_handle = block_add_bytes(server->options.restart_state, BLOCK_DIRECTORY,
                                           &directory, sizeof directory);
    return reply_with_data(request, &(struct fuse_open_out){.fh = fuse_handle},
                           sizeof(struct fuse_open_out));
}

int handle_releasedir(struct server *server, const struct request *request)
{
    const struct fuse_release_in *in = request_get_arguments(request);
    block_free(block_get(server->options.restart_state, in->fh));
    dir_close(server->engine, request_get_ino(request));
    return reply_with_status(request, 0);
}

struct listing {
    struct server *server;
    char *bytes;
    size_t used_bytes, capacity;
    bool has_entries;
    uint32_t entry_timeout_s;
};

/* A damaged inode must not hide the other names, so it is listed without an entry. */
static void fill_listed_entry(struct listing *listing, const struct listed_name *name,
                              struct fuse_entry_out *entry)
{
    struct fuse_entry_out current_entry = {.entry_valid = listing->entry_timeout_s};
    if (acquire_entry(listing->server, name->ino, &current_entry))
        return;
    current_entry.attr_valid = MIN(current_entry.attr_valid, current_entry.entry_valid);
    if (current_entry.generation == name->generation)
        *entry = current_entry;
    else
        references_drop(&listing->server->references, name->ino, 1);
}

/* Returns false if `name`, whose bytes are `text`, does not fit. */
static bool add_name(struct listing *listing, const struct listed_name *name, const char *text)
{
    size_t entry_bytes = listing->has_entries ? sizeof(struct fuse_entry_out) : 0;
    size_t size = entry_bytes + FUSE_DIRENT_ALIGN(FUSE_NAME_OFFSET + name->length);
    if (listing->used_bytes + size > listing->capacity)
        return false;
    char *start = memset(listing->bytes + listing->used_bytes, 0, size);
    if (listing->has_entries && name->cookie >= FIRST_COOKIE)
        fill_listed_entry(listing, name, (void *)start);
    struct fuse_dirent *dirent = (void *)(start + entry_bytes);
    *dirent = (struct fuse_dirent){name->ino, name->cookie, name->length, name->type_bits >> 12};
    memcpy(dirent->name, text, name->length);
    listing->used_bytes += size;
    return true;
}

/* Lists .snapshots instead of ".", under the first cookie. Returns false if it does not fit. */
static bool add_snapshots_name(struct listing *listing)
{
    struct listed_name name = {1, 0, 0, S_IFDIR, sizeof SNAPSHOTS_NAME - 1};
    if (!add_name(listing, &name, SNAPSHOTS_NAME))
        return false;
    struct fuse_dirent *dirent =
        (void *)(listing->bytes + (listing->has_entries ? sizeof(struct fuse_entry_out) : 0));
    dirent->ino = SNAPSHOTS_NODE;
    return true;
}

/* Adds the names after `last_cookie` and before `end_cookie` while they fit. Returns 0 or a
 * negative errno. */
static int add_names(struct listing *listing, uint32_t directory, uint64_t last_cookie,
                     uint64_t end_cookie)
{
    for (; last_cookie < FIRST_COOKIE - 1; last_cookie++) {
        int64_t ino = last_cookie ? get_parent(listing->server, directory) : directory;
        struct listed_name dots = {last_cookie + 1, (uint32_t)ino, 0, S_IFDIR,
                                   (uint32_t)last_cookie + 1};
        if (ino < 0 || !add_name(listing, &dots, ".."))
            return (int)MIN(ino, 0);
    }
    for (;;) {
        uint64_t buffer[LIST_BUFFER_BYTES / sizeof(uint64_t)];
        int64_t size = dir_list(listing->server->engine, directory, last_cookie, end_cookie, buffer,
                                sizeof buffer);
        if (size <= 0)
            return (int)size;
        for (size_t word = 0; word < (size_t)size / sizeof(*buffer);) {
            struct listed_name name;
            memcpy(&name, buffer + word, sizeof name);
            if (!add_name(listing, &name, (const char *)(buffer + word) + sizeof name))
                return 0;
            last_cookie = name.cookie;
            word += DIVIDE_UP(sizeof name + name.length, sizeof(*buffer));
        }
    }
}

int handle_readdir(struct server *server, const struct request *request)
{
    struct fuse_read_in in = *(const struct fuse_read_in *)request_get_arguments(request);
    struct open_directory *open_directory = block_get(server->options.restart_state, in.fh);
    uint32_t directory = request_get_ino(request);
    int64_t end_cookie = in.offset ? 0 : dir_open(server->engine, directory);
    if (end_cookie > 0) {
        open_directory->end_cookie = (uint64_t)end_cookie;
        dir_close(server->engine, directory);
    }
    if (server->options.updates_directory_atime)
        atime_record_access(server, directory, in.flags);
    struct listing listing = {
        .server = server,
        .bytes = request->scratch,
        .capacity = MIN(in.size, server->options.max_io_bytes),
        .has_entries = request->header->opcode == FUSE_READDIRPLUS,
        .entry_timeout_s = get_entry_timeout(server, directory),
    };
    if (open_directory->shows_snapshots && !in.offset)
        in.offset = add_snapshots_name(&listing);
    int error = add_names(&listing, directory, in.offset, open_directory->end_cookie);
    return error && !listing.used_bytes
               ? error
               : reply_with_data(request, listing.bytes, listing.used_bytes);
}
