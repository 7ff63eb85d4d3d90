"""Tests the limits and the unsupported calls that docs/posix.md lists, in each mode."""

import ctypes
import errno
import fcntl
import os

import pytest

from tests.support.library import PAGE, expect_errno
from tests.support.model.directory import Directory, SystemFile

MAX_FILE_BYTES = 16 * 1024**4
COLLAPSE_RANGE, INSERT_RANGE = 0x08, 0x20
FICLONE, FS_IOC_FIEMAP = 0x40049409, 0xC020660B

libc = ctypes.CDLL(None, use_errno=True)


@pytest.fixture
def file(mount_directory):
    with SystemFile(mount_directory / "file", "w+") as file:
        file.write(b"data")
        yield file


def test_file_size_is_limited_to_16_tib(mount_directory, file):
    file.pwrite(b"z", MAX_FILE_BYTES - 1)
    descriptor = file.fileno()
    with open(mount_directory / "file", "ab", 0) as appender:
        for call, *arguments in [
            (file.pwrite, b"x", MAX_FILE_BYTES),
            (appender.write, b"x"),
            (file.truncate, MAX_FILE_BYTES + 1),
            (file.truncate, 2**63 - 1),
            (os.copy_file_range, descriptor, descriptor, 4, 0, MAX_FILE_BYTES),
            (file.fallocate, MAX_FILE_BYTES, 1),
        ]:
            with expect_errno(errno.EFBIG):
                call(*arguments)
    assert (file.stat().st_size, file.pread(9, MAX_FILE_BYTES - 2)) == (MAX_FILE_BYTES, b"\0z")


@pytest.mark.parametrize("mode", ["direct", "page"], indirect=True)
def test_fallocate_larger_than_pool_allocates_nothing(file):
    for size in (1024**3, MAX_FILE_BYTES):
        for zero in (False, True):
            with expect_errno(errno.ENOSPC):
                file.fallocate(0, size, zero=zero)
    assert (file.pread(PAGE, 0), file.stat().st_blocks) == (b"data", 8)


def test_name_of_256_bytes_fails_with_enametoolong(mount_directory, file):
    directory, name = Directory(mount_directory), "é" * 128
    for call, *arguments in [
        (directory.open, name, "wb"),
        (directory.mknod, name),
        (directory.symlink, "file", name),
        (directory.link, "file", name),
        (directory.rename, "file", name),
        (directory.unlink, name),
        (directory.rmdir, name),
        (directory.symlink, "t" * 4096, "link"),
    ]:
        with expect_errno(errno.ENAMETOOLONG):
            call(*arguments)
    assert (os.listdir(mount_directory), os.pathconf(mount_directory, "PC_NAME_MAX")) == (
        ["file"],
        255,
    )


def test_xattr_name_value_and_namespace_are_validated(mount_directory):
    longest_name = "user.".ljust(255, "n")
    os.setxattr(mount_directory, longest_name, b"v")
    for expected_errno, name, value in [
        (errno.ERANGE, longest_name + "n", b""),
        (errno.E2BIG, longest_name, bytes(65537)),
        (errno.ENOTSUP, "other.name", b""),
    ]:
        with expect_errno(expected_errno):
            os.setxattr(mount_directory, name, value)
    assert (os.listxattr(mount_directory), os.getxattr(mount_directory, longest_name)) == (
        [longest_name],
        b"v",
    )


@pytest.mark.parametrize(
    ("name_bytes", "value_bytes", "max_count"), [(9, 65536, 15), (255, 0, 256)]
)
def test_total_xattr_size_per_file_is_limited(mount_directory, name_bytes, value_bytes, max_count):
    *names, excess_name = (
        f"user.{number}".ljust(name_bytes, "n") for number in range(max_count + 1)
    )
    for name in names:
        os.setxattr(mount_directory, name, bytes(value_bytes))
    with expect_errno(errno.ENOSPC):
        os.setxattr(mount_directory, excess_name, bytes(value_bytes))
    assert os.listxattr(mount_directory) == names
    assert os.getxattr(mount_directory, names[-1]) == bytes(value_bytes)


def test_unsupported_calls_fail_with_eopnotsupp_and_change_nothing(file):
    file.truncate(3 * PAGE)
    for flag in (COLLAPSE_RANGE, INSERT_RANGE):
        result = libc.fallocate(file.fileno(), flag, ctypes.c_int64(0), ctypes.c_int64(PAGE))
        assert (result, ctypes.get_errno()) == (-1, errno.EOPNOTSUPP)
    for call, *arguments in [
        (fcntl.ioctl, file, FICLONE, file.fileno()),
        (fcntl.ioctl, file, FS_IOC_FIEMAP, bytes(32)),
    ]:
        with expect_errno(errno.EOPNOTSUPP):
            call(*arguments)
    assert file.pread(4 * PAGE, 0) == b"data".ljust(3 * PAGE, b"\0")
