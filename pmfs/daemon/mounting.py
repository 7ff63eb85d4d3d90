"""Sets up the mount of an open pool, which can outlast the daemon, and detaches it."""

import contextlib
import dataclasses
import errno
import logging
import os
import socket

from pmfs.base.messages import escape_unprintable, format_error
from pmfs.daemon.held_mount import (
    CLONE,
    CONNECTION_QUEUE,
    DEVICE,
    LISTENER,
    MARK,
    MOUNTER,
    NOTIFIERS,
    RESTART_STATE,
    HeldMount,
)
from pmfs.daemon.mounter import MountDescriptors, Mounter
from pmfs.daemon.mounter_process import MounterProcess
from pmfs.daemon.options import MountOptions, choose_worker_count
from pmfs.daemon.write_errors import open_monitors
from pmfs.engine.media import Persistence
from pmfs.engine.restart_state import create_state_file
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from pmfs.fuse.handshake import negotiate_connection
from pmfs.fuse.notifications import clone_connection
from pmfs.mounts.pools import mark_as_mounted
from pmfs.mounts.table import find_mount_at
from pmfs.service.connection_queue import create_connection_queue
from pmfs.service.server import create_listener

_log = logging.getLogger(__name__)


def set_up_mount(
    options: MountOptions,
    volume: Volume,
    mounter: Mounter | MounterProcess,
    descriptors: MountDescriptors,
    mark_fd: int,
    log_path: str | None,
) -> HeldMount:
    """Completes the new mount that has `descriptors`. The caller closes the result's LISTENER,
    CONNECTION_QUEUE, RESTART_STATE and monitors, and the other descriptors are borrowed."""
    entry = find_mount_at(options.mount_point)
    if entry is None or not entry.is_pmfs:
        raise PoolError(errno.ENODEV, f"the mount on {options.mount_point} vanished at once")
    pool_fds = {member.path: member.fd for member in volume.members.used}
    mark_as_mounted(pool_fds.values(), entry)
    workers = options.workers
    if workers is None:
        workers = choose_worker_count(is_on_disk=volume.persistence is Persistence.MSYNC)
    config = negotiate_connection(
        descriptors.device_fd,
        options.cache,
        workers,
        options.parallel_writes,
        allows_others=entry.allows_others,
        records_access=options.access_times != "noatime",
    )
    fds = {DEVICE: descriptors.device_fd, **pool_fds, MARK: mark_fd}
    for name, fd in zip(NOTIFIERS, descriptors.notifier_fds, strict=True):
        clone_connection(descriptors.device_fd, fd)
        fds[name] = fd
    if isinstance(mounter, MounterProcess):
        fds[MOUNTER] = mounter.fileno()
    with contextlib.ExitStack() as on_failure:
        fds[RESTART_STATE] = create_state_file()
        on_failure.callback(os.close, fds[RESTART_STATE])
        for name, fd in zip(CONNECTION_QUEUE, create_connection_queue(), strict=True):
            fds[name] = fd
            on_failure.callback(os.close, fd)
        for name, fd in open_monitors(volume).items():
            fds[name] = fd
            on_failure.callback(os.close, fd)
        fds[LISTENER] = create_listener(entry).detach()
        on_failure.pop_all()
    if descriptors.clone_fd is not None and not config.munmap_waits:
        fds[CLONE] = descriptors.clone_fd
    options = dataclasses.replace(options, workers=workers)
    return HeldMount(options, entry, config, volume.uuid.hex, log_path, fds)


def create_mounter(mount: HeldMount) -> Mounter | MounterProcess:
    """Returns the mounter that can detach `mount`. It does not depend on `mount.fds`."""
    if MOUNTER in mount.fds:
        return MounterProcess(socket.socket(fileno=os.dup(mount.fds[MOUNTER])))
    return Mounter(mount.options, mount.entry.device)


def detach_mounts(mounter: Mounter | MounterProcess, *, only_if_dead: bool) -> None:
    """Calls `mounter.detach`, and logs a failure."""
    try:
        mounter.detach(only_if_dead=only_if_dead)
    except OSError as error:
        _log.error("%s", escape_unprintable(format_error(error)))
