"""The lifetime of an open volume: concurrent calls, finalizers, exit and fork.

Invariants:
1. `run_locked` runs one namespace operation at a time, under the namespace lock. A finalizer or a
   signal handler can interrupt an operation on its own thread, so closing a file only queues the
   release of its handle, which runs between operations.
2. A call on a file registers its thread and then checks `closed_reason`. Closing sets
   `closed_reason` and then waits for the registered calls. The engine therefore never receives a
   released handle.
3. `run_unlocked` registers its thread in the same way, and runs concurrently with locked
   operations.
4. No thread waits for calls on a file, or for unlocked calls, while it holds the namespace lock.
5. Views of mappings keep the volume open. If any exist when a session closes, ownership of the
   volume passes to a *dormant* session, which no `Pool` uses. That session closes with the last
   view, unless the pool is opened again first.
"""

import contextlib
import errno
import gc
import logging
import os
import threading
import time
import weakref
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pmfs.base.exit_handlers import enable_exit_handlers, register_exit_handler
from pmfs.base.seekable_file import FILE_CLOSED_MESSAGE
from pmfs.base.wrappers import close_wrappers
from pmfs.engine.window import Window
from pmfs.errors import PoolRemovedError
from pmfs.fs.volume import Volume
from pmfs.library.base_session import (
    FORKED,
    POLL_SECONDS,
    BaseSession,
    FileDescription,
)

_UNMAP_TIMEOUT_SECONDS = 1
_POOL_CLOSED = "I/O operation on closed pool"

_reference_lock = threading.RLock()
_sessions: weakref.WeakValueDictionary[int, Session] = weakref.WeakValueDictionary()


class Closable(Protocol):
    def close(self) -> None: ...


@dataclass
class SessionReference:
    """An indirect reference by which windows keep alive the current owner of their volume."""

    session: Session


