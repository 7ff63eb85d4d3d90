"""A mapped page is not reallocated to another file while any process can still store to it."""

import contextlib
import errno
import itertools
import os
import select
import signal

import pytest

import pmfs
from tests.run.test_fencing import SHORT_FENCE_TIMEOUT
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.library import expect_errno
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.polling import wait_until
from tests.support.programs import run_program

MIB = 1 << 20
FILE_BYTES = 8 * MIB
BLOCK = b"o" * 65536
OVERWRITE_MAPPING = "m[:] = b'x' * len(m); 0"


@contextlib.contextmanager
def map_new_file(mount):
    (mount.path / "f").write_bytes(bytes(FILE_BYTES))
    with start_mapper(mount.path, get_preload_environment()) as client:
        assert client("m = map_file('f'); is_direct(m)")
        yield client


def fill_pool(path):
    """Appends to `path` until the pool is full. Returns the file's size in bytes."""
    with open(path, "ab", 0) as file, expect_errno(errno.ENOSPC):
        while True:
            file.write(BLOCK)
    return path.stat().st_size


def assert_only_fill_bytes(path):
    assert not path.read_bytes().strip(b"o")


def punch_hole(path):
    run_program(["fallocate", "--punch-hole", "--length", str(FILE_BYTES), path], path.parent)


def replace_by_rename(path):
    path.with_name("new").touch()
    path.with_name("new").rename(path)


def rewrite_until_cleaned(path):
    with path.open("r+b", 0) as file:
        for _ in range(5000):
            os.pwrite(file.fileno(), b"w" * 4096, FILE_BYTES)
            os.pwrite(file.fileno(), b"w", 0)
    path.unlink()


REMOVALS = {
    "unlink": os.unlink,
    "rename": replace_by_rename,
    "punch": punch_hole,
    "clean": rewrite_until_cleaned,
}


def test_removed_pages_stay_until_they_are_unmapped(mount):
    for name, remove in REMOVALS.items():
        with map_new_file(mount) as client:
            remove(mount.path / "f")
            filled_bytes = fill_pool(mount.path / "other")
            assert client(OVERWRITE_MAPPING) == 0
            assert_only_fill_bytes(mount.path / "other")
            client("m.close()")
            if name != "punch":  # the stores have made the punched pages part of the file again
                assert fill_pool(mount.path / "other") > filled_bytes + FILE_BYTES // 2, name
        (mount.path / "other").unlink()


def test_truncated_pages_stay_until_their_reader_unmaps_them(mount):
    (mount.path / "f").write_bytes(b"f" * FILE_BYTES)
    with start_mapper(mount.path, get_preload_environment()) as client:
        assert client("m = map_file('f', prot=1); is_direct(m)")
        os.truncate(mount.path / "f", 0)
        filled_bytes = fill_pool(mount.path / "other")
        assert client("m.find(b'o')") == -1
        client("m.close()")
        assert fill_pool(mount.path / "other") > filled_bytes + FILE_BYTES // 2


def test_a_forked_child_keeps_the_pages_until_it_is_killed(pool_path, mount):
    with map_new_file(mount) as client:
        os.mkfifo(mount.path / "fifo")
        child_pid = client(
            "os.fork() or (open('fifo').read(), m.write(b'x' * len(m)), open('fifo').read())"
        )
        try:
            client.kill()
            (mount.path / "f").unlink()
            filled_bytes = fill_pool(mount.path / "other")
            (mount.path / "fifo").write_text("store")
            wait_until(lambda: b"x" * MIB in pool_path.read_bytes())
            assert_only_fill_bytes(mount.path / "other")
        finally:
            pidfd = os.pidfd_open(child_pid)
            os.kill(child_pid, signal.SIGKILL)
            select.select([pidfd], [], [])
            os.close(pidfd)
        assert fill_pool(mount.path / "other") > filled_bytes + FILE_BYTES // 2


@pytest.mark.parametrize("unmap_statement", ["m.close()", "os.kill(os.getpid(), 9)"])
def test_copy_on_write_resumes_at_the_last_unmap(pool_path, mount, unmap_statement):
    def write_and_locate(text):
        with open(mount.path / "f", "r+b", 0) as file:
            file.write(text * 512)
        return pool_path.read_bytes().index(text * 512)

    with (
        map_new_file(mount) as first_client,
        start_mapper(mount.path, get_preload_environment()) as second_client,
    ):
        second_client("m = map_file('f'); 0")
        pool_offset = write_and_locate(b"1st time")
        first_client(unmap_statement)
        assert write_and_locate(b"2nd time") == pool_offset
        second_client(unmap_statement)
        if unmap_statement != "m.close()":
            texts = (b"%8d" % number for number in itertools.count())
            wait_until(lambda: write_and_locate(next(texts)) != pool_offset)
        assert write_and_locate(b"3rd time") != write_and_locate(b"4th time")


@pytest.mark.parametrize(
    "signal_number",
    [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)],
    ids=signal.strsignal,
)
def test_mapping_outlives_daemon_and_blocks_next_mount(scratch_dir, tmp_path, signal_number):
    path = scratch_dir / "pool"
    pmfs.Pool.create(path, "32M", data_checksums=True).close()
    with mount_pool(path, "--no-restart") as old_mount, map_new_file(old_mount) as client:
        assert client("m[:6] = b'before'; 0") == 0
        assert (old_mount.path / "f").read_bytes()[:6] == b"before"
        assert run_pmfs("scrub", old_mount.path).returncode == 0
        old_mount.send(signal_number)
        assert old_mount.has_ended(20)
        assert_command_fails(
            run_pmfs("mount", path, tmp_path, patch=SHORT_FENCE_TIMEOUT), "directly"
        )
        assert client("m[-5:] = b'after'; m.flush()") is None
        client("m.close()")
        with mount_pool(path) as new_mount:
            expected = b"before".ljust(FILE_BYTES - 5, b"\0") + b"after"
            assert (new_mount.path / "f").read_bytes() == expected
    assert run_pmfs("scrub", path).returncode == 0
    assert_fsck_clean(path)


def test_stat_stops_counting_the_pages_that_an_unmap_frees(mount):
    (path := mount.path / "f").write_bytes(b"x")
    with start_mapper(mount.path, get_preload_environment(direct_mmap=True)) as client:
        client("libc, long = ctypes.CDLL(None), ctypes.c_long; libc.mmap.restype = long; 0")
        client(f"address = libc.mmap(None, {MIB}, 1, 1, os.open('f', os.O_RDONLY), long(0)); 0")
        assert path.stat().st_blocks * 512 >= MIB
        assert client(f"libc.munmap(long(address), {MIB})") == 0
        wait_until(lambda: path.stat().st_blocks * 512 <= 8192)  # one data page and one log page
