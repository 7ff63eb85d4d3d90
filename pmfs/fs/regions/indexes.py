"""Updates the indexes during a commit, a recovery and a close."""

import contextlib
import errno
import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import Entry, RTree
from pmfs.errors import is_interruption
from pmfs.fs.regions.attribute_index import AttributeIndex, read_box_entry
from pmfs.fs.regions.catalog import Catalog
from pmfs.fs.regions.range_indexes import RangeIndexes

_log = logging.getLogger(__name__)


class Indexes:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.catalog = Catalog(engine)
        self.attribute = AttributeIndex(engine, self.catalog)
        self.ranges = RangeIndexes(engine, self.catalog)
        # Whether the removal of an entry failed, which leaves it for recovery.
        self.has_stale_entries = False
        self._cleanups: list[Iterator[None]] = []

    def before_commit(
        self, inodes: Iterable[Inode], on_abort: Callable[[Callable[[], None]], None]
    ) -> list[Entry]:
        """Inserts the new boxes of `inodes`, and returns the entries that the commit makes stale.

        `inodes` are in their new state. `on_abort` registers the removal of each inserted entry.
        """
        stale = []
        for inode in inodes:
            try:
                old = read_box_entry(self._engine, self._engine.read_inode(inode.ino))
            except FileNotFoundError:
                old = None
            new = read_box_entry(self._engine, inode)
            if old and old != new:
                stale.append(old)
            if new and old != new:
                on_abort(self._create_remover(new))
                self.attribute.add(new)
        return stale

    def after_commit(self, stale: Iterable[Entry], freed: Iterable[Inode]) -> None:
        """Removes the `stale` entries, and records the `freed` inodes in the named indexes."""
        for entry in stale:
            self._create_remover(entry)()
        if self.catalog.is_known_empty:
            return
        for inode in freed:
            self._try_removal_per_tree(partial(self.ranges.record_freed, inode=inode))

    def close(self) -> None:
        if self.ranges.has_deleted_files:
            self._try_removal_per_tree(self.ranges.purge_deleted)

    def begin_cleanup(self) -> None:
        """Reads the entries that a crash has left, for `remove_stale_entries`."""
        for index in self.attribute, self.ranges:
            with self._log_failure():
                self._cleanups.append(index.begin_cleanup())

    def remove_stale_entries(self) -> Iterator[None]:
        """Continues any cleanup. Other changes can be made at each yield."""
        while self._cleanups:
            with self._log_failure():
                for _ in self._cleanups[0]:
                    yield
            del self._cleanups[0]

    def _try_removal_per_tree(self, removal: Callable[[RTree], None]) -> None:
        """Calls `removal` for each named index. A damaged index does not block the others."""
        trees: list[RTree] = []
        self._try_removal(lambda: trees.extend(self.ranges.readable_trees))
        for tree in trees:
            self._try_removal(partial(removal, tree))

    def _create_remover(self, entry: Entry) -> Callable[[], None]:
        return lambda: self._try_removal(lambda: self.attribute.remove(entry))

    def _try_removal(self, removal: Callable[[], None]) -> None:
        with self._log_failure():
            removal()

    @contextlib.contextmanager
    def _log_failure(self) -> Iterator[None]:
        """Logs the failure of a removal instead of raising it.

        The outcome of the commit is already final, and queries never return a stale entry.
        """
        try:
            yield
        except OSError as error:
            if is_interruption(error):
                raise
            # Recovery cannot repair damage, and would make the whole pool read-only on finding it.
            self.has_stale_entries |= error.errno != errno.EIO
            _log.warning("cannot update an index: %s", error.strerror)
