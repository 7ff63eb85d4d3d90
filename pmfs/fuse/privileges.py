"""Clears setuid, setgid and capabilities where Linux would, but FUSE leaves that to the daemon.

The kernel clears them itself for chown, truncate, fallocate and cached writes, except from a setgid
file that its group cannot execute. It clears nothing for a direct write, or when an ACL is set.
"""

import stat

from pmfs.base.caller import Caller
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.attributes import CAPABILITIES
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.set_id import SET_ID_BITS, get_mode_without_set_id


def has_capabilities(namespace: Namespace, ino: int) -> bool:
    return CAPABILITIES in namespace.list_xattrs(ino)


def drop_before_write(namespace: Namespace, ino: int, caller: Caller, keeps_set_id: bool) -> bool:
    """Clears the capabilities of `ino`, and unless `keeps_set_id` the set-id bits that a write by
    `caller` clears. Returns whether the inode changed."""
    with namespace.lock:
        inode = namespace.stat(ino)
        mode = inode.mode if keeps_set_id else get_mode_without_set_id(inode, caller)
        if mode != inode.mode:
            namespace.set_attributes(ino, mode=mode, is_write_side_effect=True)
        had_capabilities = has_capabilities(namespace, ino)
        if had_capabilities:
            namespace.remove_xattr(ino, CAPABILITIES)
    return had_capabilities or mode != inode.mode


def can_precede_write(inode: Inode, mode: int | None) -> bool:
    """Whether a SETATTR of `mode` can precede a write or fallocate: it changes nothing, or clears
    setuid.

    A chmod can request the latter too, but the kernel has then applied the same rule to setgid.
    """
    return mode is None or (inode.mode != mode == inode.mode & ~stat.S_ISUID)


def is_set_id_removal(inode: Inode, mode: int | None) -> bool:
    """Whether `mode` is None, or differs from that of `inode` only by lacking set-id bits."""
    return mode is None or (mode != inode.mode == mode | inode.mode & SET_ID_BITS)


def get_mode_after_change(inode: Inode, mode: int | None, caller: Caller) -> int | None:
    """Returns the `mode` that came with a change of owner or contents, without setgid if `caller`
    may not keep it. None stands for no change."""
    if (
        stat.S_ISDIR(inode.mode)
        or inode.mode & stat.S_IXGRP
        or not _must_clear_setgid(inode, caller)
    ):
        return mode
    return (inode.mode if mode is None else mode) & ~stat.S_ISGID


def drop_before_acl(namespace: Namespace, ino: int, caller: Caller) -> None:
    """Clears the setgid bit of `ino` if `caller`, who is setting its ACL, may not keep it."""
    inode = namespace.stat(ino)
    if _must_clear_setgid(inode, caller):
        namespace.set_attributes(ino, mode=inode.mode & ~stat.S_ISGID)


def _must_clear_setgid(inode: Inode, caller: Caller) -> bool:
    has_setgid = bool(inode.mode & stat.S_ISGID)
    return has_setgid and not (
        caller.check_group_membership(inode.gid) or caller.check_fsetid_capability()
    )
