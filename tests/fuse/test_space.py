"""Tests the allocation, reservation and freeing of space on a small pool, in each mode."""

import errno
import itertools
import mmap
import os
import random
import shutil
import tempfile
from pathlib import Path

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support import machine
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE, expect_errno
from tests.support.model.directory import SystemFile
from tests.support.mounts import MODES, SHARED_MOUNT_SECONDS, create_cached_writes_patch, mount_pool
from tests.support.polling import wait_until


@pytest.fixture(scope="module")
def small_mount(mode):
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as scratch:
        pool = Path(scratch, "pool")
        make_pool(pool, 8 * MIB)
        with mount_pool(
            pool, *MODES[mode], patch=create_cached_writes_patch(mode), seconds=SHARED_MOUNT_SECONDS
        ) as mount:
            yield mount
        assert_fsck_clean(pool)


@pytest.fixture
def mount_directory(small_mount):
    """An empty directory. The teardown removes it and asserts that all pages and inodes are
    freed."""

    def get_usage():
        status = small_mount.get_status()
        return status["used_bytes"], status["inodes"]

    before = get_usage()
    path = small_mount.path / "directory"
    path.mkdir()
    yield path
    shutil.rmtree(path)
    wait_until(lambda: get_usage() == before)


@pytest.fixture
def file(mount_directory):
    with SystemFile(mount_directory / "file", "w+") as file:
        yield file


def write_until_full(path, byte=b"f"):
    with open(path, "ab", 0) as filler:
        for size in (64 * PAGE, PAGE):
            with expect_errno(errno.ENOSPC):
                while True:
                    filler.write(byte * size)


def get_size_and_allocation(file):
    return file.stat().st_size, file.stat().st_blocks * 512


def test_keep_size_reserves_past_the_end_until_a_truncation(file):
    file.write(b"data")
    file.fallocate(0, 4 * PAGE, keep_size=True)
    assert (get_size_and_allocation(file), file.pread(PAGE, 0)) == ((4, 4 * PAGE), b"data")
    file.pwrite(b"x", 2 * PAGE)
    assert get_size_and_allocation(file) == (2 * PAGE + 1, 4 * PAGE)
    file.truncate(4)
    assert get_size_and_allocation(file) == (4, PAGE)


@pytest.mark.parametrize("keep_size", [False, True])
def test_zero_range_erases_and_reserves(file, keep_size):
    file.write(b"x" * 3 * PAGE)
    file.fallocate(10, 5 * PAGE - 10, zero=True, keep_size=keep_size)
    size = 3 * PAGE if keep_size else 5 * PAGE
    # The block count of a large file includes its log page.
    assert get_size_and_allocation(file) == (size, (5 if keep_size else 6) * PAGE)
    assert file.pread(6 * PAGE, 0) == (b"x" * 10).ljust(size, b"\0")


@pytest.mark.parametrize("options", [{}, {"keep_size": True}, {"zero": True}], ids=str)
@pytest.mark.parametrize("write_bytes", [PAGE, 1000, 64 * PAGE])
def test_preallocated_space_can_be_written_on_a_full_pool(
    mount_directory, file, options, write_bytes
):
    data = random.Random(0).randbytes(2 * MIB)
    file.fallocate(0, len(data), **options)
    write_until_full(mount_directory / "filler")
    with expect_errno(errno.ENOSPC):
        file.fallocate(len(data), 16 * PAGE)
    offsets = list(range(0, len(data), write_bytes))
    random.Random(1).shuffle(offsets)
    for offset in offsets:
        file.pwrite(data[offset : offset + write_bytes], offset)
    assert file.pread(3 * MIB, 0) == data


def test_preallocated_space_accepts_mapped_stores_on_a_full_pool(mount_directory, file):
    file.fallocate(0, 2 * MIB)
    write_until_full(mount_directory / "filler")
    with mmap.mmap(file.fileno(), 0) as mapping:
        for letter in (b"a", b"b"):
            mapping[:] = letter * 2 * MIB
            mapping.flush()
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert file.pread(2 * MIB, 0).count(b"b") == 2 * MIB


def unlink_then_close(path):
    with open(path, "rb"):
        path.unlink()


REMOVALS = {
    "unlink": Path.unlink,
    "rename": lambda path: path.with_name("empty").rename(path),
    "close": unlink_then_close,
}
ALLOCATIONS = {
    "write": lambda file, path: file.pwrite(bytes(64 * PAGE), 0),
    "fallocate": lambda file, path: file.fallocate(0, 64 * PAGE),
    "setxattr": lambda file, path: os.setxattr(path, "user.large", bytes(60_000)),
    "statvfs": lambda file, path: 1 / (os.statvfs(path).f_bavail > 100),
}


@pytest.mark.parametrize("removal", REMOVALS)
def test_space_is_allocatable_immediately_after_file_removal(mount_directory, file, removal):
    write_until_full(mount_directory / "filler")
    os.truncate(mount_directory / "filler", (mount_directory / "filler").stat().st_size - MIB)
    for allocate_space in 8 * list(ALLOCATIONS.values()):
        (mount_directory / "empty").touch()
        write_until_full(mount_directory / "old")
        REMOVALS[removal](mount_directory / "old")
        allocate_space(file, mount_directory / "file")
        file.truncate(0)
        os.setxattr(mount_directory / "file", "user.large", b"")


