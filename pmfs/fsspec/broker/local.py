"""The back end for a pool that this process has open."""

import contextlib
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager

from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fsspec.broker import staged_names
from pmfs.fsspec.broker.access import FileId, OpenFile, create_stale_error
from pmfs.fsspec.broker.commits import NameStep, commit_steps
from pmfs.fsspec.broker.operations import PoolOperations
from pmfs.library import names
from pmfs.library.file import File
from pmfs.library.pool import Pool


def get_local_file_id(file: File) -> FileId:
    inode = file._session.run_locked(lambda namespace: namespace.stat(file._description.ino))
    return inode.ino, inode.generation


class LocalAccess:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    def check_closed(self) -> bool:
        return self.pool.closed

    def open_view(self, snapshot: str | None) -> AbstractContextManager[PoolOperations]:
        return contextlib.nullcontext(self._get_pool(snapshot))

    def open(self, snapshot: str | None, path: str, mode: str) -> File:
        file: File = self._get_pool(snapshot).open(path, mode)
        return file

    def reopen(self, path: str, file_id: FileId) -> File:
        """Opens the inode of `file_id`, even if it is unlinked but still open."""
        session, (ino, generation) = self.pool._session, file_id

        def open_inode(namespace: Namespace) -> File:
            with contextlib.suppress(FileNotFoundError):
                if (inode := namespace.stat(ino)).generation == generation:
                    return File(session, session.open_file(inode), path, "rb")
            raise create_stale_error(path)

        return session.run_locked(open_inode)

    def commit(self, steps: Sequence[NameStep]) -> None:
        commit_steps(self.pool.transaction, self.pool.lstat, steps)

    def discard(self, path: str) -> None:
        def unlink(namespace: Namespace) -> None:
            with contextlib.suppress(OSError):
                names.unlink(namespace, os.fsencode(path))

        self.pool._session.defer_operation(unlink)

    def close(self) -> None:
        self.pool.close()

    def export_files(self, files: list[tuple[str | None, File]]) -> list[OpenFile]:
        """Describes `files` for `adopt_files` in the broker. Each unlinked file gets a staged name,
        because closing the pool would otherwise free it."""
        temporary_names: dict[int, str] = {}

        def link_orphans(namespace: Namespace) -> None:
            inos = {file._description.ino for snapshot, file in files if snapshot is None}
            if inos := inos & namespace.inodes.orphans:
                with Change(namespace.inodes, may_use_reserve=True) as change:
                    for ino in inos:
                        inode, temporary_names[ino] = (
                            change.write(change.read(ino)),
                            staged_names.generate_name(),
                        )
                        inode.link_count = 1
                        change.set_name(
                            change.read(ROOT), temporary_names[ino].encode(), inode, existed=False
                        )

        self.pool._session.run_locked(link_orphans)
        return [
            OpenFile(
                snapshot,
                file._description.ino,
                file.mode,
                temporary_names.get(file._description.ino),
            )
            for snapshot, file in files
        ]

    def adopt_files(self, files: list[OpenFile]) -> list[File]:
        """Opens the files that `export_files` has described, and removes their staged names."""

        def reopen(file: OpenFile) -> File:
            session = self._get_pool(file.snapshot)._session
            description = session.run_locked(
                lambda namespace: session.open_file(namespace.stat(file.ino))
            )
            return File(session, description, "", file.mode)

        reopened_files = list(map(reopen, files))
        for name in {file.temporary_name for file in files if file.temporary_name}:
            self.discard(name)
        return reopened_files

    def _get_pool(self, snapshot: str | None) -> Pool:
        return self.pool if snapshot is None else self.pool.open_snapshot(snapshot)
