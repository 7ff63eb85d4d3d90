"""Commits a transaction's plan, which bypasses the kernel, so that all look-ups switch at once.

The plan's names are first made uncacheable and invalidated, so that each look-up of one reaches the
daemon. An invalidation takes the directory's lock, and so follows every reply that was already in
flight. The names stay uncacheable until `events` has replayed the steps.
"""

import contextlib
import errno
import logging
import stat
from collections.abc import Callable, Collection, Iterable, Iterator

import trio

from pmfs.base.messages import format_error
from pmfs.engine.outcome_record import OutcomeRecord
from pmfs.errors import ConflictError
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fuse.changing_names import ChangingNames
from pmfs.fuse.events.commits import CommitEvents
from pmfs.fuse.events.script import GHOST_NAME
from pmfs.fuse.invalidations import Invalidations
from pmfs.fuse.notifications import Notifier, build_attribute_invalidation, build_entry_invalidation
from pmfs.transactions.draft import Entry
from pmfs.transactions.plan import Plan

_log = logging.getLogger(__name__)
_MAX_INVALIDATION_ROUNDS = 16


# Takes the arguments of `CommitEvents` that differ between commits.
type EventsFactory = Callable[[Plan, int, int, Collection[Entry]], CommitEvents]
# Takes the inodes that a commit writes, and the directories that it moves or removes.
type CommitWatcher = Callable[
    [list[int], set[int]], contextlib.AbstractContextManager[OutcomeRecord]
]


class Committer:
    def __init__(
        self,
        namespace: Namespace,
        changing: ChangingNames,
        notifier: Notifier,
        invalidations: Invalidations,
        create_events: EventsFactory,
    ) -> None:
        self._namespace = namespace
        self._changing = changing
        self._notifier = notifier
        self._invalidations = invalidations
        self._create_events = create_events
        self._commit_lock = trio.Lock()  # so that events are raised in the order of the commits

    async def commit(
        self,
        plan: Plan,
        top: int,
        top_fd: int,
        last_check: Callable[[], None],
        watch_commit: CommitWatcher,
    ) -> set[int]:
        """Commits `plan`, and returns the inode numbers of the directories that it has moved or
        removed.

        `top` is the directory in which `plan` ran, and `top_fd` a descriptor of it. `last_check`
        runs just before the commit, and can raise to prevent it.
        """
        names = plan.edited_names

        @contextlib.contextmanager
        def observe_commit(inos: list[int]) -> Iterator[None]:
            notifications = [build_entry_invalidation(*entry) for entry in names]
            notifications += [build_entry_invalidation(top, GHOST_NAME)] if names else []
            with watch_commit(inos, displaced) as record:
                batch.add([*notifications, *map(build_attribute_invalidation, inos)], record)
                yield

        async with (
            self._commit_lock if names else contextlib.nullcontext(),
            self._invalidations.collect() as batch,
        ):
            with self._changing.mark_names(names) as cached:
                await self._invalidate_names(cached)
                last_check()
                with self._namespace.lock:
                    displaced = set(self._find_directories(names).values())
                    plan.commit(observe_commit)
                try:
                    await self._create_events(plan, top, top_fd, cached).raise_events()
                except OSError as error:  # the commit has succeeded, which the client must be told
                    _log.error("cannot raise the events of a commit: %s", format_error(error))
        return displaced

    async def finish_inherited_commits(self) -> None:
        await self._invalidations.wait_for_inherited()

    def find_paths(self, directories: Iterable[int], top: int) -> list[bytes]:
        """Returns the sorted paths, relative to `top`, of those `directories` that are still below
        it."""
        namespace = self._namespace
        listings: dict[int, dict[int, bytes]] = {}

        def build_path(ino: int) -> bytes:
            parts: list[bytes] = []
            while ino != top:
                parent = namespace.lookup(ino, b"..").ino
                if ino == ROOT:
                    return b""
                if parent not in listings:
                    listings[parent] = {
                        child_ino: name for _, name, child_ino, _ in namespace.list_entries(parent)
                    }
                parts.append(listings[parent][ino])
                ino = parent
            return b"/".join(reversed(parts))

        paths = []
        with namespace.lock:
            for ino in directories:
                try:
                    paths.append(build_path(ino))
                except OSError:  # it has been removed
                    continue
        return sorted(filter(None, paths))

    async def _invalidate_names(self, cached: set[Entry]) -> None:
        """Invalidates the names in `cached` until no rename adds any. Raises ConflictError if
        renames persist."""
        for _ in range(_MAX_INVALIDATION_ROUNDS):
            if not cached:
                return
            names = list(cached)
            cached.clear()
            # The dentry of a directory is only expired: the commit may yet fail, and it may be a
            # process's working directory. Any other dentry is dropped, since a revalidation in
            # progress could renew it.
            with self._namespace.lock:
                directories = self._find_directories(names)
            await self._notifier.send(
                [
                    build_entry_invalidation(*entry, expire_only=entry in directories)
                    for entry in names
                ]
            )
        raise ConflictError(errno.EAGAIN, "Others keep renaming what the transaction changes")

    def _find_directories(self, names: Iterable[Entry]) -> dict[Entry, int]:
        directories = {}
        for parent, name in names:
            target = self._namespace.engine.lookup(parent, name)
            if target and stat.S_ISDIR(target.mode):
                directories[parent, name] = target.ino
        return directories
