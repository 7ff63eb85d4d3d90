"""The commit protocol that `Change` and `HiddenChange` share.

A change edits working copies in memory, and stages new logs in pages to which nothing points.
When its `with` block ends, one call of the engine commits everything. If the block or the commit
fails, the staged logs and the new inode numbers are freed.

`Inodes.unfinished_step_count` is incremented on entry, and decremented only when the bookkeeping
has completed. A signal handler can raise at any point in between. The count then stays above 0,
so the pool is not marked clean, and recovery reclaims whatever has leaked.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

from pmfs.engine.inode import Inode, LogRoot
from pmfs.errors import is_interruption
from pmfs.fs.namespace.inodes import Inodes


class BaseChange:
    """Commits when its `with` block ends without an error. Requires the namespace lock."""

    def __init__(self, inodes: Inodes, may_use_reserve: bool) -> None:
        self._initialize(inodes, may_use_reserve)

    def _initialize(self, inodes: Inodes, may_use_reserve: bool) -> None:
        """The body of `__init__`, which a compiled subclass can call at less cost."""
        self.engine = inodes.engine
        self.may_use_reserve = may_use_reserve
        # The handle and version of files that must be unchanged, or else ConflictError.
        self.unchanged: Sequence[tuple[int, int]] = ()
        self._inodes = inodes
        self._written: dict[int, Inode] = {}
        # By directory: the new target of each name, or None for a removed name.
        self._edits: dict[int, dict[bytes, Inode | None]] = {}
        self._allocated_inos: set[int] = set()  # freed after an abort
        self._staged_logs: list[LogRoot] = []  # freed after an abort
        self._replaced_logs: list[LogRoot] = []  # freed after the commit
        self._abort_callbacks: list[Callable[[], None]] = []

    def __enter__(self) -> Self:
        self.engine.require_writable()
        self._inodes.unfinished_step_count += 1
        return self

    def __exit__(self, _: object, raised: BaseException | None, __: object) -> None:
        if raised is not None:
            self._abort()
            if not is_interruption(raised):
                self._inodes.unfinished_step_count -= 1
            return
        is_rejected = False
        try:
            try:
                self._prepare_commit()
                self._inodes.directory_cache.invalidate(self._edits)
                if self._written or self.unchanged:
                    self.engine.commit(
                        self._written.values(), self._edits, self.may_use_reserve, self.unchanged
                    )
            except OSError as error:
                # An interruption may have come just after the commit, so it must not abort.
                if not is_interruption(error):
                    self._abort()
                    is_rejected = self._is_rejection(error)
                raise
            self._finish_commit()
        except BaseException:
            if is_rejected:
                self._inodes.unfinished_step_count -= 1
            else:
                self._invalidate_caches()
            raise
        self._inodes.unfinished_step_count -= 1

    def on_abort(self, undo: Callable[[], None]) -> None:
        """Registers `undo` to be called if the change is aborted."""
        self._abort_callbacks.append(undo)

    def _prepare_commit(self) -> None:
        """Runs immediately before the commit. An OSError aborts the change."""

    def _finish_commit(self) -> None:
        """Updates the state in memory after the commit, and frees `_replaced_logs`."""
        raise NotImplementedError

    def _is_rejection(self, error: OSError) -> bool:
        """Returns whether an abort after `error` leaves nothing for recovery to do."""
        return True

    def _invalidate_caches(self) -> None:
        """Runs if damage or an interruption has left the bookkeeping incomplete."""

    def _abort(self) -> None:
        for undo in self._abort_callbacks:
            undo()
        # After a failed fence the commit may still be durable, so nothing may be freed.
        if self.engine.is_writable:
            self._free_staged()

    def _free_staged(self) -> None:
        self._free_logs(self._staged_logs)
        for ino in self._allocated_inos:
            self._inodes.allocator.free(ino)

    def _free_logs(self, roots: Iterable[LogRoot]) -> None:
        for root in roots:
            if root[0]:
                self.engine.free_records(root)
