"""Parses the kernel's table of mounts, /proc/PID/mountinfo."""

import functools
import os
import re
from collections.abc import Mapping
from typing import NamedTuple

from pmfs.base.procfs import read_proc_field, read_proc_file


class Mount(NamedTuple):
    mount_id: int
    parent_id: int
    device: str  # major:minor
    root: str  # the directory of the file system that the mount shows
    mount_point: str
    file_system: str
    source: str
    options: Mapping[str, str]  # of the mount and of its superblock; a flag has the value ""


def read_mountinfo(process: str = "self") -> list[Mount]:
    return list(map(_parse_line, read_proc_file(f"{process}/mountinfo").split(b"\n")[:-1]))


def read_mount_id(fd: int) -> int:
    """Returns the `mount_id` of the mount through which `fd` was opened."""
    return int(read_proc_field(f"self/fdinfo/{fd}", "mnt_id")[0])


# Each transaction and region query on a mount reads the table several times.
@functools.lru_cache(4096)
def _parse_line(line: bytes) -> Mount:
    mount, _, superblock = line.partition(b" - ")
    mount_id, parent_id, device, root, mount_point, mount_options, *_ = mount.split(b" ")
    file_system, source, superblock_options = superblock.split(b" ", 2)
    options = [*mount_options.split(b","), *superblock_options.split(b",")]
    pairs = (option.partition(b"=") for option in options)
    return Mount(
        mount_id=int(mount_id),
        parent_id=int(parent_id),
        device=device.decode(),
        root=_unescape(root),
        mount_point=_unescape(mount_point),
        file_system=_unescape(file_system),
        source=_unescape(source),
        options={_unescape(name): _unescape(value) for name, _, value in pairs},
    )


def _unescape(field: bytes) -> str:
    if b"\\" in field:
        field = re.sub(rb"\\([0-3][0-7]{2})", lambda code: bytes([int(code[1], 8)]), field)
    return os.fsdecode(field)
