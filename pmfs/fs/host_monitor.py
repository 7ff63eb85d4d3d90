"""Monitors the host file system, which can run out of space or lose the pool's file.

`native/media/host.h` describes the reserve of host space.
"""

import contextlib
import ctypes
import errno
import io
import logging
import os
import stat

from pmfs.engine import lib
from pmfs.engine.media import Media
from pmfs.errors import PoolRemovedError
from pmfs.pool.copy_on_write import detect_copy_on_write, detect_memory_file_system
from pmfs.pool.file import quote_path
from pmfs.pool.members import Member

_log = logging.getLogger(__name__)

_IN_ACCESS, _IN_ATTRIB, _IN_CLOSE = 0x1, 0x4, 0x18
_INOTIFY_BUFFER_BYTES = 4096


class HostMonitor:
    """Has no effect for a read-only volume, or for media without files."""

    def __init__(self, resources: contextlib.ExitStack, media: Media, members: list[Member]):
        """`members` are the files of the replicas of `media`. `resources` closes the reserves."""
        self._media, self._members = media.pointer, members
        self._logged_removals: set[int] = set()
        self._logged_shortage_count = 0
        self._has_logged_failure = False
        for replica, member in enumerate(members):
            host = self._media.hosts[replica]
            host.was_linked = os.fstat(member.fd).st_nlink > 0
            if (directory_fd := _open_reserve_directory(member)) is not None:
                resources.callback(os.close, directory_fd)
                host.directory_fd, host.reserve_fd = directory_fd, os.dup(directory_fd)
                resources.callback(os.close, host.reserve_fd)
                host.has_directory = True
        self._reader_events = None
        if len(members) > 1 and (fd := _open_inotify(members, _IN_ACCESS | _IN_CLOSE)) is not None:
            self._reader_events = resources.enter_context(io.FileIO(fd))
        if members and lib.host_refill_reserves(self._media):
            self._media.faults.host_is_full = any(
                detect_copy_on_write(member.fd) for member in members
            )

    @property
    def removed_replicas(self) -> list[int]:
        return [
            replica
            for replica in range(len(self._members))
            if self._media.hosts[replica].is_removed
        ]

    def set_waiting(self, waits_for_space: bool) -> None:
        """Chooses whether a store that the reserve cannot cover waits, or fails the media."""
        self._media.waits_for_space = waits_for_space

    def watch_superblocks(self, is_enabled: bool) -> None:
        """While enabled, a new identity, state or saved root in a superblock means that another
        program has overwritten its file."""
        if self._members:
            lib.host_watch_superblocks(self._media, is_enabled)

    def check_removal(self) -> bool:
        """Returns whether every file of the pool has been removed or replaced. The engine and
        its clients then refuse every change."""
        if self._members:
            lib.host_check_removal(self._media)
        return bool(self._media.is_removed)

    def detect_earlier_removal(self) -> None:
        """Treats a file without a link as removed, even if it had none when this process opened it.
        That applies to a file that an earlier daemon opened by its path."""
        for replica, member in enumerate(self._members):
            if os.readlink(f"/proc/self/fd/{member.fd}").endswith(" (deleted)"):
                self._media.hosts[replica].was_linked = True
        self.check_removal()

    def create_removal_error(self) -> PoolRemovedError:
        """Returns the error for a pool whose files were removed, replaced or overwritten."""
        names = " and ".join(quote_path(member.path) for member in self._members)
        if any(host.is_overwritten for host in self._media.hosts):
            return PoolRemovedError(
                errno.EIO,
                f"the pool's file was overwritten while it was open: {names}; "
                "close the pool, and then copy the file again",
            )
        return PoolRemovedError(
            errno.EIO,
            f"the pool's file was removed or replaced while it was open: {names}; "
            "its contents can be read until the pool is closed, and are then lost",
        )

    def open_link_watch(self) -> int | None:
        """Returns an inotify descriptor that becomes readable when a member is removed, or when a
        program closes it, or None if inotify is unavailable."""
        return _open_inotify(self._members, _IN_ATTRIB | _IN_CLOSE)

    def poll_readers(self) -> bool:
        """Returns whether a replica of a mirror may have been copied since the last call."""
        if self._reader_events is None:
            return len(self._members) > 1
        has_events = False
        while self._reader_events.read(_INOTIFY_BUFFER_BYTES):
            has_events = True
        return has_events

    def serve_clients(self) -> None:
        """A daemon calls this periodically, as its clients cannot release the reserves."""
        if self._members:
            lib.host_serve_stalled_clients(self._media)

    def log_events(self) -> None:
        """Logs each removal, shortage of space and failure that has not been logged yet."""
        if not self._members:
            return
        if new_removals := set(self.removed_replicas) - self._logged_removals:
            self._logged_removals |= new_removals
            if self._media.is_removed:
                _log.error("%s", self.create_removal_error())
        names = " or ".join(quote_path(member.path) for member in self._members)
        if (shortage_count := self._media.faults.shortage_count) != self._logged_shortage_count:
            self._logged_shortage_count = shortage_count
            _log.warning("the file system of %s is full; changes resume once it has space", names)
        if self._media.failed and not self._has_logged_failure:
            self._has_logged_failure = True
            cause = os.strerror(self._media.failed)
            _log.error("cannot write to %s (%s); open the pool again to resume", names, cause)


def _open_reserve_directory(member: Member) -> int | None:
    """Returns the directory of `member`, or None if its host needs no reserve."""
    if not stat.S_ISREG(os.fstat(member.fd).st_mode) or detect_memory_file_system(member.fd):
        return None
    try:
        return os.open(os.path.dirname(os.path.realpath(member.path)), os.O_PATH | os.O_DIRECTORY)
    except OSError:
        return None


def _open_inotify(members: list[Member], event_mask: int) -> int | None:
    libc = ctypes.CDLL(None)
    if (fd := int(libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))) < 0:
        return None
    paths = [b"/proc/self/fd/%d" % member.fd for member in members]
    if all(libc.inotify_add_watch(fd, path, event_mask) >= 0 for path in paths):
        return fd
    os.close(fd)
    return None
