import contextlib
import errno
import gc
import io
import os
import random
import re
import threading
import time

import numpy as np
import pytest

import pmfs
from pmfs.fs.snapshots.preserver import Preserver
from pmfs.library import unmapping
from tests.support.fsck import assert_fsck_clean
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    expect_errno,
    get_engine_stats,
    make_format_1,
    write_file,
)
from tests.support.polling import wait_until


@pytest.fixture(params=[False, True], ids=["no-checksums", "checksums"])
def path(scratch_dir, request):
    pmfs.Pool.create(scratch_dir / "pool", "64M", data_checksums=request.param).close()
    yield scratch_dir / "pool"
    assert_fsck_clean(scratch_dir / "pool")


@pytest.fixture
def pool(path):
    with pmfs.Pool.open(path) as pool:
        yield pool


@pytest.fixture
def file(pool):
    file = pool.open("file", "wb+")
    file.write(b"x" * 3 * PAGE)
    file.truncate(5 * MIB + 100)
    return file


def is_busy_error(error):
    return error.errno == errno.EBUSY


def count_mapped_areas(pool_path):
    with open("/proc/self/maps") as is_mapped:
        return sum(str(pool_path) in line for line in is_mapped)


def test_mapping_is_coherent_with_read_and_write(pool, file):
    with file.mmap() as mapping:
        array = np.frombuffer(mapping, np.uint8)
        assert (len(mapping), mapping[PAGE], array[3 * PAGE :].any()) == (5 * MIB + 100, 120, False)
        array[MIB : 2 * MIB] = 7
        mapping.flush(MIB, MIB)
        file.pwrite(b"written", 2 * MIB - 3)
        assert (
            file.pread(12, 2 * MIB - 5)
            == mapping[2 * MIB - 5 : 2 * MIB + 7]
            == b"\7\7written\0\0\0"
        )
        file.punch_hole(MIB, PAGE + 1)
        assert array[MIB + PAGE : MIB + PAGE + 2].tolist() == [0, 7]
        del array
    assert file.pread(2, MIB + PAGE) == b"\0\7"


def test_a_part_can_be_mapped_from_any_offset(file):
    with file.mmap(10, 3 * PAGE - 4) as partial_mapping, file.mmap(writable=False) as full_mapping:
        partial_mapping[:] = b"0123456789"
        partial_mapping.close()
        file.pwrite(b"a", 3 * PAGE)
        assert full_mapping[3 * PAGE - 5 : 3 * PAGE + 2] == b"x0123a5"
        with pytest.raises(TypeError):
            full_mapping[0] = 1


def test_copy_on_write_resumes_at_the_last_unmap(pool, file):
    def check_write_in_place():
        page = pool._session.volume.engine.list_runs(file._description.handle, range(1), 1)
        file.pwrite(b"y", 0)
        return page == pool._session.volume.engine.list_runs(file._description.handle, range(1), 1)

    first, second = file.mmap(), file.mmap(PAGE)
    first.close()
    view = memoryview(second)
    second.close()
    assert check_write_in_place() and view[0] == ord("y")
    del view
    assert not check_write_in_place()


@pytest.mark.parametrize("removal", ["truncate", "unlink"])
def test_mapped_page_is_never_reallocated_to_another_file(pool, file, removal):
    mapping = file.mmap(writable=removal == "unlink")
    file.close()
    pool.truncate("file", 0) if removal == "truncate" else pool.unlink("file")
    with pool.open("other", "wb+") as other:
        with expect_errno(errno.ENOSPC):
            while True:
                other.write(bytes(MIB))
        assert mapping[: 3 * PAGE] == b"x" * 3 * PAGE
        if removal == "unlink":
            mapping[:] = b"s" * len(mapping)
        assert not any(other.pread(64 * MIB, 0).strip(b"\0"))
    before = count_free_pages(pool)
    mapping.close()
    assert count_free_pages(pool) > before + 5 * 256


def test_extension_exposes_no_store_beyond_eof(file):
    with file.mmap(writable=False) as mapping, file.mmap(PAGE) as first_page:
        file.truncate(10)
        first_page[20:24] = b"late"
        file.pwrite(b"end", PAGE)
        file.truncate(3 * PAGE)
        assert file.pread(MIB, 0) == (b"x" * 10).ljust(PAGE, b"\0") + b"end".ljust(2 * PAGE, b"\0")
        assert mapping[PAGE : PAGE + 3] == b"end"


