"""Tests file contents through a real mount, in each mode."""

import errno
import fcntl
import mmap
import os
import random
import shutil
import subprocess
import sys

import pytest

from tests.support.polling import wait_until

MIB = 1024**2


@pytest.fixture
def fd(mount_directory):
    descriptor = os.open(mount_directory / "file", os.O_RDWR | os.O_CREAT)
    yield descriptor
    os.close(descriptor)


def generate_bytes(size):
    return random.Random(size).randbytes(size)


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (11, 4090), (4096, 8192), (3 * MIB + 5, 77)])
def test_pread_returns_written_data(fd, size, offset):
    assert os.pwrite(fd, generate_bytes(size), offset) == size
    assert os.pread(fd, 4 * MIB, 0) == bytes(offset) + generate_bytes(size)
    assert os.fstat(fd).st_size == offset + size


def test_write_of_atomic_size_is_one_engine_write(shared_mount, mode, fd):
    size = shared_mount.get_status()["atomic_write_bytes"]
    assert size >= 512 * 1024
    offsets = [0, 4096] if mode == "page" else [0, 1, 4095]
    with mmap.mmap(-1, 2 * MIB) as memory, memoryview(memory) as view:
        if mode == "page":
            view[:] = generate_bytes(2 * MIB)  # makes the buffer resident
        for start in (0, 1, mmap.PAGESIZE - 1):
            for offset in offsets:
                os.ftruncate(fd, 0)
                before = shared_mount.get_status()["writes"]
                assert os.pwrite(fd, view[start : start + size], offset) == size
                assert shared_mount.get_status()["writes"] == before + 1


def test_pwritev_is_one_engine_write(shared_mount, fd):
    before = shared_mount.get_status()["writes"]
    assert os.pwritev(fd, [generate_bytes(4000) for _ in range(128)], 0) == 128 * 4000
    assert shared_mount.get_status()["writes"] == before + 1


def test_sparse_file_supports_tib_offsets(fd):
    os.pwrite(fd, b"far", 3 * 1024**4)
    assert os.pread(fd, 10, 3 * 1024**4 - 1) == b"\0far"
    assert os.fstat(fd).st_blocks == 16  # One data page and one log page.
    with pytest.raises(OSError) as caught:
        os.pwrite(fd, b"x", 2**60)
    assert caught.value.errno == errno.EFBIG


def test_o_trunc_empties_file_and_updates_mtime(mount_directory):
    path = mount_directory / "file"
    path.write_bytes(b"abc")
    os.utime(path, (0, 0))
    path.open("wb").close()
    assert (path.stat().st_size, path.stat().st_mtime > 0) == (0, True)
    path.write_bytes(b"1")
    assert path.read_bytes() == b"1"


def test_read_only_file_is_writable_through_creating_descriptor(mount_directory):
    with open(os.open(mount_directory / "file", os.O_WRONLY | os.O_CREAT, 0o444), "wb", 0) as file:
        file.write(b"abcdef")
        file.truncate(2)
    assert (mount_directory / "file").read_bytes() == b"ab"


def test_unlinked_file_is_freed_at_last_close(mount_directory):
    initial_free_pages = os.statvfs(mount_directory).f_bfree
    with open(mount_directory / "file", "w+b", 0) as file:
        file.write(generate_bytes(MIB))
        (mount_directory / "file").unlink()
        file.truncate(MIB - 1)
        assert os.pread(file.fileno(), MIB, 0) == generate_bytes(MIB)[:-1]
        assert os.fstat(file.fileno()).st_nlink == 0
        assert os.statvfs(mount_directory).f_bfree <= initial_free_pages - 256
    wait_until(lambda: os.statvfs(mount_directory).f_bfree >= initial_free_pages - 2)


def test_concurrent_appends_lose_no_record(mount_directory):
    script = 'for i in $(seq 200); do echo "$0 $i"; done >> log'
    writers = [subprocess.Popen(["sh", "-c", script, name], cwd=mount_directory) for name in "abc"]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    expected = [f"{name} {i}" for name in "abc" for i in range(1, 201)]
    assert sorted((mount_directory / "log").read_text().splitlines()) == sorted(expected)


