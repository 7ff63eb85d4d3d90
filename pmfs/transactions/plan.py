"""The steps of one transaction. Each step runs on a draft at once, and again at the commit.

`Plan` implements the transactions' `Backend`. Every call needs the namespace lock.
"""

import contextlib
import errno
import stat
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from pmfs.base.access_probes import MAKE_RIGHTS, AccessRight
from pmfs.engine.inode import Inode
from pmfs.errors import ConflictError, create_os_error
from pmfs.fs.namespace import names
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.observed_change import CommitObserver, ObservedChange
from pmfs.fs.namespace.paths import Location
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.range_indexes import get_file_key
from pmfs.transactions.draft import FIRST_DRAFT_INO, Draft, Entry
from pmfs.transactions.staging import OpenFiles

# The limit on changes, and on files read or written. A commit holds the namespace lock throughout.
MAX_STEPS = 65536


class NameChange(NamedTuple):
    """The effect of one step. A new inode has no `source`, and a removed inode has no `target`."""

    inode: Inode
    source: Entry | None
    target: Entry | None
    replaced: Inode | None = None


# Takes the change, and a map from each drafted directory's number to its number in that change.
type Step = Callable[[Change, dict[int, int]], NameChange | None]

# The errors that a step which succeeded on the draft raises only after another writer's change.
_CONFLICT_ERRNOS = (
    *(errno.ENOENT, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY),
    *(errno.EINVAL, errno.ENXIO, errno.ESTALE, errno.EBUSY),
)

_CREATE_RIGHTS = AccessRight.MAKE_REG | AccessRight.WRITE_FILE
_REPLACE_RIGHTS = _CREATE_RIGHTS | AccessRight.REMOVE_FILE
# Landlock denies a move by which a file would gain a right. The rules of subdirectories are unknown
# here, so a move needs every right to the file's contents already.
_MOVE_RIGHTS = (
    AccessRight.REFER
    | AccessRight.READ_FILE
    | AccessRight.READ_DIR
    | AccessRight.WRITE_FILE
    | AccessRight.TRUNCATE
)


