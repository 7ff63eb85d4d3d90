"""Creating and opening pools."""

import errno
import os
import pickle
import stat

import pytest

import pmfs
from tests.support.library import (
    MIB,
    PAGE,
    create_checked_pool,
    expect_errno,
    read_file,
    write_file,
)


@pytest.mark.parametrize("size", [3 * MIB // 2, "1.5M"])
def test_new_pool_is_empty_private_and_of_the_requested_size(scratch_dir, size):
    path = scratch_dir / "a pool, named \udcff"
    with create_checked_pool(os.fsencode(path), size) as pool:
        assert (pool.listdir(), pool.persistence, pool.recovery) == ([], "emulated", None)
        space = pool.statvfs()
        assert MIB < space.f_bfree * space.f_frsize < space.f_blocks * space.f_frsize <= 1.5 * MIB
    assert (path.stat().st_size, stat.S_IMODE(path.stat().st_mode)) == (3 * MIB // 2, 0o600)


def test_only_force_overwrites_a_pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"original")
    with pytest.raises(pmfs.PoolError):
        pmfs.Pool.create(pool_path, size="2M")
    with pmfs.Pool.open(pool_path) as pool:
        assert read_file(pool, "file") == b"original"
    with pmfs.Pool.create(pool_path, size="2M", force=True) as pool:
        assert pool.listdir() == []


@pytest.mark.parametrize("size", ["1,5G", 1000, -1, 1e9, None])
def test_a_bad_size_leaves_no_file(scratch_dir, size):
    with pytest.raises((ValueError, TypeError, pmfs.PoolError)):
        pmfs.Pool.create(scratch_dir / "pool", size)
    assert os.listdir(scratch_dir) == []


def test_pool_in_use_fails_with_ebusy(pool, pool_path):
    with expect_errno(errno.EBUSY):
        pmfs.Pool.open(pool_path)
    with expect_errno(errno.EBUSY):
        pmfs.Pool.create(pool_path, "2M", force=True)
    write_file(pool, "still works")


def test_a_missing_pool_is_not_found(scratch_dir):
    with pytest.raises(FileNotFoundError, match="missing") as caught:
        pmfs.Pool.open(scratch_dir / "missing")
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert isinstance(error, pmfs.PoolError) and isinstance(error, FileNotFoundError)
        assert (error.errno, str(error)) == (errno.ENOENT, caught.value.strerror)


@pytest.mark.parametrize(
    "options",
    [{"lock": "none"}, {"segment_size": 5000}, {"segment_size": 0}, {"require_durable": True}],
)
def test_failed_open_leaves_the_pool_closed_and_clean(pool_path, options):
    with pytest.raises((ValueError, pmfs.PoolError)):
        pmfs.Pool.open(pool_path, **options)
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.recovery is None


def test_a_read_only_pool_has_many_readers_and_never_changes(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"data")
        pool.mkdir("d")
        pool.setxattr("file", "user.a", b"")
    image = pool_path.read_bytes()
    with (
        pmfs.Pool.open(pool_path, read_only=True) as pool,
        pmfs.Pool.open(pool_path, read_only=True) as second,
    ):
        assert read_file(pool, "file") == read_file(second, "file") == b"data"
        for call, *arguments in [
            *[(pool.open, "file", mode) for mode in ("r+", "w", "a")],
            (pool.open, "new", "x"),
            (pool.mkdir, "new"),
            (pool.symlink, "file", "new"),
            (pool.link, "file", "new"),
            (pool.rename, "file", "new"),
            (pool.unlink, "file"),
            (pool.rmdir, "d"),
            (pool.truncate, "file", 0),
            (pool.chmod, "file", 0),
            (pool.utime, "file"),
            (pool.setxattr, "file", "user.b", b""),
            (pool.removexattr, "file", "user.a"),
        ]:
            with expect_errno(errno.EROFS):
                call(*arguments)
    assert pool_path.read_bytes() == image


def test_an_ordinary_file_is_durable(disk_pool_path):
    with pmfs.Pool.open(disk_pool_path, require_durable=True) as pool:
        write_file(pool, "file", b"x" * (PAGE + 1))
    with pmfs.Pool.open(disk_pool_path) as pool:
        assert read_file(pool, "file") == b"x" * (PAGE + 1)


def test_files_of_two_pools_are_not_the_same(pool, scratch_dir):
    with create_checked_pool(scratch_dir / "other", "1M") as other:
        assert not os.path.samestat(pool.stat("/"), other.stat("/"))


def test_pool_cannot_be_constructed_directly_or_pickled(pool, pool_path):
    with pytest.raises(TypeError, match=r"Pool\.open"):
        pmfs.Pool(pool_path)
    with pytest.raises(TypeError, match="pickle"):
        pickle.dumps(pool)


def test_a_damaged_data_page_gives_eio_and_the_rest_stays_readable(scratch_dir):
    path = scratch_dir / "pool"
    with pmfs.Pool.create(path, "2M", data_checksums=True) as pool:
        write_file(pool, "file", b"a" * PAGE + b"b" * PAGE + b"c" * PAGE)
    with path.open("rb+") as image:
        image.seek(image.read().index(b"b" * PAGE) + 100)
        image.write(b"B")
    with pmfs.Pool.open(path) as pool, pool.open("file", "rb+") as file:
        for access_damaged_page in [
            file.read,
            lambda: file.pread(1, PAGE),
            lambda: file.pwrite(b"would give the damage a good checksum", PAGE),
        ]:
            with expect_errno(errno.EIO):
                access_damaged_page()
        assert file.pread(PAGE, 0) + file.pread(PAGE, 2 * PAGE) == b"a" * PAGE + b"c" * PAGE
        file.pwrite(b"d" * PAGE, PAGE)
        assert file.read() == b"a" * PAGE + b"d" * PAGE + b"c" * PAGE
