"""When a direct mapping is granted, its coherence with other access, and the errors otherwise."""

import errno
import os
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.run.programs import KEEP_LEASES, read_line, start_program, wait_for_exit
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.library import expect_errno, make_format_1
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs

MIB = 1 << 20


@pytest.fixture
def file(mount_directory):
    (mount_directory / "f").write_bytes(b"." * 8192)
    yield mount_directory / "f"
    (mount_directory / "f").unlink()


@pytest.fixture
def client(mount_directory):
    with start_mapper(mount_directory, get_preload_environment()) as client:
        yield client


@pytest.fixture
def kernel_process(mount_directory):
    with start_mapper(mount_directory) as kernel_process:
        yield kernel_process


def test_only_map_sync_is_direct_by_default(file, client, kernel_process):
    assert kernel_process("map_file('f')") == "ENOTSUP"
    assert client("is_direct(map_file('f', mmap.MAP_SHARED))") is False
    assert client("is_direct(map_file('f'))") is True
    assert client("is_direct(map_file('f', mmap.MAP_SHARED))") is False
    script = "import mmap; m = mmap.mmap(3, 0); print(open('/proc/self/maps').read())"
    shell = ["sh", "-c", '"$@" 3<>f', "sh", sys.executable, "-ISc", script]
    maps = run_pmfs("run", "--direct-mmap", *shell, cwd=file.parent).stdout.splitlines()
    assert [line.split()[1] for line in maps if line.endswith(("/f", "/pool"))] == ["---p", "rw-s"]


def test_reads_and_writes_of_every_process_are_coherent(file, client, kernel_process):
    with start_mapper(file.parent, get_preload_environment()) as second_client:
        client("m = map_file('f'); 0")
        for number, process in enumerate([client, second_client, kernel_process]):
            process("fd = os.open('f', os.O_RDWR); 0")
            client(f"m[4090:4100] = b'stored {number:3}'; 0")
            assert process("os.pread(fd, 12, 4089)") == b".stored %3d." % number
            process(f"os.pwrite(fd, b'written{number:3}', 4090)")
            assert client("m[4089:4101]") == b".written%3d." % number
        second_client("m = map_file('f'); m[:2] = b'hi'; 0")
        assert client("m[:3]") == b"hi."


@pytest.mark.parametrize("flags", ["mmap.MAP_SHARED", "mmap.MAP_PRIVATE"])
@pytest.mark.parametrize("is_touched", [False, True])
def test_direct_mapping_fails_while_kernel_mapping_exists(
    file, client, kernel_process, flags, is_touched
):
    kernel_process(f"m = map_file('f', {flags}); {'m[0]' if is_touched else 0}")
    assert client("map_file('f')") == client("map_file('f')") == "EBUSY"
    assert kernel_process("m[:2] = b'ok'; m[:3]") == b"ok."
    kernel_process("fd = os.open('f', os.O_RDWR); m.close()")
    assert client("map_file('f')[:3]") == (b"ok." if "SHARED" in flags else b"...")
    (line,) = client.end().splitlines()
    assert line.startswith("pmfs run: ") and f" {kernel_process.process.pid} " in line


def test_direct_mmap_joins_a_kernel_mapping(file, kernel_process):
    kernel_process("m = map_file('f', mmap.MAP_SHARED); m[:1] = b'a'; 0")
    with start_mapper(file.parent, get_preload_environment(direct_mmap=True)) as client:
        assert client("m = map_file('f', mmap.MAP_SHARED); m[1:2] = b'b'; m[:3]") == b"ab."
        assert kernel_process("m[:3]") == b"ab."
        assert f" {kernel_process.process.pid} " in client.end()


def test_kernel_mapping_raises_sigbus_while_direct_mapping_exists(
    shared_mount, file, client, kernel_process
):
    client("m = map_file('f'); m[:1] = b'a'; 0")
    assert kernel_process("map_file('f', mmap.MAP_SHARED)[0]") == signal.SIGBUS
    assert f"inode {file.stat().st_ino} " in shared_mount.read_log()


