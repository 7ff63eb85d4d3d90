"""The names that a commit is about to change, which the kernel must not cache meanwhile."""

import contextlib
from collections.abc import Iterable, Iterator

from pmfs.engine.workers import Workers
from pmfs.transactions.draft import Entry


class ChangingNames:
    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        # For each commit: its names, and those of them that the kernel may have cached.
        self._commits: dict[object, tuple[frozenset[Entry], set[Entry]]] = {}

    def record_rename(self, directory: int, name: bytes) -> None:
        """Records that the kernel may have cached `name` again. A rename carries the timeout of the
        old dentry to the new name, and no reply can prevent that."""
        for names, cached in self._commits.values():
            if (directory, name) in names:
                cached.add((directory, name))

    @contextlib.contextmanager
    def mark_names(self, names: Iterable[Entry]) -> Iterator[set[Entry]]:
        """Makes `names` uncacheable within the block. Yields the set of those that may be cached,
        from which the caller removes the ones that it invalidates."""
        key, cached = object(), set(names)
        self._commits[key] = frozenset(cached), cached
        directories = {directory for directory, _ in cached}
        for directory in directories:
            self._workers.count_commits(directory, 1)
        try:
            yield cached
        finally:
            for directory in directories:
                self._workers.count_commits(directory, -1)
            del self._commits[key]
