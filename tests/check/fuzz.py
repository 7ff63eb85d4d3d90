"""Corrupts the sample pools at random and runs every reader on them.

Run as `python -m tests.check.fuzz FIRST_SEED COUNT`. The fuzzer prints each seed before its case
and limits its own time and memory, so the last seed printed replays a crash or a hang.
"""

import contextlib
import errno
import faulthandler
import functools
import itertools
import json
import logging
import math
import random
import re
import resource
import stat
import sys
import tempfile
from pathlib import Path

from pmfs import Pool
from pmfs.base.boxes import BOX_XATTR
from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.inspect import inspect_pool
from pmfs.check.problems import Kind, Stage
from pmfs.check.repair.driver import repair_pool
from pmfs.check.scrub import scrub_pool
from pmfs.errors import PoolError
from pmfs.fs.namespace.flags import RESTRICTIONS
from pmfs.fs.volume import Volume
from tests.check.cases import select_sample
from tests.check.history import assert_snapshot_changes_are_reported, read_snapshots
from tests.check.mutations import Mutator
from tests.check.samples import (
    PAGE,
    Builder,
    accept_all_data,
    assert_intact_or_lost,
    is_file,
    read_indexes,
    read_tree,
    verify_indexes,
    walk_volume,
)
from tests.support import machine

CASE_LIMIT_S = 30
HEAP_LIMIT_BYTES = 1 << 30
RESIDENT_LIMIT_KIB = 256 << 10


@functools.cache
def get_mutator(**sample_options):
    return Mutator(select_sample(**sample_options).image)


def choose_sample(rng):
    probabilities = {"crashed": 0.5, "data_checksums": 0.5, "has_history": 0.4}
    return {name: rng.random() < probabilities[name] for name in probabilities}


def run_case(seed, path):
    rng = random.Random(seed)
    sample_options, is_forged = choose_sample(rng), rng.random() < 0.6
    data_checksums = sample_options["data_checksums"]
    _, original, indexes, snapshots = select_sample(**sample_options)
    image = get_mutator(**sample_options).mutate(rng, is_forged=is_forged)
    try:
        problems = check_image(image).problems
    except PoolError:
        problems = None

    path.write_bytes(image)
    has_bad_data = data_checksums and detect_scrub_damage(path)
    browse_with_the_library(path)
    if snapshots:
        snapshot_tree = None
        with contextlib.suppress(OSError):
            snapshot_tree = read_snapshots(path)
        if problems == [] and not has_bad_data:
            assert snapshot_tree is not None and None not in snapshot_tree.values(), (
                "fsck missed a snapshot's damage"
            )
        for name, item in (snapshot_tree or {}).items() if not is_forged else ():
            assert item in (None, snapshots[name]), f"{name} changed without an error"
        path.write_bytes(image)
    if not problems or any(p.kind.stage is Stage.INDEXES for p in problems) or rng.random() < 0.1:
        failures = use_indexes(path)
        assert problems != [] or not failures, (
            f"fsck reported no problem, but index calls failed: {failures}"
        )
        path.write_bytes(image)
    engine_tree = use_damaged_pool(path)
    if problems == [] and not has_bad_data:
        assert engine_tree is not None and None not in engine_tree.values(), (
            "fsck reported no problem, but a read failed"
        )
    if not is_forged:
        assert_no_silent_corruption(original, engine_tree, problems, data_checksums)
    if problems is None:
        return

    path.write_bytes(image)
    run_inspect(path, rng.choice([b"/dir/../cleaned", *(p.ino or 1 for p in problems)]))
    if not is_forged and rng.random() < 0.5:
        overwrite_free_space(path)
        problems = check_pool(path).problems
    try:
        if rng.random() < 0.3:
            repair_pool(path, allow_loss=False)
        outcome = repair_pool(path, allow_loss=True)
    except PoolError as error:
        assert error.errno == errno.ENOTSUP, error
        return
    assert outcome.report.problems == [], outcome.report.problems
    if any(problem.kind is Kind.CHECKSUMS_LOST for problem in outcome.repaired):
        accept_all_data(path)
    repaired = read_tree(path)
    repaired_snapshots = read_snapshots(path) if snapshots else {}
    if None in (*repaired.values(), *repaired_snapshots.values()):
        # A forged entry may point to a foreign page, which only the data checksum detects.
        assert is_forged and detect_scrub_damage(path)
        return
    if not is_forged:
        assert_unreported_files_intact(original, repaired, problems)
        for old_tree, new_tree in (original, repaired), (snapshots, repaired_snapshots):
            check_paths_are_intact_or_lost(old_tree, new_tree)
        assert_snapshot_changes_are_reported(
            snapshots, repaired_snapshots, [*problems, *outcome.repaired]
        )
    expected_indexes = {} if is_forged else indexes
    is_lossy = any(p.kind in (Kind.INDEX_LOST, Kind.INDEX_ENTRIES) for p in problems)
    verify_indexes(
        read_indexes(path),
        repaired,
        expected_indexes,
        may_lose=expected_indexes if is_lossy else (),
    )
    remove_all_and_verify(path, repaired)


