"""Descriptions that a client shares with another process or with stdio, and concurrent appends."""

import contextlib
import os
import re
import subprocess
import sys

import pytest

from pmfs.run.environment import build_preload_environment
from tests.support.launcher import launch_client

EXPECTED_ROUTES = {
    "sharing_methods": {"served": 14, "shared": 14},
    "spawning_leaves_cloexec_descriptors_private": {"served": 2},
    "size_queries_after_growth": {"served": 4},
    "stdout_in_another_thread": {"served": 1, "shared": 2000},
    "stdout_appends_beside_write": {"served": 1, "shared": 3},
    "stream_descriptor_in_one_thread": {"served": 3},
    "stdio_buffering": {},
    "append_flag_set_by_another_process": {"served": 1, "shared": 1},
    "size_limit_lowered_by_another_process": {"served": 1, "size_limit": 1},
}


@pytest.mark.parametrize("name", EXPECTED_ROUTES)
def test_results_match_the_kernel(compare_with_kernel, name):
    assert compare_with_kernel(name) == EXPECTED_ROUTES[name]


def test_killed_writer_leaves_a_shared_offset_at_the_end(compare_with_kernel):
    assert compare_with_kernel("writer_killed_on_a_shared_descriptor")["shared"] >= 400


@pytest.mark.parametrize(
    "name", ["racing_reuse_with_io_uring", "descriptor_replaced_during_writes"]
)
def test_calls_reach_the_file_that_the_descriptor_names(compare_with_kernel, name):
    assert compare_with_kernel(name)["served"] > 100


APPENDER_PROGRAM = """
import os, sys
fd = 1 if sys.argv[1] == "shared" else os.open("log", os.O_WRONLY | os.O_APPEND)
os.write(fd, b"."), os.write(2, b"!")
count = 1
while not os.path.exists("stop"):
    count += sum(os.write(fd, b".") for _ in range(50))
os.write(2, b"%d" % count)
"""
RECORD_BYTES = 2_500_000
RECORD_WRITES = {
    "small_vector": "os.writev(fd, [b'V' * 10] * 1000)",
    "long_vector": f"os.writev(fd, [b'V' * 2500] * {RECORD_BYTES // 2500})",
    "long_write": f"os.write(fd, b'V' * {RECORD_BYTES})",
}


@pytest.mark.parametrize("record_write", RECORD_WRITES)
@pytest.mark.parametrize(
    ("descriptor", "is_launched"), [("shared", False), ("separate", False), ("separate", True)]
)
def test_append_never_lands_inside_a_record(mount_directory, descriptor, is_launched, record_write):
    writer = f"""if True:
        import os, time
        fd = 1 if {descriptor == "shared"} else os.open("log", os.O_WRONLY | os.O_APPEND)
        for _ in range(5):
            time.sleep(0.005), {RECORD_WRITES[record_write]}
    """
    (path := mount_directory / "log").touch()
    with contextlib.ExitStack() as stack:
        output = stack.enter_context(open(path, "ab")) if descriptor == "shared" else None
        options = {"cwd": mount_directory, "stdout": output}
        command = [sys.executable, "-Sc", APPENDER_PROGRAM, descriptor]
        appender = stack.enter_context(
            subprocess.Popen(
                command, env=build_preload_environment(), stderr=subprocess.PIPE, **options
            )
        )
        stack.callback(appender.kill)
        assert os.read(appender.stderr.fileno(), 1) == b"!"
        environment = build_preload_environment() if is_launched else None
        command = [sys.executable, "-Sc", writer]
        subprocess.run(command, env=environment, check=True, timeout=30, **options)
        (mount_directory / "stop").touch()
        append_count = int(appender.communicate(timeout=30)[1])
    contents = path.read_bytes()
    path.unlink()
    record_bytes = 10_000 if record_write == "small_vector" else RECORD_BYTES
    assert {len(run) % record_bytes for run in re.findall(b"V+", contents)} == {0}
    assert (contents.count(b"V"), contents.count(b".")) == (5 * record_bytes, append_count)


@pytest.mark.parametrize("keeps_open", [False, True], ids=["reopening", "open"])
@pytest.mark.parametrize("call", ["os.write(fd, data)", "os.pwrite(fd, data, 0)"])
def test_append_lands_after_a_long_write_that_grows_the_file(mount_directory, call, keeps_open):
    """An append between two chunks of the write would be overwritten by the second chunk."""
    size = 12 << 20
    (path := mount_directory / "file").touch()
    writer = f"import os; data = b'V' * {size}; fd = os.open('file', os.O_WRONLY); {call}"
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(launch_client())
        open_expression = f"os.open({str(path)!r}, os.O_WRONLY | os.O_APPEND)"
        fd = client(open_expression) if keeps_open else open_expression
        if keeps_open:
            assert client(f"os.write({fd}, b'.'), os.ftruncate({fd}, 0)") == (1, None)
        command = [sys.executable, "-Sc", writer]
        with subprocess.Popen(
            command, cwd=mount_directory, env=build_preload_environment()
        ) as process:
            wait_expression = f"any(os.stat({str(path)!r}).st_size for _ in range(10**6))"
            assert client(f"{wait_expression} and os.write({fd}, b'.')") == 1
            assert process.wait(30) == 0
    contents = path.read_bytes()
    path.unlink()
    assert (len(contents), contents.count(b"V"), contents[-1:]) == (size + 1, size, b".")
