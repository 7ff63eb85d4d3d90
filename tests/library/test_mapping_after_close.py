"""A view of a mapping stays valid after its pool is closed, and its stores are kept."""

import errno

import numpy as np
import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE, expect_errno, read_file, run_python, write_file

CONTENTS = b"x" * 3 * PAGE


@pytest.fixture
def path(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", "8M") as pool:
        write_file(pool, "file", CONTENTS)
    yield scratch_dir / "pool"
    assert_fsck_clean(scratch_dir / "pool")


def map_array(pool, mode="r+b"):
    with pool.open("file", mode) as file:
        return np.frombuffer(file.mmap(), np.uint8)


def fill_pool(pool):
    with pool.open("filler", "wb") as filler, expect_errno(errno.ENOSPC):
        while True:
            filler.write(b"f" * (MIB // 16))


def test_stores_after_close_are_kept_and_last_view_closes_cleanly(path):
    with pmfs.Pool.open(path) as pool, pool.open("file", "r+b") as file:
        mapping = file.mmap()
        array = np.frombuffer(mapping, np.uint8)
    assert array.tobytes() == CONTENTS
    array[0] = 1
    for access in mapping.flush, lambda: mapping[0], lambda: memoryview(mapping), pool.listdir:
        with pytest.raises(ValueError, match="closed"):
            access()
    pool.close()
    del array
    with pmfs.Pool.open(path) as reopened:
        assert (reopened.recovery, read_file(reopened, "file")) == (None, b"\1" + CONTENTS[1:])


@pytest.mark.parametrize(
    "make_array",
    [
        lambda mapping: np.frombuffer(mapping, np.uint8),
        lambda mapping: np.ndarray(len(mapping), np.uint8, mapping),
        lambda mapping: np.ndarray(len(mapping), np.uint8, memoryview(mapping)),
    ],
    ids=["frombuffer", "ndarray", "ndarray-of-view"],
)
def test_array_outlives_a_closed_mapping(path, make_array):
    with pmfs.Pool.open(path) as pool, pool.open("file", "r+b").mmap() as mapping:
        array = make_array(mapping)
    assert array.tobytes() == CONTENTS


def test_mapping_without_views_does_not_keep_pool_in_use(path):
    with pmfs.Pool.open(path) as pool:
        mapping = pool.open("file", "r+b").mmap()
        cycle = [np.frombuffer(mapping, np.uint8)]
        cycle.append(cycle)
        del cycle
    assert mapping.closed
    run_python("import pmfs, sys; assert not pmfs.Pool.open(sys.argv[1]).recovery", path)


def test_array_keeps_an_unreferenced_pool_open(path):
    array = map_array(pmfs.Pool.open(path))
    array[0] = 1
    assert array[:2].tobytes() == b"\1x"
    del array
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "file")[:2] == b"\1x"


@pytest.mark.parametrize("source", ["writable", "read-only pool", "snapshot"])
def test_reopened_pool_never_reuses_the_pages_of_an_array(path, source):
    with pmfs.Pool.open(path, read_only=source == "read-only pool") as pool:
        if source == "snapshot":
            pool.create_snapshot("old")
        parent = pool.open_snapshot("old") if source == "snapshot" else pool
        array = map_array(parent, "r+b" if source == "writable" else "rb")
    with pmfs.Pool.open(path) as reopened:
        with expect_errno(errno.EBUSY):
            pmfs.Pool.open(path)
        if source == "snapshot":
            reopened.delete_snapshot("old")
        reopened.unlink("file")
        fill_pool(reopened)
        assert array.tobytes() == CONTENTS
        if source == "writable":
            array[:] = 1
        assert not read_file(reopened, "filler").strip(b"f")


def test_pool_reopens_read_only_and_then_writable_beside_an_array(path):
    with pmfs.Pool.open(path) as pool:
        array = map_array(pool)
        write_file(pool, "other", CONTENTS)
    array[0] = 1
    with pmfs.Pool.open(path, read_only=True) as reopened:
        assert read_file(reopened, "file")[:2] == b"\1x"
        other_view = memoryview(reopened.open("other", "rb").mmap())
        with expect_errno(errno.EROFS):
            reopened.unlink("other")
    with pmfs.Pool.open(path) as reopened:
        reopened.unlink("other")
        fill_pool(reopened)
        assert other_view == CONTENTS


def test_closed_pool_can_be_removed_while_an_array_exists(scratch_dir):
    source = """
        import numpy, os, pmfs, sys
        with pmfs.Pool.create(sys.argv[1], "8M") as pool, pool.open("file", "w+b") as file:
            file.write(b"x")
            array = numpy.frombuffer(file.mmap(), numpy.uint8)
        os.unlink(sys.argv[1])
        print(array.tobytes())
    """
    assert run_python(source, scratch_dir / "pool") == "b'x'\n"


def test_array_is_valid_until_exit_and_leaves_pool_clean(path):
    source = """
        import atexit, sys
        atexit.register(lambda: print(array[0]) or array.put(1, 2))
        import numpy, pmfs
        with pmfs.Pool.open(sys.argv[1]) as pool:
            array = numpy.frombuffer(pool.open("file", "r+b").mmap(), numpy.uint8)
        array[0] = 1
    """
    assert run_python(source, path) == "1\n"
    with pmfs.Pool.open(path) as pool:
        assert (pool.recovery, read_file(pool, "file")[:3]) == (None, b"\1\2x")
