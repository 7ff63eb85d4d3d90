"""`pmfs.Pool`, the library's public interface to a pool."""

import contextlib
import errno
import operator
import os
from collections.abc import Buffer, Callable, Iterator
from stat import S_IFIFO, S_ISDIR
from typing import cast, overload

from pmfs.base.arguments import PathArgument, encode_path
from pmfs.base.boxes import BoxArgument, convert_to_box
from pmfs.base.sizes import parse_size
from pmfs.fs.admin.grow import grow_volume
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.namespace.names import RENAME_EXCHANGE, RENAME_NOREPLACE
from pmfs.fs.namespace.paths import resolve
from pmfs.fs.snapshots.snapshots import Snapshot
from pmfs.fs.volume import Volume
from pmfs.library import attributes, backends, flags, listing, names, snapshots
from pmfs.library.opening import FileOpener
from pmfs.library.resuming import resume_session
from pmfs.library.session import Session
from pmfs.library.status import create_stat_result
from pmfs.regions.index import SpatialIndex
from pmfs.transactions.transaction import Transaction

ABSENT_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def _convert_to_bytes(size: int | str) -> int:
    return parse_size(size) if isinstance(size, str) else operator.index(size)


def _open_pool(
    path: PathArgument,
    *,
    lock: str = "srl-tree",
    segment_size: int | str = 4096,
    read_only: bool = False,
    require_durable: bool = False,
    degraded: bool = False,
) -> Pool:
    """Opens the pool in the file or DAX device `path`, and recovers it if necessary.

    `lock` is `srl-tree`, `srl-array`, `interval` or `file`, and `segment_size` is the locking
    granularity of the first two. `require_durable` rejects a pool whose writes would not survive
    power loss. `degraded` opens a mirror that has lost one replica.
    """
    if session := resume_session(path, read_only=read_only, require_durable=require_durable):
        return Pool(session, os.fsdecode(path))
    volume = Volume.open(
        os.fsdecode(path),
        lock=lock,
        segment_size=_convert_to_bytes(segment_size),
        read_only=read_only,
        require_durable=require_durable,
        degraded=degraded,
    )
    return Pool(Session(volume), os.fsdecode(path))


class _OpenDescriptor[OnClass]:
    """Makes `Pool.open` open a pool, and `pool.open` open a file in that pool."""

    def __init__(self, on_class: OnClass) -> None:
        self._on_class = on_class

    @overload
    def __get__(self, pool: None, owner: type[Pool]) -> OnClass: ...

    @overload
    def __get__(self, pool: Pool, owner: type[Pool] | None = None) -> FileOpener: ...

    def __get__(self, pool: Pool | None, owner: type[Pool] | None = None) -> OnClass | FileOpener:
        return self._on_class if pool is None else pool._opener


