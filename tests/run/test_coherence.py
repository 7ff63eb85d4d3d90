"""Coherence between a client and the test process, which accesses the file through the kernel."""

import mmap
import os
import time

import pytest

from tests.support import capabilities
from tests.support.launcher import launch_client

PAGE = 4096

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="needs root")


@pytest.fixture
def path(mount_directory):
    return mount_directory / "file"


@pytest.fixture
def kernel_fd(path):
    """The test process's descriptor of a file with one data page and a long hole. It stays open for
    the whole test, because a close would end the client's leases."""
    with open(path, "wb+", buffering=0) as file:
        file.write(b"." * PAGE)
        file.truncate(64 * PAGE)
        yield file.fileno()


def test_client_and_kernel_read_each_others_writes(path, kernel_fd):
    with launch_client() as client:
        fd = client.open(path)
        for round_index in range(20):
            data, offset = bytes([round_index + 1]) * 5000, round_index * 777
            client.pwrite(fd, data, offset)
            assert os.pread(kernel_fd, 5000, offset) == data
            os.pwrite(kernel_fd, b"reply", offset)
            assert client.pread(fd, 6, offset) == b"reply" + data[:1]
        os.pwrite(kernel_fd, b"end", 64 * PAGE)
        assert client.pread(fd, 9, 64 * PAGE) == b"end"
    assert client.routes == {"served": 41}


@pytest.mark.parametrize("flags", [mmap.MAP_SHARED, mmap.MAP_PRIVATE], ids=["shared", "private"])
@pytest.mark.parametrize("mapping_order", ["before the lease", "after the lease"])
def test_kernel_mapping_is_coherent_with_client(path, kernel_fd, flags, mapping_order):
    with launch_client() as client:
        fd = client.open(path)
        if mapping_order == "after the lease":
            client.pread(fd, 1)
        with mmap.mmap(kernel_fd, 0, flags) as mapping:
            client.pwrite(fd, b"1")
            assert mapping[:1] == b"1"
            client.pwrite(fd, b"2")
            assert mapping[:1] == b"2"
            mapping[:1] = b"3"
            assert client.pread(fd, 1) == (b"3" if flags == mmap.MAP_SHARED else b"2")
    assert client.routes == {"served": 1 + (mapping_order == "after the lease"), "page_cached": 2}


def test_client_is_coherent_with_mapping_that_predates_its_open(path, kernel_fd):
    with mmap.mmap(kernel_fd, 0) as mapping, launch_client() as client:
        mapping[:2] = b"ab"
        fd = client.open(path)
        assert client.pread(fd, 2) == b"ab"
        client.pwrite(fd, b"c")
        assert mapping[:2] == b"cb"
    assert client.routes == {"page_cached": 2}


def test_sendfile_returns_client_writes(path, kernel_fd):
    source, sink = os.pipe()
    with launch_client() as client, open(source, "rb", 0), open(sink, "wb", 0):
        fd = client.open(path)
        for data in (b"1", b"2", b"3"):
            client.pwrite(fd, data)
            assert os.sendfile(sink, kernel_fd, 0, 1) == 1
            assert os.read(source, 1) == data
    assert "served" in client.routes
    assert set(client.routes) <= {"served", "page_cached"}


def stat_in_listing(path):
    return {entry.name: entry for entry in os.scandir(path.parent)}[path.name].stat()


def test_stat_sees_each_write(path, kernel_fd):
    stat_functions = [path.stat, lambda: os.stat(kernel_fd), lambda: stat_in_listing(path)]
    changes = [
        lambda: None,
        lambda: path.chmod(0o600),
        lambda: os.link(path, path.with_name(f"link{page}")),
        lambda: os.utime(path, (1, 1)),
    ]
    page = 0
    with launch_client() as client:
        fd = client.open(path)
        for change in changes:
            for get_status in stat_functions:
                change()
                for _ in range(2):  # once with a new lease and once with the retained lease
                    old_status, page = get_status(), page + 1
                    time.sleep(0.012)  # longer than one tick of the coarse clock
                    client.pwrite(fd, b"x", page * PAGE)
                    new_status = get_status()
                    assert new_status.st_mtime_ns > old_status.st_mtime_ns
                    assert new_status.st_ctime_ns > old_status.st_ctime_ns
                    assert new_status.st_blocks == 8 * (page + 2)  # including the log page
    assert client.routes == {"served": 24}
    assert path.stat().st_mtime_ns == new_status.st_mtime_ns


