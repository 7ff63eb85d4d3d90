"""A reference count for each integer, stored as a step function."""

from bisect import bisect_left


class RangeCounts:
    """Each operation takes time in proportion to the number of steps inside its range."""

    def __init__(self) -> None:
        # The count is `_counts[index]` from `_starts[index]` to the next start.
        self._starts, self._counts = [-1], [0]

    def add(self, span: range, delta: int) -> None:
        """Adds `delta` to the count of each integer in `span`, which must not be negative."""
        if not span:
            return
        first, end = self._split(span.start), self._split(span.stop)
        self._counts[first:end] = [count + delta for count in self._counts[first:end]]
        for index in end, first:
            if self._counts[index] == self._counts[index - 1]:
                del self._starts[index], self._counts[index]

    def find_exclusive(self, span: range) -> list[range]:
        """Returns the parts of `span` whose count is 1, in ascending order."""
        first = bisect_left(self._starts, span.start + 1) - 1
        end = bisect_left(self._starts, span.stop) if span else first
        bounds = [span.start, *self._starts[first + 1 : end], span.stop]
        return [
            range(bounds[index], bounds[index + 1])
            for index, count in enumerate(self._counts[first:end])
            if count == 1
        ]

    def _split(self, start: int) -> int:
        """Returns the index of the step that begins at `start`, and inserts it if necessary."""
        index = bisect_left(self._starts, start)
        if index == len(self._starts) or self._starts[index] != start:
            self._starts.insert(index, start)
            self._counts.insert(index, self._counts[index - 1])
        return index
