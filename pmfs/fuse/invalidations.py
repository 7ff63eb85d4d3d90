"""The invalidations that must follow a change which bypasses the kernel.

The kernel caches names and attributes for a day. So the notifications are put in the restart state
before the change, and the next daemon sends those that this one has not.
"""

import contextlib
import logging
import struct
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence

import trio

from pmfs.base.messages import format_error
from pmfs.engine.outcome_record import OutcomeRecord
from pmfs.engine.restart_state import BlockKind, RestartState
from pmfs.fs.namespace.names import ROOT, SNAPSHOTS_NAME
from pmfs.fs.snapshots.snapshots import SNAPSHOTS_NODE
from pmfs.fuse.notifications import Notifier, build_attribute_invalidation, build_entry_invalidation

_log = logging.getLogger(__name__)
# A block has the handle of the commit's record, or 0, and then the notifications.
_COMMIT_HANDLE = struct.Struct("=Q")
_LENGTH = struct.Struct("=I")  # the start of each notification


class InvalidationBatch:
    def __init__(self, state: RestartState) -> None:
        self._state = state
        self.handles: list[int] = []

    def add(self, notifications: Sequence[bytes], commit: OutcomeRecord | None) -> None:
        """Adds `notifications`. They are sent only if `commit` happens, since dropping a dentry
        makes getcwd fail below it."""
        contents = b"".join([_COMMIT_HANDLE.pack(commit.handle if commit else 0), *notifications])
        self.handles.append(self._state.add_block(BlockKind.INVALIDATIONS, contents))

    def add_deleted_snapshot(self, name: bytes, commit: OutcomeRecord) -> None:
        self.add([build_entry_invalidation(SNAPSHOTS_NODE, name)], commit)

    def add_renamed_entry(self, new_name: bytes) -> None:
        """Adds the rename of a user's own `/.snapshots` to `new_name`."""
        entries = [build_entry_invalidation(ROOT, name) for name in (SNAPSHOTS_NAME, new_name)]
        self.add([*entries, build_attribute_invalidation(ROOT)], None)


class Invalidations:
    def __init__(self, state: RestartState, notifier: Notifier) -> None:
        self._state, self._notifier = state, notifier
        self._inherited_handles = self._remove_needless(state.list_blocks(BlockKind.INVALIDATIONS))
        self._has_sent_inherited = trio.Event()

    async def send_inherited(self) -> None:
        await self._send_blocks(self._inherited_handles)
        self._has_sent_inherited.set()

    async def wait_for_inherited(self) -> None:
        """Returns once the changes of the previous daemons are visible through the mount."""
        await self._has_sent_inherited.wait()

    @contextlib.asynccontextmanager
    async def collect(self) -> AsyncIterator[InvalidationBatch]:
        """Yields a batch, and sends it when the block ends, also after an error."""
        batch = InvalidationBatch(self._state)
        try:
            yield batch
        finally:
            await self._send_blocks(self._remove_needless(batch.handles))

    def _remove_needless(self, handles: Iterable[int]) -> list[int]:
        """Removes the blocks whose commits have not happened, and returns the other `handles`."""
        remaining = []
        for handle in handles:
            (commit_handle,) = _COMMIT_HANDLE.unpack_from(self._state.read_block(handle))
            commit = OutcomeRecord(self._state, commit_handle)
            if commit_handle and commit.exists and not commit.has_committed:
                self._state.remove_block(handle)
            else:
                remaining.append(handle)
        return remaining

    async def _send_blocks(self, handles: list[int]) -> None:
        for handle in handles:
            notifications = list(_split_notifications(self._state.read_block(handle)))
            try:
                await self._notifier.send(notifications)
            except OSError as error:  # the change has succeeded, which the client must be told
                _log.error("cannot invalidate the kernel's caches: %s", format_error(error))
            self._state.remove_block(handle)


def _split_notifications(contents: bytes) -> Iterator[bytes]:
    start = _COMMIT_HANDLE.size
    while start < len(contents):
        end = start + _LENGTH.unpack_from(contents, start)[0]
        yield contents[start:end]
        start = end
