"""mlockall locks little memory. The address space is limited here, so that a failing test cannot
lock an arena of 64 GiB."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.run.programs import start_program, wait_for_success
from tests.support import machine
from tests.support.launcher import launch_client
from tests.support.mounts import SHARED_MOUNT_SECONDS, create_environment, mount_pool

MIB = 1024**2
POOL_MIB = 64
LIMIT_ADDRESS_SPACE = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))"

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="locking much memory needs root")


@pytest.fixture(scope="module")
def capped_file():
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        make_pool(Path(directory, "pool"), POOL_MIB * MIB)
        with mount_pool(
            Path(directory, "pool"), patch=LIMIT_ADDRESS_SPACE, seconds=SHARED_MOUNT_SECONDS
        ) as mount:
            (mount.path / "file").write_bytes(b".")
            yield mount.path / "file"


def measure_resident_mib(path, method, order):
    with start_program("mlockall", path, method, order) as process:
        return int(wait_for_success(process))


@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("method", ["libc", "unprivileged"])
def test_only_the_programs_memory_is_locked(capped_file, method, order):
    if 0 <= resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] < 8 * MIB:
        pytest.skip("the limit on locked memory is below the usual 8 MiB")
    assert measure_resident_mib(capped_file, method, order) < POOL_MIB // 2


@needs_root
@pytest.mark.parametrize(("order", "max_mib"), [("before", POOL_MIB // 2), ("after", 2 * POOL_MIB)])
def test_unwrapped_mlockall_locks_at_most_the_pool(capped_file, order, max_mib):
    assert measure_resident_mib(capped_file, "unwrapped", order) < max_mib


@needs_root
@pytest.mark.parametrize(
    ("before_open", "after_open"), [("lock_memory(2)", ""), ("", "lock_memory(1)")]
)
def test_mlockall_with_python_library_locks_at_most_the_pool(pool_path, before_open, after_open):
    script = f"""{LIMIT_ADDRESS_SPACE}
import ctypes, re, sys, pmfs
def read_status_mib(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) >> 10
def lock_memory(flags):
    assert read_status_mib("VmSize") < 4096 and ctypes.CDLL(None).mlockall(flags) == 0
{before_open}
with pmfs.Pool.open(sys.argv[1]):
    {after_open}
    print(read_status_mib("RssShmem"))
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script, pool_path], env=create_environment()
    )
    assert int(output) < pool_path.stat().st_size // MIB + 32


def test_daemon_extends_arena_for_a_client(mount_directory):
    """Each write needs a new leaf of the index, and only the daemon can extend the arena."""
    count, stride, path = 12_000, 256 * 1024, mount_directory / "sparse"
    path.write_bytes(b"x")
    os.truncate(path, count * stride)
    with launch_client() as client:
        fd, offsets = client.open(path), f"range(0, {count * stride}, {stride})"
        assert client(f"sum(os.pwrite({fd}, b'y', n) for n in {offsets})") == count
        assert client(f"{{os.pread({fd}, 1, n) for n in {offsets}}}") == {b"y"}
    path.unlink()
    assert client.routes["failure"] < 10
    assert client.routes["served"] > 1.9 * count
