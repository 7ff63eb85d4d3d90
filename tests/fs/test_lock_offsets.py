"""The record locks on a pool's file."""

import itertools

from pmfs.pool import lock_offsets


def test_lock_ranges_are_disjoint_and_are_valid_offsets():
    values = [value for name, value in vars(lock_offsets).items() if name.isupper()]
    ranges = [range(value, value + 1) if isinstance(value, int) else value for value in values]
    ranges.sort(key=lambda offsets: offsets.start)
    assert len(ranges) > 1
    for lower, upper in itertools.pairwise(ranges):
        assert lower.stop <= upper.start, (lower, upper)
    assert ranges[-1].stop <= 1 << 63
