"""An open file stays readable after its snapshot is deleted and the daemon restarts."""

import contextlib
import os
import random

import pytest

from pmfs.client.pool import PoolClient
from pmfs.fs.volume import Volume
from tests.restart.fatal_calls import iterate_kill_steps
from tests.support.full_pool import fill_pool
from tests.support.model.directory import Directory
from tests.support.mounts import mount_pool

MIB = 1 << 20
DATA = random.Random(0).randbytes(MIB + 5)


def change_snapshot(mount, method):
    with contextlib.closing(PoolClient(str(mount.path))) as client:
        method(client, "old")


def open_in_snapshot(mount, name):
    return open(mount.path / ".snapshots/old" / name, "rb", buffering=0)


def read_from_daemon(file):
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file.fileno(), len(DATA), 0)


def get_used_mib(mount):
    status = os.statvfs(mount.path)
    return (status.f_blocks - status.f_bfree) * status.f_frsize / MIB


@pytest.fixture
def mount(pool_path):
    """Its snapshot has three files, of which only "shared" is still in the live tree."""
    with mount_pool(pool_path) as mount:
        for name in "shared", "removed", "unused":
            (mount.path / name).write_bytes(DATA)
        change_snapshot(mount, PoolClient.create_snapshot)
        (mount.path / "removed").unlink(), (mount.path / "unused").unlink()
        yield mount


def test_only_the_open_files_keep_their_space_until_they_are_closed(mount):
    used_mib = get_used_mib(mount)
    with open_in_snapshot(mount, "shared") as shared, open_in_snapshot(mount, "removed") as removed:
        change_snapshot(mount, PoolClient.delete_snapshot)
        (mount.path / "shared").unlink()
        mount.restart()
        assert round(used_mib - get_used_mib(mount)) == 1
        assert read_from_daemon(removed) == DATA
        removed.close()
        assert round(used_mib - get_used_mib(mount)) == 2
        mount.restart()
        assert read_from_daemon(shared) == DATA
    assert round(used_mib - get_used_mib(mount)) == 3


def test_recovery_of_a_dead_mount_frees_the_open_files(pool_path, mount):
    inode_count = mount.get_status()["inodes"]
    file = open_in_snapshot(mount, "removed")
    change_snapshot(mount, PoolClient.delete_snapshot)
    mount.kill()
    with contextlib.suppress(OSError):
        file.close()
    with Volume.open(pool_path) as volume:
        assert volume.recovery.freed_orphans == 1
        assert volume.recovery.inodes < inode_count


@pytest.mark.slow
def test_deletion_on_a_full_pool_retains_the_open_files(mount):
    with open_in_snapshot(mount, "removed") as file:
        fill_pool(Directory(mount.path))
        change_snapshot(mount, PoolClient.delete_snapshot)
        mount.restart()
        assert read_from_daemon(file) == DATA


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_file_is_readable_after_a_kill_at_each_step(pool_path, mount_with_kill_points):
    with mount_with_kill_points(pool_path, seconds=600) as mount:
        used_mib = get_used_mib(mount)
        for kill in iterate_kill_steps(mount):
            (mount.path / "file").write_bytes(DATA)
            change_snapshot(mount, PoolClient.create_snapshot)
            (mount.path / "file").unlink()
            with open_in_snapshot(mount, "file") as file:
                with kill:
                    change_snapshot(mount, PoolClient.delete_snapshot)
                assert read_from_daemon(file) == DATA
            assert round(get_used_mib(mount) - used_mib) == 0
