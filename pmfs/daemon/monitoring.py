"""The daemon's tasks that watch the pool's media and files. Each runs until it is cancelled."""

import trio

from pmfs.fs.volume import Volume
from pmfs.fuse.eviction import Evictor
from pmfs.run.sharing import Sharing

_HEALTH_CHECK_SECONDS = 1
_INOTIFY_BUFFER_BYTES = 4096


async def check_health(volume: Volume, evictor: Evictor, sharing: Sharing | None) -> None:
    """Periodically records the media faults that workers and clients have met but cannot record."""
    while True:
        await trio.sleep(_HEALTH_CHECK_SECONDS)
        await trio.to_thread.run_sync(volume.health.poll)
        evictor.evict_if_read_only()
        if sharing:
            sharing.fence_agent.restart_if_killed()


async def watch_links(volume: Volume) -> None:
    """Stops the writes of clients as soon as the pool's file is removed. Without inotify, the next
    check of health does."""
    if (fd := volume.host.open_link_watch()) is None:
        return
    with open(fd, "rb", buffering=0) as events:
        while True:
            await trio.lowlevel.wait_readable(fd)
            events.read(_INOTIFY_BUFFER_BYTES)
            volume.host.check_removal()
            await trio.to_thread.run_sync(volume.health.record_faults)
