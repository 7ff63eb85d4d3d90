"""The helper process that writes blocking notifications to the FUSE device.

The invalidation of a name waits for any request on its directory, and that of pages waits for their
reads and write-backs. Neither wait is killable. This process has a clone of the device, which keeps
the connection alive after its daemon has ended. While a supervisor holds the mount, the next daemon
answers the requests. Otherwise the notifier fails each with ENOTCONN, until its own notifications
have returned.

A request's payload is a sequence of notifications. The result is 0, or the negative errno of one
that failed. A request whose tag has `_REPLY_WHEN_BLOCKED` holds one size notification, and gets its
reply as soon as the kernel has raised the size: see `size_notification`.

A size notification must not take effect under the next daemon, which may have truncated the file.
So the notifier sends one only while its own daemon lives, and meanwhile locks a byte of the restart
state, whose offset is the thread's id. The next daemon waits for those locks.
"""

import contextlib
import errno
import fcntl
import os
import select
import socket
import struct
import sys
import threading
import time

from pmfs.fuse.helpers.channel import MAX_REQUEST_BYTES, TAG, send_reply
from pmfs.fuse.helpers.size_notification import (
    check_thread_blocked,
    check_threads_observable,
    raise_cached_size,
    write_notification,
)
from pmfs.pool.record_locks import probe_mark

_FUSE_REQUEST_BYTES = 2 * 1024 * 1024
_FUSE_HEADER = struct.Struct("=IiQ")  # len, opcode or error, unique
_POLL_SECONDS = 0.01
_MAX_IDLE_THREADS = 2
_REPLY_WHEN_BLOCKED = 1 << 63


class _WriterPool:
    """Keeps a thread idle for the next request, so that a wait for one file delays no other."""

    def __init__(self, device_fd: int, state_fd: int, channel: socket.socket) -> None:
        self._device_fd, self._state_fd, self._channel = device_fd, state_fd, channel
        self._lock = threading.Lock()
        self._idle_count = 0
        self._is_observable = check_threads_observable()
        with self._lock:
            self._add_thread()

    def _add_thread(self) -> None:
        threading.Thread(target=self._serve_requests).start()
        self._idle_count += 1

    def _serve_requests(self) -> None:
        with contextlib.suppress(ConnectionError):
            while request := self._channel.recv(MAX_REQUEST_BYTES):
                with self._lock, contextlib.suppress(RuntimeError):  # no more threads can start
                    self._idle_count -= 1
                    if not self._idle_count:
                        self._add_thread()
                (tag,), payload = TAG.unpack_from(request), request[TAG.size :]
                result = self._write_notifications(payload, waits=not tag & _REPLY_WHEN_BLOCKED)
                with self._lock:
                    stays_idle = self._idle_count < _MAX_IDLE_THREADS
                    self._idle_count += stays_idle
                send_reply(self._channel, tag, result)
                if not stays_idle:
                    return

    def _write_notifications(self, payload: bytes, *, waits: bool) -> int:
        """Writes each notification in `payload`. Returns 0, or the last negative errno."""
        start = result = 0
        while start < len(payload):
            end = start + _FUSE_HEADER.unpack_from(payload, start)[0]
            # A size notification comes last, and its length counts one byte that `payload` lacks.
            if end > len(payload):
                self._raise_size(payload[start:], waits=waits)
                break
            try:
                os.write(self._device_fd, payload[start:end])
            except FileNotFoundError:  # the kernel has nothing cached
                pass
            except OSError as error:
                result = -(error.errno or errno.EIO)
            start = end
        return result

    def _raise_size(self, notification: bytes, *, waits: bool) -> None:
        """With `waits`, returns only once `notification` has returned."""
        lock_offset = threading.get_native_id()
        fcntl.lockf(self._state_fd, fcntl.LOCK_SH, 1, lock_offset)
        try:
            if _wait_for_hangup(self._channel, timeout_ms=0):
                return
            if waits and self._is_observable:  # `_unlock_blocked_threads` may end the lock
                write_notification(self._device_fd, notification)
                return
            writer = raise_cached_size(self._device_fd, notification)
        finally:
            fcntl.lockf(self._state_fd, fcntl.LOCK_UN, 1, lock_offset)
        if waits:
            writer.join()


def _wait_for_hangup(channel: socket.socket, timeout_ms: int | None) -> bool:
    """Returns whether the daemon has ended."""
    hangup = select.poll()
    hangup.register(channel, select.POLLHUP)
    return bool(hangup.poll(timeout_ms))


def _unlock_blocked_threads(device_fd: int, state_fd: int) -> None:
    """A size notification that is blocked has taken effect, and may wait for the next daemon."""
    for thread in threading.enumerate():
        with contextlib.suppress(OSError):
            if thread.native_id and check_thread_blocked(thread, device_fd):
                fcntl.lockf(state_fd, fcntl.LOCK_UN, 1, thread.native_id)


def main() -> None:
    """The arguments are the descriptors of the cloned FUSE device and of the restart state. The
    latter shows a mark at offset 0 while a daemon or a supervisor holds the mount."""
    device_fd, state_fd = map(int, sys.argv[1:])
    channel = socket.socket(fileno=0)
    _WriterPool(device_fd, state_fd, channel)
    _wait_for_hangup(channel, timeout_ms=None)
    while threading.active_count() > 1 and probe_mark(state_fd, 0):
        _unlock_blocked_threads(device_fd, state_fd)
        time.sleep(_POLL_SECONDS)
    time.sleep(_POLL_SECONDS)
    while threading.active_count() > 1:
        try:
            _, _, unique = _FUSE_HEADER.unpack_from(os.read(device_fd, _FUSE_REQUEST_BYTES))
            os.write(device_fd, _FUSE_HEADER.pack(_FUSE_HEADER.size, -errno.ENOTCONN, unique))
        except OSError:  # there is no request, or it takes no reply
            time.sleep(_POLL_SECONDS)
