"""Finds the processes that map or hold a file, which FUSE does not report to its daemon.

Only the processes whose entries in /proc the caller may read are found.
"""

import contextlib
import os
import re
from collections.abc import Iterator

from pmfs.mounts.table import parse_device


def find_kernel_mapper(device: str, ino: int, skipped_pid: int | None = None) -> int | None:
    """Returns the pid of a process other than `skipped_pid` that maps inode `ino` of `device`."""
    return next((pid for pid, _ in _list_mappings(parse_device(device), ino, skipped_pid)), None)


def list_process_links(device: int, ino: int) -> Iterator[str]:
    """Yields the links in /proc to every process's directories and open files, and then those to
    the mappings of inode `ino` of `device`. Only a privileged caller may follow the latter."""
    for pid in _list_pids():
        yield from (f"/proc/{pid}/cwd", f"/proc/{pid}/root")
        with contextlib.suppress(OSError):
            yield from [f"/proc/{pid}/fd/{fd}" for fd in os.listdir(f"/proc/{pid}/fd")]
    for pid, addresses in _list_mappings(device, ino):
        yield f"/proc/{pid}/map_files/{addresses.start:x}-{addresses.stop:x}"


def _list_pids() -> Iterator[int]:
    return map(int, filter(str.isdecimal, os.listdir("/proc")))


def _list_mappings(
    device: int, ino: int, skipped_pid: int | None = None
) -> Iterator[tuple[int, range]]:
    """Yields the pid and address range of each page-cache mapping of inode `ino` of `device`.

    Private mappings that allow no access are omitted: a direct mapping holds its file by one."""
    file_fields = b" %02x:%02x %d " % (os.major(device), os.minor(device), ino)
    pattern = re.compile(rb"^(\w+)-(\w+) (?!---p)\S+ \S+" + file_fields, re.MULTILINE)
    for pid in _list_pids():
        if pid == skipped_pid:
            continue
        try:
            with open(f"/proc/{pid}/maps", "rb") as file:
                table = file.read()
        except OSError:
            continue
        for start, end in pattern.findall(table) if file_fields in table else ():
            yield pid, range(int(start, 16), int(end, 16))
