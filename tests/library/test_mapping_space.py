"""After the last unmap, a file takes only the space that its stores and fallocate require."""

import errno
import os
import random

import pytest

import pmfs
from pmfs.base.range_counts import RangeCounts
from pmfs.pool.lock_offsets import MAPPING_MARKS
from pmfs.pool.record_locks import list_marks
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE, count_free_pages, expect_errno, read_file, write_file

LOG_PAGES = 3  # the maximum growth of a file's log in these tests


def count_data_pages(pool, name="file"):
    return pool._session.volume.engine.read_inode(pool.stat(name).st_ino).data_pages


def list_data_ranges(file):
    ranges, offset = [], 0
    while offset < file.stat().st_size:
        try:
            start = file.seek(offset, os.SEEK_DATA)
        except OSError:
            break
        offset = file.seek(start, os.SEEK_HOLE)
        ranges.append((start, offset))
    return ranges


@pytest.mark.parametrize("writable", [False, True])
def test_unmap_frees_untouched_holes(pool, file, writable):
    file.write(bytes(PAGE))
    file.truncate(10 * MIB + 1)
    with file.mmap(writable=writable) as mapping:
        file.pwrite(b"written", MIB)
        if writable:
            mapping[5 * MIB] = 1
        assert mapping[MIB : MIB + 7] == b"written"
    offsets = [0, MIB, 5 * MIB] if writable else [0, MIB]
    assert list_data_ranges(file) == [(offset, offset + PAGE) for offset in offsets]
    assert count_data_pages(pool) == len(offsets)
    assert (file.pread(7, MIB), file.pread(1, 5 * MIB)) == (b"written", bytes([writable]))


def test_recovery_frees_holes_and_keeps_stores_and_reserved_pages(scratch_dir, pool, file):
    crashed_path = scratch_dir / "crashed"
    file.truncate(10 * MIB)
    file.fallocate(0, 2 * PAGE)
    with file.mmap() as mapping:
        mapping[5 * MIB] = 1
        file.fallocate(MIB, 4 * PAGE)
        crashed_path.write_bytes((scratch_dir / "pool").read_bytes())
    assert_fsck_clean(crashed_path)
    with pmfs.Pool.open(crashed_path) as recovered:
        assert count_data_pages(recovered) == count_data_pages(pool) == 7
        assert read_file(recovered, "file") == bytes(5 * MIB) + b"\1" + bytes(5 * MIB - 1)
    assert_fsck_clean(crashed_path)


def test_recovery_frees_the_holes_of_a_reader(scratch_dir, pool, file):
    file.truncate(10 * MIB)
    with file.mmap(writable=False):
        (crashed_path := scratch_dir / "crashed").write_bytes((scratch_dir / "pool").read_bytes())
    with pmfs.Pool.open(crashed_path) as recovered:
        assert count_data_pages(recovered) == 0
        assert count_free_pages(recovered) >= count_free_pages(pool)
    assert_fsck_clean(crashed_path)


def test_reserved_pages_stay_reserved_and_unwritten(pool, file):
    file.fallocate(0, 3 * MIB)
    file.mmap().close()
    assert (count_data_pages(pool), list_data_ranges(file)) == (3 * 256, [])


def test_hole_punched_in_a_mapping_is_freed_unless_stored_to(pool, file):
    file.write(b"x" * 4 * PAGE)
    with file.mmap() as mapping:
        file.punch_hole(0, 3 * PAGE)
        mapping[PAGE] = 1
    assert list_data_ranges(file) == [(PAGE, 2 * PAGE), (3 * PAGE, 4 * PAGE)]
    assert file.pread(2, PAGE) == b"\1\0"


@pytest.mark.parametrize("sharing", ["clone", "snapshot"])
@pytest.mark.parametrize("writable", [False, True])
def test_unchanged_pages_are_shared_again(pool, file, sharing, writable):
    contents = random.Random(0).randbytes(4 * MIB + 5)
    file.write(contents)
    pool.clone("file", "copy") if sharing == "clone" else pool.create_snapshot("copy")
    file.pwrite(contents[:1], 0)  # the snapshot copies the inode
    free_page_count = count_free_pages(pool)
    with file.mmap(writable=writable) as mapping:
        if writable:
            mapping[MIB : MIB + 3] = b"new"
    assert count_free_pages(pool) >= free_page_count - writable - LOG_PAGES
    expected = contents[:MIB] + b"new" + contents[MIB + 3 :] if writable else contents
    assert read_file(pool, "file") == expected
    if sharing == "clone":
        assert read_file(pool, "copy") == contents


