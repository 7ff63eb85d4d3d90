"""Validates a crash image: fsck, recovery, comparison with the model, and further writes."""

import errno
import stat
import struct

from pmfs.check.checker import check_image
from pmfs.crash.model.state import EntryState, PoolState
from pmfs.crash.simulation.session import Image, Session
from pmfs.engine import lib
from pmfs.engine.media import PAGE_BYTES, Persistence
from pmfs.errors import PoolError

# An empty pool still has two pointer pages and a page of cells, for its root.
_EMPTY_TABLE_PAGES = 3
_MAX_SYSTEM_INODES = 2


class Violation(Exception):
    """A crash image violates atomicity or durability."""


class Validator:
    """Validates the images of one workload, and records which recovered pools it has written to."""

    def __init__(self) -> None:
        self._written_pool_hashes: set[int] = set()

    def validate_image(
        self, image: Image, allowed: list[PoolState], *, may_skip_writes: bool = False
    ) -> int:
        """Returns the index of the state in `allowed` that `image` recovers to, or raises
        Violation.

        Modifies `image`. With `may_skip_writes`, skips the writes after recovery if an identical
        recovered pool has passed them.
        """
        # An interrupted mkfs may leave incomplete superblocks.
        if None not in allowed:
            _require_fsck_clean(image, "before recovery")
        with Session(image, Persistence.DAX) as session:
            try:
                session.mount()
            except PoolError as error:
                if None in allowed and _is_unformatted_error(error):
                    return allowed.index(None)
                raise
            recovery = session.volume.recovery
            if recovery and recovery.found_damage:
                raise Violation(recovery.format_summary())
            pool_hash = _hash_pool(session)
            actual = session.get_state()
            if actual not in allowed:
                raise Violation(
                    min((_describe_difference(actual, state) for state in allowed), key=len)
                )
            if not (may_skip_writes and pool_hash in self._written_pool_hashes):
                _check_further_use(session, actual or {})
                self._written_pool_hashes.add(pool_hash)
        return allowed.index(actual)


def _hash_pool(session: Session) -> int:
    """Hashes a recovered pool's free extents, and the contents of its allocated pages."""
    engine, image = session.volume.engine, session.image
    free, used, start = engine.save_space(), [], 0
    for first_page, count in struct.iter_unpack("II", free):
        used.append(image[start : first_page * PAGE_BYTES])
        start = (first_page + count) * PAGE_BYTES
    return hash((free, engine.get_stats()["free_pages"], b"".join([*used, image[start:]])))


def _check_further_use(session: Session, actual: dict[str, EntryState]) -> None:
    """Writes to the recovered pool, checks it after a clean close, and empties it."""
    _extend_files(
        session, {path: entry for path, entry in actual.items() if not path.startswith("@")}
    )
    if snapshot_entries := {path: entry for path, entry in actual.items() if path.startswith("@")}:
        current_entries = {
            path: entry for path, entry in (session.get_state() or {}).items() if path[:1] == "@"
        }
        if current_entries != snapshot_entries:
            raise Violation(
                f"after more writes, {_describe_difference(current_entries, snapshot_entries)}"
            )
    session.unmount()
    _require_fsck_clean(session.image, "after recovery and more writes")
    session.mount()
    if session.volume.recovery:
        raise Violation("a clean close was followed by recovery")
    _empty_pool(session)


def _is_unformatted_error(error: PoolError) -> bool:
    return error.errno == errno.EINVAL or "superblock" in str(error)


def _require_fsck_clean(image: Image, when: str) -> None:
    problems = check_image(image).problems
    if problems:
        raise Violation(f"fsck {when}: {problems[0]}")


def _describe_difference(actual: PoolState, expected: PoolState) -> str:
    actual, expected = actual or {}, expected or {}
    differences = []
    for path in sorted(actual.keys() | expected.keys()):
        if path not in actual or path not in expected:
            differences.append(f"{path} {'is missing' if path in expected else 'should not exist'}")
        elif actual[path] != expected[path]:
            pairs = zip(EntryState._fields, actual[path], expected[path], strict=True)
            fields = [
                name
                for name, actual_value, expected_value in pairs
                if actual_value != expected_value
            ]
            differences.append(f"{path or '/'} has the wrong {' and '.join(fields)}")
    return "; ".join(differences)


def _extend_files(session: Session, actual: dict[str, EntryState]) -> None:
    """Creates a file, and extends each file past a hole, where stale data would be visible."""
    for path, entry in actual.items():
        if entry.restrictions:
            session.set_flags(path, 0)
    session.create("/probe", stat.S_IFREG | 0o644)
    for name in actual[""].indexes:
        session.insert_chunks(name, "/probe", 0)
    files = {
        entry.first_name: (entry.content, entry.lost_pages, entry.has_unlogged_loss)
        for entry in actual.values()
        if stat.S_ISREG(entry.mode) and entry.content
    }
    files["/probe"] = (b"", [], False)
    for path, (content, _, _) in files.items():
        session.volume.engine.write(session.open(path), b"probe", len(content) + PAGE_BYTES)
    for path, (content, lost, has_unlogged_loss) in files.items():
        # A file with an unlogged loss reports a new hole as lost.
        hole = range(-(-len(content) // PAGE_BYTES), len(content) // PAGE_BYTES + 1)
        expected = (
            content + bytes(PAGE_BYTES) + b"probe",
            [*lost, *hole] if has_unlogged_loss else lost,
        )
        if session.read(session.open(path)) != expected:
            raise Violation(f"{path} has the wrong content once it has grown")


def _empty_pool(session: Session) -> None:
    """Removes everything, and raises Violation unless every page becomes free."""
    for path, inode in reversed(list(session.walk())):
        if not path:
            for name in session.namespace.list_xattrs(inode.ino):
                session.remove_xattr(path, name)
        elif stat.S_ISDIR(inode.mode):
            session.rmdir(path)
        else:
            session.unlink(path)
    for tree in session.indexes.ranges.trees:
        if not tree.is_empty():
            raise Violation(f"the index {tree.name!r} has outlived its files")
        session.drop_index(tree.name)
    for name in session.volume.snapshots.list_names():
        session.delete_snapshot(name.decode())
    engine = session.volume.engine
    fixed_pages = lib.FIRST_FREE_PAGE + 1 + _EMPTY_TABLE_PAGES
    if session.volume.data_checksums and not session.volume.checksum_handle:
        fixed_pages += (engine.page_count - 2) // lib.CHECKSUMS_PER_PAGE
    hidden = list(map(engine.read_inode, session.namespace.inodes.allocator.list_allocated()))
    if len(hidden) > 1 + _MAX_SYSTEM_INODES:
        raise Violation(f"{len(hidden)} inodes are left when the pool has been emptied")
    fixed_pages += len({inode.ino // lib.CELLS_PER_PAGE for inode in hidden}) - 1
    fixed_pages += sum(inode.pages for inode in hidden if inode.flags & lib.INODE_HIDDEN)
    missing = engine.page_count - fixed_pages - engine.get_stats()["free_pages"]
    if missing:
        raise Violation(f"{missing} pages did not return when the pool was emptied")
