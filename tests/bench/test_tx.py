"""The transaction suite's structures, counts and checks. No test here asserts a speed."""

import ctypes.util
import errno

import pytest

from pmfs.bench.bench import Bench
from pmfs.bench.native.workload import Kind, Mix, Structure
from pmfs.bench.results import Note
from pmfs.bench.suites import tx
from pmfs.errors import PoolError, create_os_error

KEYS = 2000


@pytest.fixture
def bench(scratch_dir):
    return Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)


@pytest.fixture(params=[tx.OURS, tx.GLOBAL_CLOCK, tx.PMEMOBJ])
def store(request, bench):
    if request.param == tx.PMEMOBJ and not ctypes.util.find_library("pmemobj"):
        pytest.skip("libpmemobj is not installed")
    with tx.open_stores(bench, KEYS, set()) as stores:
        yield stores[request.param]


@pytest.mark.parametrize("kind", list(Kind))
def test_threads_leave_a_valid_structure_and_only_updates_flush(store, kind):
    structure = Structure(store, kind, KEYS)
    assert tx.measure(structure, Mix(kind, 0, 1000), store.workers, 5).flushed_bytes == 0
    assert tx.measure(structure, Mix(kind, 100, 1000), store.workers, 5).flushed_bytes > 128


def test_an_update_of_a_record_flushes_its_version_and_the_log_twice(bench):
    with tx.open_stores(bench, KEYS, set()) as stores:
        tree = Structure(stores[tx.OURS], Kind.SKEWED, KEYS)
        flushed = tx.measure(tree, Mix(Kind.SKEWED, 100, 1000), 1, 5).flushed_bytes
    # One record in 256 is first updated to zeros, and that saves the version's second line.
    assert 255 < flushed <= 128 + 2 * 64


def test_the_audit_detects_an_unrecorded_update(store):
    tree = Structure(store, Kind.SKEWED, KEYS)
    tree.run(Mix(Kind.SKEWED, 100, 1), 0, 0, 5)
    tree._changes.pop()
    with pytest.raises(PoolError, match="does not hold what"):
        tree.audit()


def test_a_missing_libpmemobj_becomes_a_note(bench, monkeypatch):
    def raise_missing(*_):
        raise create_os_error(errno.ENOPKG)

    monkeypatch.setattr(tx, "open_pmemobj_store", raise_missing)
    notes = set()
    with tx.open_stores(bench, KEYS, notes) as stores:
        assert list(stores) == [tx.OURS, tx.GLOBAL_CLOCK]
    assert notes == {Note("libpmemobj was left out: install libpmemobj-dev")}
