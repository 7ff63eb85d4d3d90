"""On a full pool, a write to a preallocated range needs no space unless atomicity requires a
copy."""

import contextlib
import errno

import pytest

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

SIZE = 4 * MIB  # the pool's reserve is 1.6 MiB


@pytest.fixture
def pool(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "12M") as pool:
        yield pool


def test_the_first_write_to_allocated_pages_can_exceed_the_reserve(pool, file):
    file.fallocate(0, SIZE)
    fill_pool(pool)
    assert file.pwrite(b"n" * SIZE, 0) == SIZE
    assert read_file(pool, "file") == b"n" * SIZE


@pytest.mark.parametrize("is_cloned", [False, True])
def test_an_overwrite_must_fit_the_reserve_and_otherwise_changes_nothing(pool, file, is_cloned):
    file.write(b"o" * SIZE)
    if is_cloned:
        pool.clone("file", "copy")
    file.fallocate(0, SIZE)
    fill_pool(pool)
    with expect_errno(errno.ENOSPC):
        file.pwrite(b"n" * SIZE, 0)
    assert read_file(pool, "file") == b"o" * SIZE
    for offset in range(0, SIZE, 64 * PAGE):
        assert file.pwrite(b"n" * 64 * PAGE, offset) == 64 * PAGE
    assert read_file(pool, "file") == b"n" * SIZE


def test_overwrites_of_many_open_small_files_leave_the_reserve_intact(pool):
    names = [str(index) for index in range(500)]
    for name in names:
        write_file(pool, name, b"o")
    fill_pool(pool)
    free_page_count = count_free_pages(pool)
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(pool.open(name, "r+b")).write(b"n")
        assert count_free_pages(pool) == free_page_count
    assert {read_file(pool, name) for name in names} == {b"n"}
