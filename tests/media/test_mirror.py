"""Tests which replicas of a mirror are opened, and how a replica is attached and replaced."""

import errno
import itertools
import os
import shutil

import pytest

import pmfs
from pmfs.fs.admin.mirror import attach_mirror, detach_mirror
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.volume import Volume
from pmfs.pool.mapping import map_pool
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    assert_mentions,
    corrupt_pages,
    expect_pool_error,
    generate_data,
    get_mirror_status,
    ignore_progress,
    list_data_pages,
    list_used_and_free_pages,
    read_file,
    read_from_replica,
    run_json_command,
    write_file,
)
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.poison import PAGE


def write_degraded(other_path, path, data):
    """Writes `data` to the file "a" of the replica at `path` while `other_path` is missing."""
    hidden_path = other_path.rename(other_path.with_name("away"))
    with pmfs.Pool.open(path, degraded=True) as pool:
        write_file(pool, "a", data)
    hidden_path.rename(other_path)


@pytest.mark.parametrize("replica_index", [0, 1])
def test_either_path_opens_the_mirror_and_locks_both_replicas(replicas, replica_index):
    with pmfs.Pool.open(replicas[replica_index]) as pool:
        write_file(pool, "b", DATA_B)
        with expect_pool_error(errno.EBUSY, replicas[1 - replica_index]):
            pmfs.Pool.open(replicas[1 - replica_index], degraded=True)
    assert [read_from_replica(replica, "b") for replica in replicas] == [DATA_B, DATA_B]
    assert get_mirror_status(replicas[0])["state"] == "whole"


@pytest.mark.parametrize("replica_index", [0, 1])
@pytest.mark.parametrize(
    "failure", ["removed", "truncated", "zeroed", "another pool", "other data"]
)
def test_absent_replica_requires_degraded_and_is_not_modified(replicas, replica_index, failure):
    absent, remaining = replicas[replica_index], replicas[1 - replica_index]
    if failure == "removed":
        absent.unlink()
    elif failure == "truncated":
        os.truncate(absent, 4 * MIB)
    elif failure == "another pool":
        pmfs.Pool.create(absent, 8 * MIB, force=True, mirror=absent.with_name("third")).close()
    else:
        absent.write_bytes(bytes(8 * MIB) if failure == "zeroed" else generate_data("x", 2048))
    original_image = absent.exists() and absent.read_bytes()
    with expect_pool_error(errno.ENODEV, absent, "degraded"):
        pmfs.Pool.open(remaining)
    with pmfs.Pool.open(remaining, degraded=True) as pool:
        assert read_file(pool, "a") == DATA_A
        write_file(pool, "b", DATA_B)
    assert (absent.exists() and absent.read_bytes()) == original_image
    assert get_mirror_status(remaining)["absent"] == str(absent)


@pytest.mark.parametrize("failure", ["removed", "truncated", "stale"])
def test_truncated_last_replica_can_be_repaired(replicas, failure):
    remaining, absent = replicas
    if failure == "removed":
        absent.unlink()
    elif failure == "truncated":
        os.truncate(absent, 7 * MIB)
    else:
        write_degraded(absent, remaining, DATA_A)
    original_image = absent.exists() and absent.read_bytes()
    os.truncate(remaining, 8 * MIB - 3 * PAGE)
    if failure != "stale":  # the other replica might contain all the missing pages
        assert "pmfs mirror detach" in run_pmfs("fsck", "-y", remaining).stderr
        assert detach_mirror(str(remaining), ignore_progress) == str(absent)
    assert run_json_command("fsck", "-y", remaining)[0] == 1
    with pmfs.Pool.open(remaining) as pool:
        assert read_file(pool, "a") == DATA_A
    assert run_json_command("fsck", remaining)[0] == 0
    assert (absent.exists() and absent.read_bytes()) == original_image


def test_a_full_pool_can_be_given_a_mirror(scratch_dir):
    first, second = scratch_dir / "first", scratch_dir / "second"
    with pmfs.Pool.create(first, 8 * MIB) as pool, pool.open("fill", "wb") as file:
        write_file(pool, "a", DATA_A)
        with expect_errno(errno.ENOSPC):
            file.writelines(itertools.repeat(bytes(PAGE)))
    attach_mirror(str(first), str(second), ignore_progress)
    assert read_from_replica(second, "a") == DATA_A


