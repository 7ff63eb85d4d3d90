#include "preload/session/mount_table.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "preload/fd/temporary_fds.h"
#include "preload/preload.h"
#include "preload/process/sections.h"

#define NOT_PMFS UINT32_MAX
#define UNLISTED (UINT32_MAX - 1)
#define UNIQUE_MOUNT_ID 0x4000 /* STATX_MNT_ID_UNIQUE, of Linux 6.8 */

enum {
    OWNER_CACHE_SIZE = 16,
    READ_BUFFER_BYTES = 1024,
    FIELD_BYTES = 32,
};

/* The parser's state for one line of mountinfo. It takes a byte at a time, since paths can have any
 * length. */
struct line {
    char field[FIELD_BYTES];
    int length;
    int fields_before;
    int fields_since_dash;
    bool is_device, is_pmfs;
};

static _Atomic uint32_t cached_uid = NOT_PMFS;

static uint32_t end_field(struct line *line, uint32_t minor, char separator)
{
    const char *field = line->field;
    line->field[line->length] = '\0';
    line->length = 0;
    if (line->fields_before == 2)
        line->is_device = !strncmp(field, "0:", 2) && strtoul(field + 2, NULL, 10) == minor;
    if (line->fields_since_dash == 1)
        line->is_pmfs = !strcmp(field, "fuse.pmfs");
    if (line->is_device && line->fields_since_dash == 1 && !line->is_pmfs)
        return NOT_PMFS;
    if (line->is_device && line->is_pmfs && line->fields_since_dash == 3 &&
        !strncmp(field, "user_id=", 8))
        return (uint32_t)strtoul(field + 8, NULL, 10);
    if (separator == ' ') {
        line->fields_before++;
        line->fields_since_dash += line->fields_since_dash || !strcmp(field, "-");
    }
    return UNLISTED;
}

/* Returns the uid that owns the pmfs mount with the device number 0:`minor`, or else NOT_PMFS or
 * UNLISTED. Sets `lacks_fds` if the mount table could not be opened for lack of descriptors. */
static uint32_t read_owner(uint32_t minor, bool *lacks_fds)
{
    if ((*lacks_fds = !probe_spare_fds()))
        return UNLISTED;
    int fd = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        *lacks_fds = errno == EMFILE || errno == ENFILE;
        return UNLISTED;
    }
    uint32_t owner = UNLISTED;
    struct line line = {0};
    char chunk[READ_BUFFER_BYTES];
    for (ssize_t size; owner == UNLISTED && (size = NEXT(read)(fd, chunk, sizeof chunk)) > 0;) {
        for (ssize_t i = 0; i < size && owner == UNLISTED; i++) {
            if (chunk[i] == '\n')
                line = (struct line){0};
            else if (chunk[i] == ' ' || (chunk[i] == ',' && line.fields_since_dash == 3))
                owner = end_field(&line, minor, chunk[i]);
            else if (line.length < FIELD_BYTES - 1)
                line.field[line.length++] = chunk[i];
        }
    }
    close(fd);
    return owner;
}

static bool probe_fuse(int fd)
{
    struct statfs file_system;
    return fstatfs(fd, &file_system) != 0 || file_system.f_type == FUSE_SUPER_MAGIC;
}

/* A mount is not listed if it is detached or in another namespace, or if /proc cannot be read. */
static uint32_t find_owner(int fd, uint32_t minor, bool *lacks_fds)
{
    uint32_t owner = read_owner(minor, lacks_fds);
    return owner == UNLISTED && !probe_fuse(fd) ? NOT_PMFS : owner;
}

/* A stale cache entry gives no access, because the daemon and its socket are verified as well. */
static uint32_t get_cached_owner(int fd, const struct statx *status)
{
    static _Atomic uint64_t owner_cache[OWNER_CACHE_SIZE];
    uint32_t key = (uint32_t)status->stx_mnt_id << 20 | status->stx_dev_minor;
    _Atomic uint64_t *cache_entry = &owner_cache[status->stx_dev_minor % OWNER_CACHE_SIZE];
    uint64_t entry = *cache_entry;
    if (entry >> 32 == key)
        return (uint32_t)entry;
    bool lacks_fds;
    uint32_t owner = find_owner(fd, status->stx_dev_minor, &lacks_fds);
    if (!lacks_fds)
        *cache_entry = (uint64_t)key << 32 | owner;
    return owner;
}

static bool check_owner(uint32_t owner, bool trusts_cache)
{
    if (trusts_cache && owner == cached_uid)
        return true;
    uint32_t uid = geteuid();
    if (uid != cached_uid)
        cached_uid = uid;
    return owner == uid;
}

static enum fallback classify_file(int fd, bool trusts_cache, uint32_t *device_minor)
{
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | UNIQUE_MOUNT_ID, &status))
        return errno == EBADF   ? FALLBACK_ARGUMENTS
               : probe_fuse(fd) ? FALLBACK_NOT_OWNER
                                : FALLBACK_NOT_PMFS;
    if (!S_ISREG(status.stx_mode) || status.stx_dev_major != 0)
        return FALLBACK_NOT_PMFS;
    uint32_t owner = get_cached_owner(fd, &status);
    *device_minor = status.stx_dev_minor;
    return owner == NOT_PMFS                  ? FALLBACK_NOT_PMFS
           : owner == UNLISTED                ? FALLBACK_NO_RESOURCES
           : check_owner(owner, trusts_cache) ? FALLBACK_NONE
                                              : FALLBACK_NOT_OWNER;
}

OUT_OF_LINE static enum fallback classify_unless_filtered(int fd, bool trusts_cache,
                                                          uint32_t *device_minor)
{
    if (!system_call_section_enter())
        return FALLBACK_SECCOMP;
    enum fallback fallback = classify_file(fd, trusts_cache, device_minor);
    system_call_section_leave();
    return fallback;
}

enum fallback locate_file(int fd)
{
    return classify_unless_filtered(fd, false, &(uint32_t){0});
}

enum fallback locate_file_with_cached_uid(int fd, uint32_t *device_minor)
{
    return classify_unless_filtered(fd, true, device_minor);
}

void mount_table_invalidate_uid(void)
{
    cached_uid = NOT_PMFS;
}
