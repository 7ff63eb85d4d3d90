"""Reads a whole open pool in small steps, while other threads use it.

The engine repairs from the mirror whatever it reads, so a scrub only has to read.
"""

import array
import contextlib
import errno
import stat
from collections.abc import Callable, Generator, Iterator

from pmfs.base.findings import Damage, ScrubFindings
from pmfs.base.ranges import (
    merge_ranges,
)
from pmfs.engine import lib
from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES
from pmfs.engine.scrubber import Scrubber
from pmfs.fs.namespace.paths import find_paths
from pmfs.fs.regions.catalog import Catalog
from pmfs.fs.snapshots.paths import find_snapshot_paths
from pmfs.fs.volume import Volume

_CELLS_PER_PAGE: int = lib.CELLS_PER_PAGE


class Scrub:
    def __init__(self, volume: Volume) -> None:
        self._volume, self._engine, self._namespace = volume, volume.engine, volume.namespace
        self._scrubber = Scrubber(volume.engine)
        self._initial_repair_count = volume.media.get_fault_counts()[1]
        self._rewrite_count = 0
        self._generations = array.array("q")  # of each visited inode, by number
        self.damage: list[Damage] = []
        self.lost: list[Damage] = []
        self._reported: set[tuple[int, str]] = set()
        self.busy: list[int] = []
        self.checked_bytes = 0  # counts file data only
        self.done_bytes = 0
        space = volume.namespace.statfs()
        self.total_bytes = (space.f_blocks - space.f_bfree) * space.f_frsize

    def get_findings(self) -> ScrubFindings:
        repairs = (
            self._volume.media.get_fault_counts()[1]
            - self._initial_repair_count
            + self._rewrite_count
        )
        bad_pages = [(run.start, len(run)) for run in self._volume.health.list_bad_pages()]
        findings = ScrubFindings(self.checked_bytes, repairs, self.damage, self.busy, bad_pages)
        findings.lost = self.lost
        if self._volume.read_only:
            findings.repairs, findings.unrepaired = 0, self._volume.media.get_fault_counts()[1]
        return findings

    def run(self, progress: Callable[[str, int, int], None]) -> ScrubFindings:
        with contextlib.closing(self.run_steps()) as steps:
            for _ in steps:
                progress("scrubbing", self.done_bytes, self.total_bytes)
        return self.get_findings()

    def run_steps(self) -> Generator[None]:
        """Performs the scrub, and yields after each step.

        No lock is held at a yield, but a file may stay open until the generator is closed.
        """
        with self._namespace.lock:
            if self._engine.is_writable:
                self._rewrite_count += self._volume.health.restore_superblocks()
            self._scrubber.read_tables()
        # During the first pass, unread data can move to a new inode, such as a snapshot's copy. The
        # second pass reads those inodes.
        for is_first_pass in True, False:
            with self._namespace.lock:
                pages = sorted(
                    {
                        ino // _CELLS_PER_PAGE
                        for ino in self._namespace.inodes.allocator.list_allocated()
                    }
                )
            for page in pages:
                for ino in range(page * _CELLS_PER_PAGE, (page + 1) * _CELLS_PER_PAGE):
                    yield from self._scrub_inode(ino)
                self.done_bytes += PAGE_BYTES * is_first_pass
                yield
        yield from self._scrub_indexes()
        yield from self._resolve_paths()
        self._volume.health.record_faults()

    @contextlib.contextmanager
    def _record_errors(self, ino: int, part: str) -> Iterator[None]:
        """Records EIO as damage to `part` of inode `ino`, and EBUSY in `busy`. Ignores ENOENT."""
        try:
            yield
        except FileNotFoundError:
            pass
        except OSError as error:
            if error.errno == errno.EBUSY:
                self.busy.append(ino)
            elif error.errno == errno.EIO:
                if (ino, part) not in self._reported:
                    self._reported.add((ino, part))
                    self.damage.append(Damage(ino, part))
            else:
                raise

    def _scrub_inode(self, ino: int) -> Iterator[None]:
        with contextlib.ExitStack() as resources:
            inode, handle = None, 0
            with self._namespace.lock:
                with self._record_errors(ino, "inode"):
                    inode = self._engine.read_inode(ino)
                if inode is None or not self._mark_visited(inode):
                    return
                with self._record_errors(ino, "extended attributes"):
                    self._engine.read_records(inode.attributes)
                with self._record_errors(ino, "log"):
                    if stat.S_ISREG(inode.mode):
                        handle = self._open_data(inode, resources)
                    else:
                        self._engine.read_records(inode.log)
            self.done_bytes += (inode.pages - inode.data_pages) * PAGE_BYTES
            if handle:
                with self._record_errors(ino, "data"):
                    yield from self._scrub_data(inode, handle)

    def _mark_visited(self, inode: Inode) -> bool:
        """Records `inode` as visited. Returns False if this generation was already visited."""
        generations = self._generations
        generations.extend([-1] * (inode.ino + 1 - len(generations)))
        previous, generations[inode.ino] = generations[inode.ino], inode.generation
        return previous != inode.generation

    def _open_data(self, inode: Inode, resources: contextlib.ExitStack) -> int:
        """Verifies the log of `inode`. Returns a handle for its data, or 0 if there is none to
        read."""
        engine, namespace = self._engine, self._namespace
        if not inode.flags & lib.INODE_HIDDEN:
            handle = namespace.open(inode.ino)
            resources.callback(namespace.close, inode.ino, handle)
            self._rewrite_count += self._scrubber.read_log(handle)
            return handle
        # A handle does not keep a snapshot's copy from being freed, so read a frozen copy.
        handle = engine.acquire_handle(inode.ino)
        try:
            self._rewrite_count += self._scrubber.read_log(handle)
            if handle == self._volume.checksum_handle or not inode.data_pages:
                return 0
            frozen = engine.freeze(handle)
            resources.callback(engine.release_handle, frozen)
            return frozen
        finally:
            engine.release_handle(handle)

    def _scrub_data(self, inode: Inode, handle: int) -> Iterator[None]:
        if lost_ranges := self._scrubber.find_lost_ranges(handle):
            self.lost.append(Damage(inode.ino, ranges=lost_ranges))
        damaged: list[range] = []
        page = 0
        while (step := self._scrubber.read_data(handle, page)).next_page:
            page = step.next_page
            self.checked_bytes += step.checked_pages * PAGE_BYTES
            self.done_bytes += step.checked_pages * PAGE_BYTES
            damaged += (
                range(bad_page * PAGE_BYTES, (bad_page + 1) * PAGE_BYTES)
                for bad_page in step.damaged
            )
            yield
        size = self._engine.get_size(handle)
        spans = [span for span in merge_ranges(damaged) if span.start < size]
        if spans:
            ranges = [(span.start, min(span.stop, size) - span.start) for span in spans]
            self.damage.append(Damage(inode.ino, ranges=ranges))

    def _scrub_indexes(self) -> Iterator[None]:
        catalog = self._namespace.inodes.indexes.catalog
        trees = []
        with self._namespace.lock, self._record_errors(0, "list of indexes"):
            trees = catalog.read()
            _ = Catalog(self._engine).trees
        for tree in trees:
            name = repr(tree.name.decode(errors="replace")) if tree.name else "of boxes"
            with self._namespace.lock, self._record_errors(0, f"index {name}"):
                if tree in catalog.read():
                    self.done_bytes += len(tree.walk(checks_entries=True).pages) // 4 * PAGE_BYTES
            yield

    def _resolve_paths(self) -> Iterator[None]:
        findings = self.damage + self.lost
        inos = {damage.ino for damage in findings} - {0}
        paths = {ino: [path] for ino, path in find_paths(self._namespace, inos).items()}
        for snapshot_paths in find_snapshot_paths(self._volume.snapshots, inos) if inos else ():
            for ino, path in snapshot_paths.items():
                paths.setdefault(ino, []).append(path)
            yield
        for damage in findings:
            if damage.ino in paths:
                damage.path, *damage.snapshot_paths = paths[damage.ino]
