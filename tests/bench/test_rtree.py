"""The R-tree suite's counts and checks, and the library's path cache. No test asserts a speed."""

import sys

import pytest

import pmfs
from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.native.tree_mix import TreeMix
from pmfs.bench.regions import comparison, indexes, trees
from pmfs.bench.regions.datasets import DIMENSIONS, KINDS, Dataset, pack_boxes
from pmfs.bench.results import Note, Table, Target
from pmfs.bench.suites import rtree
from pmfs.engine.rtree import RTree
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume

BOX = (0, 0, 0, 1, 1, 1)


@pytest.fixture
def bench(scratch_dir):
    return Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)


@pytest.fixture
def volume(bench):
    with fixtures.create_pool(bench, 16 << 20) as path, Volume.open(path) as opened:
        yield opened


def intersects(a, b):
    return all(a[i] <= b[i + DIMENSIONS] and b[i] <= a[i + DIMENSIONS] for i in range(DIMENSIONS))


def test_a_run_has_every_comparison_and_leaves_no_file(bench, scratch_dir):
    pytest.importorskip("rtree")
    results = list(rtree.run(bench))
    tables = {result.title: result for result in results if isinstance(result, Table)}
    for kind in KINDS:
        in_place, copying = tables[f"Splits, {kind}"].rows.values()
        assert 0 < in_place["lines flushed"].median < copying["lines flushed"].median
        assert max(map(int, tables[f"Node width, {kind}"].columns)) > 55
        mix = tables[f"3 inserts to 7 queries, {kind}"]
        assert mix.columns == list(map(str, bench.thread_counts))
        peers = tables[f"Queries from Python, {kind}"]
        assert list(peers.rows)[:3] == [
            comparison.OURS,
            comparison.SQLITE,
            comparison.LIBSPATIALINDEX,
        ]
    assert [result.goal for result in results if isinstance(result, Target)] == [
        5,
        2,
        1,
        1.6,
        1.6,
    ] * 2
    assert not list(scratch_dir.iterdir())


def test_a_missing_peer_becomes_a_note(bench, monkeypatch):
    monkeypatch.setitem(sys.modules, "rtree.index", None)
    notes = [r.text for r in comparison.run(bench, Dataset("uniform", 500)) if isinstance(r, Note)]
    assert notes == ["libspatialindex was left out, uniform: install the extra `bench`"]


def test_a_peer_with_different_results_ends_the_run(scratch_dir):
    boxes = Dataset("uniform", 100).boxes
    with (
        indexes.open_pmfs_index(scratch_dir, boxes) as own_index,
        indexes.open_sqlite_index(scratch_dir, boxes) as peer,
    ):
        variants = {comparison.OURS: own_index, comparison.SQLITE: peer}
        comparison.require_agreement(variants, boxes)
        peer.insert(100, boxes[7])
        with pytest.raises(PoolError, match="SQLite and pmfs disagree"):
            comparison.require_agreement(variants, boxes)


def test_the_loop_does_each_insert_and_each_query_once(volume):
    dataset, tree = Dataset("clustered", 300), RTree.create(volume.engine, b"t", DIMENSIONS)
    windows = dataset.generate_windows(700, 200_000)
    assert TreeMix(tree, pack_boxes(dataset.boxes), pack_boxes(windows)).run().operations == 1000
    assert tree.walk().entries == 300
    expected = sum(intersects(box, window) for box in dataset.boxes for window in windows[:50])
    assert TreeMix(tree, b"", pack_boxes(windows[:50])).run().hits == expected > 0


def test_an_insert_into_a_nonfull_leaf_takes_two_fences(volume):
    tree = RTree.create(volume.engine, b"t", DIMENSIONS)
    assert trees.count_persistence(volume.media, tree, pack_boxes([BOX] * 10))["fences"] == 2


def test_a_namespace_change_invalidates_cached_paths(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", "16M") as pool:
        pool.mkdir("a")
        pool.open("a/f", "wb").close()
        index = pool.spatial_index("i")

        def query_paths():
            return sorted((hit.path, hit.offset) for hit in index.query(BOX))

        index.insert(BOX, "a/f", 1)
        assert query_paths() == [("a/f", 1)]
        pool.rename("a", "b")
        with pytest.raises(FileNotFoundError):
            index.insert(BOX, "a/f", 2)
        index.insert(BOX, "b/f", 2)
        assert query_paths() == [("b/f", 1), ("b/f", 2)]

        pool.open("g", "wb").close()
        assert len(query_paths()) == 2
        index.insert(BOX, "b/f", 3)
        pool.rename("g", "b/f")
        assert query_paths() == []
        index.insert(BOX, "b/f", 4)
        assert query_paths() == [("b/f", 4)]

        with pool.open("b/f", "rb"):
            pool.unlink("b/f")
            assert query_paths() == []
            with pytest.raises(FileNotFoundError):
                index.insert(BOX, "b/f", 5)
