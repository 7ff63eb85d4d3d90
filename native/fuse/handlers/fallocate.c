/* FALLOCATE. Punching and zeroing are direct changes, and an allocation can only raise the size. */
#include <linux/falloc.h>

#include "fuse/handlers/change.h"
#include "fuse/handlers/handlers.h"

int handle_fallocate(struct server *server, const struct request *request)
{
    const struct fuse_fallocate_in *in = request_get_arguments(request);
    struct description *description = get_description(server, in->fh);
    struct change change = {
        .file = description->file,
        .range = {.offset = in->offset, .size = in->length, .is_fallocate = true},
        .fallocate_mode = (int)in->mode,
        .reply = {.kind = REPLY_STATUS},
    };
    if (in->mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        return change_commit_and_reply(server, request, &change);
    struct invalidation *growth = NULL;
    if (!(in->mode & FALLOC_FL_KEEP_SIZE))
        growth = coherence_begin_allocation(&change.file->coherence, &description->state,
                                            in->offset + in->length);
    int error = (int)change_commit(server, request, &change);
    if (growth && !error)
        return notifier_submit(server, growth, request_save_with_reply(request, change.reply));
    if (growth)
        invalidations_cancel(&server->invalidations, growth);
    return error ? error : reply_with_status(request, 0);
}
