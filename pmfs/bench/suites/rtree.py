"""The R-tree's techniques, and the public index against SQLite and libspatialindex."""

from collections.abc import Iterator

from pmfs.bench import capacity
from pmfs.bench.bench import Bench
from pmfs.bench.regions import comparison, trees
from pmfs.bench.regions.datasets import KINDS, Dataset
from pmfs.bench.results import Result

_DATASET_BYTES_PER_BOX = 400


def run(bench: Bench) -> Iterator[Result]:
    count = bench.choose(5000, 1_000_000)
    for kind in KINDS:
        capacity.require_memory(_DATASET_BYTES_PER_BOX * count)
        dataset = Dataset(kind, count)
        yield from trees.run(bench, dataset)
        yield from comparison.run(bench, dataset)
