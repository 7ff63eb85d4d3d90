"""The interface of the three back ends. `snapshot` is a name, or None for the live file system."""

import errno
import os
from collections.abc import Buffer, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from pmfs.errors import PoolError
from pmfs.fsspec.broker.commits import NameStep
from pmfs.fsspec.broker.operations import PoolOperations

FileId = tuple[int, int]  # an inode number and its generation


class GoneError(PoolError):
    """The back end has closed before the call began, so the call can be retried on a new one."""


def create_stale_error(path: str) -> OSError:
    return OSError(errno.ESTALE, "The file has been replaced or removed since it was opened", path)


class OpenFile(NamedTuple):
    """Describes an open file, so that another process can open it too. `temporary_name` is the
    staged name that an unlinked file has received for the handover."""

    snapshot: str | None
    ino: int
    mode: str
    temporary_name: str | None


class Handle(Protocol):
    """A subset of `pmfs.File`. Only appends use its position. A finalizer may close it."""

    @property
    def closed(self) -> bool: ...
    def pread(self, size: int, offset: int, /) -> bytes: ...
    def pwrite(self, data: Buffer, offset: int, /) -> int: ...
    def write(self, data: Buffer, /) -> int: ...
    def tell(self) -> int: ...
    def seek(self, offset: int, whence: int, /) -> int: ...
    def truncate(self, size: int, /) -> int: ...
    def stat(self) -> os.stat_result: ...
    def close(self) -> None: ...


class Access(Protocol):
    """A back end: a local pool, a connection to a broker, or a mount."""

    def check_closed(self) -> bool:
        """Returns whether this back end can serve no more calls."""

    def open_view(self, snapshot: str | None) -> AbstractContextManager[PoolOperations]:
        """Returns the path operations of `snapshot`, which are valid inside a `with` block."""

    def open(self, snapshot: str | None, path: str, mode: str) -> Handle: ...

    def reopen(self, path: str, file_id: FileId) -> Handle:
        """Opens for reading the file that `path` once named. Raises ESTALE if it is gone."""

    def commit(self, steps: Sequence[NameStep]) -> None:
        """Applies all of `steps` atomically, or none."""

    def discard(self, path: str) -> None:
        """Unlinks `path` before the next call and ignores errors. Safe in a finalizer."""

    def close(self) -> None: ...
