"""Opens, creates, renames and removes names. The checks are in Linux's order, as are the errors."""

import errno
import os
import stat
import threading

from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.names import RENAME_EXCHANGE, RENAME_NOREPLACE, Creator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import (
    Location,
    check_length,
    create_resolver,
    find_existing,
    locate,
    lookup_existing,
    resolve,
)
from pmfs.fs.namespace.permissions import Rules
from pmfs.library.attributes import truncate_inode
from pmfs.transactions.plan import Plan

_NODE_TYPES = {stat.S_IFREG, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK}
_STATUS_ERRORS = (OSError, IndexError)
_RMDIR_ERRORS = {b"": errno.EBUSY, b".": errno.EINVAL, b"..": errno.ENOTEMPTY}


def get_current_creator() -> Creator:
    """Returns the effective uid, the effective gid and the umask of this process."""
    return Creator(os.geteuid(), os.getegid(), _read_umask())


_last_umask = 0o077


def _read_umask() -> int:
    """Returns the umask. `os.umask` reads it only by changing it, which other threads would see."""
    global _last_umask
    if threading.active_count() == 1:
        temporary_umask, _last_umask = _last_umask, os.umask(_last_umask)
        if temporary_umask != _last_umask:
            os.umask(_last_umask)
        return _last_umask
    try:
        with open("/proc/self/status", "rb", buffering=0) as status:
            return int(status.read(256).partition(b"\nUmask:")[2].split()[0], 8)
    except _STATUS_ERRORS:
        umask = os.umask(0o077)
        os.umask(umask)
        return umask


def open_inode(namespace: Namespace, path: bytes, mode: str) -> Inode:
    """Returns the regular file at `path`, created or truncated as the binary `mode` requires."""
    access = mode[0]
    if access == "r":
        inode = resolve(namespace, path)
    else:
        resolver = create_resolver(namespace)
        location = resolver.resolve_parent(path)
        while True:
            if location.is_entry and location.trailing_slash:
                raise create_os_error(errno.EISDIR)
            existing = find_existing(namespace, location)
            if existing is None:  # also for the target of a dangling link
                return namespace.create(
                    location.directory, location.name, stat.S_IFREG | 0o666, get_current_creator()
                )
            if access == "x":
                raise create_os_error(errno.EEXIST)
            if not stat.S_ISLNK(existing.mode):
                break
            location = resolver.follow_link(location, existing)
        inode = existing
    if not stat.S_ISREG(inode.mode):
        # Only the kernel can connect a FIFO, a socket or a device.
        raise create_os_error(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ENXIO)
    if mode != "rb":
        # A full host file system must not prevent an open.
        if not namespace.engine.is_writable:
            namespace.engine.require_writable()
        require_mutable(inode, appends=access == "a")
    if access == "w":
        truncate_inode(namespace, inode, 0)
    return inode


def _locate_new_name(namespace: Namespace, path: bytes, *, for_directory: bool = False) -> Location:
    """Returns the location of `path`. Raises EEXIST if the name exists."""
    location = locate(namespace, path)
    if find_existing(namespace, location):
        raise create_os_error(errno.EEXIST)
    if location.trailing_slash and not for_directory:
        raise create_os_error(errno.ENOENT)
    return location


def make_directory(namespace: Namespace, path: bytes, mode: int) -> None:
    location = _locate_new_name(namespace, path, for_directory=True)
    namespace.create(
        location.directory, location.name, stat.S_IFDIR | mode & 0o7777, get_current_creator()
    )


def make_node(namespace: Namespace, path: bytes, mode: int, device: int) -> None:
    if not 0 <= mode < 2**32:
        raise OverflowError(f"mode {mode} is not an unsigned 32-bit integer")
    node_type = stat.S_IFMT(mode) or stat.S_IFREG
    if not 0 <= device < 2**32:
        raise create_os_error(errno.EINVAL)
    if node_type not in _NODE_TYPES:
        raise create_os_error(errno.EPERM if node_type == stat.S_IFDIR else errno.EINVAL)
    location = _locate_new_name(namespace, path)
    mode = node_type | stat.S_IMODE(mode)
    namespace.create(location.directory, location.name, mode, get_current_creator(), device)


def make_symlink(namespace: Namespace, target: bytes, path: bytes) -> None:
    check_length(target)
    location = _locate_new_name(namespace, path)
    namespace.symlink(location.directory, location.name, target, get_current_creator())


def read_symlink(namespace: Namespace, path: bytes) -> bytes:
    inode = resolve(namespace, path, follow=False)
    if not stat.S_ISLNK(inode.mode):
        raise create_os_error(errno.EINVAL)
    return namespace.readlink(inode.ino)


def link(namespace: Namespace, source: bytes, path: bytes, follow: bool) -> None:
    inode = resolve(namespace, source, follow)
    location = _locate_new_name(namespace, path)
    namespace.link(inode.ino, location.directory, location.name)


def unlink(namespace: Namespace, path: bytes) -> None:
    location = locate(namespace, path)
    if not location.is_entry or location.trailing_slash:
        is_directory = stat.S_ISDIR(lookup_existing(namespace, location).mode)
        raise create_os_error(errno.EISDIR if is_directory else errno.ENOTDIR)
    namespace.unlink(location.directory, location.name)


def remove_directory(namespace: Namespace, path: bytes) -> None:
    location = locate(namespace, path)
    if not location.is_entry:
        raise create_os_error(_RMDIR_ERRORS[location.name])
    namespace.rmdir(location.directory, location.name)


def rename(namespace: Namespace, source: bytes, target: bytes, flags: int) -> None:
    old, new = locate(namespace, source), locate(namespace, target)
    if not old.is_entry:
        raise create_os_error(errno.EBUSY)
    if not new.is_entry:
        raise create_os_error(errno.EEXIST if flags & RENAME_NOREPLACE else errno.EBUSY)
    if old.trailing_slash or new.trailing_slash:
        _check_trailing_slashes(namespace, old, new, flags)
    namespace.rename(old.directory, old.name, new.directory, new.name, flags)


def _check_trailing_slashes(namespace: Namespace, old: Location, new: Location, flags: int) -> None:
    moved = lookup_existing(namespace, old)
    if find_existing(namespace, new) and flags & RENAME_NOREPLACE:
        raise create_os_error(errno.EEXIST)
    target_inode = lookup_existing(namespace, new) if flags & RENAME_EXCHANGE else moved
    for location, inode in ((old, moved), (new, target_inode)):
        if location.trailing_slash and not stat.S_ISDIR(inode.mode):
            raise create_os_error(errno.ENOTDIR)


def clone(namespace: Namespace, source: bytes, target: bytes) -> None:
    namespace.engine.require_writable()
    plan = Plan(Rules(namespace, get_current_creator()))
    try:
        plan.clone(source, target)
        plan.commit()
    finally:
        plan.end()
