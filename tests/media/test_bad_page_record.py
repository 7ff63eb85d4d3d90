"""A page that is recorded as bad becomes usable once it is readable again."""

from pathlib import Path

import pytest

import pmfs
from pmfs.check.checker import check_pool
from pmfs.engine import lib
from pmfs.engine.media import Media
from pmfs.fs import volume as volume_module
from pmfs.fs.volume import Volume
from pmfs.pool import superblock_records
from pmfs.pool.bad_page_record import recheck_bad_pages
from pmfs.pool.mapping import map_pool
from pmfs.pool.superblock import find_superblock
from tests.media.pool_helpers import (
    DATA_A,
    MIB,
    corrupt_pages,
    expect_eio,
    list_data_pages,
    list_used_and_free_pages,
    needs_poison,
    read_bad_page_record,
    read_file,
    read_inode,
    run_json_command,
    write_file,
)
from tests.support.library import count_free_pages
from tests.support.poison import PAGE, poison_pages

POOL_BYTES = 8 * MIB


def create_pool(path, **options):
    with pmfs.Pool.create(path, POOL_BYTES, **options) as pool:
        write_file(pool, "a", DATA_A)
        write_file(pool, "zeros", bytes(PAGE))
    return path


def record_pages(path, pages):
    with open(path, "r+b") as file, map_pool(file.fileno(), POOL_BYTES, "pool") as media:
        runs = [range(page, page + 1) for page in sorted(pages)]
        superblock_records.write_bad_pages(media, find_superblock(media, "pool"), runs)


def poison_on_open(monkeypatch, path, page):
    map_members = volume_module.map_members

    def map_and_poison(*arguments, **options):
        media = map_members(*arguments, **options)
        assert poison_pages(path, page)
        return media

    monkeypatch.setattr(volume_module, "map_members", map_and_poison)


@pytest.mark.parametrize("data_checksums", [False, True])
def test_recorded_pages_are_usable_once_readable(scratch_dir, data_checksums):
    path = create_pool(scratch_dir / "pool", data_checksums=data_checksums)
    with pmfs.Pool.open(path) as pool:
        free_page_count = count_free_pages(pool)
    used, free = list_used_and_free_pages(path)
    zero_pages = [] if data_checksums else list_data_pages(path, "/zeros")
    record_pages(
        path, [*(set(used[lib.FIRST_FREE_PAGE : -1]) - set(zero_pages) - {1024}), *free[-300:]]
    )
    assert set(read_inode(path, "/a").log_pages + list_data_pages(path, "/a")) < set(
        read_bad_page_record(path)
    )
    for command in ("fsck", "scrub")[: 1 + data_checksums]:
        status, result = run_json_command(command, path)
        assert (status, result["bad_pages"]) == (0, [])
    with pmfs.Pool.open(path) as pool:
        assert (read_file(pool, "a"), read_file(pool, "zeros")) == (DATA_A, bytes(PAGE))
        assert count_free_pages(pool) == free_page_count
    assert (read_bad_page_record(path), check_pool(path).problems) == ([], [])


@pytest.mark.parametrize("data_checksums", [False, True])
def test_zeroed_recorded_page_fails_with_eio(scratch_dir, data_checksums):
    path = create_pool(scratch_dir / "pool", data_checksums=data_checksums)
    record_pages(path, [page := list_data_pages(path, "/a")[0]])
    corrupt_pages(path, page)
    assert bool(check_pool(path).in_bad_pages) != data_checksums
    for _ in range(2):
        with pmfs.Pool.open(path) as pool, expect_eio():
            read_file(pool, "a")
    with pmfs.Pool.open(path) as pool:
        write_file(pool, "a", DATA_A)
    pmfs.Pool.open(path).close()
    assert read_bad_page_record(path) == []


@needs_poison
def test_page_that_still_fails_stays_recorded_and_unused(scratch_dir, monkeypatch):
    path = create_pool(scratch_dir / "pool")
    bad_page, good_page = list_used_and_free_pages(path)[1][-2:]
    with pmfs.Pool.open(path) as pool:
        free_page_count = count_free_pages(pool)
    record_pages(path, [bad_page, good_page])
    poison_on_open(monkeypatch, path, bad_page)
    with pmfs.Pool.open(path) as pool:
        assert count_free_pages(pool) == free_page_count - 1
        assert pool._session.volume.media.get_fault_counts() == (0, 0)
    assert read_bad_page_record(path) == [bad_page]


@needs_poison
def test_mirror_uses_recorded_page_that_is_readable_in_one_replica(replicas, monkeypatch):
    page = list_data_pages(replicas[0], "/a")[0]
    for path in replicas:
        record_pages(path, [page])
    poison_on_open(monkeypatch, replicas[0], page)
    with pmfs.Pool.open(replicas[0]) as pool:
        assert read_file(pool, "a") == DATA_A
    assert read_bad_page_record(replicas[0]) == []


@pytest.mark.parametrize("listed_index", [0, 1])
def test_page_in_the_kernels_list_is_not_loaded(replicas, monkeypatch, listed_index):
    page, probes = list_data_pages(replicas[0], "/a")[0], []
    monkeypatch.setattr(superblock_records, "read_bad_pages", lambda *_: [range(page, page + 1)])
    monkeypatch.setattr(
        Media, "probe_page", lambda _, *probe: probes.append(probe) or DATA_A[:PAGE]
    )
    kernel_bad_pages = [
        [range(page, page + 1)] * (replica_index == listed_index) for replica_index in (0, 1)
    ]
    with Volume.open(replicas[0], read_only=True) as volume:
        probes.clear()
        result = recheck_bad_pages(volume.media, volume.superblock, kernel_bad_pages)
    assert probes == [(page, 1 - listed_index)]
    assert result == ([], [page], [])


@needs_poison
def test_probe_passes_no_page_to_a_system_call_and_counts_no_fault(scratch_dir):
    """On arm64, the kernel crashes if it copies a poisoned page from user memory."""

    def count_written_bytes():
        return int(Path("/proc/thread-self/io").read_text().split()[3])

    path = create_pool(scratch_dir / "pool")
    bad_page, good_page = list_data_pages(path, "/a")[:2]
    with open(path, "r+b") as file, map_pool(file.fileno(), POOL_BYTES, "pool") as media:
        assert poison_pages(path, bad_page)
        written_bytes = count_written_bytes()
        copies = [media.probe_page(page) for page in (bad_page, good_page, bad_page)]
        assert count_written_bytes() == written_bytes
        assert copies == [None, DATA_A[PAGE : 2 * PAGE], None]
        assert (media.get_fault_counts(), media.list_bad_runs()) == ((0, 0), [])
