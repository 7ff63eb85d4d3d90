"""The in-memory state of a namespace's inodes: reference counts, orphans and recent renames."""

import itertools
from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.directory_cache import DirectoryCache
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.regions.history import History
from pmfs.fs.regions.indexes import Indexes

_MAX_RECENT_NAMES = 4096


class Kernel(Protocol):
    """The kernel's references to the inodes of a mount, which the FUSE workers count."""

    def has_reference(self, ino: int) -> bool: ...

    def record_orphan(self, ino: int) -> None: ...

    def list_freed_inos(self) -> list[int]: ...


class Inodes:
    """The namespace lock protects all of this state."""

    def __init__(self, engine: Engine, numbers: InodeAllocator) -> None:
        self.engine = engine
        self.allocator = numbers
        self.indexes = Indexes(engine)
        self.directory_cache = DirectoryCache()
        self.history: History | None = None  # created by the first region query
        # Inodes without a name, which are freed when their last reference is dropped.
        self.orphans: set[int] = set()
        # Orphans that have never had a name, and can therefore be linked.
        self.linkable: set[int] = set()
        # Orphans that could not be freed because the host was full, and that
        # `Namespace.free_unused` retries.
        self.deferred_orphans: set[int] = set()
        # Whether pages or inode numbers may have leaked, which only recovery reclaims.
        self.needs_recovery = False
        # The number of steps that have begun and not ended. An interrupted step leaves it above 0,
        # which also makes the next open run recovery.
        self.unfinished_step_count = 0
        # The number of names set or removed, and the latest ones with their directories.
        self.name_change_count = 0
        self._recent_names: deque[tuple[int, bytes]] = deque(maxlen=_MAX_RECENT_NAMES)
        # Set while snapshots exist. It is called with the inodes that a commit will change.
        self.preserve: Callable[[Iterable[Inode]], None] | None = None
        self.kernel: Kernel | None = None
        # Inodes freed before the kernel forgot them. Their numbers stay allocated until it does.
        self.evicted: set[int] = set()
        self.reference_counts: dict[int, int] = {}
        engine.set_inode_count(numbers.count)

    def count_name_changes(self, directory: int, names: Collection[bytes]) -> None:
        # Count first, because after an interruption an excess is harmless.
        self.name_change_count += len(names)
        for name in names:
            self._recent_names.append((directory, name))

    def list_name_changes(self, count: int) -> list[tuple[int, bytes]] | None:
        """Returns the directory and name of each change since `name_change_count` was `count`.

        Returns None if some of those changes are no longer retained.
        """
        new_count = self.name_change_count - count
        if new_count > len(self._recent_names):
            return None
        return list(itertools.islice(reversed(self._recent_names), new_count))

    def add_references(self, ino: int, delta: int) -> None:
        count = self.reference_counts.get(ino, 0) + delta
        if count > 0:
            self.reference_counts[ino] = count
        else:
            self.reference_counts.pop(ino, None)

    def attach_kernel(self, kernel: Kernel) -> None:
        """Adopts the references of `kernel`, which a previous daemon may have given it."""
        self.kernel = kernel
        self.linkable.update(self.orphans)  # the kernel makes the same check
        for ino in self.orphans:
            kernel.record_orphan(ino)
        for ino in kernel.list_freed_inos():
            self.allocator.reserve(ino)
            self.evicted.add(ino)

    def can_free(self, ino: int, *, is_new: bool = False) -> bool:
        """Returns whether the unlinked inode `ino` has no references.

        A FUSE worker can give the kernel a new reference until the removal of the last name has
        committed. On a mount, an existing inode must therefore be an orphan before it is freed.
        """
        if ino in self.reference_counts:
            return False
        if self.kernel is None or is_new or ino in self.evicted:
            return True
        return ino in self.orphans and not self.kernel.has_reference(ino)

    def add_orphan(self, ino: int) -> None:
        self.orphans.add(ino)
        if self.kernel is not None:
            self.kernel.record_orphan(ino)

    def release_number(self, ino: int) -> None:
        """Frees the number of the freed inode `ino`, unless the kernel has yet to forget it."""
        self.orphans.discard(ino)
        self.linkable.discard(ino)
        if ino not in self.evicted:
            self.allocator.free(ino)

    def record_forgotten(self, ino: int) -> None:
        """Frees the number of the evicted inode `ino` once the kernel has no reference to it."""
        if ino in self.evicted and not (self.kernel and self.kernel.has_reference(ino)):
            self.evicted.remove(ino)
            self.allocator.free(ino)

    def drop_references(self) -> None:
        self.reference_counts.clear()
        self.kernel = None
        for ino in list(self.evicted):
            self.record_forgotten(ino)
