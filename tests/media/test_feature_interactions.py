"""Media failures combined with concurrent readers, growth, mappings, snapshots and read-only
pools."""

import contextlib
import errno
import itertools
import os
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pmfs
from pmfs.check.format import layout
from pmfs.fs.admin.grow import grow_volume
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.admin.scrub import Scrub
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    corrupt_pages,
    expect_pool_error,
    generate_data,
    ignore_progress,
    list_data_pages,
    needs_poison,
    read_file,
    read_from_replica,
    read_inode,
    run_json_command,
    write_file,
)
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.poison import PAGE, poison_pages


def test_page_that_changes_during_read_corrupts_neither_result_nor_replica(replicas):
    """A concurrent repair by another reader changes the page in the same way."""
    offset = list_data_pages(replicas[0], "/a")[0] * PAGE
    overwrite_script = f"""
import os, sys
fd = os.open(sys.argv[1], os.O_RDWR)
good = os.pread(fd, {PAGE}, {offset})
for _ in range(100_000):
    os.pwrite(fd, good[::-1], {offset})
    os.pwrite(fd, good, {offset})
"""
    with (
        pmfs.Pool.open(replicas[0]) as pool,
        pool.open("a", "rb", buffering=0) as file,
        subprocess.Popen([sys.executable, "-c", overwrite_script, replicas[0]]) as writer,
    ):
        while writer.poll() is None:
            with contextlib.suppress(OSError):
                assert file.pread(PAGE - 1, 0) == DATA_A[: PAGE - 1]
    assert read_from_replica(replicas[1], "a") == DATA_A


def test_growth_without_new_checksum_page_passes_fsck(scratch_dir):
    first = scratch_dir / "first"
    pmfs.Pool.create(first, 2 * MIB).close()
    attach_mirror(str(first), str(scratch_dir / "second"), ignore_progress)
    with pmfs.Pool.open(first) as pool:
        pool.grow(3 * MIB)
    assert_fsck_clean(first)


def test_growth_without_space_for_checksums_fails_and_passes_fsck(scratch_dir):
    first = scratch_dir / "first"
    pmfs.Pool.create(first, 8 * MIB, data_checksums=False).close()
    attach_mirror(str(first), str(scratch_dir / "second"), ignore_progress)
    with pmfs.Pool.open(first) as pool:
        names = [str(index) for index in range(600)]
        for name in names:
            write_file(pool, name, b"x")
            pool.truncate(name, 5 * PAGE)  # a smaller file would drop its log after each write
        with pool.open("fill", "wb") as file, expect_errno(errno.ENOSPC):
            file.writelines(itertools.repeat(bytes(PAGE)))
        files = [pool.open(name, "r+b") for name in names]
        for file in files:  # their logs exhaust the reserve
            with contextlib.suppress(OSError):
                file.write(b"y")
        with expect_errno(errno.ENOSPC):
            pool.grow(32 * MIB)
    assert_fsck_clean(first)
    with pmfs.Pool.open(first) as pool:
        pool.grow(32 * MIB)
    assert_fsck_clean(first)


@needs_poison
def test_growth_without_first_superblock_fails_and_pool_stays_usable(scratch_dir):
    with pmfs.Pool.create(path := scratch_dir / "pool", 8 * MIB) as pool:
        poison_pages(path, 0)
        with expect_pool_error(errno.EIO, path, "superblock"):
            pool.grow(16 * MIB)
        write_file(pool, "a", DATA_A)
    assert path.stat().st_size == 8 * MIB
    with pmfs.Pool.open(path) as pool:
        pool.grow(16 * MIB)
        assert read_file(pool, "a") == DATA_A
    assert_fsck_clean(path)


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_rollback_to_snapshot_with_lost_directory_entries_passes_fsck(scratch_dir, is_mirrored):
    replicas = [scratch_dir / "first", scratch_dir / "second"][: 1 + is_mirrored]
    path = replicas[0]
    with pmfs.Pool.create(path, 8 * MIB, mirror=replicas[1] if is_mirrored else None) as pool:
        pool.mkdir("d")
        write_file(pool, "d/a", DATA_A)
        write_file(pool, "b", DATA_B)
        pool.link("b", "d/b")
        pool.create_snapshot("s")
        pool.unlink("b")
    page = read_inode(path, "/d").record.log.head_page
    for replica in replicas:
        corrupt_pages(replica, page)
    assert run_json_command("fsck", "-y", path)[0] == 1
    result = run_pmfs("snapshot", "rollback", path, "s")
    assert result.returncode == 0, result.stderr
    assert_fsck_clean(path)
    with pmfs.Pool.open(path) as pool:
        assert (read_file(pool, "b"), pool.stat("b").st_nlink) == (DATA_B, 1)
        assert [read_file(pool, f"lost+found/{name}") for name in pool.listdir("lost+found")] == [
            DATA_A
        ]


def test_fsck_repairs_corrupt_transaction_log_that_is_valid_in_one_replica(replicas):
    for replica, owner in zip(replicas, [16, 200], strict=True):
        with replica.open("r+b") as file:
            file.seek(layout.get_tx_log_offset(16))
            file.write(struct.pack("<IIQ", 1, 1, owner << layout.CLOCK_BITS | 5))
    assert run_json_command("fsck", "-p", replicas[0])[0] == 1
    assert read_from_replica(replicas[1], "a") == DATA_A


