"""Access probes, by which the kernel shows the daemon what a client's security modules allow.

Linux has no call that queries a security module on behalf of another process. Instead the daemon
resolves a random name in the client's directory to a *probe directory*, which exists only in FUSE
replies, and the client makes one system call in it for each right. The kernel sends the request
only if every security module allows the call. The daemon records the right and fails the request,
so a probe changes nothing and raises no event.

Landlock applies the rights on a directory to everything below it, so the result holds for the whole
subtree. A probe directory contains one file of each type, and its modes deny no probe.

`pmfs.client.access_probes` makes the calls, `pmfs.fuse.access_probes` records them, and
`pmfs.service.sandbox` decides which of them a request needs.
"""

import enum
import stat
from dataclasses import dataclass

PROBE_DIRECTORY_PREFIX = b".pmfs-probe-"  # also in native/fuse/handlers/lookup.c


class AccessRight(enum.IntFlag):
    """The rights have the meanings of Landlock's LANDLOCK_ACCESS_FS_* constants."""

    READ_FILE = enum.auto()
    READ_DIR = enum.auto()
    WRITE_FILE = enum.auto()
    TRUNCATE = enum.auto()
    REMOVE_FILE = enum.auto()
    REMOVE_DIR = enum.auto()
    MAKE_REG = enum.auto()
    MAKE_DIR = enum.auto()
    MAKE_SYM = enum.auto()
    MAKE_FIFO = enum.auto()
    MAKE_SOCK = enum.auto()
    MAKE_CHAR = enum.auto()
    MAKE_BLOCK = enum.auto()
    REFER = enum.auto()  # to move a file to another directory


NO_RIGHTS = AccessRight(0)
MAKE_RIGHTS = {
    stat.S_IFREG: AccessRight.MAKE_REG,
    stat.S_IFDIR: AccessRight.MAKE_DIR,
    stat.S_IFLNK: AccessRight.MAKE_SYM,
    stat.S_IFIFO: AccessRight.MAKE_FIFO,
    stat.S_IFSOCK: AccessRight.MAKE_SOCK,
    stat.S_IFCHR: AccessRight.MAKE_CHAR,
    stat.S_IFBLK: AccessRight.MAKE_BLOCK,
}
# The entries of a probe directory, by file type. Every other name in it is missing.
PROBE_FILE_NAMES = {file_type: b"%o" % file_type for file_type in MAKE_RIGHTS}


@dataclass
class ProbeDirectory:
    name: bytes
    granted_rights: AccessRight = NO_RIGHTS
