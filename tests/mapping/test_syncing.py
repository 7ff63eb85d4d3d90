"""fsync from any process, and sync and syncfs under `pmfs run`, make mapped stores durable."""

import os
import signal
import tempfile
import time
from pathlib import Path

import pytest

import pmfs
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB
from tests.support.mounts import mount_pool

SYNCFS_CALLS = [
    "ctypes.CDLL(None).syncfs(os.open('f', os.O_RDONLY)) or None",
    "ctypes.CDLL(None).syncfs(os.open('.', os.O_RDONLY)) or None",
]


def count_dirty_kib(pid):
    mappings = Path(f"/proc/{pid}/smaps").read_text().split("/pool\n")[1:]
    lines = [line for mapping in mappings for line in mapping.split("VmFlags")[0].splitlines()]
    return sum(int(line.split()[1]) for line in lines if "_Dirty:" in line)


def test_direct_stores_on_a_disk_are_flushed_by_each_kind_of_sync():
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir="/var/tmp") as directory:
        pmfs.Pool.create(path := Path(directory, "pool"), "16M").close()
        with (
            mount_pool(path) as mount,
            start_mapper(mount.path, get_preload_environment(direct_mmap=True)) as client,
            start_mapper(mount.path, get_preload_environment()) as second_client,
            start_mapper(mount.path) as kernel_process,
        ):
            (mount.path / "f").write_bytes(bytes(MIB))
            for process in second_client, kernel_process:  # an fsync before the mapping exists
                assert (
                    process("fd = os.open('f', os.O_RDWR); os.pread(fd, 1, 0); os.fsync(fd)")
                    is None
                )
            assert client("map_file('f')") == "ENOTSUP"
            assert client("m = map_file('f', mmap.MAP_SHARED); is_direct(m)")
            for process, call in [
                (client, "m.flush()"),
                (kernel_process, "os.fsync(fd)"),
                (kernel_process, "os.fdatasync(fd)"),
                (second_client, "os.fsync(fd)"),
                (second_client, "os.pread(fd, 1, 0); os.fdatasync(fd)"),
                *((second_client, call) for call in SYNCFS_CALLS),
            ]:
                client("m[:] = b'x' * len(m); 0")
                assert count_dirty_kib(client.process.pid) >= 1024
                assert process(call) is None
                assert count_dirty_kib(client.process.pid) == 0, call
        assert_fsck_clean(path)


@pytest.mark.parametrize(
    "call", ["os.fsync(fd)", SYNCFS_CALLS[1], pytest.param("os.sync()", marks=pytest.mark.slow)]
)
def test_kernel_mapping_stores_survive_a_kill_after_sync(pool_path, call):
    with (
        mount_pool(pool_path) as mount,
        start_mapper(mount.path) as kernel_process,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        (mount.path / "f").write_bytes(bytes(8 * MIB))
        client("fd = os.open('f', os.O_RDWR); os.pread(fd, 1, 0)")
        kernel_process("m = map_file('f', mmap.MAP_SHARED); m[:] = b'x' * len(m); 0")
        assert client(call) is None
        mount.kill()
    with pmfs.Pool.open(pool_path) as pool, pool.open("f", "rb") as file:
        assert file.read().count(b"x") == 8 * MIB


def test_msync_of_a_direct_mapping_reports_a_removed_pool(scratch_dir):
    pmfs.Pool.create(path := scratch_dir / "pool", "8M").close()
    with mount_pool(path) as mount, start_mapper(mount.path, get_preload_environment()) as client:
        (mount.path / "f").write_bytes(b"old")
        assert client("m = map_file('f'); m[:] = b'new'; m.flush()") is None
        path.unlink()
        deadline = time.monotonic() + 30
        while (result := client("m.flush()")) is None:
            assert time.monotonic() < deadline
        assert (result, client("m.flush()"), client("m[:]")) == ("EIO", "EIO", b"new")
        mount.kill()


def test_fsync_of_an_unmapped_file_needs_no_daemon(mount):
    with start_mapper(mount.path, get_preload_environment()) as client:
        client("fd = os.open('f', os.O_RDWR | os.O_CREAT); os.pwrite(fd, b'x', 0)")
        client("__import__('signal').alarm(10)")
        mount.send(signal.SIGSTOP)
        try:
            assert client("os.fsync(fd) or os.fdatasync(fd)") is None
        finally:
            mount.send(signal.SIGCONT)
        assert client("os.close(fd); os.fsync(fd)") == "EBADF"


def test_kernel_can_map_and_send_a_file_that_has_only_direct_readers(mount):
    (mount.path / "f").write_bytes(b"old")
    with (
        start_mapper(mount.path, get_preload_environment()) as client,
        start_mapper(mount.path) as kernel_process,
    ):
        assert client("m = map_file('f', mode=os.O_RDONLY, prot=1); is_direct(m)")
        assert kernel_process("m = map_file('f', 1, mode=os.O_RDONLY, prot=1); m[:]") == b"old"
        with open(os.open(mount.path / "f", os.O_WRONLY), "wb") as file:
            file.write(b"new")
        assert client("m[:]") == kernel_process("m[:]") == b"new"
        kernel_process(
            "read_fd, write_fd = os.pipe(); os.sendfile(write_fd, os.open('f', 0), 0, 3)"
        )
        assert kernel_process("os.read(read_fd, 3)") == b"new"
