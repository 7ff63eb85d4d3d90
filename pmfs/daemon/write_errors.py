"""Tells a new daemon whether the host has failed to write a file of the pool.

The kernel marks such pages clean, so its cache then has stores that the disk lacks, and a takeover
would build on them. The kernel reports the error once to each open file. A mount therefore holds a
*monitor* for each file on a disk: an open file that only a takeover syncs.
"""

import os

from pmfs.daemon.held_mount import MONITOR_PREFIX, HeldMount
from pmfs.engine.media import Persistence
from pmfs.engine.restart_state import BlockKind, RestartState
from pmfs.fs.volume import Volume
from pmfs.pool.record_locks import reopen_file


def open_monitors(volume: Volume) -> dict[str, int]:
    """Returns the monitors, by their names in a `HeldMount`."""
    return {
        MONITOR_PREFIX + member.path: reopen_file(member.fd, os.O_RDONLY)
        for member, persistence in zip(volume.members.used, volume.media.persistences, strict=True)
        if persistence is Persistence.MSYNC and not volume.read_only
    }


def find_unwritten_paths(mount: HeldMount, state: RestartState) -> set[str]:
    """Returns the paths of the pool's files that have had a write error during `mount`."""
    for path, fd in mount.monitor_fds.items():
        try:
            os.fdatasync(fd)
        except OSError:
            state.add_block(BlockKind.UNWRITTEN_PATH, os.fsencode(path))
    handles = state.list_blocks(BlockKind.UNWRITTEN_PATH)
    return {os.fsdecode(state.read_block(handle)) for handle in handles}
