"""The model tests, on a mount whose daemon dies at random steps, also while it recovers."""

import contextlib
import functools

import pytest

import pmfs
from tests.support.model.operations import MOUNT_OPERATIONS, OPERATIONS
from tests.support.model.page_subjects import MountSubject
from tests.support.model.pages import run_page_model
from tests.support.model.runner import compare_with_host
from tests.support.model.sharing import SNAPSHOT_OPERATIONS, PmfsMount
from tests.support.mounts import MODES

MAX_STEPS_BETWEEN_KILLS = 1000


def list_cases(quick_count, count):
    cases = [(seed, list(MODES)[seed % len(MODES)]) for seed in range(count)]
    slow_cases = [pytest.param(*case, marks=pytest.mark.slow) for case in cases[quick_count:]]
    return cases[:quick_count] + slow_cases


@pytest.fixture
def kill_counts():
    kill_counts = []
    yield kill_counts
    assert sum(kill_counts) >= 10


@pytest.fixture
def attach(mount_with_kill_points, kill_counts, seed, mode):
    @contextlib.contextmanager
    def attach(pool_path):
        with mount_with_kill_points(pool_path, *MODES[mode]) as mount:
            mount.control.kill_at_random(seed + len(kill_counts), MAX_STEPS_BETWEEN_KILLS)
            yield PmfsMount(mount.path)
            kill_counts.append(mount.control.kill_count)

    return attach


@pytest.mark.parametrize(("seed", "mode"), list_cases(1, 6))
def test_names_and_contents_agree_with_the_host(pool_path, attach, seed):
    operations = OPERATIONS | MOUNT_OPERATIONS | (SNAPSHOT_OPERATIONS if seed >= 3 else {})
    attach = functools.partial(attach, pool_path)
    compare_with_host(pool_path, attach, seed=seed, mounts=1, steps=400, operations=operations)


@pytest.mark.parametrize(("seed", "mode"), list_cases(1, 6))
def test_mappings_on_a_full_pool_agree_with_the_model(scratch_dir, attach, seed):
    pmfs.Pool.create(pool_path := scratch_dir / "pool", "6M").close()

    @contextlib.contextmanager
    def attach_subject():
        with (
            attach(pool_path) as filesystem,
            contextlib.closing(MountSubject(filesystem)) as subject,
        ):
            yield subject

    run_page_model(pool_path, attach_subject, seed=seed, mount_count=1, step_count=300)
