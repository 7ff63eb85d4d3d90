"""The rule that removes setuid and setgid when a file's contents or owner change.

The C code only tests whether a file has one of the two bits, and then calls Python.
"""

import stat

from pmfs.base.caller import Caller
from pmfs.engine.inode import Inode

SET_ID_BITS = stat.S_ISUID | stat.S_ISGID


def get_mode_without_set_id(inode: Inode, caller: Caller | None = None) -> int:
    """Returns the mode of `inode` after a write without CAP_FSETID, or a change of owner.

    Setgid grants nothing without group execute permission. It is then kept, unless `caller` is
    given and is not a member of the file's group.
    """
    mode = inode.mode & ~stat.S_ISUID
    if mode & stat.S_ISGID and (
        mode & stat.S_IXGRP or (caller is not None and not caller.check_group_membership(inode.gid))
    ):
        mode &= ~stat.S_ISGID
    return mode
