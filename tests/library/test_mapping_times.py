"""Direct stores update the mtime and conflict with transactions. Mapping alone does neither."""

import os
import time

import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE, create_checked_pool, read_file, write_file

OLD_NS = 10**18


@pytest.fixture
def file(pool):
    write_file(pool, "file", b"x" * 3 * PAGE)
    pool.truncate("file", 5 * MIB)
    pool.utime("file", ns=(OLD_NS, OLD_NS))
    with pool.open("file", "r+b") as file:
        yield file


def get_mtime_ns(file):
    return file.stat().st_mtime_ns


def test_mapping_without_store_keeps_mtime(file):
    with file.mmap() as mapping:
        assert mapping[0] == ord("x")
        assert get_mtime_ns(file) == OLD_NS
    assert get_mtime_ns(file) == OLD_NS


@pytest.mark.parametrize("offset", [0, 3 * PAGE - 1, 5 * MIB - 1])
def test_each_store_advances_mtime_once_without_flush(file, offset):
    with file.mmap() as mapping:
        for value in 1, 2, 3:
            store_ns = time.time_ns()
            mapping[offset] = value
            status = file.stat()
            assert store_ns <= status.st_mtime_ns == status.st_ctime_ns == get_mtime_ns(file)
        store_ns = time.time_ns()
        mapping[offset] = 4
    assert store_ns <= get_mtime_ns(file)


def test_store_advances_mtime_when_a_reader_keeps_the_page_pinned(file):
    with file.mmap(writable=False):
        with file.mmap() as mapping:
            mapping[0] = 1
        assert (mtime_ns := get_mtime_ns(file)) > OLD_NS
    assert get_mtime_ns(file) == mtime_ns


def test_store_that_keeps_the_crc32c_of_its_page_advances_mtime(file):
    generator_polynomial = 0x105EC76F1
    with file.mmap() as mapping:
        word = int.from_bytes(mapping[8:16], "little")
        mapping[8:16] = (word ^ generator_polynomial).to_bytes(8, "little")
        assert get_mtime_ns(file) > OLD_NS


@pytest.mark.parametrize("stores_again", [False, True])
def test_mtime_set_after_last_store_is_kept(pool, file, stores_again):
    with file.mmap() as mapping:
        mapping[0] = 1
        pool.utime("file", ns=(1, 2))
        assert {get_mtime_ns(file) for _ in range(20)} == {2}
        mapping[1] = 1 if stores_again else mapping[1]
    assert (get_mtime_ns(file) > OLD_NS) if stores_again else (get_mtime_ns(file) == 2)


@pytest.mark.slow
def test_store_advances_mtime_in_a_mapping_too_large_to_scan(scratch_dir):
    with (
        create_checked_pool(scratch_dir / "pool", "300M") as pool,
        pool.open("file", "w+b") as file,
    ):
        file.truncate(260 * MIB)
        with file.mmap() as mapping:
            store_ns = time.time_ns()
            mapping[-1] = 1
            assert store_ns <= get_mtime_ns(file)
            pool.utime("file", ns=(1, 2))
            assert get_mtime_ns(file) == 2
        assert get_mtime_ns(file) == 2


@pytest.mark.parametrize("writable", [False, True])
def test_recovery_advances_mtime_only_after_a_writable_mapping(scratch_dir, file, writable):
    crashed_path = scratch_dir / "crashed"
    with file.mmap(writable=writable) as mapping:
        if writable:
            mapping[0] = 1
        crashed_path.write_bytes((scratch_dir / "pool").read_bytes())
    assert_fsck_clean(crashed_path)
    with pmfs.Pool.open(crashed_path) as recovered:
        assert (recovered.stat("file").st_mtime_ns > OLD_NS) == writable
    assert_fsck_clean(crashed_path)


@pytest.mark.parametrize("unmaps_before_commit", [False, True])
def test_store_conflicts_with_a_transaction_that_read_the_file(pool, file, unmaps_before_commit):
    with file.mmap() as mapping:
        mapping[0] = 1
        with pool.transaction() as transaction:
            transaction.write_bytes("copy", transaction.read_bytes("file")[:1])
        with pytest.raises(pmfs.ConflictError), pool.transaction() as transaction:
            transaction.write_bytes("copy", transaction.read_bytes("file")[:2])
            mapping[0] = 2
            if unmaps_before_commit:
                mapping.close()
    assert read_file(pool, "copy") == b"\1"


def test_store_that_is_read_and_then_undone_advances_mtime(file):
    with file.mmap() as mapping:
        mapping[0] = 1
        assert file.pread(1, 0) == b"\1"
        mapping[0] = ord("x")
    assert get_mtime_ns(file) > OLD_NS


def test_store_of_a_forked_child_advances_mtime(file):
    with file.mmap() as mapping:
        if not (child_pid := os.fork()):
            mapping[0] = 1
            os._exit(0)
        os.waitpid(child_pid, 0)
        assert get_mtime_ns(file) > OLD_NS
