"""Gives a staged file the attributes of the file that it will replace."""

import os
import stat

from pmfs.base.boxes import BOX_XATTR
from pmfs.fsspec.broker.operations import PoolOperations

BOX_NAME = os.fsdecode(BOX_XATTR)


def copy_attributes(pool: PoolOperations, source: str, target: str) -> bytes | None:
    """Copies the owner, the mode and the extended attributes of `source` to `target`.

    The box attribute is returned instead, to be set at the commit. Otherwise region queries would
    find the staged name.
    """
    status, names = pool.stat(source), pool.listxattr(source)
    target_status, inherited_names = pool.stat(target), pool.listxattr(target)
    # On a mount, a call that changes nothing would still cost several requests.
    if (status.st_uid, status.st_gid) != (target_status.st_uid, target_status.st_gid):
        pool.chown(target, status.st_uid, status.st_gid)
    for name in set(inherited_names).difference(names):
        pool.removexattr(target, name)
    # New content must not get the privileges of the old program.
    for name in set(names) - {"security.capability", BOX_NAME}:
        pool.setxattr(target, name, pool.getxattr(source, name))
    if names or inherited_names or status.st_mode & 0o777 != stat.S_IMODE(target_status.st_mode):
        pool.chmod(target, status.st_mode & 0o777)
    return pool.getxattr(source, BOX_NAME) if BOX_NAME in names else None
