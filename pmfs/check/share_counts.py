"""Counts the owners of shared pages, in time proportional to the number of extents."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from pmfs.check.problems import Run

type Share = tuple[int, int, int]  # first page, page count, and owners beyond the first


def find_shares(runs: Iterable[Run]) -> list[Share]:
    """Returns the overlaps of `runs`, as maximal ascending runs with a constant number of
    owners."""
    return _sum_owner_counts((first, count, 1) for first, count in runs)


def merge_shares(shares: Iterable[Share]) -> list[Share]:
    return _sum_owner_counts(
        (first, count, extra_owners + 1) for first, count, extra_owners in shares
    )


def _sum_owner_counts(claims: Iterable[tuple[int, int, int]]) -> list[Share]:
    deltas: Counter[int] = Counter()
    for first, count, owners in claims:
        deltas[first] += owners
        deltas[first + count] -= owners
    shares, owners = [], 0
    for first, end in pairwise(sorted(page for page, delta in deltas.items() if delta)):
        owners += deltas[first]
        if owners > 1:
            shares.append((first, end - first, owners - 1))
    return shares
