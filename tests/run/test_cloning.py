"""FICLONE, FICLONERANGE and copy_file_range under `pmfs run`."""

import contextlib
import errno
import os
import random
import subprocess
import sys

import pytest

from tests.support.direct import get_preload_environment, start_mapper
from tests.support.launcher import run_counted
from tests.support.library import make_format_1
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.programs import run_program
from tests.support.threads import repeat_in_threads

DATA = random.Random(0).randbytes((8 << 20) + 5)
FICLONE, FICLONERANGE = 0x40049409, 0x4020940D


@pytest.fixture
def client(mount_directory):
    (mount_directory / "a").write_bytes(DATA[:20_000])
    (mount_directory / "b").write_bytes(b"b" * 30_000)
    with start_mapper(mount_directory, get_preload_environment()) as client:
        client("import struct; a, b = (os.open(name, os.O_RDWR) for name in 'ab'); 0")
        yield client


def clone_range(client, source_offset, size, offset, source="a", target="b"):
    request = f"struct.pack('4q', {source}, {source_offset}, {size}, {offset})"
    return client(f"fcntl.ioctl({target}, {FICLONERANGE}, {request}); 0")


def test_cp_reflink_shares_pages_until_a_write(mount_directory):
    (mount_directory / "a").write_bytes(DATA)
    (mount_directory / "empty").touch()
    free_page_count = os.statvfs(mount_directory).f_bfree
    run_program(
        ["cp", "--reflink=always", "a", "b"], mount_directory, env=get_preload_environment()
    )
    run_program(
        ["cp", "--reflink=always", "empty", "c"], mount_directory, env=get_preload_environment()
    )
    assert free_page_count - os.statvfs(mount_directory).f_bfree < len(DATA) // 4096 // 100
    with open(mount_directory / "a", "r+b") as file:
        file.write(b"changed")
    assert (mount_directory / "b").read_bytes() == DATA


def test_a_range_is_cloned(mount_directory, client):
    assert clone_range(client, 4096, 8192, 12288) == 0
    assert clone_range(client, 16384, 0, 32768) == 0
    assert clone_range(client, 20_000, 0, 0) == 0
    start = b"b" * 12288 + DATA[4096:12288] + b"b" * 9520
    assert (mount_directory / "b").read_bytes() == start.ljust(32768, b"\0") + DATA[16384:20_000]


def test_invalid_clone_fails_and_changes_nothing(mount_directory, tmp_path, client):
    for arguments in [
        (1, 4096, 0),
        (0, 4096, 1),
        (0, 100, 32768),
        (0, 0, 0),
        (0, 20480, 0),
        (-4096, 0, 0),
    ]:
        assert clone_range(client, *arguments) == "EINVAL", arguments
    assert clone_range(client, 0, 8192, 4096, target="a") == "EINVAL"
    assert clone_range(client, 0, 4096, 0, target="os.open('b', os.O_RDONLY)") == "EBADF"
    assert clone_range(client, 0, 4096, 0, source=f"os.open('{tmp_path}/c', os.O_CREAT)") == "EXDEV"
    assert client(f"fcntl.ioctl(b, {FICLONERANGE}, 8)") == "EFAULT"
    client("m = map_file('b'); 0")
    assert clone_range(client, 0, 4096, 0) == "ETXTBSY"
    assert (mount_directory / "b").read_bytes() == b"b" * 30_000


@pytest.mark.parametrize(
    ("source", "size", "expected"),
    [("a", 0, 0), ("os.open('empty', os.O_CREAT)", 0, 0), ("a", 40960, "EINVAL")],
    ids=["committed", "empty", "rejected"],
)
def test_finished_clone_does_not_lengthen_a_later_copy(
    mount_directory, client, source, size, expected
):
    client("os.ftruncate(b, 0)")
    assert clone_range(client, 0, size, 0, source) == expected
    client("os.ftruncate(b, 0)")
    client(f"exec({COPY_FUNCTION!r}, globals())")
    assert client("copy(a, 0, b, 0, 4096)[0]") == 4096
    assert (mount_directory / "b").read_bytes() == DATA[:4096]


def test_pool_of_format_1_does_not_support_clones(scratch_dir):
    make_format_1(scratch_dir / "pool", 16 << 20)
    with mount_pool(scratch_dir / "pool") as mount:
        (mount.path / "a").write_bytes(DATA[:4096])
        with start_mapper(mount.path, get_preload_environment()) as client:
            target = "os.open('b', os.O_RDWR | os.O_CREAT)"
            result = client(f"fcntl.ioctl({target}, {FICLONE}, os.open('a', os.O_RDONLY))")
        assert (getattr(errno, result), (mount.path / "b").read_bytes()) == (errno.EOPNOTSUPP, b"")


def test_clone_from_snapshot_restores_file_and_keeps_fast_path(mount_directory):
    (mount_directory / "a").write_bytes(DATA)
    assert run_pmfs("snapshot", "create", mount_directory, "kept").returncode == 0
    snapshot_file = mount_directory.parent / ".snapshots/kept" / mount_directory.name / "a"
    (mount_directory / "a").unlink()
    run_program(
        ["cp", "--reflink=always", snapshot_file, "a"],
        mount_directory,
        env=get_preload_environment(),
    )
    assert (mount_directory / "a").read_bytes() == DATA
    paths = [str(snapshot_file), "a"] * 2
    script = f"import os\nfor p in {paths}: os.pread(os.open(p, 0), 1, 0)"
    _, routes = run_counted([sys.executable, "-ISc", script], mount_directory)
    assert routes == {"snapshot": 2, "served": 2}