class Session(BaseSession):
    """An open volume. It closes on request, when no pool or file refers to it, or at exit."""

    def __init__(self, volume: Volume) -> None:
        super().__init__(volume)
        # The value of st_dev, which lets os.path.samestat distinguish the files of two pools.
        self.device = zlib.crc32(volume.uuid.bytes)
        # The sessions of open snapshots, and the mappings. Both close with this session.
        self.children: weakref.WeakSet[Session] = weakref.WeakSet()
        self.mappings: weakref.WeakSet[Closable] = weakref.WeakSet()
        self.parent: Session | None = None  # a snapshot keeps its pool open
        self.windows: set[weakref.ref[Window]] = set()  # a dead reference stays until munmap
        self.collector = threading.Lock()  # held by the thread that polls `unmapped_keys`
        self.is_dormant = False
        self.suspends_changes = False  # a writable volume has been resumed as read-only
        self._reference: Callable[[], SessionReference | None] = lambda: None
        self._owns_volume = True
        _sessions[id(self)] = self
        enable_exit_handlers()

    @property
    def is_closed(self) -> bool:
        return self.closed_reason == _POOL_CLOSED

    @property
    def root(self) -> Session:
        return self.parent.root if self.parent else self

    def list_descriptions(self, ino: int) -> list[FileDescription]:
        """Returns the open descriptions of inode `ino`. The caller must be inside `run_locked`."""
        return [description for description in self._descriptions if description.ino == ino]

    def get_reference(self) -> SessionReference:
        with _reference_lock:
            reference = self._reference() or SessionReference(self)
            self._reference = weakref.ref(reference)
        return reference

    def collect_unmapped(self, keys: list[bytes] | None = None) -> bool:
        """Releases the unused pins of `keys`, by default of all `unmapped_keys`, and returns
        whether any remain. The caller must be inside `run_unlocked`."""
        pins, has_pins = self.volume.pins, False
        for key in keys or list(self.unmapped_keys):
            has_ended = self.unmapped_keys.get(key, False)
            pins.collect_mapping(self.volume.fileno(), key, has_ended=has_ended)
            if key in pins:
                has_pins = True
            else:
                self.unmapped_keys.pop(key, None)
        return has_pins

    def retry_if_full[Result](self, error: OSError, change: Callable[[], Result]) -> Result:
        """Retries `change` once if `error` is ENOSPC or ETXTBSY, and otherwise raises `error`.

        Before the retry, it releases the files and the mappings that have already been closed.
        """
        is_in_operation = self._operation_thread_id == threading.get_ident()
        if error.errno not in (errno.ENOSPC, errno.ETXTBSY) or is_in_operation:
            raise error
        self.run_unlocked(self.volume.collect_pins)
        self.run_deferred_operations()
        return change()

    def close(self, *, is_exiting: bool = False) -> None:
        """Closes the program's wrappers of open files, which may write, and then the volume."""
        try:
            if not (self.closed_reason or self.is_busy):
                writers = [
                    description.writer()
                    for description in list(self._descriptions)
                    if description.writer
                ]
                close_wrappers(list(filter(None, writers)), is_exiting=is_exiting)
        finally:
            self.close_volume()

    def close_volume(self) -> None:
        """Waits for the calls in other threads, and closes the volume or makes it dormant."""
        if self.closed_reason == FORKED:
            return
        with self._lock:
            self._require_no_operation()
            if threading.get_ident() in self._unlocked_thread_ids:
                raise RuntimeError("reentrant call: cannot close a pool from inside its own query")
            if self._deferred_operations and not self.closed_reason:
                self.run_deferred_operations()
            descriptions = list(self._descriptions)
            for description in descriptions:
                description.require_no_call()
            self.closed_reason = _POOL_CLOSED
        for description in descriptions:
            description.closed_reason = FILE_CLOSED_MESSAGE
        for description in descriptions:
            description.wait_until_idle()
        while self._unlocked_thread_ids:
            time.sleep(POLL_SECONDS)
        for child in list(self.children):
            child.close()
        for mapping in list(self.mappings):
            mapping.close()
        if not self._owns_volume:
            return
        if self.suspends_changes:
            self.suspends_changes = False
            self.volume.engine.refuse_changes(0)
        windows = self._find_live_windows()
        self.volume.collect_pins()
        with self._lock:
            try:
                self._operation_thread_id = threading.get_ident()
                if windows and self._owns_volume:
                    self._transfer_volume()
                    if not self.is_dormant:
                        self.volume.require_linked_file()
                elif self.is_dormant and self.volume.host.check_removal():
                    self.volume.abandon()  # the program has closed the pool, and then removed it
                elif self._owns_volume:
                    self.volume.close()
            finally:
                self._operation_thread_id = None

    def __del__(self) -> None:
        if self._owns_volume and not self.volume.closed:
            with contextlib.suppress(PoolRemovedError):  # the pool has logged its removal
                self.close()

    def disown(self) -> None:
        """Leaves the volume to the parent process, with which a forked child shares its memory."""
        self.closed_reason = FORKED
        for description in list(self._descriptions):
            description.closed_reason = FORKED
        # The child's mapping and descriptor would keep the pool locked after the parent exits.
        self.volume.disown()

    def _find_live_windows(self) -> list[Window]:
        if self.windows:
            gc.collect()  # a view in a reference cycle must not keep the pool in use
        # The wait has a timeout, because this thread may have been interrupted while unmapping.
        deadline = time.monotonic() + _UNMAP_TIMEOUT_SECONDS
        windows = []
        for reference in self.windows.copy():
            window = reference()
            if window and window.is_open:
                windows.append(window)
                continue
            while reference in self.windows and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
        return windows

    def _transfer_volume(self) -> None:
        """Passes ownership of the volume and its windows to a new dormant session."""
        for description in list(self._descriptions):
            self._release_handle(description, self.volume.namespace)
        successor, reference = Session(self.volume), self.get_reference()
        successor.windows, successor.unmapped_keys = self.windows, self.unmapped_keys
        successor._reference, reference.session = self._reference, successor
        successor.is_dormant, self._owns_volume = True, False


def get_open_sessions() -> list[Session]:
    return [session for reference in _sessions.valuerefs() if (session := reference())]


def _close_at_exit() -> None:
    for session in get_open_sessions():
        try:
            session.close(is_exiting=True)
        except Exception as error:
            logging.getLogger("pmfs").error("cannot close a pool at exit: %s", error)


def _disown_after_fork() -> None:
    for session in get_open_sessions():
        session.disown()


register_exit_handler(_close_at_exit)
os.register_at_fork(after_in_child=_disown_after_fork)
