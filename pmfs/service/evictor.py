"""The interfaces of `pmfs.fuse` that the service uses. The layering forbids importing it."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from pmfs.engine.outcome_record import OutcomeRecord


class WriteBack(Protocol):
    async def sync_files(self, inos: Iterable[int]) -> None: ...


class InvalidationBatch(Protocol):
    def add_deleted_snapshot(self, name: bytes, commit: OutcomeRecord) -> None: ...
    def add_renamed_entry(self, new_name: bytes) -> None: ...


class Invalidations(Protocol):
    def collect(self) -> AbstractAsyncContextManager[InvalidationBatch]: ...
    async def wait_for_inherited(self) -> None: ...


class Evictor(Protocol):
    def list_cached_files(self) -> list[int]: ...
    async def retry_on_enospc[Result](
        self, operation: Callable[[], Awaitable[Result]]
    ) -> Result: ...
