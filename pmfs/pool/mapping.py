"""Maps a pool's file or device."""

import contextlib
import errno
import os

from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.pool.dax import find_dax_device


class _MappedPool(contextlib.closing[Media]):
    """Unmaps the pool on exit. If a full host has caused the error in flight, reports ENOSPC
    instead."""

    def __init__(self, media: Media, name: str) -> None:
        super().__init__(media)
        self._media, self._name = media, name

    def __exit__(self, *exception: object) -> None:
        was_host_full = self._media.has_failed_for_space
        self._media.close()
        if was_host_full and isinstance(exception[1], OSError):
            raise PoolError(
                errno.ENOSPC,
                f"cannot write to {self._name}, as its host file system is full; "
                "free some space there, or open it read-only",
            ) from None


def map_pool(
    fd: int,
    size_bytes: int,
    name: str,
    *,
    private: bool = False,
    max_size_bytes: int = 0,
    mirror_fd: int | None = None,
) -> contextlib.closing[Media]:
    """Maps `size_bytes` of the pool `fd`, and of `mirror_fd` if it is given. `name` is for
    messages.

    The mapping of a file can grow in place to `max_size_bytes`, or less if the address space is too
    small. A `private` mapping is copy-on-write, which a DAX device rejects with ENOTSUP.
    """
    devices = [
        find_dax_device(os.fstat(member_fd))
        for member_fd in (fd, mirror_fd)
        if member_fd is not None
    ]
    if any(devices) and private:
        raise PoolError(
            errno.ENOTSUP,
            f"{name} is a DAX device, which refuses the private mapping of a read-only pool; "
            "open it read-write, and for a mount then run 'mount -o remount,ro'",
        )
    if any(devices):  # a device maps only in multiples of its alignment, as its size is
        size_bytes, max_size_bytes = min(device.size_bytes for device in devices if device), 0
    try:
        media = _map_with_headroom(fd, mirror_fd, size_bytes, max_size_bytes, private)
    except OSError as error:
        raise PoolError(error.errno, f"cannot map {name}: {error.strerror}") from None
    return _MappedPool(media, name)


def _map_with_headroom(
    fd: int, mirror_fd: int | None, size_bytes: int, max_size_bytes: int, private: bool
) -> Media:
    with contextlib.ExitStack() as undo:
        try:
            media = Media.map(fd, max(size_bytes, max_size_bytes), private=private)
            undo.callback(media.close)
            if mirror_fd is not None:
                media.map_mirror(mirror_fd)
        except OSError:
            if max_size_bytes <= size_bytes:
                raise
            undo.close()
            return _map_with_headroom(fd, mirror_fd, size_bytes, max_size_bytes // 8, private)
        media.resize(size_bytes)
        undo.pop_all()
        return media
