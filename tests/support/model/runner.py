"""The comparison of pmfs with the host, over operations and remounts."""

import collections
import errno
import os
import re
import tempfile

from pmfs.fs.volume import Volume
from tests.support.fsck import assert_fsck_clean
from tests.support.machine import TMPFS
from tests.support.model.operations import OPERATIONS, Subject, capture_outcome
from tests.support.model.picker import PAGE, Picker, generate_bytes
from tests.support.model.sharing import ATOMIC_OPERATIONS, CopyingHost, PmfsMount
from tests.support.model.snapshot import (
    compute_digest,
    describe_tree,
    get_exact_status,
    get_portable_status,
    remove_everything,
)

_STEPS_BETWEEN_SNAPSHOTS = 20
_TRACE_LINES = 25
_STEPS_BETWEEN_FILLS, _STEPS_WHILE_FULL = 50, 20


def compare_with_host(
    pool_path, attach, *, seed, mounts, steps, operations=OPERATIONS, **picker_options
):
    """Runs `steps` operations in each of `mounts` sessions of a pool, with fsck after each session.

    `attach()` is a context manager that opens the pool and yields a `pmfs.Pool`, or a `Directory`
    on a mount. `picker_options` are passed to `Picker`. Returns the number of successes by
    operation name.

    If `operations` includes snapshots, the pool is also filled periodically and rolled back between
    sessions. The keys "enospc" and "rollback" count the resulting failures and the rollbacks.
    """
    with tempfile.TemporaryDirectory(prefix="pmfs-host-", dir=TMPFS) as root:
        run = _Run(CopyingHost(root), seed, operations, picker_options)
        try:
            run.run_sessions(pool_path, attach, mounts, steps)
        except Exception as error:
            trace = "\n".join(run.trace)
            raise AssertionError(f"seed {seed} failed after\n{trace}") from error
    return run.successes


def _probe_user_xattrs(directory):
    try:
        os.setxattr(directory, "user.probe", b"")
    except OSError:
        return False  # tmpfs before Linux 6.6
    os.removexattr(directory, "user.probe")
    return True


