#include "fuse/handlers/direct_mappings.h"

#include <string.h>

#include "file/file.h"

bool find_direct_mapping(struct server *server, const struct open_file *file, uint64_t offset,
                         uint64_t size)
{
    if (!file_has_pinned_pages(server->engine, file->handle, offset, size))
        return false;
    server->options.policy.collect_pins(server->options.policy.context, file->ino,
                                        offset / PAGE_BYTES, DIVIDE_UP(offset + size, PAGE_BYTES));
    return file_has_pinned_pages(server->engine, file->handle, offset, size);
}

bool may_diverge_from_cache(const struct server *server, const struct open_file *file)
{
    return file->coherence.mapper_count ||
           file_from_handle(server->engine, file->handle)->stores.page_count;
}

void describe_file(struct server *server, const struct description *description,
                   struct file_info *info)
{
    const struct open_file *file = description->file;
    bool is_mapped_directly = find_direct_mapping(server, file, 0, FILE_MAX_BYTES);
    mutex_lock(file->coherence.lock);
    bool may_be_mapped_by_kernel =
        coherence_may_have_other_mapping(&file->coherence, &description->state);
    mutex_unlock(file->coherence.lock);
    *info = (struct file_info){
        .ino = file->ino,
        .is_mapped_directly = is_mapped_directly,
        .may_be_mapped_by_kernel = may_be_mapped_by_kernel,
        .is_on_disk = server->engine->media->persistence == PERSIST_MSYNC,
    };
    strncpy(info->daemon_address, server->options.daemon_address, DAEMON_ADDRESS_BYTES - 1);
}
