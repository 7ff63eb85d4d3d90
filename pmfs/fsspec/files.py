"""File objects with what fsspec expects beyond `io`: a size, pickling, commit and discard."""

import contextlib
import errno
import io
import os
import posixpath
import stat
from collections import deque
from typing import Any

from pmfs.base.exit_handlers import register_exit_handler
from pmfs.base.wrappers import close_wrappers
from pmfs.fsspec.broker.access import FileId
from pmfs.fsspec.broker.attributes import BOX_NAME, copy_attributes
from pmfs.fsspec.broker.commits import NameStep, get_file_version
from pmfs.fsspec.broker.file import SharedFile
from pmfs.fsspec.broker.mounted import MountedHandle
from pmfs.fsspec.broker.operations import PoolOperations
from pmfs.fsspec.broker.procedures import find_status
from pmfs.fsspec.broker.shared import Claim, close_all_at_exit
from pmfs.fsspec.draft import Draft, Location

# Staged names, each with the claim that keeps its pool open until the name is gone.
_claims_by_staged_path: dict[str, Claim] = {}
os.register_at_fork(after_in_child=_claims_by_staged_path.clear)


class PoolFile(SharedFile):
    """An open file, which keeps its file system, and thus its claim on the pool, alive."""

    blocksize = io.DEFAULT_BUFFER_SIZE

    def __init__(
        self, fs: Any, path: str, mode: str, stored_path: str, file_id: FileId | None = None
    ) -> None:
        self.fs = fs
        self.name = self.path = path
        self.mode = mode
        try:
            super().__init__(fs._view, stored_path, mode, file_id)
        except BaseException:
            self.fs = None
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        if self.writable():
            raise TypeError("cannot pickle a pmfs file that is open for writing")
        arguments = (self.fs, self.path, self.mode, self._opened_path, self.get_file_id())
        return _reopen_file, (arguments, self.tell())

    def close(self) -> None:
        super().close()
        self.fs = None

    def _fetch_range(self, start: int, end: int) -> bytes:
        """Reads a range for fsspec's block cache. As for local files, `read` bypasses the cache."""
        self._require_readable()
        with self._lock:
            return self._read_at(end - start, start)


class JoinedFile(PoolFile):
    """A second file object for a staged file, whose `StagedFile` commits or discards it."""

    staged_path = precondition = None

    def discard(self) -> None:
        self.close()

    commit = discard


