"""Direct mappings keep their pages, and their effect on other operations, through restarts."""

import errno
import os
import signal

import pytest

import pmfs
from pmfs.fs.admin.mkfs import make_pool
from pmfs.pool.lock_offsets import MAPPING_MARKS
from pmfs.pool.record_locks import open_for_marks, probe_mark, set_mark
from tests.mapping.test_lifetimes import assert_only_fill_bytes, fill_pool
from tests.mapping.test_stores import LIBC_SETUP, OLD_NS
from tests.run.test_fencing import SHORT_FENCE_TIMEOUT
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE, expect_errno
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.polling import wait_until


@pytest.fixture
def mount(pool_path):
    with mount_pool(pool_path) as mount:
        yield mount


@pytest.fixture
def client(mount):
    with start_mapper(mount.path, get_preload_environment()) as client:
        client(LIBC_SETUP)
        yield client


def test_mapped_pages_stay_pinned_on_a_full_pool(mount, client):
    for name in "kept", "removed", "truncated":
        (mount.path / name).write_bytes(b"." * 4 * MIB)
    client("kept, removed = map_file('kept'), map_file('removed'); 0")
    client("truncated = map_file('truncated', prot=1); 0")
    (mount.path / "removed").unlink()
    os.truncate(mount.path / "truncated", 0)
    fill_pool(mount.path / "other")
    for _ in range(2):
        assert mount.restart()["direct_mappings"] == 3
    filled_bytes = fill_pool(mount.path / "other")
    assert client("kept[:] = removed[:] = b'x' * len(kept); truncated.find(b'o')") == -1
    assert_only_fill_bytes(mount.path / "other")
    with open(mount.path / "kept", "r+b", 0) as file:
        assert file.read() == b"x" * 4 * MIB
        os.pwrite(file.fileno(), b"w" * PAGE, 0)
    assert client(f"kept[:{PAGE + 1}]") == b"w" * PAGE + b"x"
    with expect_errno(errno.ETXTBSY):
        os.truncate(mount.path / "kept", 0)
    client("removed.close(); truncated.close()")
    assert fill_pool(mount.path / "other") > filled_bytes + 7 * MIB


def test_stores_reach_the_mtime_checksums_transactions_and_snapshots(scratch_dir):
    make_pool(pool := scratch_dir / "pool", 32 * MIB, data_checksums=True)
    with mount_pool(pool) as mount, start_mapper(mount.path, get_preload_environment()) as client:
        (path := mount.path / "f").write_bytes(b"." * 2 * PAGE)
        assert run_pmfs("snapshot", "create", mount.path, "old").returncode == 0
        client("m = map_file('f'); 0")
        os.utime(path, ns=(OLD_NS, OLD_NS))
        client("m[:1] = b'a'; 0")
        mount.restart()
        assert (mtime_ns := path.stat().st_mtime_ns) > OLD_NS
        assert path.stat().st_mtime_ns == mtime_ns
        client("m[1:2] = b'b'; 0")
        assert path.stat().st_mtime_ns > mtime_ns
        with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount.path) as transaction:
            transaction.write_bytes("copy", transaction.read_bytes("f"))
            client("m[2:3] = b'c'; 0")
        assert run_pmfs("snapshot", "create", mount.path, "new").returncode == 1
        client("m.close()")
        assert path.read_bytes()[:4] == b"abc."
        assert (mount.path / ".snapshots/old/f").read_bytes() == b"." * 2 * PAGE
    assert run_pmfs("scrub", pool).returncode == 0
    assert_fsck_clean(pool)


def test_mappings_of_ended_processes_are_released(pool_path, mount, client):
    for name in "during", "after":
        (mount.path / name).write_bytes(b"x")
    client(f"map_fd(os.open('after', os.O_RDONLY), {MIB}, prot=1)")
    with start_mapper(mount.path, get_preload_environment()) as other_client:
        other_client(LIBC_SETUP)
        other_client(f"map_fd(os.open('during', os.O_RDONLY), {MIB}, prot=1)")
        assert (mount.path / "during").stat().st_blocks * 512 >= MIB
        mount.send(signal.SIGSTOP)
        wait_until(mount.is_stopped)
        other_client.process.kill()
        with open_for_marks(pool_path) as fd:
            wait_until(lambda: not probe_mark(fd, MAPPING_MARKS[1]))
        assert mount.restart()["direct_mappings"] == 1
    assert (mount.path / "during").stat().st_blocks * 512 <= 2 * PAGE
    assert (mount.path / "after").stat().st_blocks * 512 >= MIB
    client.kill()
    wait_until(lambda: (mount.path / "after").stat().st_blocks * 512 <= 2 * PAGE)


@pytest.mark.parametrize("count", [150, pytest.param(3000, marks=pytest.mark.slow)])
def test_mappings_that_share_marks_are_released_individually(mount, client, count):
    client(f"fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, {count * PAGE})")
    client(f"addresses = [map_fd(fd, 1, offset=index * {PAGE}) for index in range({count})]; 0")
    client(f"other_fd = os.open('g', os.O_RDWR | os.O_CREAT); os.ftruncate(other_fd, {4 * PAGE})")
    client(f"map_fd(other_fd, {4 * PAGE}); os.ftruncate(other_fd, {2 * PAGE})")
    pin_count = mount.get_status()["direct_mappings"]
    assert mount.restart()["direct_mappings"] == pin_count
    os.truncate(mount.path / "g", 4 * PAGE)
    os.truncate(mount.path / "g", 2 * PAGE)  # the truncated pages are not tracked again
    with start_mapper(mount.path, get_preload_environment()) as other_client:
        assert other_client("m = map_file('f', size=1); is_direct(m)")
    assert mount.get_status()["direct_mappings"] == pin_count  # its mark had a new offset
    for index in range(count - 1, count - 4, -1):
        with expect_errno(errno.ETXTBSY):
            os.truncate(mount.path / "f", index * PAGE)
        assert client("libc.munmap(long(addresses.pop()), long(1))") == 0
        os.truncate(mount.path / "f", index * PAGE)
    assert client("{store(address) for address in addresses}") == {"stored"}
    assert (mount.path / "f").read_bytes()[::PAGE] == b"\1" * (count - 3)


def test_read_only_mapping_of_a_mirror_stays_coherent(scratch_dir):
    make_pool(pool := scratch_dir / "pool", 16 * MIB, mirror=scratch_dir / "second")
    with mount_pool(pool) as mount, start_mapper(mount.path, get_preload_environment()) as client:
        (mount.path / "f").write_bytes(b"." * PAGE)
        assert client("m = map_file('f', prot=1); is_direct(m)")
        assert run_pmfs("snapshot", "create", mount.path, "old").returncode == 0
        assert mount.restart()["direct_mappings"] == 1
        with open(mount.path / "f", "r+b", 0) as file:
            file.write(b"w" * PAGE)
        assert client("m[:]") == b"w" * PAGE
        assert (mount.path / ".snapshots/old/f").read_bytes() == b"." * PAGE
    assert_fsck_clean(pool)


def test_mark_without_a_record_delays_the_restart(pool_path):
    with (
        mount_pool(pool_path, patch=SHORT_FENCE_TIMEOUT) as mount,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        (mount.path / "f").write_bytes(b".")
        client("m = map_file('f'); 0")
        with open_for_marks(pool_path) as fd:
            set_mark(fd, MAPPING_MARKS[7])
            mount.send(signal.SIGKILL)
            wait_until(lambda: "mapped directly" in mount.read_log())
        assert mount.find_processes()["direct_mappings"] == 1
