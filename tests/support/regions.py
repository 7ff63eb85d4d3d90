"""Boxes for tests, and a brute-force intersection test."""

from math import inf

BOX = "user.pmfs.box"


def create_unbounded_box(dimensions):
    return (-inf,) * dimensions + (inf,) * dimensions


def generate_box(rng, dimensions, max_extent=20):
    """Returns a box on a coarse grid, so that many boxes are points, equal, or share only a
    face."""
    low = [rng.randrange(-50, 50) for _ in range(dimensions)]
    return tuple(map(float, low + [coordinate + rng.randrange(max_extent) for coordinate in low]))


def boxes_intersect(one, other):
    count = len(one) // 2
    return len(one) == len(other) and all(
        one[axis] <= other[count + axis] and other[axis] <= one[count + axis]
        for axis in range(count)
    )


def format_box(box):
    return ",".join(map(repr, box)).encode()