@pytest.mark.parametrize("in_snapshot", [False, True])
def test_closing_waits_for_a_mapping_that_another_thread_is_dropping(
    path, pool, file, monkeypatch, in_snapshot
):
    end_window, has_started = unmapping._end_window, threading.Event()

    def end_slowly(*arguments):
        has_started.set()
        time.sleep(0.1)
        end_window(*arguments)

    monkeypatch.setattr(unmapping, "_end_window", end_slowly)
    pool.create_snapshot("s")
    file = pool.open_snapshot("s").open("file", "rb") if in_snapshot else file
    mappings = [file.mmap()]
    unmap_thread = threading.Thread(target=mappings.clear)
    unmap_thread.start()
    assert has_started.wait(10)
    pool.close()
    unmap_thread.join()
    with pmfs.Pool.open(path) as reopened:
        assert reopened.recovery is None


def test_crash_preserves_stores_and_consistency(path, pool, file, scratch_dir):
    with file.mmap(2 * PAGE) as mapping, file.mmap(writable=False):
        mapping[PAGE : PAGE + 6] = b"stored"
        file.truncate(PAGE + 3)
        mapping[PAGE + 3 :] = b"z" * (PAGE - 3)
        (scratch_dir / "crashed").write_bytes(path.read_bytes())
    assert_fsck_clean(scratch_dir / "crashed")
    with (
        pmfs.Pool.open(scratch_dir / "crashed") as reopened,
        reopened.open("file", "rb+") as reopened_file,
    ):
        reopened_file.truncate(3 * PAGE)
        assert reopened_file.pread(2 * PAGE, PAGE) == b"sto".ljust(2 * PAGE, b"\0")
    assert_fsck_clean(scratch_dir / "crashed")


def test_mapping_of_a_forked_child_stays_valid_and_blocks_reopening(path, pool, file):
    mapping, (read_fd, write_fd) = file.mmap(), os.pipe()
    if not (child_pid := os.fork()):
        os.read(read_fd, 1)
        mapping[:5] = b"child"
        os._exit(0)
    try:
        pool.close()
        with pytest.raises(pmfs.PoolError, match="mapped", check=is_busy_error):
            pmfs.Pool.open(path)
    finally:
        os.write(write_fd, b"!")
        os.waitpid(child_pid, 0)
        os.close(read_fd), os.close(write_fd)
    with pmfs.Pool.open(path) as reopened, reopened.open("file", "rb") as reopened_file:
        assert reopened_file.read(6) == b"childx"


@contextlib.contextmanager
def fork_verifying_child(mapping):
    """Forks a child that verifies, after the `with` block, that `mapping` has unchanged
    contents."""
    expected, (read_fd, write_fd) = mapping[:], os.pipe()
    if not (child_pid := os.fork()):
        os.read(read_fd, 1)
        os._exit(mapping[:] != expected)
    try:
        yield
    finally:
        os.write(write_fd, b"!")
        _, status = os.waitpid(child_pid, 0)
        os.close(read_fd), os.close(write_fd)
    assert status == 0


def test_pages_are_freed_after_a_forked_child_exits(pool, file):
    initial_free_pages = count_free_pages(pool)
    with fork_verifying_child(mapping := file.mmap()):
        mapping.close()
        file.close()
        pool.unlink("file")
    wait_until(lambda: count_free_pages(pool) >= initial_free_pages)


def test_write_reclaims_the_pages_of_an_exited_child(pool, file):
    file.truncate(40 * MIB)
    with fork_verifying_child(mapping := file.mmap(writable=False)):
        mapping.close()
        file.truncate(0)
    write_file(pool, "other", bytes(40 * MIB))


def test_a_forked_child_keeps_the_pages_of_a_deleted_snapshot(pool, file):
    file.write(b"x" * MIB)
    pool.create_snapshot("kept")
    file.truncate(0)
    with pool.open_snapshot("kept") as snapshot, snapshot.open("file", "rb") as old:
        pool.delete_snapshot("kept")
        with fork_verifying_child(old.mmap()):
            snapshot.close()
            with expect_errno(errno.ENOSPC):
                while True:
                    file.write(b"y" * 16 * PAGE)
        file.write(b"y" * 16 * PAGE)


