"""Lets a caller run code immediately before and after the commit of a change."""

import contextlib
from collections.abc import Callable

from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.inodes import Inodes

# Takes inodes that a commit writes. Its context encloses that commit and no other.
type CommitObserver = Callable[[list[int]], contextlib.AbstractContextManager[object]]


class ObservedChange(Change):
    """A `Change` whose `observer` gets all its inodes, and sees none of the commits that snapshots
    and indexes make before and after it."""

    def __init__(self, inodes: Inodes, observer: CommitObserver, *, may_use_reserve: bool) -> None:
        super().__init__(inodes, may_use_reserve=may_use_reserve)
        self._observer, self._observation = observer, contextlib.ExitStack()
        self.on_abort(self._observation.close)

    def _prepare_commit(self) -> None:
        super()._prepare_commit()
        if inos := self.inode_numbers:
            self._observation.enter_context(self._observer(inos))

    def _finish_commit(self) -> None:
        self._observation.close()
        super()._finish_commit()

    def _invalidate_caches(self) -> None:
        self._observation.close()
        super()._invalidate_caches()
