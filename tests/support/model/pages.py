"""A model of mappings, clones, snapshots and a full pool, in every combination.

The expected contents of a few files of one size are byte arrays. An operation either succeeds and
changes them, or fails and changes nothing. It may fail only while the pool is full, and a write or
a store only if it touches a page that the file does not own.
"""

import collections
import contextlib
import errno
import itertools
import random
from dataclasses import dataclass, field

from tests.support.fsck import assert_fsck_clean
from tests.support.full_pool import fill_pool
from tests.support.library import PAGE, expect_errno, read_file
from tests.support.model.snapshot import compute_digest

_FILE_NAMES = ("a", "b", "c")
_PAGE_COUNT = 64
_SIZE = _PAGE_COUNT * PAGE
_MAX_SNAPSHOTS = 2
_TRACE_LINES = 30
# The weight of each operation, by the name of its method.
OPERATION_WEIGHTS = {
    "store_pages": 20,
    "load_pages": 5,
    "flush_mapping": 2,
    "unmap_file": 6,
    "close_file": 3,
    "write_bytes": 5,
    "allocate_pages": 4,
    "punch_hole": 4,
    "truncate_and_extend": 3,
    "clone_pages": 8,
    "create_snapshot": 5,
    "delete_snapshot": 6,
    "fill_pool": 6,
    "free_space": 5,
    "verify_contents": 2,
}
_MODIFYING_OPERATIONS = (
    *("store_pages", "write_bytes", "allocate_pages", "punch_hole", "truncate_and_extend"),
    *("clone_pages", "create_snapshot", "delete_snapshot"),
)


@dataclass
class _File:
    name: str
    contents: bytearray = field(default_factory=lambda: bytearray(_SIZE))
    # Pages that are certainly allocated and have no other owner.
    owned_pages: set = field(default_factory=set)
    is_cloned: bool = False


def run_page_model(pool_path, attach, *, seed, mount_count, step_count):
    """Runs `step_count` steps in each of `mount_count` sessions. `attach()` returns a context
    manager of `page_subjects.py`.

    Returns a Counter of (operation, has succeeded, conditions). The conditions are a frozenset of
    "mapped", "cloned", "snapshot" and "full", as they were when the operation started.
    """
    model = _Model(seed)
    try:
        with attach() as subject:
            initial_free_pages = subject.call(model.create_files)
        for _ in range(mount_count):
            with attach() as subject:
                subject.call(model.run_steps, step_count)
            assert_fsck_clean(pool_path)
        with attach() as subject:
            assert subject.call(model.remove_everything) == initial_free_pages
    except Exception as error:
        raise AssertionError(f"seed {seed} failed after\n" + "\n".join(model.trace)) from error
    return model.coverage


def run_removal_model(attach, remove_pool, *, seed, step_count):
    """Calls `remove_pool()` after `step_count` steps. Every change must then fail with EIO and
    leave the files and the snapshots as they were. So must the close."""
    model = _Model(seed)
    with expect_errno(errno.EIO), attach() as subject:
        try:
            subject.call(model.create_files)
            subject.call(model.run_steps, step_count)
            subject.call(model.run_steps_after_removal, remove_pool)
        except Exception as error:
            raise AssertionError(f"seed {seed} failed after\n" + "\n".join(model.trace)) from error