WRITER_PROGRAM = """
import os, sys
fd = os.open("a", os.O_RDWR)
print(flush=True)
for version in range(1, 1 << 30):
    data = bytes([version % 251]) * (10_000 + version % 5000 * 7)
    {statement}
"""


@contextlib.contextmanager
def run_writer(directory, statement):
    command = [sys.executable, "-Sc", WRITER_PROGRAM.format(statement=statement)]
    with subprocess.Popen(
        command, cwd=directory, env=get_preload_environment(), stdout=subprocess.PIPE
    ) as writer:
        try:
            writer.stdout.readline()
            yield
            assert writer.poll() is None
        finally:
            writer.kill()


@pytest.mark.parametrize(
    "statement",
    [
        "os.pwrite(fd, data, 0), version % 5000 == 4999 and os.ftruncate(fd, 0)",
        "os.ftruncate(fd, 0), os.pwrite(fd, data, 0)",
    ],
    ids=["growth", "truncation"],
)
def test_clone_captures_one_version_of_a_changing_source(mount_directory, client, statement):
    client("os.ftruncate(a, 0)")
    clone_expression = (
        f"os.ftruncate(b, 0) or fcntl.ioctl(b, {FICLONE}, a) or os.pread(b, 1 << 20, 0)"
    )
    with run_writer(mount_directory, statement):
        versions = client(
            f"{{(len(data), len(set(data))) for data in ({clone_expression} for _ in range(400))}}"
        )
    assert all(size == 0 or (size % 7 == 10_000 % 7 and count == 1) for size, count in versions)


COPY_FUNCTION = """
def copy(source, source_offset, target, target_offset, size):
    offsets = [n if n is None else (ctypes.c_int64 * 1)(n) for n in (source_offset, target_offset)]
    libc = ctypes.CDLL(None, use_errno=True)
    count = libc.copy_file_range(source, offsets[0], target, offsets[1], ctypes.c_size_t(size), 0)
    if count < 0:
        raise OSError(ctypes.get_errno(), "copy_file_range")
    return count, *(offset and offset[0] for offset in offsets)
"""


@pytest.mark.parametrize(("source_offset", "target_offset"), [(0, 100), (100, 100), (100, 0)])
def test_unaligned_copy_captures_one_version(mount_directory, client, source_offset, target_offset):
    client(f"exec({COPY_FUNCTION!r}, globals())")
    client("os.pwrite(a, bytes(900_000), 0), os.pwrite(b, bytes(1 << 20), 0)")
    copy_expression = f"copy(a, {source_offset}, b, {target_offset}, 800_000)[0]"
    versions = f"len(set(os.pread(b, 800_000, {target_offset})[::1000]))"
    with run_writer(mount_directory, "os.pwrite(fd, data[:1] * 900_000, 0)"):
        assert client(f"{{({copy_expression}, {versions}) for _ in range(40)}}") == {(800_000, 1)}


def test_unaligned_copy_keeps_the_offsets_and_errors_of_the_kernel(mount_directory, client):
    client(f"exec({COPY_FUNCTION!r}, globals())")
    client("os.lseek(a, 5, os.SEEK_SET), os.lseek(b, 9, os.SEEK_SET)")
    assert client("copy(a, 1, b, 25_000, 9000)") == (9000, 9001, 34_000)
    assert client("copy(a, None, b, None, 1 << 40)") == (19_995, None, None)
    assert client("[os.lseek(fd, 0, os.SEEK_CUR) for fd in (a, b)]") == [20_000, 20_004]
    assert client("copy(a, None, b, None, 9000)") == (0, None, None)
    assert client("copy(a, 1, a, 5000, 9000)") == "EINVAL"
    assert client("copy(a, 1, os.open('b', os.O_WRONLY | os.O_APPEND), 2, 9000)") == "EBADF"
    assert (mount_directory / "b").read_bytes() == b"b" * 9 + DATA[5:20_000] + b"b" * 4996 + DATA[
        1:9001
    ]


def test_clone_within_a_file_is_atomic_against_a_write_to_both_ranges(mount_directory, client):
    client("os.pwrite(a, bytes(16384), 0)")
    request = "struct.pack('4q', a, 0, 8192, 8192)"
    clone_expression = f"fcntl.ioctl(a, {FICLONERANGE}, {request}) and os.pread(a, 16384, 0)"
    with run_writer(mount_directory, "os.pwrite(fd, data[:8192] * 2, 0)"):
        assert client(f"{{len(set({clone_expression})) for _ in range(300)}}") == {1}


def test_clone_above_4_gib_is_one_commit(mount_directory, client):
    size = 9 << 30
    client(f"os.pwrite(a, b'end', {size - 3}), os.ftruncate(b, 0)")
    observed_sizes = set()
    with open(mount_directory / "b", "ab", buffering=0) as appender:
        with repeat_in_threads(lambda: observed_sizes.add(os.fstat(appender.fileno()).st_size)):
            clone_expression = f"os.ftruncate(b, 0) or fcntl.ioctl(b, {FICLONE}, a)"
            assert client(f"{{{clone_expression} for _ in range(100)}}") == {0}
        assert client(clone_expression) == 0
        appender.write(b"!")
    assert observed_sizes <= {0, size}
    assert client(f"os.pread(b, 20_000, 0), os.pread(b, 9, {size - 3})") == (DATA[:20_000], b"end!")
