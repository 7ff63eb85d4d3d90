"""Under `pmfs run`, a direct store changes the mtime, and is never dropped by a truncation."""

import errno
import os
import signal
import time

import pytest

from pmfs.client.control import ControlClient
from pmfs.client.protocol import pack_message
from pmfs.mounts.table import find_mount_at
from pmfs.pool.lock_offsets import MAPPING_MARKS
from pmfs.pool.record_locks import list_marks
from pmfs.service import mapping_requests
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.library import MIB, PAGE, expect_errno
from tests.support.mounts import mount_pool
from tests.support.polling import wait_until

OLD_NS = 10**18
OTHER_UID = 60001
# Unlike the mmap module, `map_fd` can map past the end of a file and keeps no descriptor.
LIBC_SETUP = (
    "libc, long = ctypes.CDLL(None), ctypes.c_long; libc.mmap.restype = long; "
    "map_fd = lambda fd, size, prot=3, offset=0: "
    "libc.mmap(None, long(size), prot, SYNC, fd, long(offset)); "
    "store = lambda address: ctypes.memset(address, 1, 1) and 'stored'; 0"
)


@pytest.fixture
def path(mount_directory):
    (mount_directory / "f").write_bytes(b"." * 4 * PAGE)
    os.utime(mount_directory / "f", ns=(OLD_NS, OLD_NS))
    yield mount_directory / "f"
    (mount_directory / "f").unlink()


@pytest.fixture
def client(mount_directory):
    with start_mapper(mount_directory, get_preload_environment()) as client:
        client(LIBC_SETUP)
        yield client


@pytest.mark.parametrize("final_statement", ["0", "m.close()", "os.kill(os.getpid(), 9)"])
def test_store_advances_mtime_without_msync(path, client, final_statement):
    assert client("m = map_file('f'); is_direct(m)")
    assert path.stat().st_mtime_ns == OLD_NS
    store_ns = time.time_ns()
    client(f"m[PAGE] = 1; {final_statement}".replace("PAGE", str(PAGE)))
    assert store_ns <= path.stat().st_mtime_ns == path.stat().st_mtime_ns


def test_mtime_set_after_last_store_survives_unmap(path, client):
    client("m = map_file('f'); m[0] = 1; 0")
    os.utime(path, ns=(1, 2))
    client("m.close()")
    assert path.stat().st_mtime_ns == 2


