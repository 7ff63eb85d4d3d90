"""Tests the flags of open(2) and record locks through a real mount, in each mode."""

import contextlib
import errno
import fcntl
import mmap
import os
import struct

import pytest

from tests.support.library import PAGE, expect_errno
from tests.support.threads import run_together


@pytest.fixture
def open_file(mount_directory):
    with contextlib.ExitStack() as stack:

        def open_file(flags=0, name="file"):
            descriptor = os.open(mount_directory / name, os.O_RDWR | os.O_CREAT | flags)
            stack.callback(os.close, descriptor)
            return descriptor

        yield open_file


def test_exactly_one_concurrent_o_excl_create_succeeds(open_file):
    def create_files():
        created_numbers = []
        for number in range(40):
            with contextlib.suppress(FileExistsError):
                open_file(os.O_EXCL, str(number))
                created_numbers.append(number)
        return created_numbers

    all_created_numbers = [
        number
        for created_numbers in run_together(create_files, create_files, create_files)
        for number in created_numbers
    ]
    assert sorted(all_created_numbers) == list(range(40))


def test_exclusive_creation_neither_truncates_nor_follows_a_link(mount_directory, open_file):
    (mount_directory / "file").write_text("kept")
    (mount_directory / "link").symlink_to("missing")
    for name in ("file", "link"):
        with expect_errno(errno.EEXIST):
            open_file(os.O_EXCL | os.O_TRUNC, name)
    assert ((mount_directory / "file").read_text(), sorted(os.listdir(mount_directory))) == (
        "kept",
        ["file", "link"],
    )


def test_direct_io_agrees_with_cached_io_and_mappings(open_file):
    buffered_fd, direct_fd = open_file(), open_file(os.O_DIRECT)
    os.pwrite(buffered_fd, b"a" * 2 * PAGE, 0)
    with mmap.mmap(-1, PAGE) as aligned_buffer, mmap.mmap(buffered_fd, 0) as mapping:
        mapping[:6] = b"stored"
        assert os.preadv(direct_fd, [aligned_buffer], 0) == PAGE
        assert aligned_buffer[:] == b"stored".ljust(PAGE, b"a")
        assert os.pread(buffered_fd, 1, PAGE) == b"a"
        assert os.pwrite(direct_fd, aligned_buffer, PAGE) == PAGE
        assert os.pread(buffered_fd, PAGE, PAGE) == mapping[PAGE:] == aligned_buffer[:]


def test_direct_io_needs_no_alignment(open_file):
    direct_fd = open_file(os.O_DIRECT)
    assert os.pwrite(direct_fd, b"odd", PAGE - 1) == 3
    assert os.pread(direct_fd, 99, PAGE - 2) == b"\0odd"


@pytest.mark.parametrize("flags", [0, os.O_SYNC, os.O_DSYNC, os.O_DIRECT, os.O_APPEND])
def test_a_write_has_reached_the_engine_when_it_returns(shared_mount, open_file, flags):
    descriptor, before = open_file(flags), shared_mount.get_status()["written_bytes"]
    for count in (1, 2):
        os.write(descriptor, b"data")
        assert shared_mount.get_status()["written_bytes"] == before + 4 * count


def test_append_uses_size_set_through_other_descriptors(mount_directory, open_file):
    append_fd, other_fd = open_file(os.O_APPEND), open_file()
    os.write(other_fd, b"first ")
    os.write(append_fd, b"second")
    os.ftruncate(other_fd, 9)
    os.write(append_fd, b"!")
    assert (mount_directory / "file").read_bytes() == b"first sec!"


def test_record_locks_cover_only_their_range_and_are_released_on_close(mount_directory, open_file):
    def set_lock(descriptor, lock_type, start, size):
        fcntl.fcntl(
            descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", lock_type, 0, start, size, 0)
        )

    other_fd = open_file()
    with open(mount_directory / "file", "r+b") as locking_file:
        set_lock(locking_file, fcntl.F_RDLCK, 10, 10)
        set_lock(other_fd, fcntl.F_RDLCK, 10, 10)
        set_lock(other_fd, fcntl.F_WRLCK, 20, 10)
        with expect_errno(errno.EAGAIN):
            set_lock(other_fd, fcntl.F_WRLCK, 19, 1)
    set_lock(other_fd, fcntl.F_WRLCK, 19, 1)