class _Model:
    """Each operation takes a file and a range of pages, and returns whether it has succeeded."""

    def __init__(self, seed):
        self.trace = collections.deque(maxlen=_TRACE_LINES)
        self.coverage = collections.Counter()
        self._random = random.Random(seed)
        self._files = [_File(name) for name in _FILE_NAMES]
        self._snapshots = {}  # the contents of each file, by the snapshot's name
        self._is_full = False
        self._subject = self._filesystem = None

    def create_files(self, subject):
        """Returns the pool's free page count while all files are empty."""
        filesystem = subject.filesystem
        filesystem.create_snapshot("first")  # the directory of snapshots outlives it
        filesystem.delete_snapshot("first")
        filesystem.open("filler", "xb").close()
        for name in _FILE_NAMES:
            with filesystem.open(name, "xb") as file:
                file.truncate(_SIZE)
        return filesystem.statvfs().f_bfree

    def remove_everything(self, subject):
        """Verifies the contents, empties all files, and returns the pool's free page count."""
        self.run_steps(subject, 0)
        for name in self._snapshots:
            self._filesystem.delete_snapshot(name)
        for name in (*_FILE_NAMES, "filler"):
            self._filesystem.truncate(name, 0)
        return self._filesystem.statvfs().f_bfree

    def __getstate__(self):
        return vars(self) | {"_subject": None, "_filesystem": None}

    def run_steps(self, subject, step_count):
        self._subject, self._filesystem = subject, subject.filesystem
        self.trace.append("attach")
        self.verify_contents()
        for _ in range(step_count):
            (name,) = self._random.choices([*OPERATION_WEIGHTS], [*OPERATION_WEIGHTS.values()])
            file, pages = self._random.choice(self._files), self._draw_pages()
            conditions = self._get_conditions(file)
            self.trace.append(f"{name}({file.name}, {pages}) with {sorted(conditions)}")
            has_succeeded = getattr(self, name)(file, pages)
            self.trace[-1] += f" -> {has_succeeded}"
            self.coverage[name, has_succeeded, conditions] += 1

    def run_steps_after_removal(self, subject, remove_pool):
        self.free_space()
        self.create_snapshot()
        for file in self._files:
            subject.get_file(file.name)
        remove_pool()
        for name, file in itertools.product(_MODIFYING_OPERATIONS, self._files):
            pages = self._draw_pages()
            self.trace.append(f"{name}({file.name}, {pages}) after the removal")
            with expect_errno(errno.EIO):
                getattr(self, name)(file, pages)
        self.verify_contents()

    def _draw_pages(self):
        count = self._random.choice((1, 2, 8, 40, _PAGE_COUNT))
        first = self._random.randint(0, _PAGE_COUNT - count)
        return range(first, first + count)

    def _draw_byte_range(self, pages):
        """Returns the offset and the size of a range that touches each of `pages`."""
        start = pages.start * PAGE + self._random.choice((0, self._random.randrange(PAGE // 2)))
        end = pages.stop * PAGE - self._random.choice((0, self._random.randrange(PAGE // 2)))
        return start, end - start

    def _get_conditions(self, file):
        conditions = {
            "mapped": file.name in self._subject.mappings,
            "cloned": file.is_cloned,
            "snapshot": self._snapshots,
            "full": self._is_full,
        }
        return frozenset(name for name, is_true in conditions.items() if is_true)

    def _try_call(self, function, *arguments, may_fail=True, expected_errno=errno.ENOSPC):
        try:
            function(*arguments)
        except OSError as error:
            if not (self._is_full and may_fail and error.errno == expected_errno):
                raise
            return False
        return True

    def _map_file(self, file):
        if file.name in self._subject.mappings:
            return True
        is_direct = self._subject.has_direct_mappings
        return self._try_call(self._subject.map_file, file.name, may_fail=is_direct)

    def _try_access(self, function, *arguments, may_fail):
        may_fail &= not self._subject.has_direct_mappings
        return self._try_call(function, *arguments, may_fail=may_fail, expected_errno=errno.EFAULT)

    # Mappings

    def store_pages(self, file, pages):
        if not self._map_file(file):
            return False
        for index in pages:
            offset, size = self._draw_byte_range(range(index, index + 1))
            data = self._random.randbytes(size)
            arguments = self._subject.store_bytes, file.name, offset, data
            if not self._try_access(*arguments, may_fail=index not in file.owned_pages):
                return False
            file.contents[offset : offset + size] = data
            file.owned_pages.add(index)
        return True

    def load_pages(self, file, pages):
        def verify_page(index, read_only):
            actual = self._subject.load_page(file.name, index, read_only=read_only)
            assert compute_digest(actual) == compute_digest(
                file.contents[index * PAGE : (index + 1) * PAGE]
            )

        return self._map_file(file) and all(
            self._try_access(
                verify_page, index, index == pages.start, may_fail=index not in file.owned_pages
            )
            for index in pages
        )

    def flush_mapping(self, file, pages):
        if file.name in self._subject.mappings:
            self._subject.mappings[file.name].flush()
        return True

    def unmap_file(self, file, pages):
        self._subject.unmap_file(file.name)
        return True

    def close_file(self, file, pages):
        self._subject.close_file(file.name)
        return True

    # System calls

    def write_bytes(self, file, pages):
        offset, size = self._draw_byte_range(pages)
        data = self._random.randbytes(size)

        def write_remainder():
            """A write through the page cache can be short."""
            nonlocal offset, data
            while data:
                count = self._subject.get_file(file.name).pwrite(data, offset)
                file.contents[offset : offset + count] = data[:count]
                offset, data = offset + count, data[count:]
            file.owned_pages.update(pages)

        return self._try_call(write_remainder, may_fail=not file.owned_pages.issuperset(pages))

    def allocate_pages(self, file, pages):
        open_file = self._subject.get_file(file.name)
        if not self._try_call(open_file.fallocate, *self._draw_byte_range(pages)):
            return False
        file.owned_pages.update(pages)
        return True

    def punch_hole(self, file, pages):
        offset, size = self._draw_byte_range(pages)
        if not self._try_call(self._subject.get_file(file.name).punch_hole, offset, size):
            return False
        file.contents[offset : offset + size] = bytes(size)
        file.owned_pages.difference_update(pages)
        return True

    def truncate_and_extend(self, file, pages):
        size, _ = self._draw_byte_range(pages)
        open_file = self._subject.get_file(file.name)
        if self._subject.is_library and file.name in self._subject.mappings:
            with expect_errno(errno.ETXTBSY):
                open_file.truncate(0)
            self._subject.unmap_file(file.name)
        if not self._try_call(open_file.truncate, size):
            return False
        # Growth into a direct mapping allocates the pages.
        if not self._try_call(
            open_file.truncate, _SIZE, may_fail=self._subject.has_direct_mappings
        ):
            self._subject.unmap_file(file.name)
            open_file.truncate(_SIZE)
        file.contents[size:] = bytes(_SIZE - size)
        file.owned_pages.difference_update(range(pages.start, _PAGE_COUNT))
        return True

    # Shared pages

    def clone_pages(self, source, pages):
        target = self._random.choice([file for file in self._files if file is not source])
        if self._subject.is_library:
            pages = range(_PAGE_COUNT)
        if not self._try_call(self._subject.clone_pages, source.name, target.name, pages):
            return False
        byte_range = slice(pages.start * PAGE, pages.stop * PAGE)
        target.contents[byte_range] = source.contents[byte_range]
        for file in source, target:
            file.owned_pages.difference_update(pages)
            file.is_cloned = True
        return True

    def create_snapshot(self, *_):
        name = f"s{self.coverage.total()}"
        if self._subject.has_direct_mappings and self._subject.mappings:
            with expect_errno(errno.EBUSY):
                self._filesystem.create_snapshot(name)
            self._subject.close_files()
        if len(self._snapshots) == _MAX_SNAPSHOTS:
            self._delete_snapshot(self._random.choice([*self._snapshots]))
        if not self._try_call(self._filesystem.create_snapshot, name):
            return False
        self._snapshots[name] = {file.name: bytes(file.contents) for file in self._files}
        for file in self._files:
            file.owned_pages.clear()
        return True

    def delete_snapshot(self, *_):
        for name in self._random.sample([*self._snapshots], len(self._snapshots)):
            self._delete_snapshot(name)
        return True

    def _delete_snapshot(self, name):
        self._verify_snapshot(name)
        self._filesystem.delete_snapshot(name)
        del self._snapshots[name]

    # Space

    def fill_pool(self, *_):
        """Leaves a few pages free in some calls, so that operations run out of space midway."""
        free_page_count = self._random.choice((0, 0, 3, 30))
        size = fill_pool(self._filesystem)
        self._is_full = True
        with contextlib.suppress(OSError):
            self._filesystem.truncate("filler", max(size - free_page_count * PAGE, 0))
        return True

    def free_space(self, *_):
        """Deletes all snapshots before truncating the filler, since they reference its pages."""
        if self._is_full:
            self.delete_snapshot()
            self._filesystem.truncate("filler", 0)
            self._is_full = False
        for file in self._files:
            if self._random.random() < 0.3 and self.allocate_pages(file, range(_PAGE_COUNT)):
                file.is_cloned = False
        return True

    # Verification

    def verify_contents(self, *_):
        for file in self._files:
            assert compute_digest(read_file(self._filesystem, file.name)) == compute_digest(
                file.contents
            ), file.name
        assert [info[0] for info in self._filesystem.snapshots()] == [*self._snapshots]
        for name in self._snapshots:
            self._verify_snapshot(name)
        return True

    def _verify_snapshot(self, name):
        with self._filesystem.open_snapshot(name) as snapshot:
            for file_name, expected in self._snapshots[name].items():
                assert compute_digest(read_file(snapshot, file_name)) == compute_digest(expected), (
                    name,
                    file_name,
                )
