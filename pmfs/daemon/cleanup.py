"""Frees stale index entries and deleted snapshots after a takeover, while the mount is served.

That takes time in proportion to their files, and would otherwise lengthen the pause.
"""

import trio

from pmfs.client.protocol import Frame, Message
from pmfs.fs.volume import Volume
from pmfs.service.server import Attachment, Handler


class Cleanup:
    def __init__(self, volume: Volume) -> None:
        self._volume, self._finished = volume, trio.Event()

    async def run_steps(self) -> None:
        while True:
            with self._volume.namespace.lock:
                if next(self._volume.cleanup_steps, True):
                    break
            await trio.lowlevel.checkpoint()
        self._finished.set()

    def wrap_handler(self, handler: Handler) -> Handler:
        """Returns `handler`, delayed until the cleanup has finished. The repeated request of an
        interrupted deletion then returns only once the snapshot's pages are free."""

        async def handle_after_cleanup(
            attachment: Attachment, message: Message, payload: bytes
        ) -> Frame:
            await self._finished.wait()
            return await handler(attachment, message, payload)

        return handle_after_cleanup
