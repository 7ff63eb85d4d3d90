#include "preload/mmap/resize.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/faults.h"
#include "preload/mmap/grants.h"
#include "preload/process/sections.h"
#include "preload/session/lease_requests.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

static bool is_area_of_file(const struct area *area, const struct statx *status)
{
    return area->source.ino == status->stx_ino &&
           area->source.device == makedev(status->stx_dev_major, status->stx_dev_minor);
}

static int resize_area(struct area *area, uint64_t size, bool is_before_resize)
{
    ASSERT(areas_are_locked_exclusive());
    uint64_t end = align_up(size, area->source.granule_bytes);
    uint64_t new_end = MAX(area->offset, MIN(end, area_get_end_offset(area)));
    uint64_t old_end = MAX(area->offset, MIN(area->valid_end, area_get_end_offset(area)));
    if (new_end == old_end || (new_end < old_end && is_before_resize))
        return 0;
    struct grant_options options = new_end > old_end
                                       ? grant_plan_growth(area, new_end)
                                       : (struct grant_options){.start_offset = area->offset};
    options.min_size = is_before_resize ? size : 0;
    int error = grant_renew(area, options);
    faults_prepare_area(area);
    return error;
}

/* Fills `status`, and returns whether this process may have `file` mapped directly. Preserves
 * errno. */
static bool stat_if_mapped(struct file_locator file, int flags, struct statx *status)
{
    if (!areas_exist() || process_is_filtered() || (!*file.path && !probe_pmfs_fd(file.directory)))
        return false;
    int saved_errno = errno;
    bool may_be_mapped = statx(file.directory, file.path, AT_EMPTY_PATH | flags,
                               STATX_INO | STATX_SIZE, status) == 0 &&
                         areas_may_include((uint32_t)status->stx_ino);
    errno = saved_errno;
    return may_be_mapped;
}

/* Adjusts the areas of `file` to `pending_size`, which the file is about to have, or to its current
 * size if that is negative. Returns 0 or a negative errno. */
static int resize_areas(struct file_locator file, off_t pending_size)
{
    struct statx status;
    if (!stat_if_mapped(file, pending_size < 0 ? AT_STATX_FORCE_SYNC : AT_STATX_DONT_SYNC, &status))
        return 0;
    uint64_t size = pending_size < 0 ? status.stx_size : (uint64_t)pending_size;
    int error = 0;
    struct areas_guard guard;
    areas_lock(&guard, true);
    for_each_area (area, 0, UINTPTR_MAX)
        if (is_area_of_file(area, &status) && !error)
            error = resize_area(area, size, pending_size >= 0);
    areas_unlock(&guard);
    return error;
}

void resize_update_mappings(struct file_locator file)
{
    resize_areas(file, -1);
}

/* Each area is mapped again, since its grant may also cover pages that the program has unmapped. */
bool resize_shrink_mappings(struct file_locator file, off_t size)
{
    struct statx status;
    if (errno != ETXTBSY || !stat_if_mapped(file, AT_STATX_DONT_SYNC, &status))
        return false;
    struct areas_guard guard;
    areas_lock(&guard, true);
    int error = 0;
    for_each_area (area, 0, UINTPTR_MAX) {
        if (!is_area_of_file(area, &status) || error)
            continue;
        struct grant_options options = {area->offset, .min_size = (uint64_t)size, .shrinks = true};
        error = grant_renew(area, options);
        faults_prepare_area(area);
    }
    for_each_area (area, 0, error ? 0 : UINTPTR_MAX)
        if (is_area_of_file(area, &status))
            grants_release_unmapped(&area->source,
                                    align_up((uint64_t)size, area->source.granule_bytes));
    areas_unlock(&guard);
    return true;
}

static int truncate_file(struct file_locator file, off_t size)
{
    return *file.path ? NEXT(truncate)(file.path, size) : NEXT(ftruncate)(file.directory, size);
}

/* The new pages are granted first, so that a full pool fails this call and not a later store. */
static int resize_file(struct file_locator file, off_t size)
{
    int result = -1, saved_errno = errno;
    if (size >= 0 && resize_areas(file, size) == -ENOSPC) {
        errno = ENOSPC;
    } else if ((result = truncate_file(file, size)) && resize_shrink_mappings(file, size)) {
        errno = saved_errno;
        result = truncate_file(file, size);
    }
    resize_update_mappings(file);
    return result;
}

INTERCEPTED int ftruncate(int fd, off_t size)
{
    return resize_file((struct file_locator){fd, ""}, size);
}
EXPORT_ALIAS(ftruncate64, ftruncate);

/* `access` has the kernel validate `path` before the library reads it. */
INTERCEPTED int truncate(const char *path, off_t size)
{
    return areas_exist() && !process_is_filtered() && access(path, F_OK) == 0
               ? resize_file((struct file_locator){AT_FDCWD, path}, size)
               : NEXT(truncate)(path, size);
}
EXPORT_ALIAS(truncate64, truncate);

static int finish_allocation(int result, int fd)
{
    if (result == 0)
        resize_update_mappings((struct file_locator){fd, ""});
    return result;
}

INTERCEPTED int fallocate(int fd, int mode, off_t offset, off_t size)
{
    return finish_allocation(NEXT(fallocate)(fd, mode, offset, size), fd);
}
EXPORT_ALIAS(fallocate64, fallocate);

INTERCEPTED int posix_fallocate(int fd, off_t offset, off_t size)
{
    return finish_allocation(NEXT(posix_fallocate)(fd, offset, size), fd);
}
EXPORT_ALIAS(posix_fallocate64, posix_fallocate);
