"""Creates a pool."""

import contextlib
import errno
import os
import stat
import time
import uuid
from collections.abc import Iterator

from pmfs.base.sizes import format_size
from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.errors import PoolError
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.saved_space import save_space
from pmfs.pool import superblock, superblock_records
from pmfs.pool.allocation import allocate_blocks
from pmfs.pool.file import PoolPath, open_pool_file, quote_path
from pmfs.pool.mapping import map_pool
from pmfs.pool.members import check_same_file
from pmfs.pool.superblock import MAX_POOL_BYTES, MIN_POOL_BYTES, Superblock

_CHUNK_BYTES = 1 << 20


def validate_pool_size(size: int) -> int:
    """Returns `size` rounded down to whole pages. Raises EINVAL if it is out of range."""
    if not MIN_POOL_BYTES <= size <= MAX_POOL_BYTES + PAGE_BYTES:
        raise PoolError(
            errno.EINVAL,
            f"a pool must have from {format_size(MIN_POOL_BYTES)} to "
            f"{format_size(MAX_POOL_BYTES + PAGE_BYTES)}, not {size} bytes",
        )
    return min(size - size % PAGE_BYTES, MAX_POOL_BYTES)


def make_pool(
    path: PoolPath,
    size: int,
    *,
    force: bool = False,
    data_checksums: bool = True,
    mirror: PoolPath | None = None,
) -> None:
    """Creates a pool of `size` bytes at `path`, with a second replica at `mirror` if given.

    Raises EEXIST if a file holds data, unless `force` is set. A rejected call changes nothing.
    """
    size_bytes = validate_pool_size(size)
    if mirror is not None and not data_checksums:
        raise PoolError(
            errno.EINVAL,
            "a mirror requires data checksums, which identify the replica that is intact",
        )
    paths = [path] if mirror is None else [path, mirror]
    label = None if mirror is None else superblock_records.create_label(map(os.fsdecode, paths))
    with claim_files(paths, size_bytes, force=force) as (fd, *mirror_fds):
        mirror_fd = mirror_fds[0] if mirror_fds else None
        with map_pool(fd, size_bytes, quote_path(path), mirror_fd=mirror_fd) as media:
            format_media(
                media, size_bytes // PAGE_BYTES, data_checksums=data_checksums, label=label
            )


@contextlib.contextmanager
def claim_files(paths: list[PoolPath], size_bytes: int, *, force: bool) -> Iterator[list[int]]:
    """Opens or creates each of `paths` with `size_bytes`, and yields the descriptors.

    After a failure, the files that it created are removed.
    """
    with contextlib.ExitStack() as files, contextlib.ExitStack() as undo:
        opened: list[tuple[int, PoolPath, int]] = []
        for path in paths:
            if _create_if_missing(path):
                undo.callback(os.unlink, path)
            if opened and check_same_file(path, paths[0]):
                raise create_same_file_error(path)
            fd, old_size = open_pool_file(path, writable=True)
            files.callback(os.close, fd)
            _require_claimable(fd, path, old_size, size_bytes, force)
            opened.append((fd, path, old_size))
        regular = [file for file in opened if stat.S_ISREG(os.fstat(file[0]).st_mode)]
        with contextlib.ExitStack() as shrink:
            for fd, path, old_size in regular:
                allocate_blocks(fd, path, size_bytes)
                shrink.callback(os.ftruncate, fd, old_size)
            shrink.pop_all()
        for fd, _, _ in regular:
            os.ftruncate(fd, size_bytes)
            with contextlib.suppress(PermissionError):  # the file belongs to another user
                os.fchmod(fd, 0o600)
        yield [fd for fd, _, _ in opened]
        for fd, path, _ in regular:
            os.fsync(fd)
            _sync_parent_directory(path)
        undo.pop_all()


def create_same_file_error(path: PoolPath) -> PoolError:
    return PoolError(errno.EINVAL, f"{quote_path(path)} cannot be both replicas of a mirror")


