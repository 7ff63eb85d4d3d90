"""A pool whose file is overwritten in place while it is open neither uses nor damages the copy."""

import errno
import os
import shutil

import pytest

import pmfs
from tests.media.pool_helpers import DATA_A, DATA_B, MIB, read_file, read_from_replica, write_file
from tests.media.test_removed_pool import wait_for_clock_tick
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.polling import wait_until


def create_pool(path, contents):
    with pmfs.Pool.create(path, 8 * MIB) as pool:
        write_file(pool, "a", contents)
    return path


def create_backup(path):
    return shutil.copy(path, path.with_name("backup"))


def create_backup_while_open(path):
    with pmfs.Pool.open(path):
        return create_backup(path)


def create_other_pool(path):
    return create_pool(path.with_name("other"), DATA_B)


def overwrite_in_place(source, target):
    with open(target, "r+b") as file:
        file.write(source.read_bytes())


@pytest.mark.parametrize("overwrite", [shutil.copyfile, overwrite_in_place])
@pytest.mark.parametrize(
    "create_source", [create_backup, create_backup_while_open, create_other_pool]
)
def test_library_fails_reads_and_changes(scratch_dir, create_source, overwrite):
    source = create_source(path := create_pool(scratch_dir / "pool", DATA_A))
    pool = pmfs.Pool.open(path)
    file = pool.open("a", "r+b")
    overwrite(source, path)
    wait_for_clock_tick()
    for call in (
        lambda: file.pread(9, 0),
        lambda: file.write(DATA_B),
        lambda: pool.mkdir("d"),
        pool.close,
    ):
        with expect_errno(errno.EIO):
            call()
    assert path.read_bytes() == source.read_bytes()


def test_mount_and_clients_fail_reads_and_changes(scratch_dir):
    backup = create_backup(path := create_pool(scratch_dir / "pool", DATA_A))
    with mount_pool(path) as mount:
        with launch_client() as client:
            fd = client.open(mount.path / "a")
            assert [client.pwrite(fd, b"new") for _ in range(3)] == [3] * 3
            overwrite_in_place(backup, path)
            wait_until(lambda: "overwritten" in mount.read_log())
            assert (client.pwrite(fd, b"new"), client.pread(fd, 3)) == ("EIO", "EIO")
            with expect_errno(errno.EIO):
                os.mkdir(mount.path / "directory")
        assert run_pmfs("umount", mount.path).returncode == 1
    assert path.read_bytes() == backup.read_bytes()


@pytest.mark.parametrize("replica_index", [0, 1])
def test_mirror_continues_with_the_other_replica(replicas, replica_index):
    backup = create_backup(replicas[replica_index])
    with pmfs.Pool.open(replicas[0]) as pool:
        write_file(pool, "a", DATA_B)
        overwrite_in_place(backup, replicas[replica_index])
        wait_for_clock_tick()
        assert read_file(pool, "a") == DATA_B
        write_file(pool, "b", DATA_A)
    assert replicas[replica_index].read_bytes() == backup.read_bytes()
    assert (
        read_from_replica(replicas[1 - replica_index], "a"),
        read_from_replica(replicas[1 - replica_index], "b"),
    ) == (
        DATA_B,
        DATA_A,
    )
    with pmfs.Pool.open(replicas[replica_index]) as pool:
        assert read_file(pool, "a") == DATA_B
