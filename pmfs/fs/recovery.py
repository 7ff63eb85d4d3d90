"""The steps of recovery, in order. Each can be interrupted by another crash and repeated."""

import errno
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from pmfs.engine.engine import Engine
from pmfs.engine.restart_state import RestartState
from pmfs.engine.space import InodeState
from pmfs.errors import PoolError
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.pins import Pins
from pmfs.fs.regions.catalog import Catalog
from pmfs.pool.file import quote_path


@dataclass(frozen=True)
class Takeover:
    """What the daemon of a mount inherits from one that has ended."""

    pool_fds: Mapping[str, int]  # the pool's open files, which have its locks, by path
    state: RestartState
    unwritten_paths: Collection[str] = ()  # the files whose cached pages the disk may lack

    def require_written(self, paths: Iterable[str]) -> None:
        for path in paths:
            if path in self.unwritten_paths:
                message = f"the host has failed to write {quote_path(path)}; mount the pool again"
                raise PoolError(errno.EIO, message)


@dataclass(frozen=True)
class RecoveryReport:
    inodes: int
    rolled_back_transactions: int
    replayed_entries: int
    erased_entries: int
    freed_orphans: int
    damaged_inodes: int
    damaged_indexes: bool
    shared_pages: int
    restored_superblock: bool
    seconds: float

    @property
    def found_damage(self) -> bool:
        return bool(self.damaged_inodes or self.damaged_indexes or self.shared_pages)

    def format_summary(self) -> str:
        text = (
            f"Recovered {self.inodes} inodes in {self.seconds * 1000:.0f} ms: "
            f"log entries replayed {self.replayed_entries}, "
            f"unfinished entries erased {self.erased_entries}, "
            f"transactions rolled back {self.rolled_back_transactions}, "
            f"removed files freed {self.freed_orphans}."
        )
        if self.restored_superblock:
            text += " A bad superblock was restored from its copy."
        if self.damaged_inodes:
            text += f" Damaged inodes: {self.damaged_inodes}."
        if self.damaged_indexes:
            text += " A spatial index is damaged."
        if self.shared_pages:
            text += f" Pages with two owners: {self.shared_pages}."
        if self.found_damage:
            text += " The pool takes no changes until it is repaired. Run pmfs fsck."
        return text


def recover(
    engine: Engine,
    attach_namespace: Callable[[Namespace], tuple[Pins, int]],
    *,
    restored_superblock: bool,
    takeover: Takeover | None,
) -> RecoveryReport:
    """Recovers the pool of `engine` after a crash. A damaged pool is made read-only.

    `attach_namespace` is called with the namespace before anything in it changes. It returns the
    pins that are still in use, and the number of the inode whose pages all stay pinned, or 0. With
    `takeover`, programs can still use removed files, so the orphans are not freed, and the caller
    removes the stale index entries.
    """
    start_s = time.perf_counter()
    # The cells are recovered first, because they hold the start of each log and the committed
    # length of each directory's log.
    rolled_back = engine.recover_transactions()
    if takeover:
        takeover.state.resolve_witnesses(engine)
    index_pages, damaged_indexes = _recover_indexes(engine)
    states, counts = engine.recover_inodes(index_pages)
    damaged = states.count(InodeState.DAMAGED)
    pinned_orphans = _find_inos_in_state(states, InodeState.PINNED_ORPHAN)
    orphans = sorted(_find_inos_in_state(states, InodeState.ORPHAN) + pinned_orphans)
    pinned = _find_inos_in_state(states, InodeState.PINNED)
    namespace = Namespace(engine, InodeAllocator(engine, states))
    if damaged or damaged_indexes or counts["shared_pages"]:
        # Pages that only damaged metadata references appear free, but fsck may recover them.
        engine.refuse_changes(errno.EUCLEAN)
    pins, retained_ino = attach_namespace(namespace)
    if engine.is_writable:
        namespace.inodes.allocator.drop_empty_pages()
        namespace.inodes.orphans.update(orphans)
        if takeover:
            pinned += pinned_orphans
        else:
            namespace.free_unused(orphans)
        for ino in set(pinned) - {retained_ino}:
            pins.unpin_stale_pages(ino)
        namespace.inodes.indexes.begin_cleanup()
        for _ in () if takeover else namespace.inodes.indexes.remove_stale_entries():
            pass
    return RecoveryReport(
        inodes=namespace.inodes.allocator.count,
        rolled_back_transactions=rolled_back,
        freed_orphans=len(orphans) if engine.is_writable and not takeover else 0,
        damaged_inodes=damaged,
        damaged_indexes=damaged_indexes,
        restored_superblock=restored_superblock,
        seconds=time.perf_counter() - start_s,
        **counts,
    )


def _recover_indexes(engine: Engine) -> tuple[bytes, bool]:
    """Returns the packed page numbers of all R-trees, and whether any tree is damaged."""
    try:
        trees = Catalog(engine).trees
        return b"".join(tree.walk(recovers=True).pages for tree in trees), False
    except OSError as error:
        if error.errno not in (errno.EIO, errno.ENOENT):
            raise
        return b"", True


def _find_inos_in_state(states: bytearray, state: InodeState) -> list[int]:
    inos, ino = [], states.find(state)
    while ino >= 0:
        inos.append(ino)
        ino = states.find(state, ino + 1)
    return inos
