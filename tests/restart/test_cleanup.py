"""The pause of a restart excludes the work that can wait, which is still done."""

import contextlib
import os

import pytest

import pmfs
from pmfs.base.boxes import BOX_XATTR
from pmfs.client.pool import PoolClient
from pmfs.fs.volume import Volume
from tests.restart.fatal_calls import mount_with_fatal_calls
from tests.support.mounts import mount_pool
from tests.support.supervision import assert_closed_cleanly

pytestmark = pytest.mark.slow

# A daemon logs each call of `target`, and whether it was serving requests.
LOG_CALLS = """
import pkgutil, sys
from pmfs.fuse.session import Session
phase = ["pause"]
def start_workers(self, start=Session.start_workers):
    phase[0] = "service"
    start(self)
def log_call(*arguments, function=pkgutil.resolve_name({target!r})):
    print("call during", phase[0], file=sys.stderr, flush=True)
    return function(*arguments)
owner, _, name = {target!r}.rpartition(".")
setattr(pkgutil.resolve_name(owner), name, log_call)
Session.start_workers = start_workers
"""
POSTPONE_CLEANUP = """
import trio
from pmfs.daemon.cleanup import Cleanup
Cleanup.run_steps = lambda self: trio.sleep_forever()
"""
AFTER_COMMIT = "pmfs.fs.regions.indexes.Indexes.after_commit"


def count_entries(pool_path):
    assert_closed_cleanly(pool_path)
    with Volume.open(pool_path) as volume:
        trees = volume.namespace.inodes.indexes.catalog.trees
        return {tree.name: len(list(tree.unpack(tree.search(tree.infinite_box)))) for tree in trees}


def test_unnamed_files_without_mappings_are_not_flushed(pool_path):
    """On a disk, each flush is an msync of the pool."""
    patch = LOG_CALLS.format(target="pmfs.engine.engine.Engine.flush_pinned")
    with (
        mount_pool(pool_path, patch=patch) as mount,
        open(os.open(mount.path, os.O_TMPFILE | os.O_RDWR), "r+b", 0) as file,
    ):
        file.write(b"data")
        mount.restart()
        assert os.pread(file.fileno(), 9, 0) == b"data"
        assert "call during" not in mount.read_log()


@pytest.mark.parametrize(
    "target",
    [
        "pmfs.fs.regions.attribute_index.AttributeIndex.validate_entry",
        "pmfs.fs.regions.range_indexes.RangeIndexes.probe_file",
    ],
)
def test_stale_entries_are_removed_after_the_pause(pool_path, target):
    patch = LOG_CALLS.format(target=target)
    with mount_with_fatal_calls(pool_path, AFTER_COMMIT, patch=patch) as mount:
        index = pmfs.spatial_index(mount.path, "index", 1)
        for name in "kept", "removed":
            (mount.path / name).touch()
            os.setxattr(mount.path / name, BOX_XATTR, b"0,1")
            index.insert((0, 1), name)
        with mount.die_at("before after_commit"):
            (mount.path / "removed").unlink()
            mount.get_status()  # which frees the file
        with mount.die_at("before after_commit"):
            os.setxattr(mount.path / "kept", BOX_XATTR, b"2,3")
        mount.restart()
        assert "call during pause" not in mount.read_log()
    assert count_entries(pool_path) == {b"": 1, b"index": 1}


def test_box_that_returns_before_the_cleanup_has_one_entry(pool_path):
    with mount_with_fatal_calls(pool_path, AFTER_COMMIT, patch=POSTPONE_CLEANUP) as mount:
        for name in "returned", "moved":
            (mount.path / name).touch()
            os.setxattr(mount.path / name, BOX_XATTR, b"0,1")
            with mount.die_at("before after_commit"):
                os.setxattr(mount.path / name, BOX_XATTR, b"2,3")
        os.setxattr(mount.path / "returned", BOX_XATTR, b"0,1")
    assert count_entries(pool_path) == {b"": 2}


def test_interrupted_deletion_of_a_snapshot_finishes_after_the_pause(pool_path):
    patch = LOG_CALLS.format(target="pmfs.fs.snapshots.deletion._remove_entries")
    target = "pmfs.fs.snapshots.snapshots.Snapshots.delete"
    with (
        mount_with_fatal_calls(pool_path, target, patch=patch) as mount,
        contextlib.closing(PoolClient(str(mount.path))) as client,
    ):
        paths = [mount.path / str(index) for index in range(500)]
        for path in paths:
            path.write_bytes(b"data")
        client.create_snapshot("old")
        for path in paths:
            path.unlink()
        assert mount.get_status()["inodes"] > len(paths)
        with mount.die_at("after delete"):
            client.delete_snapshot("old")
            assert mount.get_status()["inodes"] < 10
        assert "call during service" in mount.read_log()
        assert "call during pause" not in mount.read_log()