def test_read_only_mapping_of_a_forked_child_blocks_a_writable_open(path, pool, file):
    pool.close()
    with (
        pmfs.Pool.open(path, read_only=True) as reopened,
        reopened.open("file", "rb") as reopened_file,
    ):
        with fork_verifying_child(reopened_file.mmap()):
            reopened.close()
            pmfs.Pool.open(path, read_only=True).close()
            with pytest.raises(pmfs.PoolError, match=re.escape(str(path)), check=is_busy_error):
                pmfs.Pool.open(path).close()
        pmfs.Pool.open(path).close()


def test_a_scattered_file_is_moved_into_few_runs(path, pool):
    rng, pages = random.Random(0), 5000
    with pool.open("scattered", "wb+") as file:
        for page in rng.sample(range(pages), pages):
            file.pwrite(page.to_bytes(4, "little") * 1024, page * PAGE)
        before = count_mapped_areas(path)
        with file.mmap(writable=False) as mapping:
            assert count_mapped_areas(path) - before <= 10
            assert np.frombuffer(mapping, "<u4")[::1024].tolist() == list(range(pages))


def test_mmap_fails_with_enospc_and_allocates_nothing(pool, file):
    file.truncate(100 * MIB)
    before = count_free_pages(pool)
    with expect_errno(errno.ENOSPC):
        file.mmap()
    assert count_free_pages(pool) == before


def test_snapshots_and_clones_are_isolated_from_mappings(pool, file):
    pool.create_snapshot("before")
    with file.mmap() as mapping:
        mapping[:3] = b"one"
        with pytest.raises(OSError, match="'/file'", check=is_busy_error):
            pool.create_snapshot("during")
        pool.clone("file", "copy")
        mapping[:3] = b"two"
    with file.mmap(writable=False) as mapping:
        pool.create_snapshot("reading")
        file.pwrite(b"six", 0)
        assert mapping[:3] == b"six"
    assert pool.open("copy", "rb").read(3) == b"one"
    for name, start in ("before", b"xxx"), ("reading", b"two"):
        with pool.open_snapshot(name) as snapshot, snapshot.open("file", "rb").mmap() as old:
            pool.delete_snapshot(name)
            assert (old[:3], old[-1]) == (start, 0)


@pytest.mark.parametrize("is_mapped", [False, True])
def test_finalizers_wait_while_a_write_copies_for_a_snapshot(pool, file, monkeypatch, is_mapped):
    """A finalizer would commit inside the snapshot's commit, or violate the lock order."""
    pool.create_snapshot("kept")
    write_file(pool, "removed", bytes(MIB))
    garbage = [pool.open("removed", "rb").mmap() if is_mapped else pool.open("removed", "rb")]
    pool.unlink("removed")
    preserve, free_page_counts = Preserver.preserve_inodes, []

    def preserve_with_finalizer(*arguments):
        free_page_counts.append(get_engine_stats(pool)["free_pages"])
        garbage.clear()
        free_page_counts.append(get_engine_stats(pool)["free_pages"])
        preserve(*arguments)

    monkeypatch.setattr(Preserver, "preserve_inodes", preserve_with_finalizer)
    file.pwrite(b"y", 0)
    assert free_page_counts[0] == free_page_counts[1]


def test_read_only_pool_allows_only_read_only_mappings(path, pool, file):
    pool.close()
    with (
        pmfs.Pool.open(path, read_only=True) as reopened,
        reopened.open("file", "rb") as reopened_file,
    ):
        assert bytes(reopened_file.mmap()) == reopened_file.read()
        with pytest.raises(io.UnsupportedOperation):
            reopened_file.mmap(writable=True)
    gc.collect()


@pytest.mark.parametrize("arguments", [(-1,), (0, -1), (6 * MIB,), (0, 6 * MIB), (1, 2**70)])
def test_range_outside_the_file_is_rejected(file, arguments):
    with pytest.raises(ValueError, match=rf"negative|{5 * MIB + 100}"):
        file.mmap(*arguments)


def test_mmap_on_format_1_fails_and_names_the_upgrade_command(scratch_dir):
    make_format_1(scratch_dir / "old", 4 * MIB)
    with pmfs.Pool.open(scratch_dir / "old") as pool, pool.open("file", "wb+") as file:
        file.write(b"x")
        with pytest.raises(
            OSError, match="pmfs upgrade", check=lambda error: error.errno == errno.EOPNOTSUPP
        ):
            file.mmap()