class StagedFile(PoolFile):
    """A file under a temporary name, which `commit` renames over its target atomically.

    The file starts as a copy of `source`, or of the target in the modes that keep a file's
    contents.
    """

    _staged = ""
    precondition: NameStep | None = None

    def __init__(
        self, fs: Any, draft: Draft | None, path: str, mode: str, source: str | None = None
    ) -> None:
        pool: PoolOperations = fs._view
        self._exclusive = "x" in mode
        location, status = _locate_target(pool, draft, path, mode)
        self.location, previous = location, location.stored_path if status else None
        if previous and self._exclusive:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
        if not previous and "r" in mode:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        # The flags would forbid removing a staged name.
        if pool.lsattr(location.stored_staging_directory):
            raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), path)
        if previous:
            # This rejects a directory, a device, and a file that the caller may not write.
            with SharedFile(fs._view, previous, "rb+") as old_file:
                # An earlier mapped store sets the mtime only when it is written back. That must
                # precede the precondition, or the commit would report a conflict.
                if ("a" in mode or "r" in mode) and isinstance(old_file.handle, MountedHandle):
                    old_file.handle.sync()
                    status = old_file.handle.stat()
        staged = location.create_staged_path()
        if "a" in mode or "r" in mode:
            source = previous
            if step := _create_precondition(draft, location, status):
                self.precondition = step._replace(target=staged)
        self._staged, _claims_by_staged_path[staged] = staged, fs._claim
        try:
            if source is not None:
                SharedFile(fs._view, staged, "xb").close()
                if previous:
                    pool.chmod(staged, 0o600)  # The target may be private.
                pool.clone(source, staged)
            super().__init__(fs, path, mode if source is None or "a" in mode else "rb+", staged)
            self.mode = mode
            self._box = copy_attributes(pool, previous, staged) if previous else None
        except BaseException:
            with contextlib.suppress(OSError):  # Unlike the finalizer, it reopens a lost pool.
                pool.unlink(staged)
            self.__del__()
            self.fs = None
            raise

    def __del__(self) -> None:
        if self.handle:
            self.close()
        _discard_staged(self._staged)

    def close(self) -> None:
        SharedFile.close(self)

    @property
    def staged_path(self) -> str | None:
        """None once the file has been committed or discarded."""
        return self._staged if self._staged in _claims_by_staged_path else None

    def commit(self) -> None:
        if not self.staged_path:
            return
        close_wrappers([self] if self.is_writer else [])
        step, directory = self.prepare_commit(), self.location.stored_directory
        target = posixpath.join(directory, posixpath.basename(step.target))
        if directory != self.location.stored_staging_directory:
            self.view.makedirs(directory, exist_ok=True)
        if self.precondition:
            self.view.shared.commit([self.precondition, NameStep("rename", self._staged, target)])
        else:
            self.view.rename(self._staged, target, no_replace=self._exclusive)
        self.release_claim()

    def discard(self) -> None:
        if self.staged_path:
            self.close()
            with contextlib.suppress(FileNotFoundError):
                self.view.unlink(self._staged)
            self.release_claim()

    def prepare_commit(self) -> NameStep:
        """Closes the file, and returns the step that gives it its name in the draft."""
        self.close()
        if self._box is not None:
            self.view.setxattr(self._staged, BOX_NAME, self._box)
        source, target = self.location.get_draft_path(self._staged), self.location.path
        return NameStep("rename_no_replace" if self._exclusive else "rename", source, target)

    def release_claim(self) -> None:
        """Releases the claim on the pool. The staged name must have been renamed or removed."""
        del _claims_by_staged_path[self._staged]
        self.fs = None


def _locate_target(
    pool: PoolOperations, draft: Draft | None, path: str, mode: str
) -> tuple[Location, os.stat_result | None]:
    """Returns where a write to `path` goes, and the status of the file there, if any."""
    if draft is None and ("w" in mode or "x" in mode):
        # A rename follows the links before the last component, so one call is enough.
        status, directory = find_status(pool, path), posixpath.dirname(path)
        if not (status and stat.S_ISLNK(status.st_mode)):
            return Location(path, path, directory, directory, directory), status
    location = (draft or Draft(pool, deque())).locate(path, follow="x" not in mode)
    return location, find_status(pool, location.stored_path) if location.stored_path else None


def _create_precondition(
    draft: Draft | None, location: Location, status: os.stat_result | None
) -> NameStep | None:
    if draft and (latest_files := draft.list_latest_files(location)):
        return latest_files[-1].precondition
    if location.stored_path is None:
        return None
    version = get_file_version(status) if status else None
    return NameStep("require_version", location.stored_path, version=version)


def open_in_draft(fs: Any, draft: Draft, path: str, mode: str) -> JoinedFile | StagedFile:
    """Opens `path` in `draft`. Concurrent opens share one staged file, so no write is lost."""
    file: JoinedFile | StagedFile
    if "a" in mode or "r" in mode:
        location = draft.locate(path)
        if not all(file.closed for file in draft.list_latest_files(location)):
            draft.add_file(
                location, file := JoinedFile(fs, path, mode, draft.get_stored_path(path))
            )
            return file
    file = StagedFile(fs, draft, path, mode)
    draft.add_file(file.location, file)
    return file


def _discard_staged(staged: str) -> None:
    if claim := _claims_by_staged_path.pop(staged, None):
        claim.shared.discard(staged)


def _close_at_exit() -> None:
    for staged in list(_claims_by_staged_path):
        _discard_staged(staged)
    close_all_at_exit()


register_exit_handler(_close_at_exit)  # after the library's, so it runs before the pools close


def _reopen_file(arguments: tuple[Any, ...], position: int) -> PoolFile:
    file = PoolFile(*arguments)
    file.seek(position)
    return file
