/* Directories and symbolic links. Any thread may read them, also during a commit. */
#pragma once

#include "file/api.h"
#include "restart/api.h"

enum {
    NAME_MAX_BYTES = 255,
    SYMLINK_MAX_BYTES = 4095,
    FIRST_COOKIE = 3, /* after "." and ".." */
};

/* Returns the inode number of `name` in `directory`, or 0 if there is no such entry. Returns
 * -ENOTDIR if `directory` has another type. */
int64_t dir_find(struct engine *engine, uint32_t directory, const char *name, uint32_t length);
/* Like dir_find, and also copies the inode to `record`. An entry whose inode is free or reused
 * gives -EUCLEAN. */
int64_t dir_lookup(struct engine *engine, uint32_t directory, const char *name, uint32_t length,
                   struct inode_record *record);

/* The header of one entry in a listing. The name follows it, padded to a multiple of 8 bytes. */
struct listed_name {
    uint64_t cookie;
    uint32_t ino;
    uint32_t generation;
    uint32_t type_bits;
    uint32_t length;
};
/* Fills `listed` with the entries whose cookies lie strictly between `after` and `before`, in
 * cookie order, and returns the bytes filled. A name keeps its cookie from dir_open to dir_close,
 * and a new name gets a higher cookie than all others. */
int64_t dir_list(struct engine *engine, uint32_t directory, uint64_t after, uint64_t before,
                 void *listed, uint64_t capacity);
/* Keeps `directory` loaded until dir_close. Returns the cookie that the next new name will get. */
int64_t dir_open(struct engine *engine, uint32_t directory);
void dir_close(struct engine *engine, uint32_t directory);

/* Restores the cookies that previous daemons have saved in `state`, and saves them there from now
 * on. No listing may be open, and no other thread may be using the engine. Returns 0 or -ENOMEM. */
int dir_attach_restart_state(struct engine *engine, struct restart_state *state);
/* Stops using that state, and leaves its blocks. No other thread may be using the engine. */
void dir_detach_restart_state(struct engine *engine);

/* Copies the link's target to `target`, which must hold SYMLINK_MAX_BYTES. Returns its length, or
 * -EINVAL if `ino` is not a symbolic link. */
int64_t symlink_read(struct engine *engine, uint32_t ino, char *target);

/* Like inode_commit_if, and also commits the directory entries in `edits`. `updates` needs no
 * alignment.
 *
 * The edits follow each other without padding. Each has the directory's inode number (4 bytes), the
 * length of the name (1 byte), and the record that docs/format.md describes. The edits of one
 * directory are adjacent, the directories are in the order of `updates`, and no name occurs twice
 * in a directory. This function sets the `log` of each directory; the `log` in `updates` is used
 * only for a new inode. */
int names_commit(struct engine *engine, const void *updates, uint32_t count, const char *edits,
                 uint64_t edit_bytes, bool may_use_reserve, const struct file_check *checks,
                 uint32_t check_count);
