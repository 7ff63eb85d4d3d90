"""The back ends for the regions and the transactions of a pool that this process has open."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, cast

from pmfs.fs.namespace.names import Creator
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.read_view import ReadView
from pmfs.fs.snapshots.view import SnapshotNamespace
from pmfs.library.names import get_current_creator
from pmfs.library.session import Session
from pmfs.regions.backend import Backend as RegionBackend
from pmfs.regions.local import MAX_CACHED_ENTRIES, QUERIES, LocalRegions
from pmfs.regions.snapshot_regions import SnapshotRegions
from pmfs.transactions.backend import Backend as TransactionBackend
from pmfs.transactions.plan import Plan


class _CachingRegions(LocalRegions):
    """Caches the translation between paths and file keys until a name changes.

    Nothing else can invalidate the cache, because the library checks no permissions.
    """

    def __init__(self, session: Session) -> None:
        super().__init__(Rules(session.volume.namespace, Creator(os.geteuid(), os.getegid())))
        self._session = session
        self._key_by_path: dict[bytes, int] = {}
        self._cached_name_changes = self._inodes.name_change_count

    def _run_locked[T](self, operation: Callable[[], T]) -> T:
        return self._session.run_locked(lambda _: operation())

    def _resolve_writable_key(self, path: bytes) -> int:
        if (
            self._cached_name_changes != self._inodes.name_change_count
            or len(self._key_by_path) > MAX_CACHED_ENTRIES
        ):
            self._key_by_path.clear()
            self._cached_name_changes = (
                self._inodes.name_change_count
            )  # Set last, in case a signal handler raises.
        key = self._key_by_path.get(path)
        if key is None:
            key = self._key_by_path[path] = super()._resolve_writable_key(path)
        return key

    def _find_paths(self, files: set[int]) -> dict[int, bytes]:
        if history := self._inodes.history:
            cached_paths = history.current.paths
            try:
                return {key: cached_paths[key] for key in files}
            except KeyError:
                pass
        return super()._find_paths(files)

    def _find_paths_in_view(self, snapshot: ReadView, files: set[int]) -> dict[int, bytes]:
        cached_paths = snapshot.paths
        paths = {key: path for key in files if (path := cached_paths.get(key))}
        paths |= super()._find_paths_in_view(snapshot, files.difference(paths))
        if len(cached_paths) > MAX_CACHED_ENTRIES:
            cached_paths.clear()
        cached_paths.update(paths)
        return paths


class _LockedBackend:
    """Runs each method of `backend` through `Session.run_locked`."""

    def __init__(self, session: Session, backend: Any) -> None:
        self._session, self._backend = session, backend

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method, run = getattr(self._backend, name), self._session.run_locked
        locked_method = vars(self)[name] = lambda *arguments: run(lambda _: method(*arguments))
        return locked_method


class _LockedPlan(_LockedBackend):
    def end(self) -> None:
        with contextlib.suppress(ValueError):  # closing the pool has freed what was staged
            self._session.run_locked(lambda _: self._backend.end())


def create_region_backend(session: Session) -> RegionBackend:
    namespace = session.volume.namespace
    if isinstance(namespace, SnapshotNamespace):
        rules = Rules(namespace, Creator(0, 0))
        return cast(
            RegionBackend, _LockedBackend(session, SnapshotRegions(rules, namespace.engine))
        )
    regions = _CachingRegions(session)
    backend = _LockedBackend(session, regions)
    for name in QUERIES:
        setattr(backend, name, functools.partial(session.run_unlocked, getattr(regions, name)))
    return cast(RegionBackend, backend)


def begin_transaction(session: Session) -> TransactionBackend:
    plan = session.run_locked(lambda namespace: Plan(Rules(namespace, get_current_creator())))
    return cast(TransactionBackend, _LockedPlan(session, plan))