def test_copy_of_a_mapped_file_keeps_its_holes_and_sharing(pool, file):
    file.write(b"x" * MIB)
    file.truncate(8 * MIB)
    pool.clone("file", "first")
    free_page_count = count_free_pages(pool)
    with file.mmap() as mapping:
        mapping[0] = mapping[-1] = 1
        pool.clone("file", "second")
        expected = mapping[:]
    assert count_free_pages(pool) >= free_page_count - 4 - 2 * LOG_PAGES
    assert read_file(pool, "second") == expected


def test_original_of_a_mapped_page_is_freed_with_its_other_owner(pool, file):
    file.write(b"x" * 4 * MIB)
    free_page_count = count_free_pages(pool)
    pool.clone("file", "copy")
    with file.mmap(writable=False):
        pool.unlink("copy")
    assert count_free_pages(pool) >= free_page_count - LOG_PAGES
    assert read_file(pool, "file") == b"x" * 4 * MIB


def test_fallocate_in_a_mapping_unshares_permanently(pool, file):
    file.write(b"x" * MIB)
    pool.clone("file", "copy")
    free_page_count = count_free_pages(pool)
    with file.mmap(writable=False):
        file.fallocate(0, MIB)
    assert count_free_pages(pool) <= free_page_count - 256
    assert read_file(pool, "file") == b"x" * MIB


def test_truncation_of_writably_mapped_pages_is_rejected(pool, file):
    file.write(b"x" * 4 * PAGE)
    with file.mmap(2 * PAGE) as mapping, file.mmap(writable=False):
        for truncate in (
            lambda: file.truncate(PAGE),
            lambda: pool.truncate("file", 0),
            lambda: pool.open("file", "wb"),
        ):
            with expect_errno(errno.ETXTBSY):
                truncate()
        assert file.stat().st_size == 4 * PAGE
        file.truncate(PAGE + 1)
        mapping[PAGE] = 1
        mapping.close()
        assert file.pread(9, PAGE) == b"\1"
        file.truncate(0)
    assert count_data_pages(pool) == 0


def test_many_mappings_share_marks_and_unmap_independently(pool, file):
    mapping_count = 400
    file.truncate(mapping_count * PAGE)
    mappings = [file.mmap(PAGE, index * PAGE) for index in range(mapping_count)]
    pool_fd = pool._session.volume.fileno()
    assert len(list(list_marks(pool_fd, MAPPING_MARKS.start, MAPPING_MARKS.stop))) < 200
    for index in reversed(range(mapping_count)):
        with expect_errno(errno.ETXTBSY):
            file.truncate(index * PAGE)
        mappings.pop().close()
        file.truncate(index * PAGE)


def test_forked_child_keeps_a_mapping_that_shares_its_mark(pool, file):
    file.truncate(PAGE)
    write_file(pool, "last", b"x")
    mappings = [file.mmap() for _ in range(100)]
    with pool.open("last", "r+b") as last_file:
        last_mapping, (read_fd, write_fd) = last_file.mmap(), os.pipe()
        if not (child_pid := os.fork()):
            os.read(read_fd, 1)
            last_mapping[0] = 1
            os._exit(0)
        try:
            last_mapping.close()
            with expect_errno(errno.ETXTBSY):
                last_file.truncate(0)
        finally:
            os.write(write_fd, b"!")
            os.waitpid(child_pid, 0)
            os.close(read_fd), os.close(write_fd)
    mappings.clear()
    assert read_file(pool, "last") == b"\1"


def test_range_counts_match_a_list_of_counts():
    rng, counts, expected, spans = random.Random(0), RangeCounts(), [0] * 30, []
    for _ in range(1000):
        delta = -1 if len(spans) > rng.randrange(8) else 1
        if delta > 0:
            spans.append(span := range(*sorted(rng.choices(range(31), k=2))))
        else:
            span = spans.pop(rng.randrange(len(spans)))
        counts.add(span, delta)
        for index in span:
            expected[index] += delta
        query = range(*sorted(rng.choices(range(31), k=2)))
        actual = [index for part in counts.find_exclusive(query) for index in part]
        assert actual == [index for index in query if expected[index] == 1]