def format_media(
    media: Media,
    page_count: int,
    *,
    data_checksums: bool = True,
    seed: int | None = None,
    is_format_2: bool = True,
    label: superblock_records.Label | None = None,
) -> None:
    """Writes an empty pool to `media`. With a `seed`, the bytes are deterministic."""
    identity = uuid.uuid4() if seed is None else uuid.UUID(int=seed)
    now_ns = time.time_ns() if seed is None else 1
    features = lib.FEATURE_DATA_CHECKSUMS if data_checksums else 0
    new_superblock = Superblock(identity.bytes, now_ns, page_count, read_only_features=features)
    new_superblock.incompatible_features = lib.FEATURE_FORMAT_2 if is_format_2 else 0

    # Erase the superblocks of any previous pool before the rest of it is overwritten.
    last_page_offset = (media.size_bytes // PAGE_BYTES - 1) * PAGE_BYTES
    for offset in {*new_superblock.offsets, last_page_offset}:
        media.store(offset, bytes(PAGE_BYTES), "old superblocks")
    media.fence("old superblocks")
    logs_bytes = (lib.FIRST_FREE_PAGE - lib.FIRST_TX_LOG_PAGE) * PAGE_BYTES
    media.store(lib.FIRST_TX_LOG_PAGE * PAGE_BYTES, bytes(logs_bytes), "empty transaction logs")

    first_id = identity.int % 2**32
    engine = Engine(media, page_count=page_count, data_checksums=data_checksums, first_id=first_id)
    with contextlib.closing(engine):
        engine.format_table()
        engine.recover_inodes()  # marks every page as free
        numbers = InodeAllocator(engine, bytearray())
        root = Inode(numbers.allocate(), stat.S_IFDIR | 0o755, 2, os.geteuid(), os.getegid())
        root.generation, root.parent_or_device = engine.allocate_id(), ROOT
        root.atime_ns = root.mtime_ns = root.ctime_ns = now_ns
        engine.commit([root])
        new_superblock.saved, new_superblock.is_clean = save_space(engine, numbers), True
    if label:
        superblock_records.write_label(media, new_superblock, label)
    # The saved free space is trusted only once both copies of the superblock are written.
    for offset in new_superblock.offsets:
        superblock.write_copy(media, new_superblock, offset)


def _create_if_missing(path: PoolPath) -> bool:
    try:
        os.close(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
    except FileExistsError:
        return False
    except OSError as error:
        raise PoolError(
            error.errno, f"cannot create {quote_path(path)}: {error.strerror}"
        ) from None
    return True


def _require_claimable(
    fd: int, path: PoolPath, old_size: int, size_bytes: int, force: bool
) -> None:
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        _require_device_size(path, old_size, size_bytes)
    if not force and old_size and _scan_for_data(fd, path, old_size):
        raise PoolError(
            errno.EEXIST, f"{quote_path(path)} already holds data; use --force to destroy that"
        )


def _require_device_size(path: PoolPath, device_bytes: int, size_bytes: int) -> None:
    if size_bytes > device_bytes:
        raise PoolError(
            errno.ENOSPC,
            f"not enough space: {quote_path(path)} has only {format_size(device_bytes)}",
        )
    # If the first superblock is lost, the second is looked for at the end of the device.
    if size_bytes < min(device_bytes, MAX_POOL_BYTES):
        raise PoolError(
            errno.EINVAL,
            f"a pool must fill the DAX device {quote_path(path)}: {device_bytes} bytes",
        )


def _scan_for_data(fd: int, path: PoolPath, size_bytes: int) -> bool:
    if stat.S_ISREG(os.fstat(fd).st_mode):
        chunks = (
            os.pread(fd, _CHUNK_BYTES, offset) for offset in range(0, size_bytes, _CHUNK_BYTES)
        )
        return any(chunk.count(0) != len(chunk) for chunk in chunks)
    with map_pool(fd, size_bytes, quote_path(path)) as media:
        size = min(size_bytes, _CHUNK_BYTES)
        return any(media.read(0, size) + media.read(size_bytes - size, size))


def _sync_parent_directory(path: PoolPath) -> None:
    with contextlib.suppress(PermissionError):  # the directory may be writable but not readable
        fd = os.open(os.path.dirname(os.path.realpath(os.fsdecode(path))), os.O_RDONLY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)
