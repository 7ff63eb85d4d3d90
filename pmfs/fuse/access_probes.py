"""Serves the probe directories of `pmfs.base.access_probes`, and records the probes that arrive.

A node consists of FIRST_PROBE_NODE, the directory's serial number, and four bits for the type of a
file in it, which are 0 for the directory itself. Serial numbers are never reused, because a client
can keep a descriptor of an old probe directory that is below a directory where it has more rights.
"""

import contextlib
import errno
import itertools
import os
import stat
import time
from collections.abc import Iterator
from typing import NoReturn

from pyfuse3 import EntryAttributes

from pmfs.base.access_probes import (
    MAKE_RIGHTS,
    NO_RIGHTS,
    PROBE_DIRECTORY_PREFIX,
    PROBE_FILE_NAMES,
    AccessRight,
    ProbeDirectory,
)
from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fuse.snapshot_attributes import build_entry

# The nodes of snapshot numbers that are never reached. Also in native/fuse/handlers/snapshots.c.
FIRST_PROBE_NODE = 0xFF000000 << 32

_TYPE_MASK, _TYPE_SHIFT = 0xF, 12
_FILE_TYPES = {name: file_type for file_type, name in PROBE_FILE_NAMES.items()}
_CACHE_TIMEOUT_S = 3600
_UNASSIGNED_DEVICE = 1  # Major 0 has no driver, and Landlock treats device 0 as a regular file.
# Landlock checks neither right for access mode 3.
_OPEN_RIGHTS = {os.O_RDONLY: AccessRight.READ_FILE, os.O_WRONLY: AccessRight.WRITE_FILE}


class AccessProbes:
    def __init__(self) -> None:
        # A probe takes more than a microsecond, so no previous daemon has reached this number.
        first_serial = time.monotonic_ns() // 1000
        self._new_nodes = itertools.count(FIRST_PROBE_NODE + (first_serial << 4), _TYPE_MASK + 1)
        self._directories: dict[int, tuple[ProbeDirectory, int]] = {}  # by node, with the owner
        # By parent node and name. The value is 0 after the first look-up.
        self._nodes: dict[tuple[int, bytes], int] = {}

    @contextlib.contextmanager
    def create_directory(self, parent_node: int, uid: int) -> Iterator[ProbeDirectory]:
        """Yields a probe directory in `parent_node`, owned by `uid`. Its name resolves once."""
        directory = ProbeDirectory(PROBE_DIRECTORY_PREFIX + os.urandom(16).hex().encode())
        node = self._nodes[parent_node, directory.name] = next(self._new_nodes)
        self._directories[node] = directory, uid
        try:
            yield directory
        finally:
            del self._directories[node], self._nodes[parent_node, directory.name]

    def find_entry(self, parent_node: int, name: bytes) -> EntryAttributes | None:
        """Returns the entry of a probe directory or of a file in one, and otherwise None."""
        if (node := self._nodes.get((parent_node, name))) is not None:
            if not node:  # ENOENT would leave a negative dentry in the kernel
                raise create_os_error(errno.ECANCELED)
            self._nodes[parent_node, name] = 0
            return self.get_entry(node)
        if parent_node in self._directories and name in _FILE_TYPES:
            return self.get_entry(parent_node | _FILE_TYPES[name] >> _TYPE_SHIFT)
        return None

    def get_entry(self, node: int) -> EntryAttributes:
        _, uid = self._get_directory(node)
        file_type = _get_file_type(node)
        mode = file_type | 0o666 if file_type not in (0, stat.S_IFDIR) else stat.S_IFDIR | 0o777
        entry_timeout_s = _CACHE_TIMEOUT_S if file_type else 0
        inode = Inode(0, mode, 1, uid, os.getegid())
        entry = build_entry(node, inode, entry_timeout_s, _CACHE_TIMEOUT_S)
        entry.st_rdev = _UNASSIGNED_DEVICE
        entry.st_size = 1  # RLIMIT_FSIZE would reject a truncation probe that extends the file
        return entry

    def record_probe(self, node: int, right: AccessRight) -> NoReturn:
        """Grants `right` to the probe directory of `node`, and fails the request."""
        self._get_directory(node)[0].granted_rights |= right
        raise create_os_error(errno.ECANCELED)

    def record_open(self, node: int, flags: int) -> NoReturn:
        self.record_probe(node, _OPEN_RIGHTS.get(flags & os.O_ACCMODE, NO_RIGHTS))

    def record_rename(self, old_parent_node: int, name: bytes, new_parent_node: int) -> NoReturn:
        right = NO_RIGHTS
        if new_parent_node == old_parent_node:
            right = MAKE_RIGHTS.get(_FILE_TYPES.get(name, 0), NO_RIGHTS)
        elif new_parent_node & ~_TYPE_MASK == old_parent_node:
            right = AccessRight.REFER
        self.record_probe(old_parent_node, right)

    def _get_directory(self, node: int) -> tuple[ProbeDirectory, int]:
        if node & ~_TYPE_MASK not in self._directories:
            raise create_os_error(errno.ENOENT)
        return self._directories[node & ~_TYPE_MASK]


def _get_file_type(node: int) -> int:
    return (node & _TYPE_MASK) << _TYPE_SHIFT
