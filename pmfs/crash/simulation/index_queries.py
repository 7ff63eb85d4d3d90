"""Reads the results of a recovered pool's region queries, by inode."""

import math
from collections import defaultdict

from pmfs.base.boxes import MAX_DIMENSIONS, Box
from pmfs.crash.model.nodes import Range
from pmfs.fs.regions.indexes import Indexes


class QueryResults:
    """The entries of `indexes` that a query for their own box finds, which checks the inner
    boxes."""

    def __init__(self, indexes: Indexes) -> None:
        self.boxes: defaultdict[int, list[Box]] = defaultdict(list)
        self.ranges: defaultdict[int, list[Range]] = defaultdict(list)
        self.dimensions = {tree.name: tree.dimensions for tree in indexes.ranges.trees}
        for dimensions in range(1, MAX_DIMENSIONS + 1):
            for entry in indexes.attribute.find(
                (-math.inf,) * dimensions + (math.inf,) * dimensions
            ):
                if entry in indexes.attribute.find(entry.box):
                    self.boxes[entry.ino].append(entry.box)
        for tree in indexes.ranges.trees:
            for entry in tree.unpack(tree.search(tree.infinite_box)):
                is_visible = indexes.ranges.probe_file(entry.generation << 32 | entry.ino)
                if is_visible and entry in tree.unpack(tree.search(entry.box)):
                    self.ranges[entry.ino].append((tree.name, *entry[2:]))
