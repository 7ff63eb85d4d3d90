"""Very sparse files, very large writes and very many of them."""

import errno
import os
import random

import pytest

import pmfs
from pmfs.base.tuning import LOCK_KINDS
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    create_checked_pool,
    expect_errno,
    get_engine_stats,
)
from tests.support.threads import repeat_in_threads

TIB = 1024**4


@pytest.mark.parametrize("size", [2 * TIB, 16 * TIB])
@pytest.mark.parametrize("lock", LOCK_KINDS)
def test_huge_sparse_file_allocates_only_written_pages(pool_path, lock, size):
    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("file", "wb") as file:
        for offset in (0, size // 2 - 2, size - 4):
            file.pwrite(b"data", offset)
    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("file", "rb+") as file:
        assert (file.stat().st_size, file.stat().st_blocks) == (size, 5 * 8)
        assert file.pread(8, size // 2 - 4) == b"\0\0data\0\0"
        assert file.pread(100, size - 5) == b"\0data"
        assert file.seek(PAGE, os.SEEK_DATA) == size // 2 - PAGE
        assert file.seek(size - 1, os.SEEK_HOLE) == size
        file.punch_hole(1, size - 2)
        assert file.pread(2, 0) + file.pread(2, size - 2) == b"d\0\0a"
        file.truncate(1)
        assert file.stat().st_blocks == 8


def test_file_size_is_limited_to_sixteen_tib(pool, file):
    limit = 16 * TIB
    file.truncate(limit - 1)
    with pool.open("file", "ab") as appender:
        for call, *arguments in [
            (file.pwrite, b"xx", limit - 1),
            (file.pwrite, b"x", 2**63 - 1),
            (file.truncate, limit + 1),
            (pool.truncate, "file", 2**63 - 1),
            (file.fallocate, limit, 1),
            (file.fallocate, 2**63 - 1, 2**63 - 1),
            (appender.write, b"xx"),
        ]:
            with expect_errno(errno.EFBIG):
                call(*arguments)
    with expect_errno(errno.ENOSPC):
        file.fallocate(0, limit)
    assert (file.stat().st_size, file.stat().st_blocks) == (limit - 1, 0)


@pytest.mark.parametrize("size", [48 * MIB, pytest.param(2100 * MIB, marks=pytest.mark.slow)])
def test_one_huge_write_is_atomic(scratch_dir, size):
    def verify_not_torn():
        data = file.pread(size, 1)
        assert not data or data.count(data[0]) == size

    with create_checked_pool(scratch_dir / "pool", size * 9 // 4) as pool:
        file = pool.open("file", "wb+")
        with repeat_in_threads(verify_not_torn):
            for letter in (b"a", b"b", b"c"):
                assert file.pwrite(letter * size, 1) == size
        with expect_errno(errno.ENOSPC):
            file.pwrite(bytes(size * 3 // 2), 1)
    with pmfs.Pool.open(scratch_dir / "pool") as pool, pool.open("file", "rb") as file:
        assert file.pread(size, 1).count(b"c") == size


def test_repeated_overwrites_keep_the_log_and_memory_bounded(pool_path):
    pages, rng = 512, random.Random(1)
    expected = bytearray(pages * PAGE)

    def overwrite(count):
        for number in range(count):
            # Overwrites of the hot page invalidate whole log pages, and occasional cold writes
            # leave a few live entries in others.
            is_cold = number % 4000 < 2000 and number % 40 == 0
            offset = rng.randrange(pages) * PAGE if is_cold else 0
            expected[offset : offset + 8] = data = rng.randbytes(8)
            file.pwrite(data, offset)
        return get_engine_stats(pool)

    with pmfs.Pool.open(pool_path) as pool, pool.open("file", "wb") as file:
        file.write(expected)
        initial_free_pages = count_free_pages(pool)
        warm_stats = overwrite(20_000)
        for _ in range(20):
            stats = overwrite(10_000)
            # Without cleaning, each round would add 159 log pages.
            assert initial_free_pages - count_free_pages(pool) < 100
        assert stats["arena_bytes"] <= warm_stats["arena_bytes"] + 256 * 1024
        assert stats["fast_cleanings"] > warm_stats["fast_cleanings"]
        assert stats["thorough_cleanings"] > warm_stats["thorough_cleanings"]
    with pmfs.Pool.open(pool_path) as pool, pool.open("file", "rb") as file:
        assert file.read() == expected


@pytest.mark.parametrize("append_count", [50_000, pytest.param(8_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("data_checksums", "max_bytes"), [(False, 256), (True, 1.25 * PAGE + 256)])
def test_a_tiny_append_costs_no_more_after_eight_million(
    scratch_dir, append_count, data_checksums, max_bytes
):
    """The default case replaces most of the eight million appends with one large write. With data
    checksums, each append copies the last page."""

    def measure_appends(count=20_000):
        """Returns the bytes stored and the index pages that cleaning may have walked, per
        append."""
        stored, media, before = [], pool._session.volume.media, get_engine_stats(pool)
        media.set_observer(
            lambda is_fence, site, offset, size: stored.append(size * (not is_fence)) or 0
        )
        for _ in range(count):
            log.write(b"tiny")
        media.set_observer(None)
        kinds = ("fast_cleanings", "thorough_cleanings")
        cleanings = sum(get_engine_stats(pool)[kind] - before[kind] for kind in kinds)
        return sum(stored) / count, cleanings * (log.tell() // PAGE) / count

    with (
        create_checked_pool(scratch_dir / "pool", "64M", data_checksums=data_checksums) as pool,
        pool.open("log", "ab") as log,
    ):
        initially_stored, _ = measure_appends()
        log.write(b"tiny" * (8_000_000 - append_count))
        for _ in range(append_count):
            log.write(b"tiny")
        stored, walked = measure_appends()
    assert 4 < stored < 1.25 * initially_stored < max_bytes
    assert 0 < walked < 2


def test_link_counts_stop_at_their_limit(pool, file, monkeypatch):
    monkeypatch.setattr("pmfs.fs.namespace.names.LINK_MAX", 3)
    pool.mkdir("a")
    pool.mkdir("a/b")
    for name in ("second", "third"):
        pool.link("file", name)
    for call, *arguments in [
        (pool.link, "file", "c"),
        (pool.mkdir, "c"),
        (pool.rename, "a/b", "c"),
    ]:
        with expect_errno(errno.EMLINK):
            call(*arguments)
    assert (pool.stat("file").st_nlink, pool.stat(".").st_nlink, pool.exists("c")) == (3, 3, False)


def test_repeated_link_and_xattr_changes_keep_the_logs_bounded(pool, file):
    initial_free_pages = count_free_pages(pool)
    for number in range(2000):
        pool.link("file", f"{number:0200}")
        pool.unlink(f"{number:0200}")
        pool.setxattr("file", "user.count", b"%0200d" % number)
    assert initial_free_pages - count_free_pages(pool) < 20
