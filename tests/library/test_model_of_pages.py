"""Mappings, clones, snapshots and a full pool agree with a model, through every interface."""

import functools
import itertools

import pytest

import pmfs
from tests.media.test_removed_pool import wait_for_clock_tick
from tests.support.fsck import assert_fsck_clean
from tests.support.model.page_subjects import (
    LibrarySubject,
    attach_launcher,
    attach_library,
    attach_mount,
)
from tests.support.model.pages import run_page_model, run_removal_model
from tests.support.mounts import MODES, create_cached_writes_patch, needs_fuse

CONDITIONS = ("mapped", "cloned", "snapshot", "full")
CHANGES = ("store_pages", "write_bytes", "clone_pages", "create_snapshot", "fill_pool")
# The options and the daemon patch of each mount configuration.
MOUNTS = {mode: (options, None) for mode, options in MODES.items()} | {
    "cached-writes": (MODES["page"], create_cached_writes_patch("page"))
}


@pytest.fixture
def pool_path(scratch_dir, seed):
    pmfs.Pool.create(path := scratch_dir / "pool", "6M", data_checksums=seed % 2 == 0).close()
    yield path
    assert_fsck_clean(path)


def list_seeds(count):
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]


def assert_every_pairing_is_covered(coverage):
    missing = [
        (operation, pair)
        for operation, pair in itertools.product(CHANGES, itertools.combinations(CONDITIONS, 2))
        if not any(name == operation and conditions >= {*pair} for name, _, conditions in coverage)
    ]
    assert missing == []
    failed = {name for name, has_succeeded, _ in coverage if not has_succeeded}
    assert failed >= {"store_pages", "write_bytes", "allocate_pages"}


@pytest.mark.parametrize("seed", list_seeds(10))
def test_library_agrees_with_the_model(pool_path, seed):
    attach = functools.partial(attach_library, pool_path)
    coverage = run_page_model(pool_path, attach, seed=seed, mount_count=3, step_count=500)
    assert_every_pairing_is_covered(coverage)


@pytest.mark.parametrize("seed", list_seeds(5))
def test_removed_pool_rejects_every_change(scratch_dir, seed):
    pmfs.Pool.create(path := scratch_dir / "pool", "6M").close()

    def remove_pool():
        path.unlink()
        wait_for_clock_tick()

    attach = functools.partial(attach_library, path)
    run_removal_model(attach, remove_pool, seed=seed, step_count=100)


@needs_fuse
@pytest.mark.parametrize("seed", list_seeds(3))
@pytest.mark.parametrize(
    "mode", ["direct", *(pytest.param(mode, marks=pytest.mark.slow) for mode in [*MOUNTS][1:])]
)
def test_mount_agrees_with_the_model(pool_path, seed, mode):
    options, patch = MOUNTS[mode]
    attach = functools.partial(attach_mount, pool_path, *options, patch=patch)
    coverage = run_page_model(pool_path, attach, seed=seed, mount_count=1, step_count=800)
    assert_every_pairing_is_covered(coverage)


@needs_fuse
@pytest.mark.parametrize("seed", list_seeds(3))
@pytest.mark.parametrize(
    "has_direct_mappings",
    [pytest.param(False, marks=pytest.mark.slow), True],
    ids=["kernel", "direct"],
)
def test_pmfs_run_agrees_with_the_model(pool_path, seed, has_direct_mappings):
    attach = functools.partial(attach_launcher, pool_path, has_direct_mappings=has_direct_mappings)
    coverage = run_page_model(pool_path, attach, seed=seed, mount_count=1, step_count=800)
    assert_every_pairing_is_covered(coverage)


@pytest.mark.parametrize("seed", [0])
def test_the_model_detects_a_dropped_store(pool_path, seed, monkeypatch):
    monkeypatch.setattr(LibrarySubject, "store_bytes", lambda *_: None)
    attach = functools.partial(attach_library, pool_path)
    with pytest.raises(AssertionError, match="seed 0 "):
        run_page_model(pool_path, attach, seed=seed, mount_count=1, step_count=100)
