"""Reads the visible state of a pool and its snapshots into the model's types."""

import contextlib
import errno
import stat
import time
from collections import defaultdict
from collections.abc import Iterator

from pmfs.base.boxes import RTREE_ENTRY, Box
from pmfs.crash.model.nodes import Range
from pmfs.crash.model.state import (
    RECOVERY_TIME,
    EntryState,
    describe_snapshot,
    describe_snapshots_mode,
)
from pmfs.crash.simulation.index_queries import QueryResults
from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES
from pmfs.fs.namespace.flags import RESTRICTIONS
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.view import SnapshotEngine
from pmfs.fs.volume import Volume

_IMPORT_TIME_NS = time.time_ns()


def read_pool(volume: Volume) -> dict[str, EntryState]:
    state = _read_tree(volume.namespace, QueryResults(volume.namespace.inodes.indexes))
    state |= describe_snapshots_mode(volume.snapshots.get_directory_mode())
    for name in volume.snapshots.list_names():
        view = volume.snapshots.open_view(name)
        state |= describe_snapshot(name.decode(), _read_tree(view, _SnapshotResults(view.engine)))
    return state


def walk_tree(
    namespace: Namespace, path: str = "", inode: Inode | None = None
) -> Iterator[tuple[str, Inode]]:
    """Yields each path and its inode in sorted order, a directory before its entries."""
    inode = inode or namespace.stat(ROOT)
    yield path, inode
    if stat.S_ISDIR(inode.mode):
        for name in sorted(name for _, name, _, _ in namespace.list_entries(inode.ino)):
            yield from walk_tree(
                namespace, f"{path}/{name.decode()}", namespace.lookup(inode.ino, name)
            )


def read_file(engine: Engine, handle: int) -> tuple[bytes, list[int]]:
    """Returns the file's contents, with zeros for pages that give EIO, and those pages' numbers."""
    size, pages, lost = engine.get_size(handle), [], []
    with contextlib.suppress(OSError):
        return engine.read(handle, size + 1, 0), []
    for offset in range(0, size, PAGE_BYTES):
        try:
            pages.append(engine.read(handle, PAGE_BYTES, offset))
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            pages.append(bytes(min(PAGE_BYTES, size - offset)))
            lost.append(offset // PAGE_BYTES)
    if not lost:
        raise OSError(errno.EIO, "a file cannot be read, though each of its pages can")
    return b"".join(pages), lost


class _SnapshotResults:
    """The entries of the named indexes in a snapshot."""

    def __init__(self, engine: SnapshotEngine) -> None:
        self.boxes: dict[int, list[Box]] = defaultdict(list)
        self.ranges: dict[int, list[Range]] = defaultdict(list)
        self.dimensions: dict[bytes, int] = {}
        for dump in filter(None, map(engine.read_index, engine.list_index_names())):
            self.dimensions[dump.name] = dump.dimensions
            for ino, generation, offset, length, *coordinates in RTREE_ENTRY.iter_unpack(
                dump.entries
            ):
                with contextlib.suppress(FileNotFoundError):
                    if engine.read_inode(ino).generation == generation:
                        box = tuple(coordinates[: 2 * dump.dimensions])
                        self.ranges[ino].append((dump.name, offset, length, box))


def _read_tree(
    namespace: Namespace, results: QueryResults | _SnapshotResults
) -> dict[str, EntryState]:
    first_names: dict[int, str] = {}
    return {
        path: _read_entry(namespace, inode, first_names.setdefault(inode.ino, path), results)
        for path, inode in sorted(walk_tree(namespace), key=lambda named: named[0])
    }


def _normalize_time(time_ns: int) -> int:
    return RECOVERY_TIME if _IMPORT_TIME_NS <= time_ns <= time.time_ns() else time_ns


def _read_entry(
    namespace: Namespace, inode: Inode, first_name: str, results: QueryResults | _SnapshotResults
) -> EntryState:
    ino, content = inode.ino, b""
    lost: list[int] = []
    if stat.S_ISREG(inode.mode):
        handle = namespace.open(ino)
        content, lost = read_file(namespace.engine, handle)
        namespace.close(ino, handle)
    elif stat.S_ISLNK(inode.mode):
        content = namespace.readlink(ino)
    return EntryState(
        inode.mode,
        inode.link_count,
        (inode.uid, inode.gid),
        (inode.atime_ns, _normalize_time(inode.mtime_ns), _normalize_time(inode.ctime_ns)),
        0 if ino == ROOT else inode.birth_ns,
        inode.flags & RESTRICTIONS,
        inode.data_pages,
        content,
        lost,
        bool(inode.flags & lib.INODE_UNLOGGED_LOSS),
        namespace.read_xattrs(inode),
        inode.device,
        first_name,
        results.boxes[ino],
        sorted(results.ranges[ino]),
        results.dimensions if ino == ROOT else {},
    )
