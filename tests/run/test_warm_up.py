"""Short processes and small files go through the kernel, and busy ones reach the fast path."""

import sys
from collections import Counter

import pytest

from tests.support.launcher import launch_client, run_counted
from tests.support.users import needs_root

# The shell remains the launched process, so its child is not exempt from the warm-up.
IN_CHILD = ["sh", "-c", '"$@"; exit $?', "sh"]
WRITE_FILES = """
import os, sys
for index, call_count in enumerate(eval(sys.argv[1])):
    fd = os.open(str(index), os.O_WRONLY | os.O_CREAT)
    for _ in range(call_count):
        os.write(fd, b"x" * int(sys.argv[2]))
    os.close(fd)
"""


@pytest.fixture(autouse=True)
def _enable_warm_up(monkeypatch):
    monkeypatch.delenv("PMFS_RUN_NO_WARM_UP")


@pytest.mark.parametrize(
    ("prefix", "call_counts", "size", "expected_routes"),
    [
        (IN_CHILD, [300], 1, {"warm_up": 256, "served": 44}),
        (IN_CHILD, [20], 512 << 10, {"warm_up": 16, "served": 4}),
        (IN_CHILD, [1] * 256 + [40], 1, {"warm_up": 256 + 32, "served": 8}),
        (IN_CHILD, [16] * 20, 1, {"warm_up": 256, "served": 64}),
        ([], [1] * 30, 1, {"served": 16, "warm_up": 14}),
    ],
    ids=["process", "large_calls", "after_small_files", "after_large_files", "launched_process"],
)
def test_warm_up_length(mount_directory, prefix, call_counts, size, expected_routes):
    command = [*prefix, sys.executable, "-Sc", WRITE_FILES, str(call_counts), str(size)]
    assert run_counted(command, mount_directory)[1] == expected_routes
    sizes = [(mount_directory / str(index)).stat().st_size for index in range(len(call_counts))]
    assert sizes == [call_count * size for call_count in call_counts]


def test_small_file_costs_one_statx_and_two_getpid_calls(mount_directory, tmp_path):
    def count_system_calls(file_count):
        strace = ["strace", "-qq", "-o", tmp_path / "trace"]
        run_counted(
            [*strace, sys.executable, "-Sc", WRITE_FILES, f"[3] * {file_count}", "1"],
            mount_directory,
        )
        lines = (tmp_path / "trace").read_text().splitlines()
        return Counter(line.partition("(")[0] for line in lines)

    added_calls = count_system_calls(11) - count_system_calls(1)
    expected = {"write": 30, "statx": 10, "getpid": 20, "geteuid": 0, "prlimit64": 0}
    assert {name: added_calls[name] for name in expected} == expected


@needs_root
def test_change_of_user_is_noticed_during_the_warm_up(mount_directory):
    script = """
import os
fds = [os.open(name, os.O_WRONLY | os.O_CREAT) for name in "ab"]
os.write(fds[0], b"x")
os.seteuid(65534)
try:
    os.write(fds[1], b"x")
except PermissionError:  # the mount does not admit other users
    pass
"""
    routes = run_counted([*IN_CHILD, sys.executable, "-Sc", script], mount_directory)[1]
    assert routes == {"warm_up": 1, "not_owner": 1}


def test_appends_keep_their_order_while_one_description_warms_up(mount_directory):
    with launch_client() as client:
        path, flags = mount_directory / "log", "os.O_WRONLY | os.O_CREAT | os.O_APPEND"
        open_expression = f"os.open({str(path)!r}, {flags})"
        client(f"[(os.write(fd := {open_expression}, b'-'), os.close(fd)) for _ in range(30)]")
        busy_fd = client.open(path, flags)
        client(f"[os.write({busy_fd}, b'a') for _ in range(50)]")
        idle_fd = client.open(path, flags)
        client(f"[(os.write({idle_fd}, b'b'), os.write({busy_fd}, b'a')) for _ in range(100)]")
        assert client(f"[os.lseek(fd, 0, os.SEEK_CUR) for fd in {idle_fd, busy_fd}]") == [279, 280]
    assert path.read_bytes() == b"-" * 30 + b"a" * 50 + b"ba" * 100
    assert client.routes["served"] > 100
    assert client.routes["warm_up"] > 14 + 32


@pytest.mark.parametrize(
    ("name", "is_served"),
    [
        ("call_variants", False),
        ("bad_buffers", False),
        ("reuse", False),
        ("reused_as_pipe", False),
        ("reused_as_pipe_with_a_thread", False),
        ("reused_as_pipe_after_a_short_lease", True),
        ("reused_as_fifo_with_a_thread", False),
        ("reused_as_full_pipe", False),
        ("threads", True),
        ("posix_aio_results", True),
        ("linux_aio_results", True),
    ],
)
def test_results_match_the_kernel(compare_with_kernel, name, is_served):
    assert ("served" in compare_with_kernel(name, prefix=IN_CHILD)) == is_served


def test_random_calls_match_the_kernel_across_the_warm_up(compare_with_kernel):
    routes = compare_with_kernel("random_calls")
    assert routes["warm_up"] > 100
    assert routes["served"] > 100
