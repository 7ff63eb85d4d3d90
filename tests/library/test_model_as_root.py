"""The model test with chattr's flags, whiteouts and unnamed files."""

import contextlib

import pytest

import pmfs
from tests.support.linux import needs_flags
from tests.support.model.containers import FLAG_OPERATIONS, OVERLAY_OPERATIONS
from tests.support.model.directory import Directory
from tests.support.model.operations import OPERATIONS
from tests.support.model.runner import compare_with_host
from tests.support.mounts import MODES, mount_pool

pytestmark = needs_flags
SEEDS = [30, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(31, 37))]


def run_comparison(pool_path, attach, seed, steps, extra_operations):
    successes = compare_with_host(
        pool_path,
        attach,
        seed=seed,
        mounts=1,
        steps=steps,
        operations=OPERATIONS | extra_operations,
    )
    assert [name for name in extra_operations if not successes[name]] == []


@pytest.mark.parametrize("seed", SEEDS)
def test_the_library_agrees_with_the_host(pool_path, seed):
    run_comparison(pool_path, lambda: pmfs.Pool.open(pool_path), seed, 1000, FLAG_OPERATIONS)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mount_agrees_with_the_host(pool_path, seed):
    @contextlib.contextmanager
    def attach():
        with mount_pool(pool_path, *list(MODES.values())[seed % len(MODES)]) as mount:
            yield Directory(mount.path)

    run_comparison(pool_path, attach, seed, 500, FLAG_OPERATIONS | OVERLAY_OPERATIONS)
