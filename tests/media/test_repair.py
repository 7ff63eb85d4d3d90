"""A mirror loses no data unless the same page is lost in both replicas."""

import functools
import os
import random
import tempfile
import threading
import time
from pathlib import Path

import pytest

import pmfs
from pmfs.check.scrub import scrub_pool
from pmfs.engine import lib
from pmfs.fs.admin import health
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.admin.scrub import Scrub
from pmfs.fs.volume import Volume
from pmfs.pool.superblock_records import MAX_BAD_RUNS
from tests.check.history import get_history_sample, read_snapshots
from tests.check.samples import read_indexes, read_tree
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    assert_mentions,
    corrupt_pages,
    expect_eio,
    generate_data,
    get_mirror_status,
    ignore_progress,
    list_data_pages,
    list_used_and_free_pages,
    needs_poison,
    poison_in_client,
    read_bad_page_record,
    read_file,
    read_from_replica,
    read_inode,
    run_json_command,
    write_file,
)
from tests.support import machine
from tests.support.launcher import launch_client
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.poison import PAGE, create_poison_patch, poison_pages


@functools.cache
def create_sample_images(is_clean):
    """Returns the images of two replicas that contain snapshots, shared pages and indexes."""
    with tempfile.TemporaryDirectory(dir=machine.TMPFS) as scratch:
        replicas = [Path(scratch, name) for name in ("first", "second")]
        replicas[0].write_bytes(get_history_sample().image)
        attach_mirror(*map(str, replicas), ignore_progress)
        if not is_clean:
            Volume.open(replicas[0]).abandon()
        return [replica.read_bytes() for replica in replicas]


def write_sample_replicas(directory, is_clean=True):
    replicas = [directory / name for name in ("first", "second")]
    for replica, image in zip(replicas, create_sample_images(is_clean), strict=True):
        replica.write_bytes(image)
    return replicas


def read_pool_contents(path):
    return read_tree(path), read_indexes(path), read_snapshots(path)


def assert_mirror_repaired(replicas, expected):
    assert read_pool_contents(replicas[0]) == expected
    with Volume.open(replicas[1]) as volume:
        assert volume.health.is_mirrored
        assert Scrub(volume).run(ignore_progress).damage == []
    for replica in replicas:
        scrub_result = scrub_pool(replica)
        assert (scrub_result.problems, scrub_result.damaged) == ([], [])


