#include "file/stall.h"

void stall_watch_check(struct watchdog *watchdog)
{
    struct stall_watch *watch = (struct stall_watch *)watchdog;
    int64_t now_ns = monotonic_ns();
    if (!watch->first_sleep_ns)
        watch->first_sleep_ns = now_ns;
    if (now_ns - watch->first_sleep_ns > STALL_NS && watch->file->is_leased)
        file_abandon_locks(watch->engine, watch->file);
}
