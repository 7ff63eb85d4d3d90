"""Detects a mount whose daemon has died, also if the mount does not admit the caller."""

import errno
import os

from pmfs.mounts.table import MountEntry, probe_disconnection

_ABSENT_XATTR = "system.pmfs.absent"


def probe_dead_mount(mount: MountEntry) -> bool:
    """Returns whether `mount` is a pmfs mount that has lost its daemon.

    Without allow_other, the kernel itself replies to the statfs of any user but the mount's owner,
    even root. It forwards the getxattr of a `system.` name for every user."""
    if not mount.is_pmfs:
        return False
    if probe_disconnection(mount.mount_point):
        return True
    try:
        if not mount.allows_others:
            os.getxattr(mount.mount_point, _ABSENT_XATTR)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False
