"""Applies a list of renames and removals as one transaction of the pool."""

import contextlib
import errno
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from pmfs.errors import ConflictError, create_os_error
from pmfs.transactions.transaction import Transaction

_MAX_ATTEMPTS = 100


FileVersion = tuple[int, int, int]  # inode number, size and mtime


class NameStep(NamedTuple):
    """One rename, removal or precondition. Its paths contain no symbolic link once the previous
    steps have been applied.

    `rename_or_merge` moves an empty directory, or removes it if `target` is already a directory.
    `require_version` must precede all other operations. Its `version` is None for a missing file,
    and its `target` is a modified copy of `path`, which gets the region index entries of `path`.
    """

    operation: Literal[
        "rename", "rename_no_replace", "rename_or_merge", "unlink", "rmdir", "require_version"
    ]
    path: str
    target: str = ""
    version: FileVersion | None = None


def get_file_version(status: os.stat_result) -> FileVersion:
    return status.st_ino, status.st_size, status.st_mtime_ns


def commit_steps(
    begin: Callable[[], Transaction],
    stat_path: Callable[[str], os.stat_result],
    steps: Sequence[NameStep],
) -> None:
    """Commits all of `steps` or none. The paths are absolute in the pool.

    Conflicts are retried, except for a `require_version` step that fails.
    """
    for attempt in itertools.count(1):
        is_retryable = attempt < _MAX_ATTEMPTS
        try:
            with begin() as transaction:
                for step in steps:
                    if step.operation != "require_version":
                        _apply_step(transaction, step)
                    elif _read_version(transaction, stat_path, step.path) != step.version:
                        is_retryable = False
                        cause = "Another writer has changed the file since it was opened"
                        raise ConflictError(errno.EAGAIN, cause, step.path)
                    elif step.version:
                        transaction._copy_index_entries(f".{step.path}", f".{step.target}")
            return
        except ConflictError:
            if not is_retryable:
                raise


def _read_version(
    transaction: Transaction, stat_path: Callable[[str], os.stat_result], path: str
) -> FileVersion | None:
    """Returns the version of `path`, or None if it is missing. Opening the file first makes every
    later change to it a conflict."""
    try:
        transaction.open(f".{path}", "rb").close()
        return get_file_version(stat_path(path))
    except FileNotFoundError:
        return None


def _apply_step(transaction: Transaction, step: NameStep) -> None:
    path, target = f".{step.path}", f".{step.target}"
    try:
        match step.operation:
            case "unlink":
                transaction.unlink(path)
            case "rmdir":
                transaction.rmdir(path)
            case "rename":
                transaction.rename(path, target)
            case "rename_no_replace":
                _require_absent(transaction, target)
                transaction.rename(path, target)
            case "rename_or_merge":
                _rename_or_merge(transaction, path, target)
    except OSError as error:
        error.filename = step.target or step.path
        del error.filename2
        raise


def _rename_or_merge(transaction: Transaction, source: str, target: str) -> None:
    try:
        transaction.open(target, "rb").close()
    except FileNotFoundError:
        transaction.rename(source, target)
    except IsADirectoryError:
        transaction.rmdir(source)
    else:
        raise create_os_error(errno.EEXIST)


def _require_absent(transaction: Transaction, path: str) -> None:
    """Raises EEXIST if `path` exists. A failed unlink counts as a read, so a later creation of
    `path` is a conflict."""
    with contextlib.suppress(FileNotFoundError):
        with contextlib.suppress(IsADirectoryError, PermissionError):
            transaction.unlink(path)
        raise create_os_error(errno.EEXIST)