@pytest.mark.parametrize(
    "scenario", ["degraded", "closed copy", "open copy", "open copy and crash"]
)
@pytest.mark.parametrize("replica_index", [0, 1])
def test_stale_replica_is_never_used(replicas, scenario, replica_index):
    current, stale = replicas[replica_index], replicas[1 - replica_index]
    old_image = stale.read_bytes()
    if scenario == "degraded":
        write_degraded(stale, current, DATA_B)
    else:
        with pmfs.Pool.open(replicas[0]) as pool:
            old_image = old_image if scenario == "closed copy" else stale.read_bytes()
            write_file(pool, "a", DATA_B)
            crash_image = current.read_bytes()
        if "crash" in scenario:
            current.write_bytes(crash_image)
    stale.write_bytes(old_image)
    for path in stale, current:
        with pmfs.Pool.open(path) as pool:
            assert read_file(pool, "a") == DATA_B
    assert_mentions(get_mirror_status(stale)["reason"], stale, "stale")
    assert_command_fails(run_pmfs("mirror", "attach", "--force", stale, current), "is stale")
    assert attach_mirror(str(current), str(stale), ignore_progress)
    assert (read_from_replica(stale, "a"), get_mirror_status(stale)["state"]) == (DATA_B, "whole")


def test_diverged_replicas_are_rejected_and_named(replicas):
    first, second = replicas
    write_degraded(second, first, b"one")
    write_degraded(first, second, b"two")
    for degraded in False, True:
        with expect_pool_error(errno.EUCLEAN, second, first):
            pmfs.Pool.open(second, degraded=degraded)
    assert_command_fails(run_pmfs("mirror", "attach", second, first), "--force")
    assert run_pmfs("mirror", "attach", "--force", second, first).returncode == 0
    assert read_from_replica(first, "a") == b"two"


def test_mirror_can_be_moved_or_copied_but_copy_of_one_replica_is_rejected(replicas):
    first, second = replicas
    original_image = second.read_bytes()
    with expect_pool_error(errno.ENODEV, second, first.with_name("backup")):
        pmfs.Pool.open(shutil.copy(first, first.with_name("backup")))
    (other_directory := first.with_name("elsewhere")).mkdir()
    copies = [shutil.copy(replica, other_directory) for replica in replicas]
    assert get_mirror_status(copies[0])["halves"] == copies
    assert second.read_bytes() == original_image
    moved = first.rename(first.with_name("moved"))
    assert get_mirror_status(moved)["state"] == "whole"
    assert get_mirror_status(second)["halves"] == [str(second), str(moved)]


def test_replicas_from_two_copies_of_a_mirror_are_rejected(replicas):
    images = [replica.read_bytes() for replica in replicas]
    pmfs.Pool.open(replicas[0]).close()
    diverged_image = replicas[1].read_bytes()
    for replica, image in zip(replicas, images, strict=True):
        replica.write_bytes(image)
    pmfs.Pool.open(replicas[0]).close()
    replicas[1].write_bytes(diverged_image)
    with expect_pool_error(errno.EUCLEAN, *replicas):
        pmfs.Pool.open(replicas[0])


def test_mkfs_fails_before_it_changes_either_file(scratch_dir):
    new_path, existing_path = scratch_dir / "new", scratch_dir / "taken"
    existing_path.write_bytes(b"data")
    for second, cause in (
        (existing_path, "--force"),
        (new_path, "replicas"),
        ("x/" * 600, "1023"),
    ):
        assert_command_fails(run_pmfs("mkfs", new_path, "--size", "2M", "--mirror", second), cause)
        assert not new_path.exists() and existing_path.read_bytes() == b"data"


