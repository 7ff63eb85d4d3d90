"""The latency suite's percentiles, and its rejection of a run without cleaning."""

import pytest

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.suites import latency
from pmfs.errors import PoolError


def test_percentiles_go_by_nearest_rank():
    percentiles = latency.compute_percentiles(range(20_000, 0, -1))
    assert list(percentiles.values()) == [10_000, 19_800, 19_980, 19_998, 20_000]


def test_a_run_counts_only_if_a_log_was_cleaned(scratch_dir):
    bench = Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)
    with fixtures.create_engine_file(bench, 1 << 20) as file:
        with pytest.raises(PoolError, match="no log was cleaned"):
            latency._overwrite(file, 256, writes=100, count=1)
        assert latency._overwrite(file, 256, writes=20_000, count=1)["50%"] > 0
