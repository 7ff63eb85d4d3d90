"""CPU work and memory use scale with the data, at sizes that would expose nonlinear growth.

The tests count calls and bytes, and measure no time.
"""

import random
import stat
import sys

import pytest

import pmfs
from pmfs.base.tuning import LOCK_KINDS, Tuning
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume
from pmfs.pool.mapping import map_pool
from tests.support.compiled import wrap_engine_calls
from tests.support.library import MIB, PAGE, create_checked_pool, get_engine_stats

GIB, TIB = 1 << 30, 1 << 40


def create_size_parameters(default_size, slow_size):
    return [default_size, pytest.param(slow_size, marks=pytest.mark.slow)]


def get_arena_bytes(pool):
    return get_engine_stats(pool)["arena_bytes"]


def count_profile_events(function):
    events = []
    sys.setprofile(lambda *_: events.append(None))
    try:
        function()
    finally:
        sys.setprofile(None)
    return len(events)


@pytest.mark.parametrize("count", create_size_parameters(30_000, 200_000))
def test_open_cost_is_constant_and_close_frees_memory(scratch_dir, count, monkeypatch):
    wrap_engine_calls(monkeypatch)
    with create_checked_pool(scratch_dir / "pool", count * 1024) as pool:
        pool.mknod("probe")

        def measure_open_cost():
            return count_profile_events(lambda: pool.open("probe", "rb").close())

        baseline_cost = min(measure_open_cost(), measure_open_cost())
        for number in range(count):
            pool.mknod(f"f{number}")
        closed_bytes = get_arena_bytes(pool)
        files = [(f"f{number}", pool.open(f"f{number}", "rb")) for number in range(count)]
        assert min(measure_open_cost(), measure_open_cost()) == baseline_cost
        assert get_arena_bytes(pool) - closed_bytes < count * 1024
        random.Random(1).shuffle(files)
        for _, file in files:
            file.close()
        assert get_engine_stats(pool)["loaded_files"] <= 512
        assert get_arena_bytes(pool) - closed_bytes < 40 * MIB  # each loaded file can pin a slab
        for name, _ in files[-3000:]:
            pool.unlink(name)
        assert get_arena_bytes(pool) - closed_bytes < 6 * MIB + count * 40


def test_lock_array_memory_is_independent_of_pool_size(scratch_dir):
    with open(scratch_dir / "pool", "wb+") as sparse:
        sparse.truncate(32 * GIB)
        with map_pool(sparse.fileno(), 32 * GIB, "the pool") as media:
            format_media(media, 32 * GIB // PAGE)
            with Volume(media, tuning=Tuning(lock="srl-array")) as volume:
                namespace, engine = volume.namespace, volume.engine
                for number in range(5000):
                    inode = namespace.create(ROOT, b"%d" % number, stat.S_IFREG, Creator(0, 0))
                    handle = namespace.open(inode.ino)
                    engine.write(handle, b"data", number % 2 * TIB)
                    assert engine.read(handle, 9, number % 2 * TIB) == b"data"
                assert engine.get_stats()["arena_bytes"] < 5000 * 16 * 1024


@pytest.mark.parametrize("count", create_size_parameters(40_000, 1_000_000))
def test_extents_spread_over_fifteen_tib_take_little_memory_and_cleaning(scratch_dir, count):
    offsets = [number * (15 * TIB // count // PAGE) * PAGE for number in range(count)]
    random.Random(1).shuffle(offsets)
    with create_checked_pool(scratch_dir / "pool", count * PAGE * 9 // 8) as pool:
        empty_bytes = get_arena_bytes(pool)
        with pool.open("spread", "wb+") as file:
            for data in (b"old", b"new"):
                for offset in offsets:
                    file.pwrite(data, offset)
                assert get_arena_bytes(pool) - empty_bytes < 10 * MIB + count * 200
            assert all(file.pread(3, offset) == b"new" for offset in offsets[::50])
        # Each log cleaning walks the whole extent index, so its cost must be amortized over many
        # writes.
        stats = get_engine_stats(pool)
        assert stats["thorough_cleanings"] + stats["fast_cleanings"] <= 3
        pool.unlink("spread")
        assert get_arena_bytes(pool) - empty_bytes < 10 * MIB + count * 20


@pytest.mark.parametrize("lock", LOCK_KINDS)
def test_scattered_reads_of_a_sparse_file_retain_no_memory(pool_path, lock):
    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("sparse", "wb+") as file:
        file.truncate(8 * TIB)
        for number in range(50_000):
            assert file.pread(1, number << 24) == b"\0"
        assert get_arena_bytes(pool) < 16 * MIB


def test_many_small_directories_do_not_evict_a_large_one(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "64M") as pool:
        pool.mkdir("large")
        for number in range(5000):
            pool.mknod(f"large/f{number}")
        for number in range(3000):
            pool.mkdir(f"d{number}")
            assert not pool.exists(f"d{number}/missing")
        before = get_engine_stats(pool)["directory_bytes"]
        pool.stat("large/f7")
        assert get_engine_stats(pool)["directory_bytes"] == before < 2 * MIB


@pytest.mark.slow
def test_the_file_that_was_closed_last_stays_loaded(scratch_dir):
    """Together, the closed files exceed the memory budget for files that stay loaded."""
    with create_checked_pool(scratch_dir / "pool", "1400M") as pool:
        for number in range(40):
            with pool.open(f"f{number}", "wb") as file:
                for page in range(8000):
                    file.pwrite(b"x", page * 64 * PAGE)
            loaded = get_engine_stats(pool)["loaded_files"]
            with pool.open(f"f{number}", "rb"):
                assert get_engine_stats(pool)["loaded_files"] == loaded
        assert 20 < loaded < 40
        assert get_arena_bytes(pool) < 48 * MIB