def browse_with_the_library(path):
    with contextlib.suppress(OSError), Pool.open(path, read_only=True) as pool:
        for directory, *name_lists in itertools.islice(pool.walk("/"), 100):
            for name in itertools.chain(*name_lists):
                with contextlib.suppress(OSError):
                    pool.stat(f"{directory}/{name}")


def use_indexes(path):
    """Queries, splits, merges and drops indexes through the library. Returns the EIO errors."""
    failures = []

    @contextlib.contextmanager
    def record_eio():
        try:
            yield
        except OSError as error:
            if error.errno == errno.EIO:
                failures.append(error)

    def create_unbounded_box(dimensions):
        return (-math.inf,) * dimensions + (math.inf,) * dimensions

    with record_eio(), Pool.open(path) as pool:
        for dimensions in range(1, 5):
            with record_eio():
                for file_path in pool.find(create_unbounded_box(dimensions), "/"):
                    pool.setxattr(file_path, BOX_XATTR, b"3,3,4,4")
        for name in (name for name in pool.spatial_indexes() if "\0" not in name):
            with record_eio():
                index = pool.spatial_index(name)
                boxes = [(coordinate,) * 2 * index.dimensions for coordinate in range(30)]
                with record_eio():
                    index.insert_many(boxes, "/empty")
                for hit in index.query(create_unbounded_box(index.dimensions)):
                    with record_eio(), contextlib.suppress(ValueError):  # a forged range is invalid
                        index.delete(hit.box, hit.path, hit.offset, hit.length)
                index.drop()
    return failures


def use_damaged_pool(path):
    """Reads, writes and removes every accessible file. Returns the tree that was read, or None if
    the pool does not open."""
    engine_tree = None
    with contextlib.suppress(OSError), Volume.open(path) as volume:
        engine_tree = walk_volume(volume)
        for step in generate_changes(Builder(volume), engine_tree):
            with contextlib.suppress(OSError):
                step()
    with contextlib.suppress(OSError):
        Volume.open(path).close()
    with contextlib.suppress(PoolError):
        check_pool(path)
    return engine_tree


def overwrite_free_space(path):
    """Overwrites free pages, which must not include any page that a damaged file still owns."""
    with contextlib.suppress(OSError), Volume.open(path) as volume:
        builder = Builder(volume)
        builder.file_count = 100
        with contextlib.suppress(OSError):
            builder.create_file("/filler", *[(index * 4 * PAGE, 4 * PAGE) for index in range(128)])
        volume.namespace.unlink(*builder.resolve_parent("/filler"))


def generate_changes(builder, tree):
    def rewrite(ino):
        handle = builder.namespace.open(ino)
        try:
            if builder.engine.has_lost_pages(handle):
                builder.engine.write(handle, b"w" * 2 * PAGE, 0)
            builder.engine.write(handle, b"w" * 5000, 100)
            builder.engine.truncate(handle, 3000)
            builder.engine.append(handle, b"a")
        finally:
            builder.namespace.close(ino, handle)

    def remove(path, call):
        call(*builder.resolve_parent(path))

    yield lambda: builder.create_file("/new file", (0, 2 * PAGE))
    for path, item in sorted(tree.items(), reverse=True):
        is_directory = item is not None and stat.S_ISDIR(item.mode)
        if is_file(item):
            yield functools.partial(rewrite, item.ino)
        if item is not None and item.attributes:
            yield functools.partial(builder.namespace.set_xattr, item.ino, b"trusted.new", b"value")
        if path != "/":
            yield functools.partial(
                remove, path, builder.namespace.rmdir if is_directory else builder.namespace.unlink
            )
    yield lambda: remove("/new file", builder.namespace.unlink)


