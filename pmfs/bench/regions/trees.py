"""The tree alone: its two kinds of split, its width, and its two kinds of search."""

import errno
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from pmfs.base.boxes import RTREE_ENTRY
from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.tree_mix import TreeMix
from pmfs.bench.regions.datasets import DIMENSIONS, Dataset, pack_boxes
from pmfs.bench.results import Table, compute_ratio
from pmfs.engine.media import Media
from pmfs.engine.rtree import RTree
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume

IN_PLACE, COPYING = "in place", "copy on write"
LOCK_FREE, SHARED_LOCKS = "lock-free", "shared locks"

_DEFAULT_WIDTH = 50  # the capacity of one page
_WIDTHS = (24, _DEFAULT_WIDTH, 200)
_HITS = 10
_LINE_BYTES = 64
_POOL_BYTES_PER_BOX = 1000
_SPARE_BYTES = 32 << 20


def count_persistence(media: Media, tree: RTree, entries: bytes) -> dict[str, float]:
    """Inserts `entries`, and returns the mean fences and flushed lines of one insert."""
    counts: Counter[str] = Counter()

    def observe(is_fence: bool, _site: str, offset: int, size: int) -> int:
        if is_fence:
            counts["fences"] += 1
        else:
            counts["lines flushed"] += (offset % _LINE_BYTES + size - 1) // _LINE_BYTES + 1
        return 0

    media.set_observer(observe)
    try:
        tree.insert(entries)
    finally:
        media.set_observer(None)
    return {name: count * RTREE_ENTRY.size / len(entries) for name, count in counts.items()}


def _time_mix(mixes: Iterator[TreeMix]) -> float:
    outcome = next(mixes).run()
    return 1e6 * outcome.seconds / outcome.operations


def _time_mixes(
    bench: Bench, title: str, mixes: Mapping[str, Sequence[TreeMix]]
) -> dict[str, list[float]]:
    variants = {name: partial(_time_mix, iter(rounds)) for name, rounds in mixes.items()}
    return bench.interleave(title, variants, min(map(len, mixes.values())))


def _fill_trees(
    bench: Bench, dataset: Dataset, trees: Mapping[str, RTree]
) -> dict[str, list[float]]:
    """Inserts the same boxes into all `trees`, interleaved. Returns microseconds per insert."""
    step = len(dataset.boxes) // bench.choose(5, 50)
    parts = [
        pack_boxes(dataset.boxes[first : first + step])
        for first in range(0, len(dataset.boxes), step)
    ]
    mixes = {name: [TreeMix(tree, part) for part in parts] for name, tree in trees.items()}
    return _time_mixes(bench, f"Filling trees, {dataset.kind}", mixes)


def _query_trees(
    bench: Bench, dataset: Dataset, trees: Mapping[str, RTree], radius: int
) -> dict[str, list[float]]:
    parts = [
        pack_boxes(dataset.generate_windows(bench.choose(50, 500), radius))
        for _ in range(bench.choose_rounds(9, 21))
    ]
    mixes = {name: [TreeMix(tree, b"", part) for part in parts] for name, tree in trees.items()}
    times = _time_mixes(bench, f"Searching trees, {dataset.kind}", mixes)
    if len({rounds[0].run().hits for rounds in mixes.values()}) != 1:
        raise PoolError(errno.EIO, "trees of the same boxes give different answers")
    return times


def _compare_searches(bench: Bench, dataset: Dataset, tree: RTree, radius: int) -> Iterator[Table]:
    title = f"3 inserts to 7 queries, {dataset.kind}"
    rates = Table(title, "thousand/s", "threads")
    gains = Table(f"{title}: the gain", f"speed against {SHARED_LOCKS}", "threads")

    def measure_rate(count: int, with_locks: bool) -> float:
        tens = max(1, bench.choose(20, 400) // count)
        mixes = [
            TreeMix(
                tree,
                pack_boxes(dataset.generate_boxes(3 * tens)),
                pack_boxes(dataset.generate_windows(7 * tens, radius)),
            )
            for _ in range(count)
        ]
        tree.set_style(searches_with_locks=with_locks)
        outcomes = threads.call_together([mix.run for mix in mixes], 0)
        return sum(outcome.operations for outcome in outcomes) / max(
            outcome.seconds for outcome in outcomes
        )

    for count in bench.thread_counts:
        variants = {
            LOCK_FREE: partial(measure_rate, count, False),
            SHARED_LOCKS: partial(measure_rate, count, True),
        }
        samples = bench.interleave(title, variants, bench.choose_rounds(3, 15))
        rates.add(count, samples, 1e-3)
        gain = compute_ratio(samples[LOCK_FREE], samples[SHARED_LOCKS])
        gains.rows.setdefault(LOCK_FREE, {})[str(count)] = gain
    yield from (rates, gains)


def run(bench: Bench, dataset: Dataset) -> Iterator[Table]:
    with (
        fixtures.create_pool(
            bench, _POOL_BYTES_PER_BOX * len(dataset.boxes) + _SPARE_BYTES
        ) as path,
        Volume.open(path) as volume,
    ):
        create = partial(RTree.create, volume.engine, b"bench", DIMENSIONS)
        by_width = {str(width): create(width=width) for width in _WIDTHS}
        in_place, copying = by_width[str(_DEFAULT_WIDTH)], create(width=_DEFAULT_WIDTH)
        copying.set_style(copies_on_write=True)
        inserts = _fill_trees(bench, dataset, {**by_width, COPYING: copying})

        radius = dataset.calibrate_radius(
            _HITS, lambda boxes: TreeMix(in_place, b"", pack_boxes(boxes)).run().hits
        )
        queries = _query_trees(bench, dataset, by_width, radius)
        widths = Table(f"Node width, {dataset.kind}", "µs", "entries")
        for name in by_width:
            widths.add(name, {"insert": inserts[name], f"query of {_HITS} hits": queries[name]})

        splits = Table(f"Splits, {dataset.kind}", "for each insert")
        times = {IN_PLACE: inserts[str(_DEFAULT_WIDTH)], COPYING: inserts[COPYING]}
        splits.add("µs", times)
        splits.rows[COPYING][f"time against {IN_PLACE}"] = compute_ratio(
            times[COPYING], times[IN_PLACE]
        )
        counted = pack_boxes(dataset.generate_boxes(bench.choose(500, 20_000)))
        for name, tree in {IN_PLACE: in_place, COPYING: copying}.items():
            for column, mean in count_persistence(volume.media, tree, counted).items():
                splits.add(column, {name: [mean]})

        yield from (splits, widths)
        yield from _compare_searches(bench, dataset, in_place, radius)
