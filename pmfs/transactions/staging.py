"""The open files of one plan, by inode number."""

import errno
import stat
from collections.abc import Iterator

from pmfs.errors import ConflictError, create_os_error
from pmfs.fs.namespace.attributes import validate_id
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.clone import copy_contents
from pmfs.fs.namespace.names import Creator
from pmfs.fs.namespace.namespace import Namespace


class OpenFiles:
    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._engine = namespace.engine
        self._handles: dict[int, int] = {}
        self.staged: set[int] = set()
        # The handle and version of each existing file that the plan has read.
        self.versions: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self._handles)

    def __iter__(self) -> Iterator[int]:
        return iter(self._handles)

    def __contains__(self, ino: int) -> bool:
        return ino in self._handles

    def get_handle(self, ino: int, *, for_writing: bool = False) -> int:
        """Returns the engine's handle of `ino`. Raises EBADF if the file is not open, or if
        `for_writing` is set and it is not staged."""
        if ino not in (self.staged if for_writing else self._handles):
            raise create_os_error(errno.EBADF)
        return self._handles[ino]

    def open_versioned(self, ino: int) -> None:
        """Opens the existing file `ino`, and records its version for the commit to verify."""
        handle = self._handles[ino] = self._namespace.open(ino)
        try:
            self.versions.append((handle, self._engine.get_version(handle)))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            self._namespace.close(ino, self._handles.pop(ino))
            raise ConflictError(errno.EAGAIN, "A stopped process is using the file") from None

    def stage(self, creator: Creator) -> int:
        """Creates and opens an unnamed file that `creator` owns. Returns its inode number."""
        uid, gid = validate_id(creator.uid), validate_id(creator.gid)
        namespace = self._namespace
        with Change(namespace.inodes) as change:
            ino = change.add_inode(stat.S_IFREG | 0o600, uid, gid).ino
            namespace.add_reference(ino)
            change.on_abort(lambda: namespace.inodes.add_references(ino, -1))
        try:
            self._handles[ino] = namespace.open(ino)
            self.staged.add(ino)
        finally:
            namespace.forget(ino, 1)
        return ino

    def copy(self, original: int, ino: int) -> None:
        copy_contents(self._engine, self.get_handle(original), self.get_handle(ino))

    def close(self, ino: int) -> None:
        """Closes `ino`. A staged file is freed, unless the commit has linked it."""
        self.staged.discard(ino)
        self._namespace.close(ino, self._handles.pop(ino))

    def end(self) -> None:
        for ino in list(self._handles):
            self.close(ino)