def test_client_observes_truncation_by_another_process(path, kernel_fd):
    with launch_client() as client:
        fd = client.open(path)
        client.pwrite(fd, b"abcdef")
        os.truncate(path, 3)
        assert client.pread(fd, 9) == b"abc"
        client.pwrite(fd, b"z", 4)
        assert os.pread(kernel_fd, 9, 0) == b"abc\0z"
        path.write_bytes(b"")
        assert client.pread(fd, 9) == b""
        os.ftruncate(kernel_fd, 3)
        client.pwrite(fd, b"1")
        client.pwrite(fd, b"2", 1)
        assert os.pread(kernel_fd, 9, 0) == b"12\0"
    assert client.routes == {"served": 5, "growth": 1}


def test_unlinked_file_stays_distinct_from_new_file_of_same_name(path):
    path.write_bytes(b"old")
    with launch_client() as client:
        fd = client.open(path)
        client.pwrite(fd, b"1")
        path.unlink()
        path.write_bytes(b"new")
        client.pwrite(fd, b"2", 1)
        assert client.pread(fd, 9) == b"12d"
        client(f"os.close({fd})")
        assert client.open(path) == fd
        assert client.pread(fd, 9) == b"new"
    assert client.routes == {"served": 4}


@needs_root
@pytest.mark.parametrize("bit", [0o4000, 0o2000], ids=["setuid", "setgid"])
def test_write_applies_set_id_rule_after_chmod_under_lease(path, kernel_fd, bit):
    with launch_client() as client:
        fd = client.open(path)
        client.pwrite(fd, b"1")
        path.chmod(0o755 | bit)
        assert client.pread(fd, 1) == b"1"
        assert client.pwrite(fd, b"2") == 1
        assert path.stat().st_mode & 0o7777 == 0o755 | bit  # root's writes keep the bit
        client("os.seteuid(7)")
        assert client.pwrite(fd, b"2") == 1
        assert path.stat().st_mode & 0o7777 == 0o755
    assert client.routes == {"served": 2, "privileged": 1, "not_owner": 1}


@needs_root
def test_write_removes_capabilities_set_under_lease(path, kernel_fd):
    with launch_client() as client:
        fd = client.open(path)
        client.pwrite(fd, b"1")
        os.setxattr(path, capabilities.NAME, capabilities.CAPABILITY)
        client.pwrite(fd, b"2")
        assert os.listxattr(path) == []
        client.pwrite(fd, b"3")
    assert client.routes == {"served": 2, "privileged": 1}


@needs_root
def test_other_user_uses_kernel_and_does_not_map_pool(path, kernel_fd):
    path.chmod(0o666)
    with launch_client() as client:
        client("os.setuid(7)")
        fd = client.open(path)
        assert client.pwrite(fd, b"7") == 1
        assert client.pread(fd, 2) == b"7."
        assert "/pool" not in client("open('/proc/self/maps').read()")
    assert client.routes == {"not_owner": 2}


def test_descriptor_beyond_table_uses_kernel(path, kernel_fd):
    with launch_client() as client:
        assert client.pread(65536, 1) == "EBADF"
        assert client.pread(client.open(path), 1) == b"."
    assert client.routes == {"no_resources": 1, "served": 1}


def test_file_on_another_file_system_uses_kernel(tmp_path, scratch_dir):
    with launch_client() as client:
        for directory in (tmp_path, scratch_dir):
            fd = client.open(directory / "file", "os.O_RDWR | os.O_CREAT")
            client.pwrite(fd, b"plain")
            assert client.pread(fd, 9) == b"plain"
    assert client.routes == {"not_pmfs": 4}
