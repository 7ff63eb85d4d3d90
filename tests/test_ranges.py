"""Compares the range arithmetic with the corresponding operations on sets."""

import itertools
import random

from pmfs.base import ranges


def create_range(rng):
    return range(rng.randrange(40), rng.randrange(40))


def test_intersection_matches_set_intersection():
    rng = random.Random(1)
    for _ in range(500):
        first, second = create_range(rng), create_range(rng)
        expected = set(first) & set(second)
        assert set(ranges.intersect_ranges(first, second)) == expected
        assert ranges.has_overlap(first, second) == bool(expected)


def test_merged_ranges_are_the_maximal_runs_of_the_union():
    rng = random.Random(2)
    for _ in range(500):
        spans = [create_range(rng) for _ in range(rng.randrange(6))]
        union = set().union(*spans)
        merged = ranges.merge_ranges(spans)
        assert list(itertools.chain(*merged)) == sorted(union)
        assert all(merged)
        assert all(low.stop < high.start for low, high in itertools.pairwise(merged))
        assert ranges.group_into_ranges(union) == merged


def test_gaps_match_set_difference():
    rng = random.Random(3)
    for _ in range(500):
        spans, bounds = [create_range(rng) for _ in range(rng.randrange(6))], create_range(rng)
        expected = ranges.group_into_ranges(set(bounds).difference(*spans))
        assert list(ranges.find_gaps(spans, bounds)) == expected


def test_only_unaligned_bounds_are_rounded_outwards():
    assert ranges.align_range(range(7, 17), 8) == range(24)
    assert ranges.align_range(range(8, 16), 8) == range(8, 16)
    assert ranges.get_covering_blocks(range(7, 17), 8) == range(3)
    assert ranges.get_covering_blocks(range(8, 16), 8) == range(1, 2)
