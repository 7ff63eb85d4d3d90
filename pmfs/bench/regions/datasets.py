"""Seeded boxes in three dimensions.

Every coordinate is an integer below 2**24. SQLite stores 32-bit floats, and would otherwise round
boxes outwards and return other results.
"""

import random
from collections.abc import Callable, Iterable, Sequence

from pmfs.base.boxes import RTREE_ENTRY, Box

DIMENSIONS = 3
KINDS = ("uniform", "clustered")

_SPACE = 1 << 23
_LONGEST_SIDE = 1 << 12
_CLUSTERS = 100
_CLUSTER_SPREAD = _SPACE // 64
_CALIBRATIONS = 5


def pack_boxes(boxes: Iterable[Box]) -> bytes:
    return b"".join([RTREE_ENTRY.pack(1, 1, 0, 0, *box, 0, 0) for box in boxes])


class Dataset:
    """A distribution of boxes. `boxes` fill an index, and `generate_boxes` samples more."""

    def __init__(self, kind: str, count: int) -> None:
        self.kind = kind
        self._random = random.Random(kind)
        self._centres = [
            [self._random.uniform(0, _SPACE) for _ in range(DIMENSIONS)] for _ in range(_CLUSTERS)
        ]
        self.boxes = self.generate_boxes(count)

    def generate_boxes(self, count: int) -> list[Box]:
        uniform, gauss = self._random.random, self._random.gauss
        if self.kind == "uniform":
            lows = [[uniform() * _SPACE // 1 for _ in range(count)] for _ in range(DIMENSIONS)]
        else:
            centres = self._random.choices(self._centres, k=count)
            lows = [
                [gauss(centre[axis], _CLUSTER_SPREAD) // 1 for centre in centres]
                for axis in range(DIMENSIONS)
            ]
        highs = [[low + uniform() * _LONGEST_SIDE // 1 for low in column] for column in lows]
        return list(zip(*lows, *highs, strict=True))

    def generate_windows(self, count: int, radius: int) -> list[Box]:
        """Returns `count` query cubes of half-width `radius`, distributed as the boxes are."""
        corners = (box[:DIMENSIONS] for box in self.generate_boxes(count))
        return [
            (*(x - radius for x in corner), *(x + radius for x in corner)) for corner in corners
        ]

    def calibrate_radius(self, hits: int, count_hits: Callable[[Sequence[Box]], int]) -> int:
        """Returns the radius at which a window intersects about `hits` boxes on average."""
        radius, samples = float(_CLUSTER_SPREAD), 100
        for _ in range(_CALIBRATIONS):
            hit_count = max(1, count_hits(self.generate_windows(samples, int(radius))))
            radius *= (hits * samples / hit_count) ** (1 / DIMENSIONS)
        return int(radius)
