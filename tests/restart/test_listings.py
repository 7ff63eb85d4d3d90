"""A listing that is in progress continues at the same name after a restart."""

import contextlib
import ctypes
import itertools
import os
import struct

import pytest

from pmfs.client.pool import PoolClient
from tests.restart.fatal_calls import iterate_kill_steps
from tests.support.mounts import mount_pool

DIRENT = struct.Struct("=QqHB")  # d_ino, d_off, d_reclen, d_type
libc = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def open_directory(path):
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield fd
    finally:
        os.close(fd)


def read_entries(fd):
    """Calls getdents once, and returns the name and cookie of a few entries."""
    buffer, entries, start = ctypes.create_string_buffer(512), [], 0
    size = libc.getdents64(fd, buffer, len(buffer))
    assert size >= 0, os.strerror(ctypes.get_errno())
    while start < size:
        _, cookie, length, _ = DIRENT.unpack_from(buffer, start)
        entries.append((buffer.raw[start + DIRENT.size :].partition(b"\0")[0].decode(), cookie))
        start += length
    return entries


def read_from(fd, cookie):
    """Returns the entries after `cookie`, without "." and ".."."""
    os.lseek(fd, cookie, os.SEEK_SET)
    entries = itertools.chain.from_iterable(iter(lambda: read_entries(fd), []))
    return [entry for entry in entries if entry[0] not in (".", "..")]


def list_entries(path, cookie=0):
    """Lists `path` through a new descriptor, as each request of NFS does."""
    with open_directory(path) as fd:
        return read_from(fd, cookie)


def create_files(directory, count):
    directory.mkdir(exist_ok=True)
    names = [f"file{index}" for index in range(count)]
    for name in names:
        os.mknod(directory / name)
    return names


def replace_until_rewritten(directory, name):
    """Replaces `name` until the log is rewritten with that name last, though its cookie stays."""
    os.mknod(source := directory.parent / "source")
    for _ in range(2 * len(os.listdir(directory)) + 70):
        source.rename(directory / name)
        os.mknod(source)
    source.unlink()


def test_cookies_are_the_same_after_restarts(pool_path):
    with mount_pool(pool_path) as mount:
        shrunk, replaced, emptied, empty = paths = [mount.path / name for name in "abcd"]
        for name in create_files(shrunk, 200)[:170]:
            (shrunk / name).unlink()
        replace_until_rewritten(replaced, create_files(replaced, 20)[3])
        for directory in emptied, empty:
            for name in create_files(directory, 5):
                (directory / name).unlink()
        create_files(emptied, 3)
        expected = list(map(list_entries, paths))
        with open_directory(shrunk) as fd, open_directory(empty) as empty_fd:
            mount.restart(), mount.restart()  # the second daemon loads only the open directories
            assert list(map(list_entries, paths)) == expected
            assert read_from(fd, expected[0][9][1]) == expected[0][10:]
            assert list_entries(replaced, expected[1][1][1]) == expected[1][2:]
            create_files(empty, 1)
            assert read_from(empty_fd, 2) == []  # it omits the names that are newer than it
        assert all((replaced / name).exists() for name, _ in expected[1])


@pytest.mark.parametrize("count", [300, pytest.param(20_000, marks=pytest.mark.slow)])
def test_removing_while_listing_returns_each_name_once(pool_path, count):
    with mount_pool(pool_path) as mount:
        directory, listed, restart_count = mount.path / "directory", [], 0
        names = create_files(directory, count)
        with open_directory(directory) as fd:
            while entries := read_entries(fd):
                for name in (name for name, _ in entries if name not in (".", "..")):
                    (directory / name).unlink()
                    listed.append(name)
                if len(listed) > count * (2 + restart_count) // 5:
                    restart_count = mount.restart()["restart_count"]
        assert (listed, restart_count) == (names, 3)
        directory.rmdir()


@pytest.mark.slow
def test_cookies_survive_a_kill_at_each_step_of_a_rewrite(pool_path, mount_with_kill_points):
    with mount_with_kill_points(pool_path) as mount:
        for index, kill in enumerate(iterate_kill_steps(mount)):
            directory = mount.path / str(index)
            names = create_files(directory, 60)
            for name in names[:41]:  # one more removal rewrites the log
                (directory / name).unlink()
            expected = list_entries(directory)[1:]
            with kill:
                (directory / names[41]).unlink()
            assert list_entries(directory) == expected


def test_listings_of_snapshots_do_not_shift(pool_path):
    with mount_pool(pool_path) as mount, contextlib.ExitStack() as stack:
        directory, snapshots = mount.path / "directory", mount.path / ".snapshots"
        replace_until_rewritten(directory, create_files(directory, 20)[3])
        with contextlib.closing(PoolClient(str(mount.path))) as client:
            for name in "abcd":
                client.create_snapshot(name)
            fds = [stack.enter_context(open_directory(snapshots / p)) for p in (".", "d/directory")]
            expected = [read_from(fd, 0) for fd in fds]
            client.delete_snapshot("a")
        (directory / "file0").unlink()  # the snapshot gets its own copy of the directory
        mount.restart()
        for fd, entries in zip(fds, expected, strict=True):
            assert read_from(fd, entries[1][1]) == entries[2:]
