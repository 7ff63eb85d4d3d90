"""Makes the system calls of `pmfs.base.access_probes`."""

import contextlib
import os
import stat

from pmfs.base.access_probes import MAKE_RIGHTS, PROBE_FILE_NAMES, AccessRight

_FILE, _DIRECTORY = PROBE_FILE_NAMES[stat.S_IFREG], PROBE_FILE_NAMES[stat.S_IFDIR]
_MISSING_NAME = b"new"
_FILE_TYPES = {right: file_type for file_type, right in MAKE_RIGHTS.items()}


def run_probes(parent_fd: int, name: bytes, rights: AccessRight) -> None:
    """Probes each of `rights` in the probe directory `name`, which is an entry of `parent_fd`."""
    directory_fd = os.open(name, os.O_PATH, dir_fd=parent_fd)
    try:
        for right in rights:
            with contextlib.suppress(OSError):  # either the kernel or the daemon fails each call
                _run_probe(directory_fd, right)
    finally:
        os.close(directory_fd)
        # A second look-up fails, which makes the kernel drop the directory from its caches.
        os.access(name, os.F_OK, dir_fd=parent_fd, effective_ids=True)


def _run_probe(directory_fd: int, right: AccessRight) -> None:
    match right:
        case AccessRight.READ_FILE:
            os.open(_FILE, os.O_RDONLY, dir_fd=directory_fd)
        case AccessRight.READ_DIR:
            os.open(".", os.O_RDONLY, dir_fd=directory_fd)
        case AccessRight.WRITE_FILE:
            os.open(_FILE, os.O_WRONLY, dir_fd=directory_fd)
        case AccessRight.TRUNCATE:
            os.truncate(b"/proc/thread-self/fd/%d/%b" % (directory_fd, _FILE), 1)
        case AccessRight.REMOVE_FILE:
            os.unlink(_FILE, dir_fd=directory_fd)
        case AccessRight.REMOVE_DIR:
            os.rmdir(_DIRECTORY, dir_fd=directory_fd)
        case AccessRight.MAKE_REG:
            os.mknod(_MISSING_NAME, stat.S_IFREG, dir_fd=directory_fd)
        case AccessRight.MAKE_DIR:
            os.mkdir(_MISSING_NAME, dir_fd=directory_fd)
        case AccessRight.REFER:
            target = _DIRECTORY + b"/" + _MISSING_NAME
            os.rename(_FILE, target, src_dir_fd=directory_fd, dst_dir_fd=directory_fd)
        case _:  # Unlike mknod, a rename needs no capability for a device.
            source = PROBE_FILE_NAMES[_FILE_TYPES[right]]
            os.rename(source, _MISSING_NAME, src_dir_fd=directory_fd, dst_dir_fd=directory_fd)