def test_a_removed_file_that_a_path_descriptor_holds_keeps_its_space(mount_directory):
    (mount_directory / "referenced").write_bytes(b"kept")
    fd = os.open(mount_directory / "referenced", os.O_PATH)
    (mount_directory / "referenced").unlink()
    write_until_full(mount_directory / "filler")
    assert Path(f"/proc/self/fd/{fd}").read_bytes() == b"kept"
    os.close(fd)


def test_reused_pages_expose_no_data_of_removed_file(mount_directory, file):
    initial_free_pages = os.statvfs(mount_directory).f_bfree
    write_until_full(mount_directory / "secret", b"S")
    (mount_directory / "secret").unlink()
    assert os.statvfs(mount_directory).f_bfree >= initial_free_pages

    file.pwrite(b"x", 100)
    file.pwrite(b"x", 200)
    file.pwrite(b"x", 3 * PAGE - 1)
    file.truncate(6 * PAGE + 9)
    with mmap.mmap(file.fileno(), 0) as mapping:
        mapping[5 * PAGE + 7] = ord("x")
    file.fallocate(8 * PAGE, 4 * PAGE)
    file.fallocate(12 * PAGE + 1, 4 * PAGE, zero=True)
    file.fallocate(16 * PAGE, 8 * PAGE, keep_size=True)
    file.pwrite(b"x", 9 * PAGE + 5)
    file.pwrite(b"x", 20 * PAGE + 5)
    file.truncate(30 * PAGE)
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    content = file.pread(MIB, 0)
    assert (len(content), content.replace(b"\0", b"")) == (30 * PAGE, b"x" * 6)


def test_no_operation_leaks_a_lookup_count(mount_directory, small_mount):
    """The fixture checks the page count, because an inode with a leaked lookup keeps its pages."""
    initial_inode_count = small_mount.get_status()["inodes"]
    for number in range(30):
        directory = mount_directory / str(number)
        (directory / "sub").mkdir(parents=True)
        for name in ("kept", "replaced"):
            (directory / name).write_text(name)
        os.link(directory / "kept", directory / "sub/link")
        os.mkfifo(directory / "fifo")
        with os.scandir(directory) as entries:
            next(entries)
        with expect_errno(errno.ENOTEMPTY):
            (directory / "sub").rmdir()
        (directory / "kept").replace(directory / "replaced")
        assert len([path.lstat() for path in directory.rglob("*")]) == 4
        shutil.rmtree(directory)
    wait_until(lambda: small_mount.get_status()["inodes"] == initial_inode_count)


def test_each_tiny_append_is_one_write_of_its_own_size(mount_directory, small_mount):
    """tests/library/test_limits.py checks that the engine's cost for each append is constant."""
    count = 2000
    with open(mount_directory / "log", "ab", 0) as log:
        statuses = [small_mount.get_status()]
        for _ in range(4):
            for _ in range(count):
                log.write(b"tiny")
            statuses.append(small_mount.get_status())
    for before, after in itertools.pairwise(statuses):
        assert after["writes"] - before["writes"] == count
        assert after["written_bytes"] - before["written_bytes"] == 4 * count
        assert after["read_bytes"] == before["read_bytes"]
    # Each append adds 64 bytes of log, which log cleaning must reclaim.
    assert statuses[-1]["used_bytes"] - statuses[0]["used_bytes"] < 18 * count + 40 * PAGE
    assert (mount_directory / "log").read_bytes() == b"tiny" * 4 * count


def count_used_pages(path):
    statistics = os.statvfs(path)
    return statistics.f_blocks - statistics.f_bfree


@pytest.mark.parametrize("size", [100, 3072, 4 * PAGE, 4 * PAGE + 1])
def test_small_files_have_no_log_page_and_report_exact_block_counts(pool_path, size):
    """Each file reaches `size` in two appends with a close between them. Usage is checked again
    after a crash."""
    count, data = 160, os.urandom(size)
    pages_per_file = -(-size // PAGE) + (size > 4 * PAGE)

    def check_usage(root):
        wait_until(
            lambda: (
                count_used_pages(root) - initial_used_pages
                <= count * (pages_per_file + 256 / PAGE) + 4
            )
        )
        assert {(path.read_bytes(), path.stat().st_blocks) for path in root.iterdir()} == {
            (data, 8 * pages_per_file)
        }
        assert (
            count_used_pages(root) - initial_used_pages
            >= count * pages_per_file + root.stat().st_blocks // 8
        )

    with mount_pool(pool_path) as mount:
        initial_used_pages = count_used_pages(mount.path)
        for part in (data[:50], data[50:]):
            for number in range(count):
                with open(mount.path / str(number), "ab") as file:
                    file.write(part)
        check_usage(mount.path)
        mount.kill()
    with mount_pool(pool_path) as mount:
        check_usage(mount.path)
