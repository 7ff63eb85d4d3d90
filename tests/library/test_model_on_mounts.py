"""The operations of the model test, through the kernel."""

import contextlib

import pytest

from tests.support.model.operations import MOUNT_OPERATIONS, OPERATIONS
from tests.support.model.runner import compare_with_host
from tests.support.model.sharing import SNAPSHOT_OPERATIONS, PmfsMount
from tests.support.mounts import MODES, mount_pool, needs_fuse

pytestmark = needs_fuse

ALL_OPERATIONS = OPERATIONS | MOUNT_OPERATIONS


def run_comparison(pool_path, mode, seed, *, mounts, steps, operations=ALL_OPERATIONS):
    @contextlib.contextmanager
    def attach():
        with mount_pool(pool_path, *MODES[mode]) as mount:
            yield PmfsMount(mount.path)

    return compare_with_host(
        pool_path, attach, seed=seed, mounts=mounts, steps=steps, operations=operations
    )


@pytest.mark.parametrize(("seed", "mode"), list(enumerate(MODES, start=20)))
def test_a_mount_agrees_with_the_host(pool_path, seed, mode):
    successes = run_comparison(pool_path, mode, seed, mounts=2, steps=400)
    assert all(successes[name] for name in MOUNT_OPERATIONS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 204))
@pytest.mark.parametrize("mode", MODES)
def test_additional_seeds_agree_with_the_host(pool_path, mode, seed):
    run_comparison(pool_path, mode, seed, mounts=3, steps=700)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "mode"), list(enumerate([*MODES] * 2, start=300)))
def test_snapshots_and_growth_agree_with_copies_on_the_host(pool_path, seed, mode):
    operations = ALL_OPERATIONS | SNAPSHOT_OPERATIONS
    successes = run_comparison(pool_path, mode, seed, mounts=3, steps=400, operations=operations)
    assert all(successes[name] for name in [*SNAPSHOT_OPERATIONS, "enospc", "rollback"])
