"""The notifier delays a fill until the cached size is raised, also where /proc is unreadable."""

import ctypes
import mmap
import os
import signal
import struct

from pmfs.fs.admin.mkfs import make_pool
from tests.support.direct import start_mapper
from tests.support.library import MIB
from tests.support.mounts import mount_pool, patch_helper
from tests.support.polling import wait_until

# The sleep simulates a writer thread that is preempted before its system call.
WITHOUT_PROC = patch_helper(
    "notifier",
    """
import builtins, errno, os, time
open_file, writev = open, os.writev
def open_outside_proc(path, *arguments, **options):
    if str(path).startswith("/proc/"):
        raise OSError(errno.EACCES, "hidden", path)
    return open_file(path, *arguments, **options)
builtins.open = open_outside_proc
os.writev = lambda *arguments: time.sleep(0.05) or writev(*arguments)
""",
)


def get_cached_size(fd):
    """Returns `stx_size`, with AT_EMPTY_PATH and AT_STATX_DONT_SYNC."""
    status = ctypes.create_string_buffer(256)
    assert ctypes.CDLL(None).statx(fd, b"", 0x5000, 0x200, status) == 0
    return struct.unpack_from("40xQ", status)[0]


def test_a_fill_that_holds_the_last_page_is_served_without_proc(pool_path):
    with (
        mount_pool(pool_path, patch=WITHOUT_PROC) as mount,
        open(mount.path / "log", "ab+", 0) as file,
    ):
        file.write(b"a" * 100)
        file.write(b"b" * 100)
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert mapping[:] == b"a" * 100 + b"b" * 100


def test_a_first_fault_during_an_append_waits_for_the_size_without_proc(pool_path, tmp_path):
    """The kernel raises its cached size only when the whole append returns. The test suspends the
    append with a page fault on the last page of its buffer."""
    make_pool(source_pool := tmp_path / "source", 4 * MIB)
    with (
        mount_pool(source_pool) as source_mount,
        mount_pool(pool_path, patch=WITHOUT_PROC) as mount,
        start_mapper(mount.path) as appender,
    ):
        (source := source_mount.path / "tail").write_bytes(b"a" * mmap.PAGESIZE)
        (path := mount.path / "log").write_bytes(b"a" * 100)
        appender(f"tail = map_file({str(source)!r}, mmap.MAP_SHARED, mode=os.O_RDONLY, prot=1); 0")
        appender("fd = os.open('log', os.O_WRONLY | os.O_APPEND); 0")
        with open(path, "rb+", 0) as file, mmap.mmap(file.fileno(), 0) as mapping:
            source_mount.send(signal.SIGSTOP)
            try:
                wait_until(source_mount.is_stopped)
                append = f"os.writev(fd, [b'a' * {2 * MIB}, tail])"
                print(append, file=appender.process.stdin, flush=True)
                wait_until(lambda: os.pread(file.fileno(), 1, 3 * MIB // 2))
                mapping[0] = ord("b")
                assert get_cached_size(file.fileno()) > MIB
                # This read writes the page back. msync would block until the append returns.
                os.pread(file.fileno(), 1, 0)
                mapping[1] = ord("b")
            finally:
                source_mount.send(signal.SIGCONT)
            assert int(appender.process.stdout.readline()) == 2 * MIB + mmap.PAGESIZE
        assert path.read_bytes()[: mmap.PAGESIZE] == b"bb".ljust(mmap.PAGESIZE, b"a")
