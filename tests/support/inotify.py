"""An inotify instance whose events are easy to compare."""

import contextlib
import ctypes
import os
import select
import struct

MASKS = {
    "MODIFY": 0x2,
    "ATTRIB": 0x4,
    "CLOSE_WRITE": 0x8,
    "MOVED_FROM": 0x40,
    "MOVED_TO": 0x80,
    "CREATE": 0x100,
    "DELETE": 0x200,
    "DELETE_SELF": 0x400,
    "MOVE_SELF": 0x800,
}
_IS_DIRECTORY = 0x40000000
_HEADER = struct.Struct("iIII")  # watch, mask, cookie, length of the name
_libc = ctypes.CDLL(None, use_errno=True)


class Watcher:
    """An event reads "MOVED_TO a/b/", with a path from `top` and a slash for a directory's entry.
    `cookies` has the cookie of each event that has been read."""

    def __init__(self, fd, top):
        self._fd, self._top, self._paths, self.cookies = fd, top, {}, []

    def add_watch(self, path):
        watch = _libc.inotify_add_watch(self._fd, bytes(self._top / path), sum(MASKS.values()))
        assert watch > 0, os.strerror(ctypes.get_errno())
        self._paths[watch] = path

    def read_events(self, timeout_seconds=0):
        """Returns the queued events, after waiting for the first one."""
        if not select.select([self._fd], [], [], timeout_seconds)[0]:
            return []
        data, offset, events = os.read(self._fd, 1 << 22), 0, []
        while offset < len(data):
            watch, mask, cookie, length = _HEADER.unpack_from(data, offset)
            offset += _HEADER.size + length
            name = os.fsdecode(data[offset - length : offset].rstrip(b"\0"))
            path = os.path.normpath(os.path.join(self._paths[watch], name))
            for kind in (kind for kind, bit in MASKS.items() if mask & bit):
                events.append(f"{kind} {path}{'/' * bool(mask & _IS_DIRECTORY and name)}")
                self.cookies.append(cookie)
        return events


@contextlib.contextmanager
def watch_paths(top, *paths):
    fd = _libc.inotify_init1(os.O_CLOEXEC)
    try:
        watcher = Watcher(fd, top)
        for path in paths:
            watcher.add_watch(path)
        yield watcher
    finally:
        os.close(fd)
