"""Listing directories: `listdir`, `scandir` and `walk`."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator

from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import resolve
from pmfs.library.session import Session
from pmfs.library.status import create_stat_result


def convert_name[AnyStr: (bytes, str)](path: AnyStr, name: bytes) -> AnyStr:
    """Returns `name` as `str` or `bytes`, matching the type of the caller's `path`."""
    return name if isinstance(path, bytes) else os.fsdecode(name)


def read_directory(namespace: Namespace, path: bytes) -> list[tuple[int, bytes, int, int]]:
    """Returns the entries of the directory at `path`, as `Namespace.list_entries` yields them."""
    return list(namespace.list_entries(resolve(namespace, path).ino))


class DirEntry[AnyStr: (bytes, str)]:
    """A directory entry, with the attributes and methods of `os.DirEntry`."""

    __slots__ = ("_ino", "_session", "_type", "name", "path")

    def __init__(
        self, session: Session, directory: AnyStr, name: bytes, ino: int, type_bits: int
    ) -> None:
        self.name: AnyStr = convert_name(directory, name)
        self.path: AnyStr = os.path.join(directory, self.name)
        self._session = session
        self._ino = ino
        self._type = type_bits

    def __repr__(self) -> str:
        return f"<pmfs.DirEntry {self.name!r}>"

    def __fspath__(self) -> AnyStr:
        return self.path

    def inode(self) -> int:
        return self._ino

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return self._check_type(stat.S_IFDIR, follow_symlinks)

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._check_type(stat.S_IFREG, follow_symlinks)

    def is_symlink(self) -> bool:
        return self._type == stat.S_IFLNK

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        inode = self._session.run_on_path(self.path, resolve, follow_symlinks)
        return create_stat_result(inode, self._session.device)

    def _check_type(self, expected_type: int, follow: bool) -> bool:
        if not (follow and self.is_symlink()):
            return self._type == expected_type
        try:
            return stat.S_IFMT(self.stat().st_mode) == expected_type
        except FileNotFoundError:
            return False


class Scan[AnyStr: (bytes, str)](Iterator[DirEntry[AnyStr]]):
    """The result of `scandir`: an iterator over the entries that existed when it was created."""

    def __init__(self, session: Session, directory: AnyStr) -> None:
        self._entries: Iterator[DirEntry[AnyStr]] = (
            DirEntry(session, directory, name, ino, type_bits)
            for _, name, ino, type_bits in session.run_on_path(directory, read_directory)
        )

    def __next__(self) -> DirEntry[AnyStr]:
        return next(self._entries)

    def __enter__(self) -> Scan[AnyStr]:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries = iter(())


def walk[AnyStr: (bytes, str)](
    session: Session,
    top: AnyStr,
    topdown: bool,
    onerror: Callable[[OSError], object] | None,
    followlinks: bool,
) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
    # A stack of directories to list and results to yield. A tree may exceed the recursion limit.
    pending: list[AnyStr | tuple[AnyStr, list[AnyStr], list[AnyStr]]] = [top]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple):
            yield item
            continue
        try:
            entries = list(Scan(session, item))
        except OSError as error:
            if onerror is not None:
                onerror(error)
            continue
        directories, others = _partition_entries(entries)
        if topdown:
            yield item, directories, others
        else:
            pending.append((item, directories, others))
        skipped = set() if followlinks else {entry.name for entry in entries if entry.is_symlink()}
        pending += [os.path.join(item, name) for name in directories[::-1] if name not in skipped]


def _partition_entries[AnyStr: (bytes, str)](
    entries: Iterable[DirEntry[AnyStr]],
) -> tuple[list[AnyStr], list[AnyStr]]:
    directories: list[AnyStr] = []
    others: list[AnyStr] = []
    for entry in entries:
        try:
            is_directory = entry.is_dir()
        except OSError:
            is_directory = False
        (directories if is_directory else others).append(entry.name)
    return directories, others
