"""fallocate gives a file private copies of the pages that a clone or a snapshot shares."""

import errno
import os

import pytest

import pmfs
from pmfs.fs.admin.mkfs import make_pool
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.full_pool import fill_pool
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    create_checked_pool,
    expect_errno,
    read_file,
    write_file,
)
from tests.support.model.directory import Directory
from tests.support.mounts import mount_pool

CONTENTS = os.urandom(100 * PAGE + 7)


@pytest.fixture(params=[False, True], ids=["no-checksums", "checksums"])
def pool(scratch_dir, request):
    with create_checked_pool(scratch_dir / "pool", "8M", data_checksums=request.param) as pool:
        write_file(pool, "file", CONTENTS)
        yield pool


@pytest.fixture(params=["clone", "snapshot"])
def read_other_owner(pool, request):
    """Shares the pages of `file`. Returns a function that reads the other owner's contents."""
    if request.param == "clone":
        pool.clone("file", "copy")
        return lambda: read_file(pool, "copy")
    pool.create_snapshot("before")

    def read_snapshot():
        with pool.open_snapshot("before") as snapshot:
            return read_file(snapshot, "file")

    return read_snapshot


def test_only_the_allocated_range_is_writable_on_a_full_pool(pool, read_other_owner):
    with pool.open("file", "r+b") as file:
        file.fallocate(10 * PAGE + 1, 50 * PAGE - 2)
        assert file.pread(MIB, 0) == CONTENTS
        fill_pool(pool)
        for _ in range(3):
            file.pwrite(b"n" * 50 * PAGE, 10 * PAGE)
        for offset in (10 * PAGE - 1, 60 * PAGE):
            with expect_errno(errno.ENOSPC):
                file.pwrite(b"x", offset)
    assert (
        read_file(pool, "file") == CONTENTS[: 10 * PAGE] + b"n" * 50 * PAGE + CONTENTS[60 * PAGE :]
    )
    assert read_other_owner() == CONTENTS


def test_a_range_that_does_not_fit_changes_nothing(pool, read_other_owner):
    with pool.open("file", "r+b") as file:
        file.pwrite(CONTENTS[:1], 0)
        pool.truncate("filler", fill_pool(pool) - 20 * PAGE)
        initial_free_pages = count_free_pages(pool)
        with expect_errno(errno.ENOSPC):
            file.fallocate(0, 105 * PAGE)
        assert count_free_pages(pool) == initial_free_pages
    assert read_file(pool, "file") == read_other_owner() == CONTENTS


@pytest.mark.parametrize("is_launched", [False, True], ids=["kernel", "pmfs-run"])
def test_fallocate_unshares_on_a_mount(scratch_dir, is_launched):
    make_pool(path := scratch_dir / "pool", 8 * MIB)
    with pmfs.Pool.open(path) as pool:
        write_file(pool, "file", CONTENTS)
        pool.clone("file", "copy")
        pool.create_snapshot("before")
    with (
        mount_pool(path) as mount,
        start_mapper(mount.path, get_preload_environment() if is_launched else None) as process,
    ):
        process(f"fd = os.open('file', os.O_RDWR); os.posix_fallocate(fd, 0, {len(CONTENTS)})")
        fill_pool(Directory(mount.path))
        assert process(f"os.pwrite(fd, b'n' * {50 * PAGE}, 0)") == 50 * PAGE
        process(f"mapping = mmap.mmap(fd, 0); mapping[{50 * PAGE}:] = b's' * {50 * PAGE + 7}; 0")
        assert process("mapping.flush()") is None
        assert (mount.path / "file").read_bytes() == b"n" * 50 * PAGE + b"s" * (50 * PAGE + 7)
        assert (mount.path / "copy").read_bytes() == CONTENTS
    assert_fsck_clean(path)
