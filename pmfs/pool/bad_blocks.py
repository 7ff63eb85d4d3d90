"""Converts the kernel's lists of bad blocks of persistent memory to pages of a pool."""

import os
from collections.abc import Iterator
from pathlib import Path

from pmfs.base.ranges import get_covering_blocks, intersect_ranges
from pmfs.engine.media import PAGE_BYTES
from pmfs.pool import dax
from pmfs.pool.extents import list_extents

_SECTOR_BYTES = 512


def list_kernel_bad_pages(fd: int) -> list[range]:
    """Returns the ranges of pages of the pool `fd` that the kernel lists as bad. An unreadable list
    counts as empty, and its pages are then found when they fault."""
    status = os.fstat(fd)
    try:
        device = dax.find_dax_device(status)
        spans = list(_list_in_device(device) if device else _list_in_file(fd, status.st_dev))
    except OSError, ValueError:
        return []
    return [get_covering_blocks(span, PAGE_BYTES) for span in spans if span]


def _read_bad_blocks(directory: Path, start: int) -> list[range]:
    """Returns the bad blocks of the sysfs `directory`, as byte ranges relative to `start`."""
    rows = (map(int, line.split()) for line in (directory / "badblocks").read_text().splitlines())
    return [
        range(first * _SECTOR_BYTES - start, (first + count) * _SECTOR_BYTES - start)
        for first, count in rows
    ]


def _clip_range(span: range, size: int, shift: int = 0) -> range:
    """Clips `span` to `size` bytes, and then adds `shift`."""
    clipped = intersect_ranges(span, range(size))
    return range(clipped.start + shift, clipped.stop + shift)


def _list_in_device(device: dax.DaxDevice) -> Iterator[range]:
    """Yields the bad byte ranges of `device`, which its region lists."""
    for region in device.directory.parents:
        if region.name.startswith("region") and _read_bad_blocks(region, 0):
            start, device_start = (
                int((directory / "resource").read_text(), 0)
                for directory in (region, device.directory)
            )
            yield from (
                _clip_range(span, device.size_bytes)
                for span in _read_bad_blocks(region, device_start - start)
            )


def _list_in_file(fd: int, host: int) -> Iterator[range]:
    """Yields the bad byte ranges of the file `fd`, which is on the block device `host`."""
    disk, start = (dax.SYSFS / f"dev/block/{os.major(host)}:{os.minor(host)}").resolve(), 0
    if (disk / "partition").exists():
        disk, start = disk.parent, int((disk / "start").read_text()) * _SECTOR_BYTES
    if spans := _read_bad_blocks(disk, start):
        for offset, device_offset, size, _ in list_extents(fd):
            for span in spans:
                yield _clip_range(
                    range(span.start - device_offset, span.stop - device_offset), size, offset
                )