def test_store_after_daemon_is_killed_advances_mtime(pool_path):
    with (
        mount_pool(pool_path) as mount,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        (mount.path / "f").write_bytes(b".")
        client("m = map_file('f'); 0")
        mount.kill()
        store_ns = time.time_ns()
        client("m[0] = 1; m.close()")
    with mount_pool(pool_path) as mount:
        assert (mount.path / "f").stat().st_mtime_ns >= store_ns


@pytest.mark.parametrize("is_launched", [False, True])
def test_other_process_cannot_truncate_writable_pages(path, client, is_launched):
    client(f"m = map_file('f', size={2 * PAGE}); 0")
    with start_mapper(
        path.parent, get_preload_environment() if is_launched else None
    ) as other_process:
        assert other_process(f"os.truncate('f', {PAGE})") == "ETXTBSY"
        assert other_process("os.open('f', os.O_WRONLY | os.O_TRUNC)") == "ETXTBSY"
        assert other_process(f"os.truncate('f', {PAGE + 1})") is None
        client(f"m[{PAGE}] = 1; 0")
        assert path.read_bytes() == b"." * PAGE + b"\1"
        client.kill()
        assert other_process("os.truncate('f', 0)") is None


def test_failed_truncation_leaves_own_mapping_intact(path, client):
    with start_mapper(path.parent, get_preload_environment()) as other_process:
        other_process("m = map_file('f'); 0")
        client("m = map_file('f'); 0")
        assert client("os.truncate('f', 0)") == "ETXTBSY"
        assert client("m[-1] = 1; m[-2:]") == path.read_bytes()[-2:] == b".\1"


@pytest.mark.parametrize("other_mapping_count", [0, 70])
@pytest.mark.parametrize(
    "truncation",
    [
        "os.ftruncate(fd, 0)",
        "os.truncate('f', 0)",
        "os.close(os.open('f', os.O_RDWR | os.O_TRUNC))",
    ],
)
def test_own_truncation_succeeds_and_raises_sigbus(path, client, truncation, other_mapping_count):
    client("other_fd = os.open('g', os.O_RDWR | os.O_CREAT); os.ftruncate(other_fd, 1)")
    client(f"[map_fd(other_fd, 1) for _ in range({other_mapping_count})]")
    client(f"fd = os.open('f', os.O_RDWR); address = map_fd(fd, {4 * PAGE}); 0")
    client(f"libc.munmap(long(address + {3 * PAGE}), long({PAGE}))")
    assert client(truncation) is None
    os.truncate(path, PAGE)
    assert client("store(address)") == "stored"
    assert path.read_bytes() == b"\1".ljust(PAGE, b"\0")
    assert client(f"store(address + {PAGE})") == signal.SIGBUS


def test_read_only_mapping_restores_holes_and_keeps_preallocation(path, client):
    os.truncate(path, 9 * MIB)
    client("fd = os.open('f', os.O_RDWR); libc.fallocate(fd, 1, long(9 << 20), long(1 << 19))")
    block_count = path.stat().st_blocks
    client(f"address = map_fd(fd, {16 * MIB}, prot=1); 0")
    assert path.stat().st_blocks * 512 >= 10 * MIB
    client.kill()
    wait_until(lambda: path.stat().st_blocks < block_count + 32)
    assert path.stat().st_blocks >= block_count


def test_many_mappings_share_marks_and_are_released_individually(pool_path, mount):
    with (
        start_mapper(mount.path, get_preload_environment()) as client,
        pool_path.open("rb") as pool_file,
    ):
        client(LIBC_SETUP)
        client(f"fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, {300 * PAGE})")
        client(f"addresses = [map_fd(fd, 1, offset=index * {PAGE}) for index in range(300)]; 0")
        offsets = list_marks(pool_file.fileno(), MAPPING_MARKS.start, MAPPING_MARKS.stop)
        assert len(list(offsets)) < 200
        for index in 299, 298, 297:
            with expect_errno(errno.ETXTBSY):
                os.truncate(mount.path / "f", index * PAGE)
            assert client("libc.munmap(long(addresses.pop()), long(1))") == 0
            os.truncate(mount.path / "f", index * PAGE)
        client.kill()
        os.truncate(mount.path / "f", 0)


@pytest.mark.parametrize("fork", ["os.fork()", "libc._Fork()"])
def test_child_keeps_a_mapping_that_shares_its_mark(path, client, fork):
    client("other_fd = os.open('g', os.O_RDWR | os.O_CREAT); os.ftruncate(other_fd, 1)")
    client("[map_fd(other_fd, 1) for _ in range(70)]")
    client("address = map_fd(os.open('f', os.O_RDWR), 1); read_fd, write_fd = os.pipe(); 0")
    client(
        f"pid = {fork} or (os.close(write_fd), os.read(read_fd, 1), store(address), os._exit(0)); 0"
    )
    assert client("libc.munmap(long(address), long(1))") == 0
    with expect_errno(errno.ETXTBSY):
        os.truncate(path, 0)
    assert client("os.close(write_fd); os.waitpid(pid, 0)[1]") == 0
    assert path.read_bytes()[:2] == b"\1."


@pytest.mark.skipif(os.geteuid() != 0, reason="changes the user")
def test_mapping_grows_after_privileges_are_dropped(pool_path):
    with (
        mount_pool(pool_path, "-o", "allow_other") as mount,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        client(LIBC_SETUP)
        client("fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 1)")
        client(f"address, read_only = map_fd(fd, {16 * MIB}), map_fd(fd, 1, prot=1); 0")
        assert client(f"os.setuid({OTHER_UID}); os.ftruncate(fd, {4 * MIB})") is None
        assert client(f"store(address + {3 * MIB})") == "stored"
        os.truncate(mount.path / "f", 8 * MIB)
        assert client(f"store(address + {7 * MIB})") == "stored"
        assert (mount.path / "f").read_bytes()[3 * MIB :: 4 * MIB] == b"\1\1"
        assert client("libc.mprotect(long(read_only), long(1), 3)") == -1
        assert client(f"os.ftruncate(fd, 1); store(address + {PAGE})") == signal.SIGBUS


def test_growth_keeps_madvise_and_mlock_settings(path, client):
    client(f"fd = os.open('f', os.O_RDWR); address = map_fd(fd, {8 * PAGE}); 0")
    for advice in "mmap.MADV_DONTFORK", "mmap.MADV_DONTDUMP":
        assert client(f"libc.madvise(long(address), long({8 * PAGE}), {advice})") == 0
    assert client("libc.mlock(long(address + 1), long(1))") == 0
    assert client(f"os.ftruncate(fd, {8 * PAGE})") is None
    smaps = client("open('/proc/self/smaps').read().split('\\n%x-' % address)[1]")
    assert {"dc", "dd", "lo"} <= set(smaps.split("VmFlags:")[1].splitlines()[0].split())


def test_madv_remove_zeroes_the_range_and_leaves_the_pool_allocated(shared_mount, path, client):
    pool_path = shared_mount.get_status()["pool"]
    client("m = map_file('f'); 0")
    block_count = os.stat(pool_path).st_blocks
    assert client(f"m.madvise(mmap.MADV_REMOVE, {PAGE}, {2 * PAGE})") is None
    assert os.stat(pool_path).st_blocks == block_count
    assert path.read_bytes() == b"." * PAGE + bytes(2 * PAGE) + b"." * PAGE


def test_daemon_grants_nothing_for_an_unknown_key(shared_mount, path, client):
    client("m = map_file('f'); 0")
    payload = mapping_requests._REQUEST.pack(
        *(0, 1, 0, 2**63, 0, 1, b"k" * 16, path.stat().st_ino, False, False, False, False)
    )
    with ControlClient(find_mount_at(str(shared_mount.path))) as daemon:
        _, reply = daemon.exchange_frames(pack_message({"request": "remap"}, payload))
    assert mapping_requests._REPLY.unpack(reply)[2] == errno.EACCES
