"""The snapshots of an open pool."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pmfs.engine.engine import NAME_MAX
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import is_interruption
from pmfs.fs.namespace.hidden import require_format_2
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.observed_change import CommitObserver
from pmfs.fs.snapshots.deletion import count_exclusive_pages, sweep
from pmfs.fs.snapshots.maps import DIRECTORY_NAME, Map, Maps
from pmfs.fs.snapshots.preserver import Preserver
from pmfs.fs.snapshots.reserved_name import rename_conflicting_entry
from pmfs.fs.snapshots.rollback import roll_back
from pmfs.fs.snapshots.view import SnapshotNamespace

MAX_SNAPSHOTS = 65535
SNAPSHOTS_NODE = 1 << 32  # the inode number of `.snapshots` on a mount
_DEFAULT_DIRECTORY_MODE = 0o700


class Snapshot(NamedTuple):
    name: str
    created_ns: int
    exclusive_bytes: int  # the space that deleting the snapshot would free


def check_name(name: bytes) -> None:
    """Raises unless `name` is valid as a directory name and in one line of a listing."""
    if len(name) > NAME_MAX:
        raise OSError(errno.ENAMETOOLONG, f"A snapshot's name has at most {NAME_MAX} bytes")
    if not name or name.startswith(b".") or any(byte < 32 or byte in b"/\x7f" for byte in name):
        raise OSError(
            errno.EINVAL,
            "A snapshot's name must not be empty, start with a dot, or have a slash or a control "
            f"character: {os.fsdecode(name)!r}",
        )


class Snapshots:
    def __init__(self, namespace: Namespace, require_unmapped: Callable[[], None]) -> None:
        """`require_unmapped` must raise if any file is mapped directly for writing."""
        self._namespace, self._engine = namespace, namespace.engine
        self._require_unmapped = require_unmapped
        self.maps = Maps(namespace.inodes)
        self._preserver = Preserver(namespace, self.maps)
        self._last_view: SnapshotNamespace | None = None
        self._engine.preserve = self._preserver.preserve_file
        try:
            self.maps.read()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            # Without the maps, a change could modify what a snapshot sees.
            self._engine.refuse_changes(errno.EUCLEAN)
        self._preserver.sync_with_maps()

    def create(self, name: bytes) -> None:
        check_name(name)
        require_format_2(self._engine, "Snapshots need")
        maps = self.maps
        self._engine.require_writable()
        if maps.directory and self._engine.find_ino(maps.directory, name):
            raise OSError(errno.EEXIST, f"There already is a snapshot named {os.fsdecode(name)!r}")
        if len(maps.all) >= MAX_SNAPSHOTS:
            raise OSError(errno.EMLINK, f"A pool holds at most {MAX_SNAPSHOTS} snapshots")
        self._require_unmapped()
        rename_conflicting_entry(self._namespace)
        with self._sync_maps_afterwards(), maps.begin_change() as change:
            directory = maps.directory or change.add_to_system(DIRECTORY_NAME, stat.S_IFDIR).ino
            new = change.add_empty(stat.S_IFDIR, directory)
            parent = change.edit(directory)
            new.snapshot_number = parent.snapshot_number = parent.snapshot_number + 1
            change.add_name(directory, name, new)
            change.on_commit(
                lambda: self._add_map(
                    directory, Map(name, new.ino, new.snapshot_number, new.birth_ns)
                )
            )

    def get_directory_mode(self) -> int:
        """Returns the permission bits of `.snapshots`, which the directory of the maps stores."""
        if not self.maps.directory:
            return _DEFAULT_DIRECTORY_MODE
        return stat.S_IMODE(self._engine.read_inode(self.maps.directory).mode)

    def set_directory_mode(self, mode: int) -> None:
        require_format_2(self._engine, "Snapshots need")
        maps = self.maps
        with self._sync_maps_afterwards(), maps.begin_change(may_use_reserve=True) as change:
            directory = maps.directory or change.add_to_system(DIRECTORY_NAME, stat.S_IFDIR).ino
            change.edit(directory).mode = stat.S_IFDIR | mode
            change.on_commit(lambda: setattr(maps, "directory", directory))

    def preserve_or_delete(self, name: bytes, inos: Iterable[int]) -> None:
        """Preserves the files `inos` for the newest snapshot `name`, which a failure deletes."""
        try:
            for ino in inos:
                handle = self._namespace.open(ino)
                try:
                    self._preserver.preserve_file(handle)
                finally:
                    self._namespace.close(ino, handle)
        except OSError:
            self.discard(name)
            raise

    def discard(self, name: bytes) -> None:
        """Deletes the snapshot `name`, and frees its pages without releasing the lock."""
        self.delete(name)
        for _ in self.sweep():
            pass

    def delete(self, name: bytes, observer: CommitObserver = contextlib.nullcontext) -> None:
        """Removes the snapshot `name` immediately. `sweep` then frees its pages."""
        maps = self.maps
        snapshot = maps.get_by_name(name)
        hidden_name = b".%d" % snapshot.number
        with (
            self._sync_maps_afterwards(),
            observer([maps.directory]),
            maps.begin_change(may_use_reserve=True) as change,
        ):
            change.remove_name(maps.directory, name)
            change.add_name(maps.directory, hidden_name, self._engine.read_inode(snapshot.ino))
            change.on_commit(lambda: setattr(snapshot, "name", hidden_name))

    def sweep(self) -> Iterator[None]:
        """Frees the pages of deleted snapshots in steps, each of which requires the lock.

        The caller may release the lock at each yield.
        """
        steps = sweep(self.maps)
        while True:
            with self._sync_maps_afterwards():
                if next(steps, True):
                    return
            yield

    def describe(self, name: bytes) -> Snapshot:
        snapshot = self.maps.get_by_name(name)
        exclusive_bytes = count_exclusive_pages(self.maps, snapshot) * PAGE_BYTES
        return Snapshot(os.fsdecode(name), snapshot.created_ns, exclusive_bytes)

    def list_names(self) -> list[bytes]:
        """Returns the names of the snapshots, oldest first."""
        return [snapshot.name for snapshot in self.maps.active]

    def open_view(self, name: bytes) -> SnapshotNamespace:
        return SnapshotNamespace(self._namespace, self.maps, self.maps.get_by_name(name))

    def open_view_by_number(self, number: int) -> SnapshotNamespace:
        """Returns a view of the snapshot `number`. Raises ESTALE if it has been deleted.

        The last view is cached, because the kernel requests the same snapshot repeatedly.
        """
        view = self._last_view
        if view is None or view.engine.snapshot.number != number:
            matches = [snapshot for snapshot in self.maps.active if snapshot.number == number]
            if not matches:
                raise OSError(errno.ESTALE, "The snapshot has been deleted")
            view = self._last_view = SnapshotNamespace(self._namespace, self.maps, matches[0])
        return view

    def roll_back(self, name: bytes) -> bool:
        return roll_back(self.maps, self._preserver, self.maps.get_by_name(name))

    def _add_map(self, directory: int, new: Map) -> None:
        self.maps.directory = directory
        self.maps.all.append(new)

    @contextlib.contextmanager
    def _sync_maps_afterwards(self) -> Iterator[None]:
        """Applies the maps to the preserver when the block ends.

        After an interruption they are first read again, because only the pool shows whether the
        commit took place.
        """
        try:
            yield
        except BaseException as error:
            if is_interruption(error):
                self.maps.read()
            raise
        finally:
            self._preserver.sync_with_maps()