@pytest.mark.parametrize("data_checksums", [False, True])
def test_attached_mirror_repairs_existing_pool(scratch_dir, data_checksums):
    first, second = scratch_dir / "first", scratch_dir / "second"
    with pmfs.Pool.create(first, 8 * MIB, data_checksums=data_checksums) as pool:
        write_file(pool, "a", DATA_A)
        pool.create_snapshot("s")
        write_file(pool, "a", DATA_B)
    assert run_pmfs("mirror", "attach", first, second).returncode == 0
    assert "already" in run_pmfs("mirror", "attach", first, second).stdout
    corrupt_pages(first, *list_used_and_free_pages(first)[0][1:])
    assert run_pmfs("mirror", "detach", first).returncode == 0
    second.unlink()
    with pmfs.Pool.open(first) as pool, pool.open_snapshot("s") as snapshot:
        assert (read_file(snapshot, "a"), read_file(pool, "a")) == (DATA_A, DATA_B)
    assert run_json_command("scrub", first)[0] == 0
    assert_command_fails(run_pmfs("mirror", "detach", first), "no mirror")


def test_replaced_replica_is_rejected_as_foreign(replicas):
    first, second = replicas
    third = first.with_name("third")
    third.write_bytes(b"data")
    assert_command_fails(run_pmfs("mirror", "attach", first, third), str(third))
    assert get_mirror_status(first)["state"] == "whole"
    assert attach_mirror(str(first), str(third), ignore_progress, force=True)
    assert get_mirror_status(first)["halves"] == [str(first), str(third)]
    with expect_pool_error(errno.ENODEV, first):
        pmfs.Pool.open(second)
    assert detach_mirror(str(second), ignore_progress) == str(first)
    assert (get_mirror_status(second), get_mirror_status(first)["state"]) == (None, "whole")


def test_interrupted_copy_is_never_opened_and_can_be_repeated(pool_path):
    def interrupt_copy(step, done, total):
        if step == "copying":
            raise KeyboardInterrupt

    second = pool_path.with_name("second")
    second.touch()
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "a", DATA_A)
    with pytest.raises(KeyboardInterrupt):
        attach_mirror(str(pool_path), str(second), interrupt_copy)
    with expect_pool_error(errno.EINVAL, second, "pmfs mirror attach"):
        pmfs.Pool.open(second, degraded=True)
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "b", DATA_B)
    assert attach_mirror(str(pool_path), str(second), ignore_progress)
    assert (read_from_replica(second, "a"), read_from_replica(second, "b")) == (DATA_A, DATA_B)
    assert run_json_command("scrub", second)[0] == 0


