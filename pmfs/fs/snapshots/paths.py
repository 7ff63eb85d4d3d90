"""The paths under which snapshots show live inodes and their copies."""

import contextlib
import errno
import os
from collections.abc import Collection, Iterator

from pmfs.fs.namespace.names import ROOT, SNAPSHOTS_NAME
from pmfs.fs.namespace.paths import find_paths
from pmfs.fs.snapshots.maps import Maps
from pmfs.fs.snapshots.snapshots import Snapshots
from pmfs.fs.snapshots.view import SnapshotNamespace


def find_snapshot_paths(snapshots: Snapshots, inos: Collection[int]) -> Iterator[dict[int, str]]:
    """Yields, for each snapshot from the oldest, one path of each of `inos` that it contains.

    No lock is held at a yield.
    """
    originals: dict[int, int] | None = None
    last_paths: dict[int, str] = {}
    for name in snapshots.list_names():
        with _skip_unreadable():
            view = snapshots.open_view(name)
            with view.lock:
                originals = originals or _find_originals(snapshots.maps, inos)
                inos_by_number = {
                    number: ino
                    for ino, number in originals.items()
                    if _resolve_ino(view, number) == ino
                }
            # Most files keep their path, which avoids a walk of this snapshot's tree.
            paths = {
                number: last_paths[number]
                for number in inos_by_number
                if _resolve_path(view, last_paths.get(number)) == number
            }
            paths |= find_paths(view, inos_by_number.keys() - paths.keys())
            last_paths |= paths
            prefix = os.fsdecode(b"/%b/%b" % (SNAPSHOTS_NAME, name))
            yield {
                inos_by_number[number]: (prefix + path).rstrip("/")
                for number, path in paths.items()
            }


@contextlib.contextmanager
def _skip_unreadable() -> Iterator[None]:
    """Suppresses the errors for objects that are damaged, absent or concurrently deleted."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EIO, errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
            raise


def _find_originals(maps: Maps, inos: Collection[int]) -> dict[int, int]:
    """Returns, for each of `inos`, the inode number under which snapshots show it."""
    originals = {ino: ino for ino in inos}
    for snapshot in maps.all:
        with _skip_unreadable():
            for key, copy in maps.list_entries(snapshot):
                if copy != ROOT and copy in originals and key.isdigit():
                    originals[copy] = int(key)
    return originals


def _resolve_ino(view: SnapshotNamespace, number: int) -> int:
    with _skip_unreadable():
        return view.engine.resolve_ino(number)
    return 0


def _resolve_path(view: SnapshotNamespace, path: str | None) -> int:
    """Returns the inode number at `path`, or 0."""
    if path is None:
        return 0
    with _skip_unreadable(), view.lock:
        ino = ROOT
        for name in filter(None, os.fsencode(path).split(b"/")):
            ino = ino and view.engine.find_ino(ino, name)
        return ino
    return 0
