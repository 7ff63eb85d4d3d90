"""The library agrees with the host's file system in every result and errno."""

import contextlib

import pytest

import pmfs
from pmfs.base.tuning import LOCK_KINDS
from tests.support.library import get_engine_stats
from tests.support.model.operations import OPERATIONS
from tests.support.model.runner import compare_with_host
from tests.support.model.sharing import SHARING_OPERATIONS, SNAPSHOT_OPERATIONS
from tests.support.model.transactions import TRANSACTION_OPERATIONS


def run_comparison(pool_path, seed, *, mounts=5, steps=400, **options):
    def attach():
        return pmfs.Pool.open(pool_path, **options)

    return compare_with_host(pool_path, attach, seed=seed, mounts=mounts, steps=steps)


@pytest.mark.parametrize(("seed", "lock"), list(enumerate(LOCK_KINDS)))
def test_every_lock_agrees_with_the_host(pool_path, seed, lock):
    successes = run_comparison(pool_path, seed, lock=lock)
    assert [name for name, count in successes.items() if count == 0] == []


def test_large_segments_without_data_checksums_agree_with_the_host(pool_path):
    pmfs.Pool.create(pool_path, "64M", force=True, data_checksums=False).close()
    run_comparison(pool_path, 10, segment_size="64K")


def test_an_ordinary_file_agrees_with_the_host(disk_pool_path):
    run_comparison(disk_pool_path, 11, mounts=2, steps=60)


def test_comparison_detects_a_wrong_result(pool_path, monkeypatch):
    monkeypatch.setattr(pmfs.Pool, "exchange", pmfs.Pool.rename)
    with pytest.raises(AssertionError, match="seed 0 "):
        run_comparison(pool_path, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 130))
def test_additional_seeds_agree_with_the_host(pool_path, seed):
    pmfs.Pool.create(pool_path, "64M", force=True, data_checksums=seed % 3 != 0).close()
    run_comparison(pool_path, seed, lock=LOCK_KINDS[seed % len(LOCK_KINDS)])


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))]
)
def test_snapshots_clones_growth_and_mappings_agree_with_copies_on_the_host(pool_path, seed):
    cleanings = []

    @contextlib.contextmanager
    def attach():
        with pmfs.Pool.open(pool_path, lock=LOCK_KINDS[seed % len(LOCK_KINDS)]) as pool:
            yield pool
            cleanings.append(get_engine_stats(pool)["thorough_cleanings"])

    pmfs.Pool.create(pool_path, "32M", force=True, data_checksums=seed % 2).close()
    operations = OPERATIONS | TRANSACTION_OPERATIONS | SNAPSHOT_OPERATIONS | SHARING_OPERATIONS
    operations["pwrite_many"] = operations["pwrite_many"]._replace(weight=6)
    successes = compare_with_host(
        pool_path, attach, seed=seed, mounts=4, steps=300, operations=operations
    )
    required_operations = [*SNAPSHOT_OPERATIONS, *SHARING_OPERATIONS, "enospc", "rollback"]
    assert [name for name in required_operations if not successes[name]] == [] and any(cleanings)