def test_a_pool_of_format_1_must_be_upgraded_first(scratch_dir):
    path = scratch_dir / "pool"
    path.write_bytes(bytes(2 * MIB))
    with open(path, "r+b") as file, map_pool(file.fileno(), 2 * MIB, "pool") as media:
        format_media(media, 2 * MIB // PAGE, is_format_2=False)
    assert_command_fails(run_pmfs("mirror", "attach", path, scratch_dir / "second"), "pmfs upgrade")
    assert not (scratch_dir / "second").exists()


def test_mirror_allows_only_read_only_mappings(replicas):
    with pmfs.Pool.open(replicas[0]) as pool, pool.open("a", "r+b", buffering=0) as file:
        with expect_errno(errno.EOPNOTSUPP) as raised:
            file.mmap()
        assert "mirror" in str(raised.value)
        with file.mmap(writable=False) as mapping:
            file.pwrite(b"in place", 5)
            assert bytes(memoryview(mapping)[5:13]) == b"in place"
            corrupt_pages(replicas[0], *list_data_pages(replicas[0], "/a"))
            assert read_file(pool, "a") == DATA_A[:5] + b"in place" + DATA_A[13:]
    assert read_from_replica(replicas[1], "a") == DATA_A[:5] + b"in place" + DATA_A[13:]


def test_mmap_fails_after_first_replica_fails(replicas):
    with pmfs.Pool.open(replicas[0]) as pool, pool.open("a", "rb") as file:
        os.truncate(replicas[0], 0)
        assert file.read() == DATA_A
        with expect_errno(errno.EOPNOTSUPP) as raised:
            file.mmap()
        assert "failed" in str(raised.value)


def test_client_writes_snapshots_and_growth_update_both_replicas(replicas):
    with mount_pool(replicas[1]) as mount:
        with launch_client() as client:
            fd = client.open(mount.path / "a")
            assert client(f"sum(os.pwrite({fd}, b'x' * 4096, 4096) for _ in range(3000))")
            assert run_pmfs("snapshot", "create", mount.path, "s").returncode == 0
            assert run_pmfs("grow", mount.path, "--size", "32M").returncode == 0
            assert client(f"sum(os.pwrite({fd}, b'y' * 4096, n << 12) for n in range(5000))")
        assert client.routes["served"] > 7000
        assert f"whole: {replicas[1]} and {replicas[0]}" in run_pmfs("stat", mount.path).stdout
        assert run_json_command("scrub", mount.path)[1]["repairs"] == 0
        mount.kill()
    assert [read_from_replica(replica, "a") for replica in replicas] == [b"y" * PAGE * 5000] * 2
    assert run_pmfs("snapshot", "rollback", replicas[0], "s").returncode == 0
    assert read_from_replica(replicas[1], "a") == DATA_A[:PAGE] + b"x" * PAGE + DATA_A[2 * PAGE :]


def test_commands_report_degraded_mirror(replicas, tmp_path):
    replicas[0].unlink()
    assert_command_fails(run_pmfs("mount", replicas[1], tmp_path), "-o degraded")
    assert "missing" in run_pmfs("doctor", replicas[1]).stdout
    assert "degraded" in run_pmfs("fsck", "-p", replicas[1]).stdout
    with mount_pool(replicas[1], "-o", "degraded") as mount:
        assert "degraded" in mount.output
        assert (mount.path / "a").read_bytes() == DATA_A
        assert "degraded: " in run_pmfs("stat", mount.path).stdout


def test_old_copy_does_not_overwrite_newer_replica_without_force(replicas):
    backup = shutil.copy(replicas[0], replicas[0].with_name("backup"))
    with pmfs.Pool.open(replicas[0]) as pool:
        write_file(pool, "b", DATA_B)
    replicas[0].unlink()
    for _ in range(2):
        with expect_pool_error(errno.EEXIST, replicas[1], backup):
            attach_mirror(str(backup), str(replicas[1]), ignore_progress)
    assert read_from_replica(replicas[1], "b") == DATA_B


def test_symlink_used_to_open_a_replica_may_be_removed(replicas):
    (link := replicas[0].with_name("link")).symlink_to(replicas[0])
    pmfs.Pool.open(link).close()
    link.unlink()
    assert get_mirror_status(replicas[1])["state"] == "whole"


def test_mirror_path_resolves_dot_dot_after_symlink(scratch_dir):
    (scratch_dir / "deep/down").mkdir(parents=True)
    (scratch_dir / "link").symlink_to("deep/down")
    pmfs.Pool.create(scratch_dir / "first", 2 * MIB, mirror=scratch_dir / "link/../second").close()
    assert get_mirror_status(scratch_dir / "deep/second")["state"] == "whole"


def test_removing_a_replica_degrades_the_open_mirror(replicas):
    with Volume.open(replicas[0]) as volume:
        replicas[1].unlink()
        mirror = volume.health.get_status(volume.engine)["mirror"]
    assert mirror["state"] == "degraded"
    assert_mentions(mirror["reason"], replicas[1], "removed")


@pytest.mark.parametrize("replica_index", [0, 1])
def test_a_copy_that_missed_one_write_before_a_crash_is_stale(replicas, replica_index):
    with pmfs.Pool.open(replicas[0]) as pool, pool.open("a", "r+b") as file:
        for _ in range(3):
            file.pwrite(DATA_A, 0)
        image = replicas[replica_index].read_bytes()
        file.pwrite(DATA_B, 0)
        pool._session.volume.abandon()
    replicas[replica_index].write_bytes(image)
    with pmfs.Pool.open(replicas[replica_index]) as pool:
        assert read_file(pool, "a") == DATA_B
    assert get_mirror_status(replicas[replica_index])["halves"] == [
        str(replicas[1 - replica_index])
    ]
