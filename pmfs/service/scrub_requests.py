"""The handlers for `pmfs scrub DIR`. The client requests each step, and so controls the rate."""

import dataclasses
import errno
import json
import time
from collections.abc import Collection, Iterator

import trio

from pmfs.client.protocol import Frame, Message
from pmfs.fs.admin.scrub import Scrub
from pmfs.fs.volume import Volume
from pmfs.service.server import Attachment, Handler, get_integer

_STEP_DURATION_S = 0.2
_REPORT_CHUNK_BYTES = 1 << 19


class ScrubRequests:
    def __init__(self, volume: Volume, owner_uids: Collection[int]) -> None:
        self._volume, self._owner_uids = volume, owner_uids

    def get_handlers(self) -> dict[str, Handler]:
        return {"scrub.step": self._handle_step, "scrub.report": self._handle_report}

    def _open_scrub(self, attachment: Attachment) -> tuple[Scrub, Iterator[None]]:
        """Checks the client's access, and returns the connection's scrub and its steps, which the
        first call creates."""
        if attachment.caller.uid not in self._owner_uids:
            raise OSError(errno.EPERM, "Only root and the pool's owner may scrub it")
        access = attachment.pool_access  # a scrub of a writable pool repairs it
        (access.require_read if self._volume.read_only else access.require_write)("scrub it")
        if "scrub" not in attachment.state:
            scrub = Scrub(self._volume)
            steps = scrub.run_steps()
            attachment.resources.callback(steps.close)
            attachment.state["scrub"] = scrub, steps
        scrub_and_steps: tuple[Scrub, Iterator[None]] = attachment.state["scrub"]
        return scrub_and_steps

    async def _handle_step(self, attachment: Attachment, message: Message, payload: bytes) -> Frame:
        """Scrubs for about `_STEP_DURATION_S`, or until `until_bytes` bytes are scrubbed in
        total."""
        (scrub, steps), until_bytes = (
            self._open_scrub(attachment),
            get_integer(message, "until_bytes"),
        )

        def run_steps() -> bool:
            deadline = time.monotonic() + _STEP_DURATION_S
            return not any(
                scrub.done_bytes >= until_bytes or time.monotonic() > deadline for _ in steps
            )

        is_done = await trio.to_thread.run_sync(run_steps)
        return {"is_done": is_done, "done": scrub.done_bytes, "total": scrub.total_bytes}, b""

    async def _handle_report(
        self, attachment: Attachment, message: Message, payload: bytes
    ) -> Frame:
        """Replies with a chunk of the findings as JSON text, from the byte offset `start`."""
        scrub, start = self._open_scrub(attachment)[0], get_integer(message, "start")
        if not start:
            attachment.state["report"] = json.dumps(
                dataclasses.asdict(scrub.get_findings())
            ).encode()
        return {}, attachment.state.get("report", b"")[start : start + _REPORT_CHUNK_BYTES]
