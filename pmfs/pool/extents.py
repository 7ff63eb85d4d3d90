"""Lists the extents of a pool's file with the FIEMAP ioctl."""

import fcntl
import struct
from collections.abc import Iterator
from typing import NamedTuple

_FS_IOC_FIEMAP = 0xC020660B
_REQUEST = struct.Struct("<QQIII4x")  # start, length, flags, extents found, capacity
_EXTENT = struct.Struct("<QQQ16xI12x")
_EXTENTS_PER_REQUEST = 1024
_FIEMAP_EXTENT_LAST, _FIEMAP_EXTENT_SHARED = 0x1, 0x2000


class Extent(NamedTuple):
    file_offset: int
    device_offset: int
    size_bytes: int
    flags: int = 0

    @property
    def is_shared(self) -> bool:
        return bool(self.flags & _FIEMAP_EXTENT_SHARED)


def list_extents(fd: int) -> Iterator[Extent]:
    """Yields the extents of the file `fd` in file order. Raises OSError if the host lacks
    FIEMAP."""
    start = 0
    while True:
        request = bytearray(_REQUEST.pack(start, 2**63, 0, 0, _EXTENTS_PER_REQUEST))
        request += bytes(_EXTENTS_PER_REQUEST * _EXTENT.size)
        fcntl.ioctl(fd, _FS_IOC_FIEMAP, request)
        end = _REQUEST.size + _REQUEST.unpack_from(request)[3] * _EXTENT.size
        extents = list(map(Extent._make, _EXTENT.iter_unpack(request[_REQUEST.size : end])))
        yield from extents
        if not extents or extents[-1].flags & _FIEMAP_EXTENT_LAST:
            return
        start = extents[-1].file_offset + extents[-1].size_bytes
