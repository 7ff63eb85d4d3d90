"""The rules for changing one inode's mode, owner, times and extended attributes."""

import errno
import os
import stat

from pmfs.base import boxes
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fs.namespace import acl
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.set_id import get_mode_without_set_id
from pmfs.fs.namespace.xattr_log import read_xattrs

CAPABILITIES = b"security.capability"
XATTR_NAME_MAX = 255
XATTR_SIZE_MAX = 64 << 10
# Limits for one inode. listxattr(2) cannot return more bytes of names, and each change rewrites all
# attributes.
XATTR_LIST_MAX = 64 << 10
XATTR_TOTAL_MAX = 1 << 20

_PREFIXES = (b"user.", b"trusted.", b"security.")
_ID_END = 2**32
_TIME_LIMIT_NS = 2**63 * 10**9


def _write_xattrs(change: Change, inode: Inode, xattrs: dict[bytes, bytes]) -> None:
    records = [bytes([len(name)]) + name + value for name, value in xattrs.items()]
    names_bytes = sum(map(len, xattrs)) + len(xattrs)
    if names_bytes > XATTR_LIST_MAX or sum(map(len, records)) > XATTR_TOTAL_MAX:
        raise create_os_error(errno.ENOSPC)
    inode.attributes = change.replace_records(inode.attributes, records)
    change.write(inode)
    change.retagged.add(inode.ino)


def _check_name(inode: Inode, name: bytes, special_file_errno: int) -> None:
    """Validates `name`. A user attribute on a special file raises `special_file_errno`."""
    if not 0 < len(name) <= XATTR_NAME_MAX:
        raise create_os_error(errno.ERANGE)
    if name.startswith(b"user.") and not (stat.S_ISREG(inode.mode) or stat.S_ISDIR(inode.mode)):
        raise create_os_error(special_file_errno)
    if name in _PREFIXES or 0 in name:
        raise create_os_error(errno.EINVAL)
    is_acl = name in (acl.ACCESS, acl.DEFAULT) and not stat.S_ISLNK(inode.mode)
    if not (is_acl or name.startswith(_PREFIXES)):
        raise create_os_error(errno.ENOTSUP)


def get_xattr(engine: Engine, inode: Inode, name: bytes) -> bytes:
    _check_name(inode, name, errno.ENODATA)
    value = read_xattrs(engine, inode).get(name)
    if value is None:
        raise create_os_error(errno.ENODATA)
    return value


def set_xattr(change: Change, inode: Inode, name: bytes, value: bytes, flags: int) -> None:
    if flags & ~(os.XATTR_CREATE | os.XATTR_REPLACE):
        raise create_os_error(errno.EINVAL)
    if len(value) > XATTR_SIZE_MAX:
        raise create_os_error(errno.E2BIG)
    require_mutable(inode)
    _check_name(inode, name, errno.EPERM)
    xattrs = read_xattrs(change.engine, inode)
    if name in (acl.ACCESS, acl.DEFAULT):
        _set_acl(inode, xattrs, name, acl.decode(value))
    elif flags & (os.XATTR_CREATE if name in xattrs else os.XATTR_REPLACE):
        raise create_os_error(errno.EEXIST if name in xattrs else errno.ENODATA)
    elif name != boxes.BOX_XATTR:
        xattrs[name] = value
    elif value != xattrs.get(name):
        xattrs[name] = _validate_box(change.engine, value)
    _write_xattrs(change, inode, xattrs)


def _validate_box(engine: Engine, value: bytes) -> bytes:
    """Returns the form in which the box `value` is stored. Raises EINVAL if it is invalid."""
    try:
        boxes.parse_box(value)
    except ValueError as error:
        raise OSError(errno.EINVAL, f"Invalid box: {error}") from None
    return value if engine.is_format_2 else boxes.convert_to_format_1(value)


def remove_xattr(change: Change, inode: Inode, name: bytes) -> None:
    require_mutable(inode, appends=name == CAPABILITIES)
    _check_name(inode, name, errno.EPERM)
    xattrs = read_xattrs(change.engine, inode)
    if xattrs.pop(name, None) is not None:
        _write_xattrs(change, inode, xattrs)
    elif name not in (acl.ACCESS, acl.DEFAULT):
        raise create_os_error(errno.ENODATA)


def _set_acl(inode: Inode, xattrs: dict[bytes, bytes], name: bytes, entries: acl.Acl) -> None:
    if entries and name == acl.ACCESS:
        inode.mode = inode.mode & ~0o777 | acl.get_mode_bits(entries)
    elif entries and not stat.S_ISDIR(inode.mode):
        raise create_os_error(errno.EACCES)
    if acl.is_extended(entries) or (entries and name == acl.DEFAULT):
        xattrs[name] = acl.encode(entries)
    else:
        xattrs.pop(name, None)


def inherit_permissions(change: Change, parent: Inode, inode: Inode, umask: int) -> None:
    """Restricts the new `inode` by the default ACL of `parent`, or by `umask` if there is none."""
    stored = read_xattrs(change.engine, parent).get(acl.DEFAULT) if parent.attributes[0] else None
    default = acl.decode(stored) if stored else None
    if not default:
        inode.mode &= ~(umask & 0o777)
        return
    xattrs = {acl.DEFAULT: acl.encode(default)} if stat.S_ISDIR(inode.mode) else {}
    _set_acl(
        inode, xattrs, acl.ACCESS, acl.apply_mode(default, inode.mode & acl.get_mode_bits(default))
    )
    _write_xattrs(change, inode, xattrs)


def copy_permissions(change: Change, old: Inode, inode: Inode) -> None:
    """Gives `inode` the owner, mode and attributes of `old`, except those that a write removes."""
    inode.uid, inode.gid = old.uid, old.gid
    inode.mode = get_mode_without_set_id(old)
    xattrs = read_xattrs(change.engine, old)
    xattrs.pop(CAPABILITIES, None)
    if xattrs:
        _write_xattrs(change, inode, xattrs)


def set_mode(change: Change, inode: Inode, mode: int) -> None:
    """Sets the permission bits of `inode`, and updates its access ACL to match."""
    inode.mode = stat.S_IFMT(inode.mode) | stat.S_IMODE(mode)
    xattrs = read_xattrs(change.engine, inode)
    if acl.ACCESS in xattrs:
        xattrs[acl.ACCESS] = acl.encode(acl.apply_mode(acl.decode(xattrs[acl.ACCESS]), mode))
        _write_xattrs(change, inode, xattrs)


def validate_id(number: int) -> int:
    """Returns `number`. Raises EINVAL unless it is an unsigned 32-bit integer."""
    if not 0 <= number < _ID_END:
        raise create_os_error(errno.EINVAL)
    return number


def validate_time(time_ns: int) -> int:
    """Returns `time_ns`. Raises EOVERFLOW unless its seconds fit a signed 64-bit integer."""
    if not -_TIME_LIMIT_NS <= time_ns < _TIME_LIMIT_NS:
        raise create_os_error(errno.EOVERFLOW)
    return time_ns
