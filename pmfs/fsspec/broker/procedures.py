"""Functions of several calls that run in the process that has the pool open, so that a broker
serves each in one round trip. `View.run_procedure` calls them."""

import os
import posixpath
import stat
from collections.abc import Buffer, Callable
from typing import cast

from pmfs.base.seekable_file import SeekableFile
from pmfs.errors import is_interruption
from pmfs.fsspec.broker.mounted import MountedView
from pmfs.fsspec.broker.operations import PoolOperations, TreeOperations
from pmfs.library.pool import Pool

# A procedure blocks the other threads of its caller, so larger writes use a file object.
MAX_REPLACE_BYTES = 1 << 20


def find_status(pool: TreeOperations, path: str) -> os.stat_result | None:
    """Returns the `lstat` of `path`, or None if it is missing."""
    try:
        return pool.lstat(path)
    except FileNotFoundError:
        return None


def find_statuses(pool: TreeOperations, paths: list[str]) -> list[os.stat_result | None]:
    return [find_status(pool, path) for path in paths]


def make_parents(pool: TreeOperations, path: str) -> None:
    parent = posixpath.dirname(path)
    if not pool.exists(parent):
        pool.makedirs(parent, exist_ok=True)


def read_slice(file: SeekableFile, start: int | None, end: int | None) -> bytes:
    """Returns the bytes `start:end` of `file`, whose position is 0."""
    if start or end is not None:
        start, end, _ = slice(start, end).indices(file.seek(0, os.SEEK_END))
        end = max(end - file.seek(start), 0)
    return file.read(end)


def try_read_file(
    pool: PoolOperations, path: str, start: int | None, end: int | None
) -> bytes | None:
    """Returns the bytes `start:end` of the file at `path`, or None if the pool is mounted."""
    if not isinstance(pool, Pool):
        return None
    with pool.open(path, "rb") as file:
        return read_slice(file, start, end)


def try_replace_file(pool: PoolOperations, path: str, data: Buffer) -> bool:
    """Replaces or creates the file at `path` atomically, and returns whether it did.

    On False, the caller must use a `StagedFile`, which handles links, special mode bits and flags,
    and reports every error.
    """
    try:
        if (status := find_status(pool, path)) is None:
            make_parents(pool, path)
        elif status.st_mode & ~0o777 != stat.S_IFREG:
            return False
        if pool.lsattr(posixpath.dirname(path)):
            return False
        if isinstance(pool, MountedView):  # where a transaction costs more than a rename
            pool.replace_file(path, data, status.st_mode if status else None)
        else:
            with cast(Pool, pool).transaction() as transaction:
                transaction.write_bytes(path, data)
    except OSError as error:
        if is_interruption(error):
            raise
        return False
    return True


PROCEDURES: dict[str, Callable[..., object]] = {
    procedure.__name__: procedure for procedure in (find_statuses, try_read_file, try_replace_file)
}
