"""The operations on names. Each is a step of a `Change`, and raises the errno that Linux would."""

import errno
import stat

from pmfs.engine import lib
from pmfs.engine.engine import SYMLINK_MAX
from pmfs.engine.inode import EMPTY_LOG, Inode
from pmfs.errors import create_damage_error, create_os_error
from pmfs.fs.namespace.attributes import copy_permissions, inherit_permissions, validate_id
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.set_id import SET_ID_BITS

ROOT: int = lib.ROOT_INODE
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4
LINK_MAX = 2**31 - 1
SNAPSHOTS_NAME = b".snapshots"  # reserved in the root, where a mount shows the snapshots

_SLASH = ord("/")  # searching for an int is several times faster than for bytes
_DOTS = (b".", b"..")
_DEVICES = (stat.S_IFCHR, stat.S_IFBLK)
_CREATABLE = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFIFO, stat.S_IFSOCK, *_DEVICES)


class Creator:
    """The owner and umask for new inodes."""

    def __init__(self, uid: int, gid: int, umask: int = 0) -> None:
        self.uid, self.gid, self.umask = uid, gid, umask


def _read_directory(change: Change, ino: int) -> Inode:
    inode = change.read(ino)
    if not stat.S_ISDIR(inode.mode):
        raise create_os_error(errno.ENOTDIR)
    if not inode.link_count:
        raise create_os_error(errno.ENOENT)
    return inode


def _lookup_existing(change: Change, parent: Inode, name: bytes) -> Inode:
    inode = change.find(parent, name)
    if inode is None:
        raise create_os_error(errno.ENOENT)
    if inode.ino in (parent.ino, ROOT):
        raise create_damage_error()
    return inode


def _check_new_name(name: bytes) -> None:
    if not name:
        raise create_os_error(errno.ENOENT)
    if _SLASH in name or 0 in name:
        raise create_os_error(errno.EINVAL)


def require_unreserved(parent_ino: int, name: bytes) -> None:
    """Raises EPERM if `name` is reserved in the directory `parent_ino`."""
    if name == SNAPSHOTS_NAME and parent_ino == ROOT:
        raise OSError(errno.EPERM, "The name .snapshots in the root is reserved for the snapshots")


def _prepare_new_entry(change: Change, parent_ino: int, name: bytes) -> Inode:
    """Returns the directory `parent_ino`, after checking that `name` can be created in it."""
    parent = _read_directory(change, parent_ino)
    _check_new_name(name)
    if name in _DOTS or change.find(parent, name):
        raise create_os_error(errno.EEXIST)
    require_unreserved(parent_ino, name)
    require_mutable(parent, appends=True)
    return parent


def _require_removable(parent: Inode, inode: Inode | None) -> None:
    """Checks the chattr flags for removing `inode` from `parent`, or with None for adding a
    name."""
    require_mutable(parent, appends=inode is None)
    if inode:
        require_mutable(inode)


def _adjust_link_count(change: Change, inode: Inode, delta: int) -> None:
    if inode.link_count + delta > LINK_MAX:
        raise create_os_error(errno.EMLINK)
    # A linked directory always has at least two links.
    if inode.link_count + delta < 2 * stat.S_ISDIR(inode.mode):
        raise create_damage_error()
    inode.link_count += delta
    change.write(inode)


def _create_inode(change: Change, parent: Inode, mode: int, creator: Creator) -> Inode:
    gid = parent.gid if parent.mode & stat.S_ISGID else validate_id(creator.gid)
    return change.add_inode(mode, validate_id(creator.uid), gid)


def _create_entry(change: Change, parent: Inode, name: bytes, mode: int, creator: Creator) -> Inode:
    inode = _create_inode(change, parent, mode, creator)
    inode.link_count = 1
    change.set_name(parent, name, inode, existed=False)
    return inode


def create(
    change: Change, parent_ino: int, name: bytes, mode: int, creator: Creator, device: int = 0
) -> Inode:
    """Creates a file, directory or special file, according to the type bits of `mode`."""
    file_type = stat.S_IFMT(mode)
    if file_type not in _CREATABLE:
        raise create_os_error(errno.EINVAL)
    parent = _prepare_new_entry(change, parent_ino, name)
    inode = _create_entry(change, parent, name, file_type | stat.S_IMODE(mode), creator)
    inherit_permissions(change, parent, inode, creator.umask)
    if file_type == stat.S_IFDIR:
        inode.mode = inode.mode & ~SET_ID_BITS | parent.mode & stat.S_ISGID
        inode.link_count, inode.parent_or_device = 2, parent.ino
        _adjust_link_count(change, parent, 1)
    elif file_type in _DEVICES:
        inode.parent_or_device = validate_id(device)
    return inode


def create_unnamed(change: Change, parent_ino: int, mode: int, creator: Creator) -> Inode:
    """Creates a file without a name, for O_TMPFILE.

    The file inherits the group and default ACL of `parent_ino`, which may have been removed.
    """
    parent = change.read(parent_ino)
    require_mutable(parent, appends=True)
    inode = _create_inode(change, parent, stat.S_IFREG | stat.S_IMODE(mode), creator)
    inherit_permissions(change, parent, inode, creator.umask)
    return inode


def symlink(change: Change, parent_ino: int, name: bytes, target: bytes, creator: Creator) -> Inode:
    if not 0 < len(target) <= SYMLINK_MAX:
        raise create_os_error(errno.ENAMETOOLONG if target else errno.ENOENT)
    if b"\0" in target:
        raise create_os_error(errno.EINVAL)
    parent = _prepare_new_entry(change, parent_ino, name)
    inode = _create_entry(change, parent, name, stat.S_IFLNK | 0o777, creator)
    inode.log, inode.size_bytes = change.replace_records(EMPTY_LOG, [target]), len(target)
    return inode


