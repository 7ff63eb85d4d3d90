"""Pools whose file is truncated."""

import json
import os

import pytest
from click.testing import CliRunner

from pmfs.check.checker import check_pool
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_pool
from pmfs.cli import fsck
from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from tests.check.blocks import (
    POOL_BYTES,
    File,
    build_churned_pool,
    build_pool,
    read_files,
    verify_blocks,
)
from tests.check.forge import Forge
from tests.check.samples import PAGE
from tests.support.mounts import run_pmfs

REMEDY = "pmfs fsck -y"


@pytest.fixture
def path(scratch_dir):
    return scratch_dir / "pool"


def repair_and_verify(path, pool, reported=()):
    outcome = repair_pool(path, allow_loss=True)
    assert (outcome.report.problems, path.stat().st_size) == ([], POOL_BYTES)
    contents = read_files(path, pool.labels)
    return verify_blocks(pool, contents, [*reported, *outcome.repaired])


@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("size", [POOL_BYTES - 1, POOL_BYTES - PAGE])
def test_without_its_last_page_a_pool_loses_nothing(size, crashed, path):
    pool = build_churned_pool(1, crashed, not crashed)
    path.write_bytes(pool.image[:size])
    assert repair_and_verify(path, pool) == dict.fromkeys(pool.labels, 0)


@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("size", [POOL_BYTES * 7 // 8 + 1000, POOL_BYTES // 2, 20 * PAGE, 1000])
def test_truncated_data_is_reported_and_gives_eio(size, crashed, path):
    pool = build_churned_pool(1, crashed, not crashed)
    path.write_bytes(pool.image[:size])
    assert check_pool(path).problems[0].kind is Kind.TRUNCATED
    repair_and_verify(path, pool)


def write_large_file(builder):
    file = File(builder, "/large")
    file.write(0)
    file.write(1, 2600)
    return [file]


@pytest.fixture(scope="module")
def truncation():
    """A full pool, a size that truncates only file data, and the count of pages lost at that
    size."""
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})  # so that the metadata lies in one shard
    try:
        pool = build_pool(write_large_file)
    finally:
        os.sched_setaffinity(0, cpus)
    node = Forge(pool.image).get_node("/large")
    pages = sorted(e.first_page + i for e in node.extents for i in range(e.page_count))
    end = max(pages[-500], *node.log_pages, node.version.offset // PAGE) + 1
    lost_count = sum(page >= end for page in pages)
    assert lost_count
    return pool, end * PAGE + 100, lost_count


def test_data_before_the_truncation_is_kept(truncation, path):
    pool, size, lost_count = truncation
    path.write_bytes(pool.image[:size])
    assert repair_and_verify(path, pool) == {"/large": lost_count}


def test_interrupted_repair_does_not_return_zeros_as_data(truncation, path, monkeypatch):
    pool, size, lost_count = truncation

    def wrap_with_interrupt(function):
        def call(*arguments):
            nonlocal remaining_steps
            if (remaining_steps := remaining_steps - 1) == 0:
                raise KeyboardInterrupt
            return function(*arguments)

        return call

    for owner, name in (os, "fsync"), (os, "pwrite"), (Media, "fence"), (Media, "store"):
        monkeypatch.setattr(owner, name, wrap_with_interrupt(getattr(owner, name)))
    for steps in range(1, 100):
        path.write_bytes(pool.image[:size])
        announced, remaining_steps = [], steps
        try:
            repair_pool(path, allow_loss=True, announce=announced.append)
            break
        except KeyboardInterrupt:
            pass
        if any(problem.ranges for problem in check_pool(path).problems):
            with pytest.raises(PoolError, match="truncated"):
                Volume.open(path)
        assert repair_and_verify(path, pool, announced) == {"/large": lost_count}
    assert 10 < steps < 99


def test_only_yes_flag_extends_the_file(path):
    image = build_churned_pool(1, False, True).image[:-PAGE]
    path.write_bytes(image)
    for flag in "-n", "-p":
        result = CliRunner().invoke(fsck.command, [flag, str(path)])
        assert result.exit_code == 4 and REMEDY in result.output
        assert f"{len(image)} of {POOL_BYTES} bytes" in result.output
        assert path.read_bytes() == image
    result = CliRunner().invoke(fsck.command, ["-y", "--json", str(path)])
    assert (result.exit_code, json.loads(result.output)["repaired"][0]["kind"]) == (1, "truncated")


@pytest.mark.parametrize("command", [["scrub"], ["inspect"], ["recover"], ["grow", "--size=1G"]])
def test_each_command_gives_the_sizes_and_the_remedy(command, path):
    path.write_bytes(build_churned_pool(1, False, True).image[:-PAGE])
    result = run_pmfs(*command, path)
    assert f"{POOL_BYTES - PAGE} of {POOL_BYTES} bytes" in result.stdout + result.stderr
    assert REMEDY in result.stdout + result.stderr