def test_parts_of_pages_are_copied_out_of_a_mapped_file(file, client, kernel_process):
    target = file.with_name("target")
    target.write_bytes(b"-" * 8)
    client("m = map_file('f'); m[:3] = b'new'; 0")
    kernel_process("a, b = os.open('f', os.O_RDONLY), os.open('target', os.O_RDWR); 0")
    # The call goes through libc, because conda-forge's Python lacks os.copy_file_range.
    kernel_process(
        "libc, at = ctypes.CDLL(None, use_errno=True), lambda n: (ctypes.c_int64 * 1)(n); 0"
    )
    copy = "libc.copy_file_range(a, at(0), b, at({}), ctypes.c_size_t(3), 0)".format
    # After a copy to part of a page, the kernel would discard stores to the rest of that page.
    assert kernel_process(f"{copy(1)}, errno.errorcode[ctypes.get_errno()]") == (-1, "EINVAL")
    assert kernel_process("m = mmap.mmap(b, 0); m[:]") == b"-" * 8
    assert kernel_process(copy(4096 + 1)) == 3
    assert target.read_bytes() == b"-" * 8 + bytes(4096 - 7) + b"new"


def test_undetected_kernel_mapping_loses_no_store(pool_path, tmp_path):
    os.mkfifo(pause_fifo := tmp_path / "pause")
    disable_mapper_detection = (
        "import pmfs.mounts.mappers as m\n"
        f"m.find_kernel_mapper = lambda *_: open('{pause_fifo}').read()"
    )
    with (
        mount_pool(pool_path, patch=disable_mapper_detection) as mount,
        start_mapper(mount.path) as kernel_process,
        start_mapper(mount.path, get_preload_environment()) as client,
        ThreadPoolExecutor() as threads,
    ):
        (mount.path / "f").write_bytes(b"." * 8192)
        kernel_process("m = map_file('f', mmap.MAP_SHARED); 0")
        mapping_future = threads.submit(client, "m = map_file('f'); m[5:6] = b'!'; m[:7]")
        with pause_fifo.open("w"):  # the daemon is paused just before it pins the pages
            kernel_process("m[:5] = b'dirty'; 0")
        assert mapping_future.result() == b"dirty!."
        assert kernel_process("m[:7]") == signal.SIGBUS


def test_other_clients_join_a_direct_mapping(file, client):
    client("m = map_file('f'); m[:1] = b'a'; 0")
    with start_mapper(file.parent, get_preload_environment()) as second_client:
        assert second_client("m = map_file('f', mmap.MAP_SHARED); m[1:2] = b'b'; m[:3]") == b"ab."
        assert second_client("p = map_file('f', mmap.MAP_PRIVATE); p[2:3] = b'c'; p[:4]") == b"abc."
    assert client("m[:4]") == b"ab.."


def test_kernel_can_map_file_once_direct_mapper_exits(file, kernel_process):
    for letter in "abc":
        with start_mapper(file.parent, get_preload_environment()) as client:
            client(f"m = map_file('f'); m[:1] = b'{letter}'; 0")
        assert kernel_process("map_file('f', mmap.MAP_SHARED)[:1]") == letter.encode()


def test_full_pool_fails_mmap_and_never_a_store(mount):
    path = mount.path / "f"
    path.touch()
    os.truncate(path, 100 * MIB)
    free_page_count = os.statvfs(path).f_bavail
    with start_mapper(mount.path, get_preload_environment(direct_mmap=True)) as client:
        assert client("map_file('f')") == client("map_file('f', mmap.MAP_SHARED)") == "ENOSPC"
        assert os.statvfs(path).f_bavail == free_page_count
        client(f"m = map_file('f', size={20 * MIB}); 0")
        assert client(f"m.resize({80 * MIB})") == "ENOSPC"
        with open(mount.path / "filler", "wb", 0) as filler, expect_errno(errno.ENOSPC):
            while True:
                filler.write(bytes(65536))
        assert client("m[:] = b'x' * len(m); m.flush(); len(m)") == 20 * MIB
    with path.open("rb") as file:
        assert file.read(20 * MIB + 1) == b"x" * 20 * MIB + b"\0"


def test_growth_of_mapped_file_fails_with_enospc(mount):
    with start_mapper(mount.path, get_preload_environment()) as client:
        client("fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 4096)")
        size = "ctypes.c_size_t(1 << 30)"
        client(f"ctypes.CDLL(None).mmap(None, {size}, 3, SYNC, fd, ctypes.c_size_t(0))")
        assert client(f"os.ftruncate(fd, {100 * MIB})") == "ENOSPC"
        assert client("os.fstat(fd).st_size") == 4096
        assert client(f"os.ftruncate(fd, {10 * MIB}); os.fstat(fd).st_blocks * 512") >= 10 * MIB


