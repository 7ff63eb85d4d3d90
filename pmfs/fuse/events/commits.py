"""Raises the events of a committed transaction, by having the helper repeat each of its steps."""

import contextlib
import errno
import itertools
import stat
from collections.abc import AsyncIterator, Collection, Iterable, Sequence

from pmfs.engine.inode import Inode
from pmfs.engine.workers import Workers
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fuse.events.script import FIRST_GHOST, GHOST_NAME, Script, ScriptedCall
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.fuse.helpers.process import HelperClient
from pmfs.transactions.draft import Entry
from pmfs.transactions.plan import NameChange, Plan

# With the longest names, a request of this many calls or entries fits MAX_REQUEST_BYTES.
_BATCH_SIZE = 128


class CommitEvents:
    """The names of `plan` must be uncacheable throughout, and no other replay may be running.

    `top` is the directory in which the transaction ran, and `top_fd` a descriptor of it.
    `cached_entries` grows by each name that a rename by another process makes cacheable."""

    def __init__(
        self,
        namespace: Namespace,
        workers: Workers,
        helper: HelperClient,
        script: Script,
        config: ConnectionConfig,
        plan: Plan,
        top: int,
        top_fd: int,
        cached_entries: Collection[Entry],
    ) -> None:
        self._namespace, self._workers = namespace, workers
        self._helper, self._script, self._config = helper, script, config
        self._top, self._top_fd, self._cached_entries = top, top_fd, cached_entries
        # Entries in a new directory are left out. It has no watcher yet, and they are cacheable.
        self._uncached_entries = frozenset(plan.edited_names)
        self._changes = [
            change
            for change in plan.name_changes
            if not self._uncached_entries.isdisjoint((change.source, change.target))
        ]
        self._moved_directories = [c.inode.ino for c in plan.name_changes if _is_directory_move(c)]
        self._locations = _locate_directories(plan)
        self._committed_inos: dict[Entry, int] = {}
        for change in plan.name_changes:
            self._committed_inos |= {change.source: 0} if change.source else {}
            self._committed_inos |= {change.target: change.inode.ino} if change.target else {}

    async def raise_events(self) -> None:
        # The first look-up of a directory in its new parent fails while any rename is under way.
        for inos in itertools.batched(self._moved_directories, _BATCH_SIZE, strict=False):
            async with self._open_directories(inos):
                pass
        for changes in itertools.batched(self._changes, _BATCH_SIZE, strict=False):
            entries = [entry for change in changes for entry in (change.source, change.target)]
            async with self._open_directories(entry[0] for entry in entries if entry):
                await self._replay_changes(changes)
                if files := [(c.inode.ino, c.target) for c in changes if self._is_new_file(c)]:
                    await self._helper.call("raise_write_events", files)
                if linked_inos := [*filter(None, map(self._find_linked_file, changes))]:
                    ghost = self._script.ghost_directory
                    links = [(ino, (ghost, b"%d" % ino)) for ino in linked_inos]
                    await self._helper.call("raise_attribute_events", links)

    @contextlib.asynccontextmanager
    async def _open_directories(self, inos: Iterable[int]) -> AsyncIterator[None]:
        ghost = self._script.ghost_directory = self._script.create_ghost(is_directory=True)
        entries: dict[int, Entry] = {}  # each after its parent
        for ino in inos:
            ancestors = []
            while ino in self._locations and ino != self._top and ino not in entries:
                ancestors.append((ino, self._locations[ino]))
                ino = self._locations[ino][0]
            if ino != self._top:
                entries.setdefault(ino, (ghost, b"%d" % ino))
            entries.update(reversed(ancestors))
        batches = itertools.batched(entries.items(), _BATCH_SIZE, strict=False)
        try:
            await self._helper.call_with_restart(
                "begin_batch", self._top, GHOST_NAME, ghost, next(batches, ()), fd=self._top_fd
            )
            for batch in batches:
                await self._helper.call("open_directories", batch)
            yield
        finally:
            self._script.load_calls([], self._is_stable)
            await self._helper.call("end_batch")

    async def _replay_changes(self, changes: Sequence[NameChange]) -> None:
        while changes := changes[await self._make_calls(changes, uses_ghosts=False) :]:
            failed, changes = changes[0], changes[1:]
            await self._make_calls([failed], uses_ghosts=True)

    async def _make_calls(self, changes: Sequence[NameChange], *, uses_ghosts: bool) -> int:
        """Returns the index of the first change whose call failed, or else their number."""
        with self._namespace.lock:
            scripted = [self._build_call(change, uses_ghosts) for change in changes]
        indexes = [index for index, call in enumerate(scripted) if call]
        calls = [call for call in scripted if call]
        self._script.load_calls(calls, self._is_stable)
        arguments = [(call.function, *[*call.entries, None][:2]) for call in calls]
        success_count = await self._helper.call("make_calls", arguments)
        self._script.load_calls([], self._is_stable)
        return [*indexes, len(changes)][success_count]

    def _build_call(self, change: NameChange, uses_ghosts: bool) -> ScriptedCall | None:
        source, target = (
            entry if entry and self._can_replay(entry, uses_ghosts) else None
            for entry in (change.source, change.target)
        )
        inode, is_directory = change.inode, stat.S_ISDIR(change.inode.mode)

        def choose_node(shown: Inode, *entries: Entry, is_removed: bool = False) -> int:
            is_real = not uses_ghosts and self._can_show(shown, entries, is_removed)
            return shown.ino if is_real else self._script.create_ghost(is_directory)

        if target and not (change.source or change.replaced):
            function = "mkdir" if is_directory else "mknod"
            return ScriptedCall(function, [target], [0], choose_node(inode, target))
        if target:
            ghost_entry = (self._script.ghost_directory, b"source")
            entries = [source or ghost_entry, target]
            old = change.replaced
            old_node = choose_node(old, target, is_removed=True) if old else 0
            return ScriptedCall("rename", entries, [choose_node(inode, *entries), old_node])
        if source and change.target:
            entries = [source, (self._script.ghost_directory, b"target")]
            return ScriptedCall("rename", entries, [choose_node(inode, *entries), 0])
        if source:
            node = choose_node(inode, source, is_removed=True)
            return ScriptedCall("rmdir" if is_directory else "unlink", [source], [node])
        return None

    def _can_replay(self, entry: Entry, uses_ghosts: bool) -> bool:
        """Whether an event for `entry` can and should be raised. A name that another process has
        changed since has had a later event. A removed directory has no watcher unless the kernel
        still has it."""
        parent = entry[0]
        is_reachable = parent == self._top or parent in self._locations
        is_reachable |= not uses_ghosts and self._workers.has_reference(parent)
        return is_reachable and entry in self._uncached_entries and self._is_stable(entry)

    def _can_show(self, shown: Inode, entries: Sequence[Entry], is_removed: bool) -> bool:
        """Whether the real inode `shown` can stand in the replay, so that its own watchers get
        their events too."""
        inode = self._read_current_inode(shown)
        # Removing an inode that has another link could raise IN_DELETE_SELF.
        if not inode or is_removed == bool(inode.link_count):
            return False
        if is_removed:
            return self._workers.has_reference(inode.ino)
        # An older kernel revalidates a dentry by its current name. Once the rename had moved it,
        # another process's look-up of the old name would succeed.
        if (
            len(entries) > 1
            and entries[0][0] < FIRST_GHOST
            and not self._config.revalidates_by_path
        ):
            return False
        # The dentry of a directory must stay in its parent, or others' look-ups could fail.
        parents = {parent for parent, _ in entries}
        return not stat.S_ISDIR(inode.mode) or parents == {inode.parent_or_device}

    def _find_linked_file(self, change: NameChange) -> int:
        """Returns the inode from which `change` removed a link, if it keeps another and can have a
        watcher. A ghost has replayed that removal. Otherwise returns 0."""
        unlinked = change.replaced if change.target else change.inode
        if not unlinked or stat.S_ISDIR(unlinked.mode):
            return 0
        inode = self._read_current_inode(unlinked)
        is_linked = inode and inode.link_count and self._workers.has_reference(inode.ino)
        return unlinked.ino if is_linked else 0

    def _read_current_inode(self, previous: Inode) -> Inode | None:
        """Returns None if `previous` has been freed or is unreadable."""
        try:
            inode = self._namespace.stat(previous.ino)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EIO):
                raise
            return None
        return inode if inode.generation == previous.generation else None

    def _is_stable(self, entry: Entry) -> bool:
        """Whether no other process has changed `entry` since the commit."""
        if entry in self._cached_entries:
            return False
        with self._namespace.lock, contextlib.suppress(OSError):
            return self._namespace.engine.find_ino(*entry) == self._committed_inos[entry]
        return not self._committed_inos[entry]  # its directory has been freed

    def _is_new_file(self, change: NameChange) -> bool:
        return not (change.source or change.replaced) and stat.S_ISREG(change.inode.mode)


def _is_directory_move(change: NameChange) -> bool:
    source, target = change.source, change.target
    return stat.S_ISDIR(change.inode.mode) and bool(source and target and source[0] != target[0])


def _locate_directories(plan: Plan) -> dict[int, Entry]:
    """Returns, by inode number, the committed entry of each directory that the paths of `plan`
    used."""
    locations = {ino: entry for entry, ino in plan.read_entries.items()}
    for change in plan.name_changes:
        if change.replaced:
            locations.pop(change.replaced.ino, None)
        if change.target:
            locations[change.inode.ino] = change.target
        else:
            locations.pop(change.inode.ino, None)
    return locations