def test_a_shared_mapping_agrees_with_read_and_write(fd):
    os.ftruncate(fd, 8192)
    with mmap.mmap(fd, 8192) as mapping:
        mapping[4090:4100] = b"0123456789"
        assert os.pread(fd, 10, 4090) == b"0123456789"
        os.pwrite(fd, b"abc", 4095)
        assert mapping[4090:4100] == b"01234abc89"
        mapping.flush()


def test_a_program_runs_from_the_mount(mount_directory):
    assert (
        subprocess.run(
            [shutil.copy(shutil.which("false"), mount_directory)], check=False
        ).returncode
        == 1
    )


def test_files_and_directories_can_be_synced(mount_directory):
    flags = os.O_WRONLY | os.O_CREAT | os.O_SYNC | os.O_DIRECT
    file, directory = (
        os.open(mount_directory / "file", flags),
        os.open(mount_directory, os.O_RDONLY),
    )
    assert os.write(file, b"data") == 4
    for descriptor in (file, directory):
        os.fsync(descriptor)
        os.fdatasync(descriptor)
        os.close(descriptor)
    assert (mount_directory / "file").read_bytes() == b"data"


@pytest.mark.parametrize("call", ["lockf", "flock"])
def test_exclusive_lock_excludes_another_process(mount_directory, fd, call):
    source = f"from fcntl import *; {call}(open('file', 'r+'), LOCK_EX | LOCK_NB)"
    command = [sys.executable, "-S", "-c", source]
    getattr(fcntl, call)(fd, fcntl.LOCK_EX)
    assert (
        b"BlockingIOError"
        in subprocess.run(command, cwd=mount_directory, capture_output=True).stderr
    )
    getattr(fcntl, call)(fd, fcntl.LOCK_UN)
    assert subprocess.run(command, cwd=mount_directory).returncode == 0


def test_copy_file_range_copies_unaligned_range(mount_directory, fd):
    os.write(fd, generate_bytes(2 * MIB + 9))
    with open(mount_directory / "copy", "w+b") as copy:
        copied_bytes = 0
        while count := os.copy_file_range(
            fd, copy.fileno(), 2**40, 5 + copied_bytes, 3 + copied_bytes
        ):
            copied_bytes += count
        assert copy.read() == bytes(3) + generate_bytes(2 * MIB + 9)[5:]


def test_fallocate_punch_hole_and_seek_hole_agree(mount_directory, fd):
    def run_fallocate(*arguments):
        return subprocess.run(
            ["fallocate", *arguments, mount_directory / "file"], capture_output=True
        )

    assert run_fallocate("--length", "16K").returncode == 0
    assert (os.fstat(fd).st_size, os.fstat(fd).st_blocks) == (16384, 32)
    os.pwrite(fd, b"x" * 16384, 0)
    assert run_fallocate("--punch-hole", "--offset", "4K", "--length", "8K").returncode == 0
    assert os.pread(fd, 16384, 0) == b"x" * 4096 + bytes(8192) + b"x" * 4096
    assert os.fstat(fd).st_blocks == 16
    assert (os.lseek(fd, 0, os.SEEK_HOLE), os.lseek(fd, 4096, os.SEEK_DATA)) == (4096, 12288)
    with pytest.raises(OSError) as caught:
        os.lseek(fd, 16384, os.SEEK_DATA)
    assert caught.value.errno == errno.ENXIO


def test_full_pool_fails_write_with_enospc_and_unlink_frees_space(mount_directory):
    block = bytes(MIB)
    with open(mount_directory / "file", "wb", 0) as file, pytest.raises(OSError) as caught:
        for _ in range(200):
            file.write(block)
    assert caught.value.errno == errno.ENOSPC
    (mount_directory / "file").unlink()
    assert shutil.disk_usage(mount_directory).free > 64 * MIB
