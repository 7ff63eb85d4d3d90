"""Tests the file handles that an NFS server uses. A remount empties the kernel's inode cache."""

import contextlib
import ctypes
import errno
import os
import struct

import pytest

import pmfs
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool, run_pmfs

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="opening a file handle needs root")

libc = ctypes.CDLL(None, use_errno=True)
# The fields are the length, the type, the high and low 32 bits of the node id, and the generation.
HANDLE = struct.Struct("IiIII")


def get_handle(path):
    handle = ctypes.create_string_buffer(HANDLE.pack(12, 0, 0, 0, 0), HANDLE.size)
    assert libc.name_to_handle_at(-1, bytes(path), handle, (ctypes.c_int * 1)(), 0) == 0
    return handle.raw


@contextlib.contextmanager
def open_by_handle(mount, handle, flags=os.O_RDONLY):
    root_fd = os.open(mount.path, os.O_RDONLY)
    fd = libc.open_by_handle_at(root_fd, handle, flags)
    error_number = ctypes.get_errno()
    os.close(root_fd)
    if fd < 0:
        raise OSError(error_number, os.strerror(error_number))
    try:
        yield fd
    finally:
        os.close(fd)


def read_by_handle(mount, handle):
    with open_by_handle(mount, handle) as fd:
        return os.read(fd, 100)


def resolve_handle(mount, handle):
    with open_by_handle(mount, handle) as fd:
        return os.path.relpath(os.readlink(f"/proc/self/fd/{fd}"), mount.path)


@pytest.fixture
def pool(pool_path):
    """The path of a pool in which a/b/file was overwritten after the snapshot `then`."""
    with pmfs.Pool.open(pool_path) as pool:
        pool.makedirs("a/b")
        with pool.open("a/b/file", "wb") as file:
            file.write(b"old")
        pool.create_snapshot("then")
        with pool.open("a/b/file", "wb") as file:
            file.write(b"new")
    return pool_path


def test_handles_survive_daemon_kill_and_rename(pool):
    with mount_pool(pool) as mount:
        file, directory = get_handle(mount.path / "a/b/file"), get_handle(mount.path / "a/b")
        (mount.path / "a/b").rename(mount.path / "moved")
        mount.kill()
    with mount_pool(pool) as mount:
        with open_by_handle(mount, file, os.O_WRONLY) as fd:
            os.write(fd, b"N")
        assert resolve_handle(mount, directory) == "moved"
        assert (mount.path / "moved/file").read_bytes() == b"New"


def test_handle_is_stale_after_unlink(pool_path):
    with mount_pool(pool_path) as mount:
        (path := mount.path / "file").touch()
        handle, ino = get_handle(path), path.stat().st_ino
        path.unlink()
    with mount_pool(pool_path) as mount:
        with expect_errno(errno.ESTALE):
            read_by_handle(mount, handle)
        (path := mount.path / "file").touch()
        assert path.stat().st_ino == ino
        with expect_errno(errno.ESTALE):
            read_by_handle(mount, handle)
    with mount_pool(pool_path) as mount, expect_errno(errno.ESTALE):
        read_by_handle(mount, handle)


@pytest.mark.parametrize("directory", [".snapshots", ".snapshots/then/a/b"])
def test_snapshot_handles_survive_remount(pool, directory):
    with mount_pool(pool) as mount:
        file = get_handle(mount.path / ".snapshots/then/a/b/file")
        handle = get_handle(mount.path / directory)
    with mount_pool(pool) as mount:
        assert read_by_handle(mount, file) == b"old"
        assert resolve_handle(mount, handle) == directory
        assert os.listdir(mount.path) == ["a"]


def test_handles_are_stale_after_snapshot_name_is_reused(pool):
    with mount_pool(pool) as mount:
        handles = [get_handle(mount.path / ".snapshots/then" / name) for name in ("a", "a/b/file")]
        for subcommand in ("delete", "create"):
            assert run_pmfs("snapshot", subcommand, mount.path, "then").returncode == 0
    with mount_pool(pool) as mount:
        for handle in handles:
            with expect_errno(errno.ESTALE):
                resolve_handle(mount, handle)


def test_the_handle_of_a_live_file_does_not_reveal_its_snapshots(pool):
    """An NFS server would open a snapshot's handle without checking search permission on
    `.snapshots`."""
    with mount_pool(pool) as mount:
        length, handle_type, _, ino, generation = HANDLE.unpack(get_handle(mount.path / "a/b/file"))
        assert HANDLE.unpack(get_handle(mount.path / ".snapshots/then/a/b/file"))[2:4] == (1, ino)
        with expect_errno(errno.ESTALE):
            read_by_handle(mount, HANDLE.pack(length, handle_type, 1, ino, generation))


def test_no_live_handle_resolves_to_a_snapshot_inode_copy(pool):
    """A snapshot's copy of an inode has the generation of the original, and would be writable."""
    with mount_pool(pool) as mount:
        length, handle_type, _, live_ino, generation = HANDLE.unpack(
            get_handle(mount.path / "a/b/file")
        )
        for ino in {*range(200), 2**32 - 1} - {live_ino}:
            with expect_errno(errno.ESTALE):
                read_by_handle(mount, HANDLE.pack(length, handle_type, 0, ino, generation))
