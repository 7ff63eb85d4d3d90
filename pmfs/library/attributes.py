"""Inode attributes: mode, owner, times, size and extended attributes."""

import errno
import math
import operator
import os
import stat
import time

from pmfs.base.arguments import validate_offset
from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fs.namespace import attributes as stored_attributes
from pmfs.fs.namespace.attributes import CAPABILITIES, XATTR_NAME_MAX, XATTR_SIZE_MAX
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import resolve
from pmfs.fs.namespace.set_id import get_mode_without_set_id
from pmfs.fs.namespace.xattr_log import read_xattrs
from pmfs.library.session import Session

_NS_PER_SECOND = 10**9
_UNCHANGED_IDS = (-1, 2**32 - 1)


def change_mode(namespace: Namespace, path: bytes, mode: int, follow: bool) -> None:
    inode = resolve(namespace, path, follow)
    if stat.S_ISLNK(inode.mode):
        raise create_os_error(errno.EOPNOTSUPP)
    namespace.set_attributes(inode.ino, mode=mode & 0o7777)


def change_owner(namespace: Namespace, path: bytes, uid: int, gid: int, follow: bool) -> None:
    new_uid, new_gid = _validate_id(uid), _validate_id(gid)
    ino = resolve(namespace, path, follow).ino
    with Change(namespace.inodes, may_use_reserve=True) as change:
        inode = change.write(change.read(ino))
        require_mutable(inode, appends=new_uid is None and new_gid is None)
        inode.uid = inode.uid if new_uid is None else new_uid
        inode.gid = inode.gid if new_gid is None else new_gid
        if not stat.S_ISDIR(inode.mode):
            # A program must not run as its new owner.
            inode.mode = get_mode_without_set_id(inode)
            if CAPABILITIES in read_xattrs(change.engine, inode):
                stored_attributes.remove_xattr(change, inode, CAPABILITIES)


def drop_capabilities(namespace: Namespace, ino: int) -> None:
    """Removes the file capabilities of inode `ino`, as Linux does before any change of contents."""
    if CAPABILITIES in namespace.list_xattrs(ino):
        namespace.remove_xattr(ino, CAPABILITIES)


def _validate_id(number: int) -> int | None:
    """Returns the uid or gid `number`, or None if it means that the id is unchanged."""
    number = operator.index(number)
    if not -1 <= number < 2**32:
        raise OverflowError(f"{number} is out of range for a user or group id")
    return None if number in _UNCHANGED_IDS else number


def parse_utime_arguments(
    times: tuple[float, float] | None, ns: tuple[int, int] | None
) -> tuple[int, int] | None:
    """Returns the atime and mtime in the arguments of `os.utime`, or None for the current time."""
    if times is not None and ns is not None:
        raise ValueError("utime: you may specify either 'times' or 'ns' but not both")
    pair = ns if times is None else times
    if pair is None:
        return None
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("utime: the times must be a tuple of two numbers")
    atime_ns, mtime_ns = map(_convert_to_ns, pair) if ns is None else map(operator.index, ns)
    if not all(-(2**63) <= time_ns // _NS_PER_SECOND < 2**63 for time_ns in (atime_ns, mtime_ns)):
        raise OverflowError("timestamp out of range")
    return atime_ns, mtime_ns


def _convert_to_ns(seconds: float) -> int:
    whole_seconds = math.trunc(seconds)
    return whole_seconds * _NS_PER_SECOND + math.floor((seconds - whole_seconds) * _NS_PER_SECOND)


def change_times(
    namespace: Namespace, path: bytes, times_ns: tuple[int, int] | None, follow: bool
) -> None:
    ino = resolve(namespace, path, follow).ino
    atime_ns, mtime_ns = times_ns or (time.time_ns(),) * 2
    namespace.set_attributes(
        ino, atime_ns=atime_ns, mtime_ns=mtime_ns, is_write_side_effect=not times_ns
    )


def truncate(namespace: Namespace, path: bytes, size: int) -> None:
    size = validate_offset(size)
    truncate_inode(namespace, resolve(namespace, path), size)


def truncate_inode(namespace: Namespace, inode: Inode, size: int) -> None:
    if stat.S_ISREG(inode.mode):
        require_mutable(inode)
        drop_capabilities(namespace, inode.ino)
    namespace.truncate(inode.ino, size)


def get_xattr(namespace: Namespace, path: bytes, name: bytes, follow: bool) -> bytes:
    return namespace.get_xattr(_resolve_xattr_inode(namespace, path, name, follow), name)


def set_xattr(
    namespace: Namespace,
    path: bytes,
    session: Session,
    name: bytes,
    value: bytes,
    flags: int,
    follow: bool,
) -> None:
    if len(value) > XATTR_SIZE_MAX and 0 < len(name) <= XATTR_NAME_MAX:
        raise create_os_error(errno.E2BIG)
    ino = _resolve_xattr_inode(namespace, path, name, follow)
    if name == CAPABILITIES:
        for description in session.list_descriptions(ino):
            description.may_have_capabilities = True
    namespace.set_xattr(ino, name, value, flags)


def remove_xattr(namespace: Namespace, path: bytes, name: bytes, follow: bool) -> None:
    namespace.remove_xattr(_resolve_xattr_inode(namespace, path, name, follow), name)


def list_xattrs(namespace: Namespace, path: bytes, follow: bool) -> list[str]:
    names = namespace.list_xattrs(resolve(namespace, path, follow).ino)
    return [os.fsdecode(name) for name in names]


def _resolve_xattr_inode(namespace: Namespace, path: bytes, name: bytes, follow: bool) -> int:
    # Linux checks the name's length before it resolves the path.
    if not 0 < len(name) <= XATTR_NAME_MAX:
        raise create_os_error(errno.ERANGE)
    return resolve(namespace, path, follow).ino
