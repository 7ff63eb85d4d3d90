"""The hidden file that holds the data checksums of a pool that was created without them."""

import stat
from collections.abc import Callable

from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.hidden import find_hidden
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.maps import Maps

NAME = b"checksums"


def acquire_checksum_file(engine: Engine) -> int:
    """Registers the checksum file with `engine`, and returns its handle, which is never
    released."""
    if (file := find_hidden(engine, NAME)) is None:
        raise create_damage_error()
    handle = engine.acquire_handle(file.ino)
    engine.set_checksum_file(handle)
    return handle


def extend_checksum_file(engine: Engine, handle: int, page_count: int) -> None:
    """Extends and pins the checksum file `handle` to cover `page_count` pool pages."""
    file_page_count = -(-page_count // lib.CHECKSUMS_PER_PAGE)
    # The file is never closed, so its inode is updated only when a new page is pinned.
    if engine.get_size(handle) < file_page_count * PAGE_BYTES:
        engine.truncate(handle, file_page_count * PAGE_BYTES)
    with engine.use_reserve():
        engine.pin(handle, range(file_page_count), lib.PIN_WRITABLE | lib.PIN_PERMANENT)


def add_checksums(namespace: Namespace, maps: Maps, progress: Callable[[int, int], None]) -> None:
    """Creates the checksum file, and stores the checksums of every regular file.

    The checksums take effect once the superblocks have the feature bit. Until then the operation
    can be interrupted and repeated. The caller must hold the namespace lock, be the pool's only
    user, and abandon the volume before any other change.
    """
    engine, numbers = namespace.engine, namespace.inodes.allocator
    if find_hidden(engine, NAME) is None:
        with maps.begin_change(may_use_reserve=True) as change:
            change.add_to_system(NAME, stat.S_IFREG)
    namespace.inodes.needs_recovery = True  # recovery unpins the file after an interruption
    extend_checksum_file(engine, acquire_checksum_file(engine), engine.page_count)
    for done_count, ino in enumerate(numbers.list_allocated()):
        progress(done_count, numbers.count)
        if stat.S_ISREG(engine.read_inode(ino).mode):
            handle = engine.acquire_handle(ino)
            try:
                engine.store_checksums(handle)
            finally:
                engine.release_handle(handle)
