"""Makes pages of this process's own mappings give SIGBUS, as bad persistent memory does."""

import contextlib
import ctypes
import fcntl
import mmap
import os
import platform
import struct
from pathlib import Path

PAGE = 4096
USERFAULTFD = {"x86_64": 323, "aarch64": 282}
USER_MODE_ONLY, FEATURE_POISON, MODE_MISSING = 1, 1 << 14, 1
UFFDIO_API, UFFDIO_REGISTER, UFFDIO_POISON = 0xC018AA3F, 0xC020AA00, 0xC020AA08

_libc = ctypes.CDLL(None, use_errno=True)


def _open_userfaultfd():
    fd = _libc.syscall(USERFAULTFD[platform.machine()], USER_MODE_ONLY)
    if fd < 0:
        raise OSError(ctypes.get_errno(), "userfaultfd")
    with contextlib.ExitStack() as undo:
        file = undo.enter_context(open(fd, "rb", 0))
        fcntl.ioctl(file, UFFDIO_API, struct.pack("3Q", 0xAA, FEATURE_POISON, 0))
        undo.pop_all()
    return file


def can_poison():
    try:
        _open_userfaultfd().close()
    except OSError:
        return False
    return True


def poison_at(address):
    with _open_userfaultfd() as file:
        fcntl.ioctl(file, UFFDIO_REGISTER, struct.pack("4Q", address, PAGE, MODE_MISSING, 0))
        while True:  # another thread may touch the page in between
            _libc.madvise(ctypes.c_void_p(address), ctypes.c_size_t(PAGE), mmap.MADV_DONTNEED)
            try:
                return fcntl.ioctl(file, UFFDIO_POISON, struct.pack("4Q", address, PAGE, 0, 0))
            except FileExistsError:
                continue


def poison_pages(path, *pages):
    """Poisons `pages` in every mapping of the tmpfs file `path`. Returns how many it poisoned."""
    count, path = 0, os.path.realpath(path)
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, _, offset, *rest = line.split(maxsplit=5)
        start, end = (int(bound, 16) for bound in span.split("-"))
        for page in pages if rest[-1] == path else ():
            if start <= (address := start + page * PAGE - int(offset, 16)) < end:
                poison_at(address)
                count += 1
    return count


def create_poison_patch(path, *pages):
    """Returns a patch that poisons `pages` once a command has opened the pool."""
    return f"""
from pmfs.fs.volume import Volume
from tests.support.poison import poison_pages
real = Volume.open
def open_and_poison(*arguments, **options):
    volume = real(*arguments, **options)
    assert poison_pages({str(path)!r}, *{pages})
    return volume
Volume.open = open_and_poison
"""
