"""Converts an inode to the result of `os.stat`."""

import os

from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES

_SECOND_NS = 10**9
_BLOCKS_PER_PAGE = PAGE_BYTES // 512


def create_stat_result(inode: Inode, device: int) -> os.stat_result:
    # The constructor also accepts the fields that have no index, in the order of their declaration.
    return os.stat_result(
        (
            inode.mode,
            inode.ino,
            device,
            inode.link_count,
            inode.uid,
            inode.gid,
            inode.size_bytes,
            _convert_to_whole_seconds(inode.atime_ns),
            _convert_to_whole_seconds(inode.mtime_ns),
            _convert_to_whole_seconds(inode.ctime_ns),
            _convert_to_seconds(inode.atime_ns),
            _convert_to_seconds(inode.mtime_ns),
            _convert_to_seconds(inode.ctime_ns),
            inode.atime_ns,
            inode.mtime_ns,
            inode.ctime_ns,
            PAGE_BYTES,
            inode.pages * _BLOCKS_PER_PAGE,
            inode.device,
        )
    )


def _convert_to_whole_seconds(time_ns: int) -> int:
    return time_ns // _SECOND_NS


def _convert_to_seconds(time_ns: int) -> float:
    """Returns `time_ns` in seconds, with the rounding of `os.stat`."""
    return _convert_to_whole_seconds(time_ns) + time_ns % _SECOND_NS * 1e-9
