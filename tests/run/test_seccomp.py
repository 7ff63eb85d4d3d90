"""Under a seccomp filter, the preload library makes only system calls known to be allowed."""

import os
import re
import shlex
import subprocess
import sys
from itertools import groupby

import pytest

from pmfs.run.environment import build_preload_environment
from tests.support.launcher import parse_routes
from tests.support.mounts import create_environment, create_pmfs_command

EXPECTED_ROUTES = {
    "filter_before_first_use": {"seccomp": 2},
    "strict_mode": {"served": 1},
    "rejected_filters": {"served": 2},
    "filter_across_exec": {"served": 1},
    "hidden_filter_across_exec": {},
    "filter_in_vfork_child": {"served": 2},
}


@pytest.mark.parametrize("name", EXPECTED_ROUTES)
def test_filter_does_not_kill_the_program(compare_with_kernel, name):
    assert compare_with_kernel(name) == EXPECTED_ROUTES[name]


@pytest.mark.parametrize("name", ["filter_after_first_use", "filter_for_all_threads"])
def test_calls_use_kernel_after_filter_is_installed(compare_with_kernel, name):
    assert {"served", "seccomp"} <= set(compare_with_kernel(name))


@pytest.fixture
def run_under_filter(scenarios, mount_directory):
    """A function that starts `pmfs run --stats` under the filter `filter_name`, and returns the
    output and the report of `scenario`."""

    def run_scenario(filter_name, scenario):
        command = shlex.join(create_pmfs_command("run", "--stats", scenarios, scenario))
        result = subprocess.run(
            [scenarios, "command_under_filter"],
            env=create_environment(FILTER=filter_name, COMMAND=command),
            cwd=mount_directory,
            capture_output=True,
            text=True,
            timeout=30,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout, result.stderr

    return run_scenario


@pytest.mark.parametrize("filter_name", ["container", "kills_at_pkey_alloc"])
def test_inherited_permissive_filter_keeps_calls_in_the_process(run_under_filter, filter_name):
    assert parse_routes(run_under_filter(filter_name, "exec")[1]) == {"served": 3}


def test_filter_added_to_a_permissive_one_is_not_trusted(run_under_filter):
    assert parse_routes(run_under_filter("container", "hidden_filter_across_exec")[1]) == {}


@pytest.mark.parametrize("filter_name", ["kills_at_get_robust_list", "rejects_signals"])
def test_inherited_restrictive_filter_sends_calls_to_the_kernel(run_under_filter, filter_name):
    (line,) = run_under_filter(filter_name, "exec")[1].splitlines()
    assert "seccomp" in line


def test_bad_large_buffers_match_kernel_without_process_vm_calls(
    run_under_filter, scenarios, mount_directory
):
    (kernel_directory := mount_directory / "kernel").mkdir()
    command = [scenarios, "bad_large_buffers"]
    expected = subprocess.check_output(command, cwd=kernel_directory, text=True, timeout=30)
    assert run_under_filter("container", "bad_large_buffers")[0] == expected


@pytest.fixture
def trace_calls(mount_directory, tmp_path):
    """A function that runs a command under strace, and returns one list of system call names for
    each process, in order of process id."""

    def trace_command(name, command, variables=None):
        (mount_directory / name).mkdir()
        (tmp_path / name).mkdir()
        strace = ["strace", "-ff", "-qq", "-e", "signal=none", "-o", tmp_path / name / "trace"]
        for key, value in (variables or {}).items():
            strace += ["-E", key + b"=" + value] if os.environb.get(key) != value else []
        subprocess.run(
            [*strace, *command],
            cwd=mount_directory / name,
            env=create_environment(),
            check=True,
            timeout=60,
        )
        paths = sorted((tmp_path / name).iterdir(), key=lambda path: int(path.suffix[1:]))
        return [re.findall(r"^\w+(?=\()", path.read_text(), re.MULTILINE) for path in paths]

    return trace_command


@pytest.mark.parametrize("direct_mmap", [False, True])
def test_system_calls_after_a_filter_are_the_programs_own(trace_calls, scenarios, direct_mmap):
    def trace_after_filter(name, variables=None):
        parent, child = trace_calls(name, [scenarios, "many_calls_under_filter"], variables)
        # The munmap of a direct mapping takes two calls.
        return [name for name, _ in groupby(parent[parent.index("seccomp") :])], child

    variables = build_preload_environment(direct_mmap=direct_mmap)
    assert trace_after_filter("launched", variables) == trace_after_filter("kernel")


def test_launcher_probes_every_system_call_of_a_client(trace_calls, scenarios):
    probe_command = [
        sys.executable,
        "-c",
        "from pmfs.engine import lib\n"
        "lib.seccomp_probe_client_calls(); lib.seccomp_probe_protection_keys()",
    ]
    probed_calls = set().union(*trace_calls("probe", probe_command)[-2:])
    command = [scenarios, "many_calls"]
    program_calls = set().union(*trace_calls("kernel", command))
    variables = build_preload_environment(direct_mmap=True)
    added_calls = set().union(*trace_calls("launched", command, variables)) - program_calls
    assert "get_robust_list" in added_calls
    assert added_calls - probed_calls <= {"readlink", "readlinkat"}  # calls of the dynamic loader