def test_fragmented_file_needs_few_mappings(mount_directory, client):
    pages = random.Random(0).sample(range(4096), 4096)
    with open(mount_directory / "scattered", "wb", 0) as file:
        for page in pages:
            os.pwrite(file.fileno(), b"%4096d" % page, page * 4096)
    list_pool_mappings = (
        "[line.split() for line in open('/proc/self/maps') if line.endswith('/pool\\n')]"
    )
    client("m = map_file('scattered'); 0")
    assert client("m[:] == b''.join(b'%4096d' % page for page in range(4096))")
    assert 1 <= len(client(list_pool_mappings)) <= 8
    for addresses, _, offset, *_ in client(list_pool_mappings):
        assert int(addresses.split("-")[0], 16) % (2 * MIB) == int(offset, 16) % (2 * MIB) == 0
    (mount_directory / "scattered").unlink()


def test_snapshot_fails_only_while_a_writable_mapping_exists(mount_directory, file, client):
    def create_snapshot(name):
        return run_pmfs("snapshot", "create", mount_directory, name)

    client("m = map_file('f'); m[:1] = b'a'; 0")
    assert_command_fails(create_snapshot("first"), f"{mount_directory.name}/f'")
    client("m.close(); m = map_file('f', prot=1); 0")
    assert create_snapshot("first").returncode == 0
    snapshot_file = mount_directory.parent / ".snapshots/first" / mount_directory.name / "f"
    assert client("map_file('f').write(b'b'); m[:1]") == b"b"
    with start_mapper(mount_directory, get_preload_environment(direct_mmap=True)) as reader:
        assert reader(f"map_file('{snapshot_file}', 1, mode=os.O_RDONLY, prot=1)[:1]") == b"a"
        assert reader("is_direct(map_file('f', mmap.MAP_SHARED))")
    assert run_pmfs("snapshot", "delete", mount_directory, "first").returncode == 0


def test_mirrored_pool_rejects_writable_direct_mapping(scratch_dir):
    make_pool(scratch_dir / "pool", 16 * MIB, mirror=scratch_dir / "second")
    with mount_pool(scratch_dir / "pool") as mount:
        (mount.path / "f").write_bytes(b"." * 8192)
        with start_mapper(mount.path, get_preload_environment(direct_mmap=True)) as client:
            assert client("map_file('f')") == "ENOTSUP"
            assert client("is_direct(map_file('f', mmap.MAP_SHARED))") is False
            assert client("m = map_file('f', prot=1); is_direct(m)") is True
            assert client("map_file('f', mmap.MAP_SHARED)") == "ENOTSUP"
            assert client("os.pwrite(os.open('f', os.O_RDWR), b'w', 0); m[:2]") == b"w."
            (line,) = client.end().splitlines()
    assert line.startswith("pmfs run: ") and "mirror" in line


def test_format_1_pool_rejects_direct_mapping_and_clone(scratch_dir):
    make_format_1(scratch_dir / "pool", 4 * MIB)
    with (
        mount_pool(scratch_dir / "pool") as mount,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        (mount.path / "f").write_bytes(b"." * 8192)
        assert client("map_file('f')") == "ENOTSUP"
        clone = "fcntl.ioctl(os.open('g', os.O_CREAT | os.O_WRONLY), 0x40049409, os.open('f', 0))"
        assert client(clone) == "ENOTSUP"
        assert "pmfs upgrade" in client.end()


def test_page_cache_mount_uses_kernel_mappings(pool_path):
    with mount_pool(pool_path, "--cache", "page") as mount:
        (mount.path / "f").write_bytes(b".")
        with start_mapper(mount.path, get_preload_environment(direct_mmap=True)) as client:
            assert client("map_file('f')") == "ENOTSUP"
            assert client("is_direct(map_file('f', mmap.MAP_SHARED))") is False


def test_daemon_exception_fails_mmap_with_enotconn(pool_path):
    break_grant = "import pmfs.fs.pins as p; p.Pins.grant = None"
    with (
        mount_pool(pool_path, patch=break_grant) as mount,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        (mount.path / "f").write_bytes(b".")
        assert client("map_file('f')") == "ENOTCONN"


def test_mapping_waits_for_a_client_that_is_stopped_in_the_file(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        start_program("stepper", "freeze", mount.path / "f") as stepper,
    ):
        pid = int(read_line(stepper))
        with (
            start_mapper(mount.path, get_preload_environment()) as client,
            ThreadPoolExecutor() as threads,
        ):
            mapping_future = threads.submit(client, "map_file('f', prot=1)[4195:4197]")
            assert not wait([mapping_future], 0.5).done
            os.kill(pid, signal.SIGCONT)
            assert mapping_future.result() == b"no"
        wait_for_exit(pid)
