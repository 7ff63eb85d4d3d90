"""`fs.transaction`, whose files, renames and removals commit as one transaction of the pool."""

import contextlib
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any

from fsspec.transaction import Transaction

from pmfs.base.wrappers import close_wrappers
from pmfs.fsspec.draft import Draft, RecordedStep
from pmfs.fsspec.files import PoolFile, StagedFile

_started_transactions: weakref.WeakSet[PoolTransaction] = weakref.WeakSet()


class PoolTransaction(Transaction):
    """A nested `with` block joins the outer one, which alone commits."""

    fs: Any  # None once the transaction has ended

    def __init__(self, fs: Any, **options: Any) -> None:
        super().__init__(fs, **options)
        self.draft: Draft | None = None  # None unless the transaction is open
        self._lock = threading.RLock()  # held by each change, and by the commit
        self._changing_thread_id: int | None = None
        self._thread_ids: list[int] = []  # one for each open `with` block
        self._inner_error: BaseException | None = None
        self._is_inherited = False

    def start(self) -> None:
        self.files: deque[Any] = deque()
        self.draft = Draft(self.fs._view, self.files)
        self.fs._intrans = True
        _started_transactions.add(self)

    @contextlib.contextmanager
    def lock_draft(self) -> Iterator[Draft | None]:
        """Delays the commit during one change. Yields None if the transaction has ended."""
        with self._lock:
            previous_id, self._changing_thread_id = self._changing_thread_id, threading.get_ident()
            try:
                yield self.draft
            finally:
                self._changing_thread_id = previous_id

    def get_read_view(self) -> Draft | None:
        """Returns the draft that reads see, or None if they see the pool. A read inside a change
        also sees the files that the transaction has written."""
        draft = self.draft
        if self._changing_thread_id == threading.get_ident():
            return draft
        return draft.create_read_view() if draft and draft.has_steps else None

    def reset_after_fork(self) -> None:
        """Detaches a forked child from the transaction, so that its changes apply at once."""
        if self.fs:
            self.fs._intrans, self.fs._transaction = False, None
            self.fs, self.draft, self._is_inherited = None, None, True

    def __enter__(self) -> PoolTransaction:
        if self._thread_ids and self._thread_ids[0] != threading.get_ident():
            raise RuntimeError("another thread has a transaction open on this file system object")
        if not self.fs._intrans:
            self.start()
        self._thread_ids.append(threading.get_ident())
        return self

    def __exit__(self, error_class: Any, error: BaseException | None, traceback: Any) -> None:
        self._thread_ids.pop()
        if self._thread_ids:
            self._inner_error = self._inner_error or error
        elif self.fs or self._is_inherited:
            self.complete(commit=error is None)

    def complete(self, commit: bool = True) -> None:
        if self._is_inherited:
            if commit:
                raise ValueError("a forked child cannot commit the transaction of its parent")
            return
        with self._lock:
            try:
                if commit:
                    self._commit()
            finally:
                self.draft, self._inner_error = None, None
                super().complete(commit=False)  # discards the files that are left

    def _commit(self) -> None:
        if self._inner_error:  # the inner block's changes cannot be rolled back separately
            raise self._inner_error
        writers = [file for file in self.files if isinstance(file, PoolFile) and file.is_writer]
        close_wrappers(writers)
        for writer in writers:
            writer.close()
        files = [file for file in self.files if isinstance(file, StagedFile) and file.staged_path]
        if len(files) == 1 and not (self.draft and self.draft.has_steps):
            files[0].commit()  # one rename is atomic by itself
            return
        steps = [file.precondition for file in files if file.precondition]
        steps += [
            entry.step if isinstance(entry, RecordedStep) else entry.prepare_commit()
            for entry in self.files
            if isinstance(entry, RecordedStep) or entry.staged_path
        ]
        if steps:
            self.fs._view.shared.commit(steps)
        self.files.clear()
        for file in files:
            file.release_claim()


def _reset_all_after_fork() -> None:
    for transaction in list(_started_transactions):
        transaction.reset_after_fork()


os.register_at_fork(after_in_child=_reset_all_after_fork)