class Pool:
    """A file system in one file or DAX device. `Pool.create` and `Pool.open` return one.

    The methods behave and fail like the `os` functions of the same names on Linux, with paths that
    start at the pool's root. Each change is atomic, and durable when it returns. All methods are
    thread-safe.
    """

    open = _OpenDescriptor(_open_pool)

    def __init__(self, session: Session, path: str = "") -> None:
        if not isinstance(session, Session):
            raise TypeError("use Pool.open(path) or Pool.create(path, size) to get a pool")
        self._session = session
        # A bound method is cheaper to call than its instance.
        self._opener = cast(FileOpener, FileOpener(session).__call__)
        self._path = path

    @staticmethod
    def create(
        path: PathArgument,
        size: int | str,
        *,
        force: bool = False,
        data_checksums: bool = True,
        mirror: PathArgument | None = None,
    ) -> Pool:
        """Creates and opens an empty pool. `size` is in bytes, or a string such as "1.5G".

        A file that holds data is overwritten only with `force`. `mirror` is a second file or device
        that receives every store, and requires `data_checksums`. With `data_checksums=False`,
        damaged file data is returned without an error.
        """
        make_pool(
            os.fsdecode(path),
            _convert_to_bytes(size),
            force=force,
            data_checksums=data_checksums,
            mirror=None if mirror is None else os.fsdecode(mirror),
        )
        return _open_pool(path)

    def close(self) -> None:
        """Waits for the calls that other threads have begun, and closes the pool and its files."""
        self._session.close()

    def transaction(self) -> Transaction:
        """Returns a context manager whose changes commit atomically and durably."""
        return Transaction(lambda: backends.begin_transaction(self._session))

    def spatial_index(self, name: str | bytes, dimensions: int | None = None) -> SpatialIndex:
        """Returns the index `name`. A new index has `dimensions` dimensions, by default 3."""
        return SpatialIndex(backends.create_region_backend(self._session), name, dimensions)

    def spatial_indexes(self) -> list[str]:
        return list(map(os.fsdecode, backends.create_region_backend(self._session).list_names()))

    def find(self, box: BoxArgument, directory: PathArgument = ".") -> list[str]:
        """Returns the paths, relative to `directory`, whose `user.pmfs.box` intersects `box`."""
        paths = backends.create_region_backend(self._session).find(
            convert_to_box(box), encode_path(directory)
        )
        return [os.fsdecode(path or b".") for path in paths]

    def create_snapshot(self, name: str | bytes) -> None:
        """Creates the snapshot `name` of the whole pool, without copying any data."""
        snapshots.create_snapshot(self._session, os.fsencode(name))

    def snapshots(self) -> list[Snapshot]:
        """Returns the snapshots, oldest first."""
        return snapshots.list_snapshots(self._session)

    def open_snapshot(self, name: str | bytes) -> Pool:
        """Opens the snapshot `name` as a read-only pool, which closes when this pool does."""
        session = snapshots.open_session(self._session, os.fsencode(name))
        return Pool(session, f"{self._path}@{os.fsdecode(name)}")

    def delete_snapshot(self, name: str | bytes) -> None:
        """Deletes the snapshot `name` and frees its pages. Other threads can run meanwhile."""
        snapshots.delete_snapshot(self._session, os.fsencode(name))

    def grow(self, size: int | str) -> None:
        """Enlarges the pool to `size`. Other threads can use the pool meanwhile."""
        self._session.run_unlocked(grow_volume, self._session.volume, _convert_to_bytes(size))

    def __enter__(self) -> Pool:
        self._session.require_open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pmfs.Pool {self._path!r}{' (closed)' if self.closed else ''}>"

    def __reduce__(self) -> str:
        raise TypeError("cannot pickle or copy a pmfs.Pool: one process has it open at a time")

    @property
    def closed(self) -> bool:
        return self._session.closed_reason is not None

    @property
    def persistence(self) -> str:
        """`dax` or `msync` if writes survive power loss; `emulated` if only a process crash."""
        return str(self._session.volume.members.durability.persistence.value)

    @property
    def recovery(self) -> str | None:
        """A summary of the recovery at open, or None if the pool had been closed cleanly."""
        report = self._session.volume.recovery
        return None if report is None else report.format_summary()

    def statvfs(self) -> os.statvfs_result:
        return self._session.run_locked(lambda namespace: namespace.statfs())

    def stat(self, path: PathArgument, *, follow_symlinks: bool = True) -> os.stat_result:
        inode = self._session.run_on_path(path, resolve, follow_symlinks)
        return create_stat_result(inode, self._session.device)

    def lstat(self, path: PathArgument) -> os.stat_result:
        return self.stat(path, follow_symlinks=False)

    def exists(self, path: PathArgument, *, follow_symlinks: bool = True) -> bool:
        """Returns whether `path` exists. Damaged metadata on the path raises an error."""
        try:
            self._session.run_on_path(path, resolve, follow_symlinks)
        except OSError as error:
            if error.errno not in ABSENT_ERRNOS:
                raise
            return False
        return True

    @overload
    def listdir(self, path: str | os.PathLike[str] = ".") -> list[str]: ...

    @overload
    def listdir(self, path: bytes | os.PathLike[bytes]) -> list[bytes]: ...

    def listdir(self, path: PathArgument = ".") -> list[str] | list[bytes]:
        entry_names = [
            name for _, name, _, _ in self._session.run_on_path(path, listing.read_directory)
        ]
        return (
            entry_names if isinstance(os.fspath(path), bytes) else [*map(os.fsdecode, entry_names)]
        )

    @overload
    def scandir(self, path: str | os.PathLike[str] = ".") -> listing.Scan[str]: ...

    @overload
    def scandir(self, path: bytes | os.PathLike[bytes]) -> listing.Scan[bytes]: ...

    def scandir(self, path: PathArgument = ".") -> listing.Scan[str] | listing.Scan[bytes]:
        return listing.Scan(self._session, os.fspath(path))  # type: ignore[type-var, return-value]

    def walk[AnyStr: (bytes, str)](
        self,
        top: AnyStr | os.PathLike[AnyStr],
        topdown: bool = True,
        onerror: Callable[[OSError], object] | None = None,
        followlinks: bool = False,
    ) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
        return listing.walk(self._session, os.fspath(top), topdown, onerror, followlinks)

    def mkdir(self, path: PathArgument, mode: int = 0o777) -> None:
        self._session.run_on_path(path, names.make_directory, mode)

    def makedirs(self, name: PathArgument, mode: int = 0o777, exist_ok: bool = False) -> None:
        """Creates the directory `name` and its missing parents, each in its own atomic change."""
        missing = []
        parent = _get_parent_path(os.fsdecode(name))
        while parent.strip("/") and not self.exists(parent):
            missing.append(parent)
            parent = _get_parent_path(parent)
        for parent in reversed(missing):
            with contextlib.suppress(FileExistsError):
                self.mkdir(parent)
        try:
            self.mkdir(name, mode)
        except FileExistsError:
            if not (exist_ok and self.exists(name) and S_ISDIR(self.stat(name).st_mode)):
                raise

    def rmdir(self, path: PathArgument) -> None:
        self._session.run_on_path(path, names.remove_directory)

    def mknod(self, path: PathArgument, mode: int = 0o600, device: int = 0) -> None:
        self._session.run_on_path(
            path, names.make_node, operator.index(mode), operator.index(device)
        )

    def mkfifo(self, path: PathArgument, mode: int = 0o666) -> None:
        self.mknod(path, S_IFIFO | mode)

    def unlink(self, path: PathArgument) -> None:
        self._session.run_on_path(path, names.unlink)

    remove = unlink

    def rename(self, src: PathArgument, dst: PathArgument, *, no_replace: bool = False) -> None:
        """Renames `src` to `dst`. An existing `dst` is replaced, unless `no_replace` is set."""
        self._session.run_on_paths(src, dst, names.rename, RENAME_NOREPLACE if no_replace else 0)

    def replace(self, src: PathArgument, dst: PathArgument) -> None:
        self.rename(src, dst)

    def exchange(self, src: PathArgument, dst: PathArgument) -> None:
        """Swaps the existing names `src` and `dst`, which may have different types."""
        self._session.run_on_paths(src, dst, names.rename, RENAME_EXCHANGE)

    def link(self, src: PathArgument, dst: PathArgument, *, follow_symlinks: bool = False) -> None:
        """Creates the hard link `dst` to `src`. By default, it does not follow a symbolic link."""
        self._session.run_on_paths(src, dst, names.link, follow_symlinks)

    def clone(self, source: PathArgument, target: PathArgument) -> None:
        """Copies `source` atomically by sharing its pages, and replaces any file at `target`."""
        self._session.run_on_paths(source, target, names.clone)

    def symlink(self, src: PathArgument, dst: PathArgument) -> None:
        self._session.run_on_paths(src, dst, names.make_symlink)

    def readlink[AnyStr: (bytes, str)](self, path: AnyStr | os.PathLike[AnyStr]) -> AnyStr:
        return listing.convert_name(
            os.fspath(path), self._session.run_on_path(path, names.read_symlink)
        )

    def truncate(self, path: PathArgument, length: int) -> None:
        self._session.run_on_path(path, attributes.truncate, length)

    def chmod(self, path: PathArgument, mode: int, *, follow_symlinks: bool = True) -> None:
        self._session.run_on_path(path, attributes.change_mode, mode, follow_symlinks)

    def chown(
        self, path: PathArgument, uid: int, gid: int, *, follow_symlinks: bool = True
    ) -> None:
        self._session.run_on_path(path, attributes.change_owner, uid, gid, follow_symlinks)

    def utime(
        self,
        path: PathArgument,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        times_ns = attributes.parse_utime_arguments(times, ns)
        self._session.run_on_path(path, attributes.change_times, times_ns, follow_symlinks)

    def chattr(self, path: PathArgument, mode: str) -> None:
        """Adds (`+`), removes (`-`) or sets (`=`) flags: `i`, immutable, and `a`, append-only."""
        flags.change_flags(self._session, path, mode)

    def lsattr(self, path: PathArgument) -> str:
        """Returns the letters of the flags that are set on `path`."""
        return flags.format_flags(self._session.run_on_path(path, resolve))

    def getxattr(
        self, path: PathArgument, attribute: PathArgument, *, follow_symlinks: bool = True
    ) -> bytes:
        return self._session.run_on_path(
            path, attributes.get_xattr, encode_path(attribute), follow_symlinks
        )

    def setxattr(
        self,
        path: PathArgument,
        attribute: PathArgument,
        value: Buffer,
        flags: int = 0,
        *,
        follow_symlinks: bool = True,
    ) -> None:
        name, data = encode_path(attribute), bytes(memoryview(value))
        session = self._session
        session.run_on_path(path, attributes.set_xattr, session, name, data, flags, follow_symlinks)

    def listxattr(self, path: PathArgument, *, follow_symlinks: bool = True) -> list[str]:
        return self._session.run_on_path(path, attributes.list_xattrs, follow_symlinks)

    def removexattr(
        self, path: PathArgument, attribute: PathArgument, *, follow_symlinks: bool = True
    ) -> None:
        self._session.run_on_path(
            path, attributes.remove_xattr, encode_path(attribute), follow_symlinks
        )


def _get_parent_path(path: str) -> str:
    return os.path.dirname(path.rstrip("/"))