def assert_no_silent_corruption(original, engine_tree, problems, data_checksums):
    """Asserts that `engine_tree` matches `original`, except for unreadable files that `problems`
    reports."""
    for path, item in (engine_tree or {}).items():
        assert item in (None, original[path]), f"{path} changed without an error"
    paths = {problem.path for problem in problems or ()}
    if engine_tree is None and data_checksums and paths & {"<system>", "<system>/checksums"}:
        return  # the open fails, since no data could be verified
    if problems is not None and all(problem.ino > 1 for problem in problems):
        damaged = {problem.ino for problem in problems}
        assert engine_tree is not None, problems
        for path, item in engine_tree.items():
            assert item or original[path].ino in damaged, f"{path} is unreadable: {problems}"


def assert_unreported_files_intact(original, repaired, problems):
    lossy = [problem for problem in problems if not problem.kind.is_safe]
    if not lossy:
        assert repaired == original, problems
    old, new = ({item.ino: item for item in tree.values()} for tree in (original, repaired))
    reported_inos = {problem.ino for problem in lossy}
    for ino, item in new.items():
        if is_file(item) and ino in old:
            assert ino in reported_inos or item == old[ino], f"inode {ino} changed: {problems}"
            assert_intact_or_lost(old[ino], item)


def check_paths_are_intact_or_lost(old_tree, new_tree):
    """Asserts that each path in both trees resolves to the same inode, with no added permission and
    no wrong byte."""
    for path in old_tree.keys() & new_tree.keys():
        old, new = old_tree[path], new_tree[path]
        if "<index" not in path and is_file(old):
            assert old.ino == new.ino and not new.mode & ~old.mode & 0o6077, path
            assert_intact_or_lost(old, new)


def run_inspect(path, target):
    with contextlib.suppress(FileNotFoundError):
        json.dumps(inspect_pool(path, target))


def detect_scrub_damage(path):
    try:
        return bool(scrub_pool(path).damaged)
    except PoolError:
        return False


def remove_all_and_verify(path, tree):
    with Volume.open(path) as volume:
        assert volume.recovery is None
        for item in tree.values():  # forged chattr flags are enforced too
            if volume.namespace.stat(item.ino).flags & RESTRICTIONS:
                volume.set_inode_flags(item.ino, 0)
        for step in generate_changes(Builder(volume), tree):
            try:
                step()
            except OSError as error:  # a forged entry can allocate all free pages to its file
                if error.errno != errno.ENOSPC or volume.namespace.statfs().f_bavail > 2:
                    raise
    assert check_pool(path).problems == []
    with Pool.open(path) as pool:
        for snapshot in pool.snapshots():
            pool.delete_snapshot(snapshot.name)
    check_state = scan_image(path.read_bytes())
    system = {
        node.ino
        for node in (check_state.system, check_state.snapshots_directory, check_state.checksums)
        if node
    }
    assert (check_state.problems, check_state.nodes.keys() - system) == ([], {1})
    assert not any(read_indexes(path).values())


def read_peak_resident_kib():
    """Returns VmHWM in KiB. Unlike ru_maxrss, it is not inherited from the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def main(first_seed, count):
    logging.disable()
    resource.setrlimit(resource.RLIMIT_DATA, (HEAP_LIMIT_BYTES, HEAP_LIMIT_BYTES))
    faulthandler.enable()
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        for seed in range(first_seed, first_seed + count):
            print(seed, flush=True)
            faulthandler.dump_traceback_later(CASE_LIMIT_S, exit=True)
            run_case(seed, Path(directory, "pool"))
            assert read_peak_resident_kib() < RESIDENT_LIMIT_KIB
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