class _Run:
    def __init__(self, host, seed, operations, picker_options):
        self.host = Subject(host)
        self.picker = Picker(seed, host, **picker_options)
        self.trace = collections.deque(maxlen=_TRACE_LINES)
        if not _probe_user_xattrs(host.root):
            operations = {name: op for name, op in operations.items() if not name.endswith("xattr")}
        self.operations = operations
        self.has_snapshots = "create_snapshot" in operations
        extras = ("enospc", "rollback") if self.has_snapshots else ()
        self.successes = dict.fromkeys([*operations, *extras], 0)

    def run_sessions(self, pool_path, attach, mounts, steps):
        with attach() as fs:
            self.host.fs.chmod(".", fs.stat(".").st_mode & 0o7777)
            if self.has_snapshots:  # the snapshot directory stays allocated
                fs.create_snapshot("first"), fs.delete_snapshot("first")
            used_when_empty, initial_pages = _count_used_pages(fs), fs.statvfs().f_blocks
            before = describe_tree(fs, get_exact_status)
        for mount in range(mounts):
            with attach() as fs:
                _assert_same_tree(describe_tree(fs, get_exact_status), before)
                self.run_session(Subject(fs), steps)
                before = describe_tree(fs, get_exact_status)
            self.trace.append("remount")
            assert_fsck_clean(pool_path)
            if self.host.fs.snapshot_names and mount % 2 == 0:
                before = self.roll_back(pool_path, attach)
        with attach() as fs:
            _assert_same_tree(describe_tree(fs, get_exact_status), before)
            remove_everything(fs)
            for name in fs.listxattr("."):
                fs.removexattr(".", name)
            for name in self.picker.random.sample(
                self.host.fs.snapshot_names, len(self.host.fs.snapshot_names)
            ):
                with fs.open_snapshot(name) as view, self.host.fs.open_snapshot(name) as copy:
                    _assert_same_tree(describe_tree(view), describe_tree(copy))
                fs.delete_snapshot(name)
        with attach() as fs:
            added_pages = fs.statvfs().f_blocks - initial_pages
            checksum_pages = added_pages and added_pages // 1024 + 1
            assert 0 <= _count_used_pages(fs) - used_when_empty <= checksum_pages

    def roll_back(self, pool_path, attach):
        name = self.picker.choose(*self.host.fs.snapshot_names)
        self.trace.append(f"rollback to {name}")
        self.host.fs.roll_back(name)
        with Volume.open(pool_path) as volume:
            assert volume.snapshots.roll_back(name.encode())
        assert_fsck_clean(pool_path)
        self.successes["rollback"] += 1
        with attach() as fs:
            _assert_same_tree(describe_tree(fs), describe_tree(self.host.fs))
            return describe_tree(fs, get_exact_status)

    def run_session(self, subject, steps):
        try:
            for step in range(steps):
                self.run_step(subject)
                if self.has_snapshots and step % _STEPS_BETWEEN_FILLS == _STEPS_BETWEEN_FILLS - 1:
                    self.run_steps_while_full(subject)
                if (steps - 1 - step) % _STEPS_BETWEEN_SNAPSHOTS == 0:
                    _assert_same_tree(describe_tree(subject.fs), describe_tree(self.host.fs))
                    assert _describe_open_files(subject) == _describe_open_files(self.host)
        finally:
            self.host.close_files()
            subject.close_files()

    def run_steps_while_full(self, subject):
        """Fills the pool and runs steps on pmfs first. The host skips those that fail with
        ENOSPC."""
        operations = {name: op for name, op in self.operations.items() if name in ATOMIC_OPERATIONS}
        _open_unlinked_file(self.host.fs).close()
        with _open_unlinked_file(subject.fs) as filler:
            self.trace.append("fill")
            for _ in range(_STEPS_WHILE_FULL):
                _allocate_pages(
                    filler, subject.fs.statvfs().f_bavail - self.picker.choose(0, 0, 0, 1, 2, 5)
                )
                self.run_step(subject, operations)
            filler.truncate(0)
        self.trace.append("free the filler")

    def run_step(self, subject, full_pool_operations=None):
        operations = full_pool_operations or self.operations
        weights = [operation.weight for operation in operations.values()]
        (name,) = self.picker.random.choices(list(operations), weights)
        operation = operations[name]
        arguments = operation.draw(self.picker)
        actual = full_pool_operations and capture_outcome(operation.run, subject, arguments)
        if actual == ("error", "ENOSPC"):
            assert name not in ("delete_snapshot", "grow")
            self.trace.append(f"{name}{_abbreviate_value(arguments)} -> ENOSPC")
            self.successes["enospc"] += 1
            return
        if name == "pwrite" and actual and _is_short_write(subject, actual, arguments[1]):
            slot, data, offset = arguments
            self.host.get_file(slot).pwrite(generate_bytes(data)[: actual[1]], offset)
            return
        expected = capture_outcome(operation.run, self.host, arguments)
        self.trace.append(
            f"{name}{_abbreviate_value(arguments)} -> {_abbreviate_value(expected)[:200]}"
        )
        actual = actual or capture_outcome(operation.run, subject, arguments)
        _assert_same_outcome(name, actual, expected)
        self.successes[name] += expected[0] == "ok"


def _assert_same_outcome(name, actual, expected):
    if name == "run_transaction" and actual[0] == expected[0] == "ok":
        for (step, actual_outcome), (_, expected_outcome) in zip(
            actual[1], expected[1], strict=True
        ):
            _assert_same_outcome(step, actual_outcome, expected_outcome)
    # If both errors apply, kernel versions differ in which they return.
    elif name in ("rename", "exchange") and actual[1] == "ENOTDIR":
        assert expected[1] in ("ENOTDIR", "ENOTEMPTY", "EINVAL")
    else:
        assert actual == expected


def _is_short_write(subject, actual, data):
    """Returns whether `actual` is a short write. Through the page cache, the part of a write in its
    first page may commit separately."""
    is_head = actual[0] == "ok" and 0 < actual[1] < min(data[1], PAGE)
    return is_head and isinstance(subject.fs, PmfsMount)


def _count_used_pages(fs):
    return (space := fs.statvfs()).f_blocks - space.f_bfree


def _open_unlinked_file(fs):
    file = fs.open("filler", "xb")
    fs.unlink("filler")
    return file


def _allocate_pages(file, pages):
    chunk_pages = pages
    while 0 < chunk_pages <= pages:
        try:
            file.fallocate(file.stat().st_size, chunk_pages * PAGE)
            pages -= chunk_pages
            chunk_pages = pages
        except OSError as error:
            assert error.errno == errno.ENOSPC
            chunk_pages //= 2


def _describe_open_files(subject):
    return {
        slot: (
            get_portable_status(file.stat()),
            file.readable() and compute_digest(file.pread(2**23, 0)),
        )
        for slot, file in subject.files.items()
    }


def _assert_same_tree(actual, expected):
    assert list(actual) == list(expected)
    for path in expected:
        assert actual[path] == expected[path], ascii(path)


def _abbreviate_value(value):
    return re.sub(
        r"(..?)\1{20,}", lambda run: f"{run[1]}*{len(run[0]) // len(run[1])}", ascii(value)
    )