def test_pages_past_end_of_truncated_replica_are_not_bad_in_the_other(replicas):
    with mount_pool(replicas[0]) as mount, launch_client() as client:
        fd = client.open(mount.path / "a")
        assert client.pwrite(fd, DATA_B) == len(DATA_B)
        os.truncate(replicas[1], 11 * PAGE)
        assert client.pwrite(fd, DATA_A) == len(DATA_A)
        (mount.path / "a").write_bytes(DATA_B)
    assert run_json_command("fsck", replicas[0])[1]["bad_pages"] == []


def test_growth_does_not_fill_a_truncated_pool_with_zeros(scratch_dir):
    with pmfs.Pool.create(path := scratch_dir / "pool", 8 * MIB) as pool:
        os.truncate(path, 4 * MIB)
        with expect_pool_error(errno.EIO, path, "truncated"):
            grow_volume(pool._session.volume, 16 * MIB)
    assert path.stat().st_size == 4 * MIB


@pytest.mark.parametrize("replica_index", [0, 1])
def test_growth_skips_truncated_replica(replicas, replica_index):
    with pmfs.Pool.open(replicas[0]) as pool:
        os.truncate(replicas[replica_index], 7 * MIB)
        grow_volume(pool._session.volume, 16 * MIB)
    assert (
        replicas[replica_index].stat().st_size,
        read_from_replica(replicas[1 - replica_index], "a"),
    ) == (
        7 * MIB,
        DATA_A,
    )


def test_failed_replica_is_not_mapped(replicas):
    with pmfs.Pool.open(replicas[0]) as pool:
        pool.create_snapshot("s")
        os.truncate(replicas[0], 0)
        assert read_file(pool, "a") == DATA_A
        os.truncate(replicas[0], 8 * MIB)
        with pool.open_snapshot("s") as snapshot, snapshot.open("a", "rb") as file:
            assert file.mmap(writable=False)[:] == DATA_A
        with pool.open("a", "rb") as file, expect_errno(errno.EOPNOTSUPP) as raised:
            file.mmap(writable=False)
        assert "failed" in str(raised.value)


def test_a_read_only_pool_maps_what_it_has_repaired_in_memory(replicas):
    corrupt_pages(replicas[0], list_data_pages(replicas[0], "/a")[1])
    with pmfs.Pool.open(replicas[0], read_only=True) as pool, pool.open("a", "rb") as file:
        assert file.mmap(writable=False)[:] == DATA_A


def test_scrub_of_read_only_mount_reports_no_repair(replicas):
    corrupt_pages(replicas[0], *list_data_pages(replicas[0], "/a")[:3])
    with mount_pool(replicas[0], "-o", "ro") as mount:
        assert (mount.path / "a").read_bytes() == DATA_A
        status, result = run_json_command("scrub", mount.path)
        assert (status, result["repairs"], result["problems"][0]["kind"]) == (4, 0, "half")
        assert "3 pages" in run_pmfs("scrub", mount.path).stdout
    assert run_json_command("scrub", replicas[0])[1]["repairs"] == 3


def test_scrub_repairs_data_that_moves_into_a_snapshot(replicas):
    with pmfs.Pool.open(replicas[0]) as pool:
        pool.create_snapshot("s")
        for index in range(40):
            write_file(pool, str(index), b"")
        write_file(pool, "b", DATA_B)
        pool.create_snapshot("t")
        for index in range(10):
            pool.unlink(str(index))
    corrupt_pages(replicas[1], *list_data_pages(replicas[1], "/b"))
    with pmfs.Pool.open(replicas[0]) as pool:
        scrub = Scrub(pool._session.volume)
        steps = scrub.run_steps()
        next(steps)
        for index in range(10, 40):
            pool.chmod(str(index), 0o600)
        write_file(pool, "b", DATA_A)
        list(steps)
        assert scrub.get_findings().repairs == 8
        assert Scrub(pool._session.volume).run(ignore_progress).repairs == 0


@pytest.mark.parametrize("replica_index", [0, 1])
def test_read_only_pool_survives_loss_of_a_replica(replicas, replica_index):
    large = generate_data("large", 1000)
    with pmfs.Pool.open(replicas[0]) as pool:
        write_file(pool, "large", large)
        crash_images = [replica.read_bytes() for replica in replicas]
    for replica, image in zip(replicas, crash_images, strict=True):
        replica.write_bytes(image)
    with pmfs.Pool.open(replicas[0], read_only=True) as pool, ThreadPoolExecutor() as threads:
        os.truncate(replicas[replica_index], 0)
        assert all(threads.map(lambda _: read_file(pool, "large") == large, range(4)))
        status = pool._session.volume.health.get_status(pool._session.volume.engine)
    # A private copy of each page would exceed the process's limit on mappings.
    assert (status["mirror"]["absent"], status["media_errors"] < 100) == (
        str(replicas[replica_index]),
        True,
    )
    assert replicas[1 - replica_index].read_bytes() == crash_images[1 - replica_index]
