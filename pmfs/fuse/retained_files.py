"""Keeps the open files of a deleted snapshot readable after a restart.

An open file in a snapshot is a frozen file, which exists only in the daemon's memory. Before its
snapshot is deleted it is therefore cloned to an orphan, from which the next daemon opens it again.
The orphan is freed after the last close, or by the recovery that follows the end of the mount.
"""

import contextlib
import logging
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import trio

from pmfs.base.messages import format_error
from pmfs.engine.restart_state import BlockKind, RestartState
from pmfs.engine.workers import Workers
from pmfs.fs.namespace.clone import copy_contents
from pmfs.fs.namespace.names import Creator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.transactions.staging import OpenFiles

_log = logging.getLogger(__name__)
_BLOCK = struct.Struct("=QI")  # the node, and the inode number of its orphan
_POLL_SECONDS = 1


class _Orphan(NamedTuple):
    ino: int
    block_handle: int


class RetainedFiles:
    """`acquire_from_snapshot` returns a new frozen handle of a node whose snapshot exists."""

    def __init__(
        self,
        namespace: Namespace,
        workers: Workers,
        state: RestartState,
        acquire_from_snapshot: Callable[[int], int],
    ) -> None:
        self._namespace, self._engine = namespace, namespace.engine
        self._workers, self._state = workers, state
        self._acquire_from_snapshot = acquire_from_snapshot
        self._orphans: dict[int, _Orphan] = {}  # by node
        self._has_orphans = trio.Event()
        for block_handle in state.list_blocks(BlockKind.RETAINED_FILE):
            node, ino = _BLOCK.unpack(state.read_block(block_handle))
            self._adopt_orphan(node, ino, block_handle)

    def reacquire_handle(self, node: int) -> int:
        """Returns a frozen handle of `node`, which a previous daemon had open."""
        with self._namespace.lock:
            if node not in self._orphans:
                return self._acquire_from_snapshot(node)
            handle = self._engine.acquire_handle(self._orphans[node].ino)
            try:
                return self._engine.freeze(handle)
            finally:
                self._engine.release_handle(handle)

    @contextlib.contextmanager
    def retain_open_files(self, snapshot_number: int) -> Iterator[None]:
        """Retains the open files of the snapshot that the block deletes. No file may be opened
        between the start of the block and the deletion.

        On a full pool that succeeds only after the block, which frees space."""
        with contextlib.ExitStack() as resources:
            pending_handles: dict[int, int] = {}  # by node
            with self._namespace.lock:
                for node in self._workers.list_frozen_nodes() - self._orphans.keys():
                    if node >> 32 == snapshot_number:
                        with contextlib.suppress(OSError):
                            pending_handles[node] = handle = self._acquire_from_snapshot(node)
                            resources.callback(self._engine.release_handle, handle)
                            self._create_orphan(node, handle)
                            del pending_handles[node]
            yield
            for node, handle in pending_handles.items():
                try:
                    with self._namespace.lock:
                        self._create_orphan(node, handle)
                except OSError as error:
                    message = "after a restart, reads of the open node %#x will fail: %s"
                    _log.warning(message, node, format_error(error))

    def free_closed_files(self) -> None:
        """Frees the orphans whose nodes are not open. Any thread may call it."""
        with self._namespace.lock:
            open_nodes = self._workers.list_frozen_nodes() if self._orphans else set()
            for node in self._orphans.keys() - open_nodes:
                orphan = self._orphans.pop(node)
                self._state.remove_block(orphan.block_handle)
                with contextlib.suppress(OSError):  # it stays an orphan, which the close frees
                    self._namespace.forget(orphan.ino, 1)

    async def poll_closed_files(self) -> None:
        """Runs until it is cancelled. The workers do not report a RELEASE."""
        while True:
            await self._has_orphans.wait()
            while self._orphans:
                await trio.sleep(_POLL_SECONDS)
                self.free_closed_files()
            self._has_orphans = trio.Event()

    def _create_orphan(self, node: int, handle: int) -> None:
        files = OpenFiles(self._namespace)
        try:
            ino = files.stage(Creator(0, 0))
            copy_contents(self._engine, handle, files.get_handle(ino))
            block_handle = self._state.add_block(BlockKind.RETAINED_FILE, _BLOCK.pack(node, ino))
            self._adopt_orphan(node, ino, block_handle)
        finally:
            files.end()

    def _adopt_orphan(self, node: int, ino: int, block_handle: int) -> None:
        self._namespace.add_reference(ino)
        self._orphans[node] = _Orphan(ino, block_handle)
        self._has_orphans.set()