def link(change: Change, ino: int, parent_ino: int, name: bytes, *, is_first: bool) -> Inode:
    """Adds a name for `ino`. An inode without links is accepted only with `is_first`."""
    parent, inode = _prepare_new_entry(change, parent_ino, name), change.read(ino)
    if stat.S_ISDIR(inode.mode):
        raise create_os_error(errno.EPERM)
    require_mutable(inode)
    if not (inode.link_count or is_first):
        raise create_os_error(errno.ENOENT)
    _adjust_link_count(change, inode, 1)
    change.set_name(parent, name, inode, existed=False)
    return inode


def _drop_link(change: Change, parent: Inode, inode: Inode, *, as_directory: bool) -> None:
    if stat.S_ISDIR(inode.mode) != as_directory:
        raise create_os_error(errno.ENOTDIR if as_directory else errno.EISDIR)
    if not as_directory:
        _adjust_link_count(change, inode, -1)
        return
    if inode.size_bytes:
        raise create_os_error(errno.ENOTEMPTY)
    change.write(inode).link_count = 0
    _adjust_link_count(change, parent, -1)


def remove(change: Change, parent_ino: int, name: bytes, *, as_directory: bool) -> None:
    """Removes `name`, as rmdir(2) does with `as_directory` and as unlink(2) does otherwise."""
    parent = _read_directory(change, parent_ino)
    if name in _DOTS:
        code = errno.EINVAL if name == b"." else errno.ENOTEMPTY
        raise create_os_error(code if as_directory else errno.EISDIR)
    inode = _lookup_existing(change, parent, name)
    _require_removable(parent, inode)
    _drop_link(change, parent, inode, as_directory=as_directory)
    change.set_name(parent, name, None, existed=True)


def install(change: Change, parent_ino: int, name: bytes, ino: int, creator: Creator) -> None:
    """Links the unnamed file `ino` as `name`, and replaces any regular file of that name.

    The file gets the permissions of the file that it replaces, or else those of a new file.
    """
    parent = _read_directory(change, parent_ino)
    _check_new_name(name)
    old = change.find(parent, name)
    if not old:
        require_unreserved(parent_ino, name)
    if old and not stat.S_ISREG(old.mode):
        raise create_os_error(errno.EISDIR if stat.S_ISDIR(old.mode) else errno.ENXIO)
    _require_removable(parent, old)
    inode = change.write(change.read(ino))
    if old:
        copy_permissions(change, old, inode)
        _adjust_link_count(change, old, -1)
    else:
        inode.mode = stat.S_IFREG | 0o666
        inode.gid = parent.gid if parent.mode & stat.S_ISGID else inode.gid
        inherit_permissions(change, parent, inode, creator.umask)
    inode.link_count = 1
    change.set_name(parent, name, inode, existed=old is not None)


def _search_ancestors(change: Change, ancestor: Inode, directory: Inode) -> bool:
    """Returns whether `ancestor` is `directory` or one of its ancestors."""
    if not stat.S_ISDIR(ancestor.mode):
        return False
    visited = set()
    while directory.ino not in (ancestor.ino, ROOT):
        if directory.ino in visited or not stat.S_ISDIR(directory.mode):
            raise create_damage_error()
        visited.add(directory.ino)
        directory = change.read(directory.parent_or_device)
    return directory.ino == ancestor.ino


def _move_inode(change: Change, inode: Inode, source: Inode, destination: Inode) -> None:
    change.write(inode)
    if stat.S_ISDIR(inode.mode) and source is not destination:
        inode.parent_or_device = destination.ino
        _adjust_link_count(change, source, -1)
        _adjust_link_count(change, destination, 1)


def rename(
    change: Change,
    parent_ino: int,
    name: bytes,
    new_parent_ino: int,
    new_name: bytes,
    flags: int,
    whiteout_by: Creator | None = None,
) -> None:
    """Renames as renameat2(2) does.

    With `whiteout_by`, a whiteout is created under the old name, to hide that name in the lower
    layers of an overlay.
    """
    if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise create_os_error(errno.EINVAL)
    source = _read_directory(change, parent_ino)
    destination = (
        source if new_parent_ino == parent_ino else _read_directory(change, new_parent_ino)
    )
    if name in _DOTS or new_name in _DOTS:
        exists = name not in _DOTS and flags == RENAME_NOREPLACE
        raise create_os_error(errno.EEXIST if exists else errno.EBUSY)
    inode = _lookup_existing(change, source, name)
    _check_new_name(new_name)
    target = change.find(destination, new_name)
    if not target:
        require_unreserved(new_parent_ino, new_name)
    if target and flags == RENAME_NOREPLACE:
        raise create_os_error(errno.EEXIST)
    if not target and flags == RENAME_EXCHANGE:
        raise create_os_error(errno.ENOENT)
    if source is not destination:
        if _search_ancestors(change, inode, destination):
            raise create_os_error(errno.EINVAL)
        if target and _search_ancestors(change, target, source):
            raise create_os_error(errno.EINVAL if flags == RENAME_EXCHANGE else errno.ENOTEMPTY)
    if target and target.ino == inode.ino:
        return

    _require_removable(source, inode)
    _require_removable(destination, target)
    if target and flags == RENAME_EXCHANGE:
        _move_inode(change, target, destination, source)
    elif target:
        _drop_link(change, destination, target, as_directory=stat.S_ISDIR(inode.mode))
    _move_inode(change, inode, source, destination)
    change.set_name(source, name, target if flags == RENAME_EXCHANGE else None, existed=True)
    change.set_name(destination, new_name, inode, existed=target is not None)
    if whiteout_by:
        create(change, parent_ino, name, stat.S_IFCHR, whiteout_by)
