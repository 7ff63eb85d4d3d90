"""FxMark's workloads do what their names say, through each interface. No test asserts a speed."""

import dataclasses
import os

import pytest

from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench import fio, fixtures, preloaded
from pmfs.bench.bench import Bench
from pmfs.bench.results import Table
from pmfs.bench.suites import fxmark
from pmfs.bench.suites.fxmark import BYTES_PER_THREAD, Workload
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import PoolError
from tests.support.mounts import needs_fuse

PAGES = BYTES_PER_THREAD // PAGE_BYTES
needs_io_counts = pytest.mark.skipif(not preloaded.IO_COUNTS.exists(), reason="no /proc/self/io")


class OneRound(Bench):
    rounds = 1
    thread_counts = (1, 2)


@pytest.fixture
def bench(scratch_dir):
    return OneRound(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)


def run_bounded(loop, operations):
    dataclasses.replace(loop, max_operations=operations).run(0, 60)


def find_written_pages(workload, path):
    """By the second of two threads."""
    with path.open("w+b") as file:
        file.truncate(2 * BYTES_PER_THREAD)
        run_bounded(workload.create_loops(file.fileno(), 2)[1], 200)
        return {n for n in range(2 * PAGES) if os.pread(file.fileno(), 1, n * PAGE_BYTES) != b"\0"}


def test_a_thread_repeats_one_block_or_ranges_over_its_own_part(scratch_dir):
    assert find_written_pages(Workload("DWOM"), scratch_dir / "file") == {PAGES}
    scattered = find_written_pages(Workload("DWOM", is_random=True), scratch_dir / "file")
    assert len(scattered) > 100
    assert min(scattered) >= PAGES


@pytest.mark.parametrize(
    ("name", "writes"),
    [("DWOM", 100), ("DRBM", 0), ("3 writes to 1 read", 75), ("1 write to 3 reads", 25)],
)
def test_a_mix_has_its_share_of_writes(bench, name, writes):
    with fixtures.create_engine_file(bench, 1 << 20) as file:
        before = file.engine.get_stats()
        run_bounded(Workload(name).create_loops(file, 1)[0], 100)
        after = file.engine.get_stats()
    assert [after[key] - before[key] for key in ("writes", "reads")] == [writes, 100 - writes]


@needs_io_counts
def test_the_child_counts_kernel_calls_and_reports_a_failure(scratch_dir):
    loops = Workload("DRBM").create_loops(-1, 1)
    with preloaded.start_loop_runner() as run:
        assert run(fio.create_test_file(scratch_dir, 1 << 20), loops, 0.001).share_in_process == 0
        with pytest.raises(PoolError, match="No such file"):
            run(scratch_dir / "missing", loops, 0.001)


@needs_fuse
@needs_io_counts
def test_the_suite_has_a_curve_for_each_lock_and_interface(bench, scratch_dir):
    tables = {result.title: result for result in fxmark.run(bench) if isinstance(result, Table)}
    curves = [table for table in tables.values() if table.axis == "threads"]
    assert len(curves) == 12
    assert all(table.columns == ["1", "2"] for table in curves)
    assert list(tables["FxMark DWOM on random pages, engine"].rows) == [*LOCK_KINDS, "tmpfs"]
    for title in ("FxMark DRBM, pmfs run", "FxMark DWOM, mount"):
        assert list(tables[title].rows) == ["srl-tree", "tmpfs"]
    assert not list(scratch_dir.iterdir())
