"""The calls on an open volume and on its files. `session` has the invariants."""

import errno
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple, Unpack

from pmfs.base.arguments import PathArgument, encode_path
from pmfs.base.seekable_file import FILE_CLOSED_MESSAGE
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.volume import Volume

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

POLL_SECONDS = 0.0002
FORKED = "this pool belongs to the parent process: a forked child cannot use it"

_EXPECTED_ERRORS = (OSError, TypeError, ValueError, OverflowError)
_get_thread_id = threading.get_ident


def _do_nothing() -> None:
    pass


class FileDescription:
    """An open file description: the engine's handle, and the threads that are in a call on it."""

    def __init__(self, ino: int, handle: int) -> None:
        self.ino = ino
        self.handle = handle
        # Changed only under the namespace lock. While it is false, a write does not need that lock.
        self.may_have_capabilities = False
        self.closed_reason: str | None = None
        self.writer: weakref.ref[object] | None = None  # the file object, if it is writable
        self._caller_thread_ids: list[int] = []

    def call_engine(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Returns `function(handle, *arguments)` for an engine method. No lock is acquired."""
        thread_id = _get_thread_id()
        self._caller_thread_ids.append(thread_id)
        try:
            if self.closed_reason:
                raise ValueError(self.closed_reason)
            return function(self.handle, *arguments)
        finally:
            self._caller_thread_ids.remove(thread_id)

    def require_no_call(self) -> None:
        if self._caller_thread_ids and _get_thread_id() in self._caller_thread_ids:
            raise RuntimeError("reentrant call: cannot close a file from inside its own I/O")

    def wait_until_idle(self) -> None:
        # Polling saves every read and write the cost of waking a closing thread.
        while self._caller_thread_ids:
            time.sleep(POLL_SECONDS)


# A description stands for the release of its handle.
DeferredOperation = Callable[[Namespace], None] | FileDescription


class BaseSession:
    """The base class of `Session`, which adds the lifetime of the volume."""

    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.closed_reason: str | None = None
        # The pin keys of unmapped windows. A value is true if no forked child can have the window.
        self.unmapped_keys: dict[bytes, bool] = {}
        self._namespace = volume.namespace
        self._lock = volume.namespace.lock
        self._operation_thread_id: int | None = None
        self._descriptions: set[FileDescription] = set()
        self._unlocked_thread_ids: list[int] = []
        self._deferred_operations: deque[DeferredOperation] = deque()

    @property
    def is_busy(self) -> bool:
        """Whether this thread holds the namespace lock or is inside `run_unlocked`."""
        return self._has_lock() or _get_thread_id() in self._unlocked_thread_ids

    def require_open(self) -> None:
        if self.closed_reason:
            raise ValueError(self.closed_reason)

    def run_locked(self, operation: Callable[[Namespace], Result]) -> Result:
        """Returns `operation(namespace)`, run under the namespace lock after any deferred ones.

        Raises ValueError if the session is closed, and RuntimeError on a reentrant call.
        """
        return self._call_locked(operation, (self._namespace,))

    def run_deferred_operations(self) -> None:
        self._call_locked(_do_nothing, ())

    def run_unlocked(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Returns `function(*arguments)`, run without a lock while the volume is kept open."""
        thread_id = _get_thread_id()
        self._unlocked_thread_ids.append(thread_id)
        try:
            if self.closed_reason:
                raise ValueError(self.closed_reason)
            if self._operation_thread_id == thread_id:
                self._require_no_operation()
            return function(*arguments)
        finally:
            self._unlocked_thread_ids.remove(thread_id)

    def run_on_path(
        self,
        path: PathArgument,
        operation: Callable[[Namespace, bytes, Unpack[Arguments]], Result],
        *arguments: Unpack[Arguments],  # noqa: UP044
    ) -> Result:
        """Runs `operation` on the encoded `path` as `run_locked` does, and adds `path` to its
        errors."""
        leading_arguments = self._namespace, encode_path(path)
        return self._call_on_path(path, operation, leading_arguments + arguments)

    def run_on_paths(
        self,
        source: PathArgument,
        target: PathArgument,
        operation: Callable[[Namespace, bytes, bytes, Unpack[Arguments]], Result],
        *arguments: Unpack[Arguments],  # noqa: UP044
    ) -> Result:
        """Runs `operation` on `source` and `target` as `run_locked` does, and adds both to its
        errors."""
        leading_arguments = self._namespace, encode_path(source), encode_path(target)
        try:
            return self._call_on_path(source, operation, leading_arguments + arguments)
        except OSError as error:
            error.filename2 = os.fspath(target)
            raise

    def open_file(self, inode: Inode) -> FileDescription:
        """Opens the regular file `inode`. The caller must be inside `run_locked`."""
        description = FileDescription(inode.ino, self._namespace.open(inode.ino))
        description.may_have_capabilities = inode.attributes[0] != 0
        self._descriptions.add(description)
        return description

    def close_file(self, description: FileDescription) -> None:
        """Closes `description` when its calls have ended. Idempotent, and safe in `run_locked`."""
        if self.closed_reason == FORKED:
            return
        description.require_no_call()
        description.closed_reason = description.closed_reason or FILE_CLOSED_MESSAGE
        description.wait_until_idle()
        self.defer_operation(description)

    def defer_operation(self, operation: DeferredOperation) -> None:
        """Runs `operation` if the lock is free, and otherwise queues it. Safe in a finalizer."""
        if self.closed_reason:
            return
        self._deferred_operations.append(operation)
        # If another operation is running, the next `run_locked` runs this one first. A write that
        # needs the space calls `run_locked` for that purpose, so the delay is not observable.
        if not self._has_lock() and self._lock.acquire(False):
            try:
                if not self.closed_reason:
                    self._call_locked(_do_nothing, ())
            finally:
                self._lock.release()

    def collect_unmapped(self, keys: list[bytes] | None = None) -> bool:
        raise NotImplementedError

    def _call_locked(
        self, operation: Callable[..., Result], arguments: tuple[object, ...]
    ) -> Result:
        if self.closed_reason:  # In a forked child, the lock may be held forever.
            self.require_open()
        with self._lock:
            if self.closed_reason or self._operation_thread_id is not None:
                self.require_open()
                self._require_no_operation()
            try:
                self._operation_thread_id = _get_thread_id()
                while self._deferred_operations:
                    deferred = self._deferred_operations.popleft()
                    if isinstance(deferred, FileDescription):
                        self._release_handle(deferred, self._namespace)
                    else:
                        deferred(self._namespace)
                return operation(*arguments)
            except _EXPECTED_ERRORS:
                raise
            except BaseException:
                # KeyboardInterrupt can be raised where no handler cleans up. The change is still
                # atomic, but pages may have leaked, so the pool must not be marked clean.
                self._namespace.inodes.needs_recovery = True
                raise
            finally:
                self._operation_thread_id = None

    def _call_on_path(
        self, path: PathArgument, operation: Callable[..., Result], arguments: tuple[object, ...]
    ) -> Result:
        try:
            return self._call_locked(operation, arguments)
        except OSError as error:
            if error.errno == errno.ETXTBSY and self.unmapped_keys and not self.is_busy:
                key_count = len(self.unmapped_keys)
                self.run_unlocked(self.collect_unmapped)
                if len(self.unmapped_keys) < key_count:  # a forked child has ended
                    return self._call_on_path(path, operation, arguments)
            error.filename = os.fspath(path)
            raise

    def _has_lock(self) -> bool:
        """Returns whether this thread holds the namespace lock. An open snapshot also acquires that
        lock, as does a write that copies an inode for a snapshot."""
        return bool(self._lock._is_owned())  # type: ignore[attr-defined]

    def _require_no_operation(self) -> None:
        if self._operation_thread_id is not None:
            raise RuntimeError("reentrant call: this thread is already inside a call on the pool")

    def _release_handle(self, description: FileDescription, namespace: Namespace) -> None:
        if description in self._descriptions and not self.volume.closed:
            self._descriptions.remove(description)
            namespace.close(description.ino, description.handle)
