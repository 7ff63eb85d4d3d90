"""The steps of a mount's lifecycle that need the privileges of the user who mounts."""

import contextlib
import ctypes
import os
from typing import NamedTuple

from pmfs.daemon.mount_point import clear_dead_mounts
from pmfs.daemon.options import MountOptions
from pmfs.mounts import fusermount
from pmfs.mounts.liveness import probe_dead_mount
from pmfs.mounts.table import find_mount_at, list_visible_mounts

_OPEN_TREE, _OPEN_TREE_CLONE, _AT_FDCWD = 428, 1, -100
_DEVICE_FLAGS = os.O_RDWR | os.O_NONBLOCK


class MountDescriptors(NamedTuple):
    """The receiver closes each."""

    device_fd: int  # the FUSE connection
    # Unused open files of the FUSE device, which the daemon's user may be unable to open.
    first_notifier_fd: int
    second_notifier_fd: int
    clone_fd: int | None = None  # a detached clone of the mount, which only root can create

    @property
    def notifier_fds(self) -> tuple[int, int]:
        return self.first_notifier_fd, self.second_notifier_fd


class Mounter:
    """Mounts once, and unmounts that file system, with the credentials of this process."""

    def __init__(self, options: MountOptions, device: str = "") -> None:
        self._options = options
        self._device = device  # the mount's major:minor, once it exists

    def mount(self) -> MountDescriptors:
        """Mounts the pool, in place of any dead pmfs mount on the mount point."""
        options = self._options
        clear_dead_mounts(options.mount_point, options.pool)
        owner = (options.user.uid, options.user.gid) if options.user else None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(os.close, first_fd := os.open(fusermount.DEVICE, _DEVICE_FLAGS))
            on_failure.callback(os.close, second_fd := os.open(fusermount.DEVICE, _DEVICE_FLAGS))
            device_fd = fusermount.mount(
                options.pool, options.mount_point, options.kernel_flags, owner
            )
            on_failure.pop_all()
        if mount := find_mount_at(options.mount_point):
            self._device = mount.device
        path, flags = os.fsencode(options.mount_point), _OPEN_TREE_CLONE | os.O_CLOEXEC
        clone_fd = ctypes.CDLL(None).syscall(_OPEN_TREE, _AT_FDCWD, path, flags)
        return MountDescriptors(device_fd, first_fd, second_fd, clone_fd if clone_fd >= 0 else None)

    def detach(self, *, only_if_dead: bool) -> None:
        """Unmounts each mount of the file system that no other covers, wherever it has been moved.
        Raises the first failure after it has tried them all.

        Once the connection has ended, another file system can reuse the device number, so the
        caller must then pass `only_if_dead`."""
        errors = []
        for mount in list_visible_mounts(self._device):
            if mount.source == self._options.pool and (not only_if_dead or probe_dead_mount(mount)):
                try:
                    # Open files must not keep the daemon from exiting.
                    fusermount.unmount(mount.mount_point, lazy=True)
                except OSError as error:
                    errors.append(error)
        if errors:
            raise errors[0]