class Plan:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._namespace = rules.namespace
        self._engine = rules.namespace.engine
        self._draft = Draft(rules.namespace)
        self._files = OpenFiles(rules.namespace)
        self._steps: list[Step] = []
        self._installed: set[int] = set()
        self._original_inos: dict[int, int | None] = {}  # the source of each staged copy
        self._index_key_pairs: list[tuple[int, int]] = []
        self._may_use_reserve = True
        self.name_changes: list[NameChange] = []  # set by `commit`, in the order of the steps

    @property
    def edited_names(self) -> list[Entry]:
        """The entries of existing directories that the commit will set or remove."""
        return self._draft.edited_entries

    @property
    def open_inos(self) -> list[int]:
        """The inode numbers of the files that the plan has read or staged."""
        return list(self._files)

    @property
    def read_entries(self) -> Mapping[Entry, int]:
        """The inode number that each entry on the plan's paths had before the commit, or 0."""
        return self._draft.reads

    # Names

    def mkdir(self, path: bytes, mode: int) -> None:
        drafted_inos: list[int] = []

        def run_step(change: Change, created_inos: dict[int, int]) -> NameChange | None:
            parent = self._read_parent(change, created_inos, location)
            if change.find(parent, location.name) is None:
                self._rules.check_add(parent)
                self._rules.check_rights(AccessRight.MAKE_DIR)
            directory_mode = stat.S_IFDIR | mode & 0o1777
            inode = names.create(
                change, parent.ino, location.name, directory_mode, self._rules.creator
            )
            drafted_inos.append(inode.ino)
            created_inos[drafted_inos[0]] = inode.ino
            return NameChange(inode, None, (parent.ino, location.name))

        with self._detect_conflicts():
            location = self._resolve_parent(path)
            if not location.is_entry:
                raise create_os_error(errno.EEXIST)
            self._add_step(run_step)
        self._may_use_reserve = False

    def remove(self, path: bytes, as_directory: bool) -> None:
        def run_step(change: Change, created_inos: dict[int, int]) -> NameChange | None:
            parent = self._read_parent(change, created_inos, location)
            if inode := change.find(parent, location.name):
                self._rules.check_remove(parent, inode)
                self._rules.check_rights(_get_remove_right(as_directory))
                if as_directory and change is self._draft:  # ENOTEMPTY reveals an entry
                    self._draft.read_one_entry(inode)
                if location.trailing_slash and not stat.S_ISDIR(inode.mode):
                    raise create_os_error(errno.ENOTDIR)
            names.remove(change, parent.ino, location.name, as_directory=as_directory)
            return NameChange(inode, (parent.ino, location.name), None) if inode else None

        with self._detect_conflicts():
            location = self._resolve_parent(path)
            if not location.name:
                raise create_os_error(errno.EBUSY if as_directory else errno.EISDIR)
            self._add_step(run_step)

    def rename(self, source: bytes, target: bytes) -> None:
        # A rename between two links of one file is a no-op. Later steps depend on that, so the
        # draft and the commit must agree.
        no_op_results: set[bool] = set()

        def run_step(change: Change, created_inos: dict[int, int]) -> NameChange | None:
            parent, new_parent = (
                self._read_parent(change, created_inos, old),
                self._read_parent(change, created_inos, new),
            )
            if (inode := change.find(parent, old.name)) is None:
                raise create_os_error(errno.ENOENT)
            # This may ask for the step to be repeated, so it precedes the read of the target.
            self._rules.check_rights(_get_rename_rights(inode, parent.ino != new_parent.ino))
            replaced = change.find(new_parent, new.name)
            if (old.trailing_slash or new.trailing_slash) and not stat.S_ISDIR(inode.mode):
                raise create_os_error(errno.ENOTDIR)
            self._rules.check_remove(parent, inode)
            if replaced:
                self._rules.check_remove(new_parent, replaced)
                if stat.S_ISDIR(inode.mode) and replaced.ino != inode.ino and change is self._draft:
                    self._draft.read_one_entry(replaced)
            else:
                self._rules.check_add(new_parent)
            no_op_results.add(replaced is not None and replaced.ino == inode.ino)
            if len(no_op_results) > 1:
                raise create_os_error(errno.ESTALE)
            if stat.S_ISDIR(inode.mode) and parent.ino != new_parent.ino:
                self._rules.check_write(inode)
            names.rename(change, parent.ino, old.name, new_parent.ino, new.name, 0)
            if True in no_op_results:
                return None
            return NameChange(inode, (parent.ino, old.name), (new_parent.ino, new.name), replaced)

        with self._detect_conflicts():
            old, new = self._resolve_parent(source), self._resolve_parent(target)
            if not (old.is_entry and new.is_entry):
                raise create_os_error(errno.EBUSY)
            was_read = new.entry in self._draft.reads or old.entry == new.entry
            self._add_step(run_step)
            if not was_read:
                self._draft.discard_read(new.entry)

    def install(self, file: int, path: bytes, exclusive: bool) -> None:
        def run_step(change: Change, created_inos: dict[int, int]) -> NameChange | None:
            parent = self._read_parent(change, created_inos, location)
            old = change.find(parent, location.name)
            if old is None:
                self._rules.check_add(parent)
                self._rules.check_rights(_CREATE_RIGHTS)
            elif exclusive:
                raise create_os_error(errno.EEXIST)
            elif stat.S_ISREG(old.mode) and old.ino not in self._files.staged:
                self._rules.check_write(old)
                self._rules.check_remove(parent, old)
                self._rules.check_rights(_REPLACE_RIGHTS)
                if self._original_inos.get(file) != old.ino:
                    self._rules.check_rights(AccessRight.TRUNCATE)
            names.install(change, parent.ino, location.name, file, self._rules.creator)
            return NameChange(change.read(file), None, (parent.ino, location.name), old)

        if file in self._installed or file not in self._files.staged:
            raise create_os_error(errno.EBADF)
        with self._detect_conflicts():
            location, was_read = self._resolve_file(path, exclusive)
            self._add_step(run_step)
            if not (was_read or exclusive):
                self._draft.discard_read(location.entry)
        self._installed.add(file)
        self._may_use_reserve = False

    # Contents

    def find_readable_file(self, path: bytes) -> int:
        """Returns the inode number of the regular file at `path`, which the caller may read."""
        with self._detect_conflicts():
            resolver = self._rules.create_resolver(self._draft)
            inode = resolver.resolve_inode(
                resolver.resolve_parent(path, self._rules.start), follow=True
            )
            if not stat.S_ISREG(inode.mode):
                raise create_os_error(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ENXIO)
        self._require_no_conflict()  # the reads must not straddle another commit
        if inode.ino not in self._files.staged:
            self._rules.check_read(inode)
            self._rules.check_rights(AccessRight.READ_FILE)
        return inode.ino

    def fetch(self, path: bytes) -> int:
        ino = self.find_readable_file(path)
        if ino not in self._files:
            _check_limit(len(self._files))
            self._files.open_versioned(ino)
        return ino

    def stage(self, original: int | None) -> int:
        _check_limit(len(self._files))
        self._rules.check_rights(AccessRight.WRITE_FILE)
        file = self._files.stage(self._rules.creator)
        self._original_inos[file] = original
        try:
            if original is not None:
                self._files.copy(original, file)
        except OSError:
            self._files.close(file)
            raise
        return file

    def write_file(self, path: bytes, data: bytes | memoryview) -> None:
        file = self.stage(None)
        try:
            self.write(file, data, 0)
            self.install(file, path, exclusive=False)
        except Exception:
            self.discard(file)
            raise

    def clone(self, source: bytes, target: bytes) -> None:
        """Copies `source` to `target`, as the plan's only step. The copy is atomic, and concurrent
        writes to `source` cause no conflict."""
        file = self.stage(self.fetch(source))
        self._files.versions.clear()
        self.install(file, target, exclusive=False)

    def copy_index_entries(self, source: int, target: int) -> None:
        if source not in self._files or target not in self._files:
            raise create_os_error(errno.EBADF)
        _check_limit(len(self._index_key_pairs))
        source_inode, target_inode = map(self._engine.read_inode, (source, target))
        if target not in self._files.staged:
            self._rules.check_write(target_inode)
            self._rules.check_rights(AccessRight.WRITE_FILE)
        self._index_key_pairs.append((get_file_key(source_inode), get_file_key(target_inode)))

    def discard(self, file: int) -> None:
        if file in self._files.staged and file not in self._installed:
            self._files.close(file)

    def get_size(self, file: int) -> int:
        return self._engine.get_size(self._files.get_handle(file))

    def read(self, file: int, size: int, offset: int) -> bytes:
        return self._engine.read(self._files.get_handle(file), size, offset)

    def write(self, file: int, data: bytes | memoryview, offset: int) -> None:
        self._engine.write(self._files.get_handle(file, for_writing=True), data, offset)

    def truncate(self, file: int, size: int) -> None:
        self._rules.check_rights(AccessRight.TRUNCATE)
        self._engine.truncate(self._files.get_handle(file, for_writing=True), size)

    # Commit and cleanup

    def commit(self, observer: CommitObserver | None = None) -> None:
        """Applies all steps atomically. Raises ConflictError if anything that was read has
        changed."""
        self._require_no_conflict()
        try:
            if not self._steps:
                self._engine.commit([], unchanged=self._files.versions)
                return
            with self._begin_change(observer) as change:
                change.unchanged = self._files.versions
                created_inos: dict[int, int] = {}
                name_changes = [run_step(change, created_inos) for run_step in self._steps]
                if self._index_key_pairs:
                    ranges = self._namespace.inodes.indexes.ranges
                    ranges.copy_entries(self._index_key_pairs, change.on_abort)
        except OSError as error:
            raise (_create_conflict_error() if error.errno in _CONFLICT_ERRNOS else error) from None
        self.name_changes = list(filter(None, name_changes))

    def end(self) -> None:
        self._steps.clear()
        self._files.end()
        self._draft.end()

    def _begin_change(self, observer: CommitObserver | None) -> Change:
        inodes = self._namespace.inodes
        if observer:
            return ObservedChange(inodes, observer, may_use_reserve=self._may_use_reserve)
        return Change(inodes, may_use_reserve=self._may_use_reserve)

    def _add_step(self, run_step: Step) -> None:
        _check_limit(len(self._steps))
        self._engine.require_writable()
        run_step(self._draft, {})
        self._steps.append(run_step)

    @contextlib.contextmanager
    def _detect_conflicts(self) -> Iterator[None]:
        """Raises ConflictError in place of an OSError that another writer's change may have
        caused."""
        try:
            yield
        except OSError as error:
            self._require_no_conflict()
            if error.errno in (errno.EIO, errno.ENOTEMPTY) and not self._draft.validate_counts():
                raise _create_conflict_error() from None
            raise

    def _require_no_conflict(self) -> None:
        if not self._draft.revalidate_reads():
            raise _create_conflict_error()

    def _resolve_parent(self, path: bytes) -> Location:
        return self._rules.create_resolver(self._draft).resolve_parent(path, self._rules.start)

    def _resolve_file(self, path: bytes, exclusive: bool) -> tuple[Location, bool]:
        """Resolves `path`, following symbolic links as open(2) does. Also returns whether the draft
        had already read the final entry."""
        resolver = self._rules.create_resolver(self._draft)
        location = resolver.resolve_parent(path, self._rules.start)
        while True:
            if exclusive and not location.is_entry:
                raise create_os_error(errno.EEXIST)
            if location.trailing_slash or not location.is_entry:
                raise create_os_error(errno.EISDIR)
            was_read = location.entry in self._draft.reads
            inode = self._draft.find(self._read_parent(self._draft, {}, location), location.name)
            if inode is None or exclusive or not stat.S_ISLNK(inode.mode):
                return location, was_read
            location = resolver.follow_link(location, inode)

    def _read_parent(
        self, change: Change, created_inos: dict[int, int], location: Location
    ) -> Inode:
        ino = location.directory
        return change.read(created_inos.get(ino, ino) if ino >= FIRST_DRAFT_INO else ino)


def _get_remove_right(is_directory: bool) -> AccessRight:
    return AccessRight.REMOVE_DIR if is_directory else AccessRight.REMOVE_FILE


def _get_rename_rights(inode: Inode, changes_parent: bool) -> AccessRight:
    rights = MAKE_RIGHTS[stat.S_IFMT(inode.mode)] | _get_remove_right(stat.S_ISDIR(inode.mode))
    return rights | _MOVE_RIGHTS if changes_parent else rights


def _check_limit(count: int) -> None:
    if count >= MAX_STEPS:
        raise OSError(errno.E2BIG, f"A transaction holds at most {MAX_STEPS} changes or files")


def _create_conflict_error() -> ConflictError:
    return ConflictError(errno.EAGAIN, "A file or name that the transaction read has changed")
