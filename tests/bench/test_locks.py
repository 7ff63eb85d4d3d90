"""The lock benchmarks measure and count the real thing. No test here asserts a speed."""

import errno
import os
import platform

import pytest

from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench import capacity, counts, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.native import trace
from pmfs.bench.results import Note
from pmfs.bench.suites import locks
from pmfs.engine import lib
from pmfs.engine.media import PAGE_BYTES

CORES = sorted(os.sched_getaffinity(0))[:2]
needs_traps = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs the trap flag")


class OneRound(Bench):
    rounds = 1
    thread_counts = (1, 2)


@pytest.fixture
def bench(scratch_dir):
    return OneRound(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)


@pytest.mark.parametrize(
    ("code", "is_atomic"),
    [
        ("f0 0f b1 17", True),  # lock cmpxchg %edx, (%rdi)
        ("66 f0 ff 07", True),  # lock incw (%rdi)
        ("48 87 07", True),  # xchg %rax, (%rdi)
        ("86 07", True),  # xchg %al, (%rdi)
        ("48 87 d8", False),  # xchg %rbx, %rax
        ("66 90", False),  # xchg %ax, %ax
        ("0f b1 17", False),  # cmpxchg %edx, (%rdi)
        ("f3 a4", False),  # rep movsb
    ],
)
def test_atomic_instructions_are_recognized(code, is_atomic):
    assert lib.instruction_is_atomic(bytes.fromhex(code)) == is_atomic


def test_only_lines_that_both_cores_write_are_shared():
    assert counts.count_shared_lines([{1, 2}, {2}], [{1, 3}, {3}]) == 0.5


@needs_traps
@pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")
def test_readers_share_a_line_only_under_the_coarse_locks(bench):
    with fixtures.create_engine_file(bench, counts.FILE_BYTES) as file:
        results = {}
        for kind in LOCK_KINDS:
            file.swap_lock(kind)
            results[kind] = counts.count_operation(file, CORES, writes=False, stepped=1, watched=2)
    shared = {kind: result["shared lines written"] for kind, result in results.items()}
    assert (shared["srl-tree"], shared["srl-array"], shared["file"]) == (0, 0, 1)
    assert shared["interval"] >= 1
    assert 2 <= results["srl-tree"]["atomic"] == results["file"]["atomic"]
    assert results["file"]["atomic"] < results["interval"]["atomic"]


@needs_traps
@pytest.mark.parametrize("traced", [trace.count_steps, trace.find_written_lines])
def test_a_traced_write_is_real_and_a_failed_one_leaves_the_engine_usable(bench, traced):
    with fixtures.create_engine_file(bench, 1 << 20) as file:
        traced(file, 300, True)
        with pytest.raises(OSError, match="too large"):
            traced(file, 1 << 40, True)
        file.engine.write(file.handle, b"after", 0)
        assert lib.file_get_size(file.engine.pointer, file.handle) == 301 * PAGE_BYTES


def test_a_machine_without_traps_gets_a_note(bench, monkeypatch):
    def raise_unsupported(*_):
        raise OSError(errno.ENOTSUP, "")

    monkeypatch.setattr(trace, "count_steps", raise_unsupported)
    assert [type(result) for result in counts.run(bench)] == [Note]


def test_the_corrected_equation_meets_the_array_where_the_paper_says():
    assert locks.evaluate_equation_3(512 << 30, is_corrected=True) == pytest.approx(
        1.5 * 2**30, rel=0.03
    )
    assert locks.evaluate_equation_3(4096) == 5 * 32 * 8 + 4


def test_the_trees_memory_follows_the_working_set(bench):
    rows = locks.measure_memory(bench).rows
    assert 1024 <= rows["srl-tree"]["1024"].median < 1100  # a word for each page, in KiB
    assert rows["srl-tree"]["1"].median < 2
    assert rows["srl-array"]["1"] == rows["srl-array"]["1024"]


def test_the_curves_have_every_lock_and_point(bench):
    for table in locks.measure_latency(bench):
        assert (len(table.rows), table.columns) == (2 * len(LOCK_KINDS), ["1", "2"])
    (table,) = locks.measure_segment_sizes(bench)
    assert tuple(table.rows) == LOCK_KINDS
    assert table.columns == ["4", "8", "16", "32", "64", "128", "256"]


def test_the_long_write_has_a_ceiling_or_reports_a_shortage(bench, monkeypatch):
    table, target = locks.measure_long_write(bench)
    assert tuple(table.rows) == LOCK_KINDS
    assert (target.goal, target.is_ceiling) == (1.03, True)
    monkeypatch.setattr(capacity, "get_free_memory_bytes", lambda: 1 << 20)
    with pytest.raises(OSError, match="too little memory"):
        next(locks.measure_long_write(bench))