@pytest.mark.parametrize("step", [29, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_clean", [True, False])
@pytest.mark.timeout(1800)
def test_loss_of_any_single_page_is_repaired(scratch_dir, is_clean, step):
    rng, replicas = random.Random(step), write_sample_replicas(scratch_dir, is_clean)
    expected = read_pool_contents(replicas[0])
    for page in list_used_and_free_pages(replicas[0])[0][::step]:
        for replica_index in (0, 1) if step == 1 else [rng.randrange(2)]:
            corrupt_pages(
                write_sample_replicas(scratch_dir, is_clean)[replica_index],
                page,
                rng=rng.choice([rng, None]),
            )
            assert_mirror_repaired(replicas, expected)


@pytest.mark.parametrize("seed", range(6))
def test_loss_of_every_page_in_either_replica_is_repaired(scratch_dir, seed):
    rng, replicas = random.Random(seed), write_sample_replicas(scratch_dir, is_clean=seed % 2)
    expected, page_count = read_pool_contents(replicas[0]), replicas[0].stat().st_size // PAGE
    corrupted_indexes = [0, *(rng.randrange(2) for _ in range(page_count - 2)), 1]
    for replica_index, replica in enumerate(replicas):
        pages = [page for page in range(page_count) if corrupted_indexes[page] == replica_index]
        corrupt_pages(replica, *pages, rng=rng if seed < 4 else None)
    assert_mirror_repaired(replicas, expected)


def test_replica_without_superblocks_repairs_the_other(scratch_dir):
    replicas = write_sample_replicas(scratch_dir)
    expected, page_count = read_pool_contents(replicas[0]), replicas[0].stat().st_size // PAGE
    corrupt_pages(replicas[1], 0, page_count - 1)
    corrupt_pages(replicas[0], *range(100, 200))
    assert_mirror_repaired(replicas, expected)


@pytest.mark.parametrize("seed", range(3))
def test_flipped_bits_in_either_replica_are_repaired(scratch_dir, seed):
    rng, replicas = random.Random(seed), write_sample_replicas(scratch_dir)
    expected, used = read_pool_contents(replicas[0]), list_used_and_free_pages(replicas[0])[0]
    images = [bytearray(replica.read_bytes()) for replica in replicas]
    for page in used:
        offset = page * PAGE + rng.randrange(rng.choice([8, 256, PAGE]))
        rng.choice(images)[offset] ^= 1 << rng.randrange(8)
    for replica, image in zip(replicas, images, strict=True):
        replica.write_bytes(image)
    assert_mirror_repaired(replicas, expected)


@pytest.mark.parametrize("step", [23, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.timeout(1800)
def test_without_a_mirror_each_loss_is_reported_and_no_other_file_is_touched(scratch_dir, step):
    original, path, rng = (
        get_history_sample(data_checksums=True),
        scratch_dir / "pool",
        random.Random(step),
    )
    path.write_bytes(original.image)
    for page in list_used_and_free_pages(path)[0][::step]:
        path.write_bytes(original.image)
        corrupt_pages(path, page, rng=rng)
        scrub_result = scrub_pool(path)
        findings = [*scrub_result.damaged, *scrub_result.problems]
        try:
            actual_tree = read_tree(path)
        except pmfs.PoolError:
            assert scrub_result.problems, page
            continue
        for name, item in actual_tree.items():
            assert item in (None, original.tree[name]), (page, name)
        lost = {name for name, item in actual_tree.items() if item is None}
        if scrub_result.problems:
            continue  # damaged metadata may hide names
        assert {original.tree[name].ino for name in lost} <= {
            finding.ino for finding in findings
        }, page
        assert actual_tree.keys() == original.tree.keys()


def test_read_repairs_pages_and_repair_count_persists(replicas):
    corrupt_pages(replicas[0], *list_data_pages(replicas[0], "/a")[:3])
    with mount_pool(replicas[0]) as mount:
        assert (mount.path / "a").read_bytes() == DATA_A
        assert mount.get_status()["repairs"] == 3
    assert read_from_replica(replicas[0], "a") == DATA_A
    assert "pages repaired 3" in run_pmfs("doctor", replicas[1]).stdout


def test_page_lost_in_both_replicas_fails_until_overwritten(replicas):
    page = list_data_pages(replicas[0], "/a")[0]
    for replica in replicas:
        corrupt_pages(replica, page)
    status, result = run_json_command("scrub", replicas[0])
    assert (status, [file["path"] for file in result["damaged"]]) == (4, ["/a"])
    with pmfs.Pool.open(replicas[0]) as pool, pool.open("a", "r+b", buffering=0) as file:
        with expect_eio():
            file.pread(1, 0)
        file.write(DATA_A[:PAGE])
    assert run_json_command("scrub", replicas[0])[0] == 0


def test_fsck_repairs_from_mirror_before_discarding_data(replicas):
    with pmfs.Pool.open(replicas[0]) as pool:
        write_file(pool, "b", DATA_B)
    corrupt_pages(replicas[0], *read_inode(replicas[0], "/a").log_pages)
    corrupt_pages(replicas[1], lib.TABLE_ROOT_PAGE)
    status, result = run_json_command("fsck", replicas[0])
    assert (status, [problem["kind"] for problem in result["problems"]]) == (4, ["half"] * 2)
    assert [run_json_command("fsck", *flags, replicas[0])[0] for flags in (["-p"], [])] == [1, 0]
    logs = read_inode(replicas[0], "/a").log_pages, read_inode(replicas[0], "/b").log_pages
    corrupt_pages(replicas[0], *logs[0], *logs[1])
    corrupt_pages(replicas[1], *logs[1])
    assert [run_json_command("fsck", flag, replicas[0])[0] for flag in ("-p", "-y", "-n")] == [
        4,
        1,
        0,
    ]
    assert [read_from_replica(replica, "a") for replica in replicas] == [DATA_A, DATA_A]


@needs_poison
@pytest.mark.parametrize("replica_index", [0, 1])
@pytest.mark.parametrize("read_only", [False, True])
def test_poison_in_every_used_page_of_one_replica_is_repaired(replicas, replica_index, read_only):
    used = list_used_and_free_pages(replicas[0])[0]
    with pmfs.Pool.open(replicas[0], read_only=read_only) as pool:
        assert poison_pages(replicas[replica_index], *used) == len(used)
        assert read_file(pool, "a") == DATA_A
        if not read_only:
            write_file(pool, "b", DATA_B)
    if not read_only:
        assert [read_from_replica(replica, "b") for replica in replicas] == [DATA_B, DATA_B]
    assert get_mirror_status(replicas[0])["state"] == "whole" and not read_bad_page_record(
        replicas[0]
    )


@needs_poison
def test_page_poisoned_in_both_replicas_is_recorded(replicas):
    page = list_data_pages(replicas[0], "/a")[0]
    with pmfs.Pool.open(replicas[0]) as pool:
        assert [poison_pages(replica, page) for replica in replicas] == [1, 1]
        with expect_eio():
            read_file(pool, "a")
        write_file(pool, "b", DATA_B)
    assert [read_bad_page_record(replica) for replica in replicas] == [[page]] * 2


@needs_poison
def test_unwritable_page_is_read_from_other_replica_and_retired(replicas):
    pages = list_data_pages(replicas[0], "/a")
    with Volume.open(replicas[0]) as volume, open(replicas[0], "rb") as unwritable:
        volume.media.pointer.fds = [unwritable.fileno()] * 2
        poison_pages(replicas[0], pages[0])
        poison_pages(replicas[1], pages[1])
        assert Scrub(volume).run(ignore_progress).damage == []
        assert volume.health.get_status(volume.engine)["bad_pages"] == 2
        volume.namespace.unlink(lib.ROOT_INODE, b"a")
    assert read_bad_page_record(replicas[0]) == pages[:2]


def test_kernel_bad_blocks_are_rewritten_on_open(replicas, monkeypatch):
    page, inode = list_data_pages(replicas[0], "/a")[0], replicas[1].stat().st_ino
    corrupt_pages(replicas[1], page)
    list_bad_pages = lambda fd: [range(page, page + 1)] * (os.fstat(fd).st_ino == inode)  # noqa: E731
    with monkeypatch.context() as patch:
        patch.setattr(health, "list_kernel_bad_pages", list_bad_pages)
        pmfs.Pool.open(replicas[0]).close()
    assert read_from_replica(replicas[1], "a") == DATA_A


@needs_poison
def test_repairs_lose_no_store_of_writers_to_the_same_pages(replicas):
    stop_event, last_written = threading.Event(), {}

    def overwrite_file(name):
        with pool.open(name, "wb", buffering=0) as file:
            while not stop_event.is_set():
                last_written[name] = os.urandom(PAGE)
                file.pwrite(last_written[name], 0)
                pool.chmod(name, 0o600)

    rng, used = random.Random(0), list_used_and_free_pages(replicas[0])[0]
    with pmfs.Pool.open(replicas[0]) as pool:
        writers = [threading.Thread(target=overwrite_file, args=[name]) for name in "xyz"]
        for writer in writers:
            writer.start()
        for iteration in range(30):
            poison_pages(replicas[iteration % 2], *rng.sample(used, 3), lib.FIRST_TX_LOG_PAGE)
            Scrub(pool._session.volume).run(ignore_progress)
        stop_event.set()
        for writer in writers:
            writer.join()
        assert pool._session.volume.media.get_fault_counts()[1] >= 30
    assert all(
        read_from_replica(replica, name) == last_written[name]
        for replica in replicas
        for name in "xyz"
    )


@pytest.mark.parametrize("directory", [machine.TMPFS, "/var/tmp"])
@pytest.mark.parametrize("replica_index", [0, 1])
def test_mount_survives_loss_of_a_replica_and_its_writes_survive_a_crash(directory, replica_index):
    with tempfile.TemporaryDirectory(dir=directory) as scratch:
        replicas = Path(scratch, "first"), Path(scratch, "second")
        with pmfs.Pool.create(replicas[0], 8 * MIB, mirror=replicas[1]) as pool:
            write_file(pool, "a", DATA_A)
        with mount_pool(replicas[0]) as mount, launch_client() as client:
            fd = client.open(mount.path / "a")
            assert client.pread(fd, 8) == DATA_A[:8]
            old_image = replicas[replica_index].read_bytes()
            os.truncate(replicas[replica_index], 0)
            assert client.pwrite(fd, DATA_B[:PAGE]) == PAGE
            (mount.path / "b").write_bytes(DATA_B)
            assert (mount.path / "a").read_bytes() == DATA_B[:PAGE] + DATA_A[PAGE:]
            assert_mentions(
                mount.get_status()["mirror"]["reason"], replicas[replica_index], "failed"
            )
            mount.kill()
        replicas[replica_index].write_bytes(old_image)  # simulates a device that is reconnected
        with pmfs.Pool.open(replicas[replica_index]) as pool:
            assert (read_file(pool, "a"), read_file(pool, "b")) == (
                DATA_B[:PAGE] + DATA_A[PAGE:],
                DATA_B,
            )


@needs_poison
def test_daemon_repairs_page_that_faulted_in_a_client(replicas):
    page = list_data_pages(replicas[0], "/a")[0]
    with mount_pool(replicas[0]) as mount, launch_client() as client:
        fd = client.open(mount.path / "a")
        assert client.pread(fd, 8) == DATA_A[:8]
        poison_in_client(client, replicas[0], page)
        assert client.pread(fd, 8) == DATA_A[:8]
        status = mount.get_status()
        assert (status["repairs"], status["bad_pages"]) == (1, 0)


@needs_poison
def test_online_scrub_limits_its_rate_and_repairs_both_replicas_during_writes(replicas):
    large = generate_data("large", 512)
    with pmfs.Pool.open(replicas[0]) as pool:
        write_file(pool, "large", large)
    pages = list_data_pages(replicas[0], "/large")
    corrupt_pages(replicas[0], *pages[:5], *read_inode(replicas[0], "/a").log_pages)
    corrupt_pages(replicas[1], *pages[5:9])
    with mount_pool(replicas[0], patch=create_poison_patch(replicas[1], pages[9])) as mount:
        stop_event = threading.Event()

        def create_and_remove_files():
            while not stop_event.is_set():
                (mount.path / "new").write_bytes(DATA_B)
                (mount.path / "new").unlink()

        (writer := threading.Thread(target=create_and_remove_files)).start()
        start_time = time.monotonic()
        try:
            status, result = run_json_command("scrub", mount.path, "--rate", "1M")
        finally:
            stop_event.set()
            writer.join()
        assert time.monotonic() - start_time > 1
        assert (status, result["repairs"]) == (0, 11) and result["checked_bytes"] >= len(large)
    assert [read_from_replica(replica, "large") for replica in replicas] == [large, large]


@needs_poison
def test_pages_that_fault_while_a_mirror_is_attached_do_not_become_zeros(scratch_dir):
    first, second = scratch_dir / "first", scratch_dir / "second"
    with pmfs.Pool.create(first, 8 * MIB, data_checksums=False) as pool:
        write_file(pool, "a", generate_data("a", 2 * MAX_BAD_RUNS + 20))
    pages = list_data_pages(first, "/a")[::2]
    patch = create_poison_patch(first, *pages)
    assert run_pmfs("mirror", "attach", first, second, patch=patch).returncode == 0
    with pmfs.Pool.open(second) as pool, pool.open("a", "rb", buffering=0) as file:
        for index in range(len(pages)):
            with expect_eio():
                file.pread(1, 2 * index * PAGE)
