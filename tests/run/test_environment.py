"""The `pmfs` executable passes its inherited process state to the program unchanged."""

import os
import platform
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import pmfs
from tests.support.launcher import parse_routes
from tests.support.programs import compile_program

CHECKOUT = Path(pmfs.__file__).parents[1]
ADDED_VARIABLES = (
    *(b"LD_PRELOAD=", b"ASAN_OPTIONS="),
    *(b"PMFS_RUN_COUNTERS=", b"PMFS_RUN_WARNING=", b"PMFS_RUN_LAUNCHED_PID="),
)
EXECUTE_ARGUMENTS = """
#include <unistd.h>
int main(int count, char **arguments) { return execvp(arguments[1], arguments + 1); }
"""


@pytest.fixture(scope="module")
def executable(tmp_path_factory):
    directory = tmp_path_factory.mktemp("bin")
    script = directory / "pmfs-python"
    script.write_text(f"#!{sys.executable}\nfrom pmfs.__main__ import main\nmain()\n")
    script.chmod(0o755)
    return Path(
        shutil.copy(compile_program(CHECKOUT / "native/launcher/main.c"), directory / "pmfs")
    )


@pytest.fixture(params=[[], ["--stats"]], ids=["default", "stats"])
def launcher(executable, request):
    return [executable, "run", *request.param, "--"]


def read_output(command, **options):
    result = subprocess.run(command, capture_output=True, timeout=30, **options)
    assert result.returncode == 0, result.stderr
    assert all(line.startswith(b"pmfs run: ") for line in result.stderr.splitlines()), result.stderr
    return result.stdout


@pytest.fixture
def shadowing_directory(tmp_path):
    for module in ("click", "typing", "signal", "sitecustomize", "encodings", "nt", "msvcrt"):
        (tmp_path / f"{module}.py").write_text("import os; os._exit(3)")
    return tmp_path


def test_variables_reach_the_program_and_not_the_launcher(launcher, shadowing_directory):
    variables = {
        b"PYTHONPATH": os.fsencode(f"{shadowing_directory}::{CHECKOUT}"),
        b"PYTHONHOME": b"/missing",
        b"PYTHONPLATLIBDIR": b"missing",
        b"PYTHONIOENCODING": b"missing",
        b"PYTHONHASHSEED": b"invalid",
        b"PYTHONVERBOSE": b"1",
        b"PYTHONINSPECT": b"1",
        b"LC_CTYPE": b"C",
        b"LANG": b"xx_XX.missing",
        b"not an identifier": b"\xff\n=",
        b"PMFS_RUN_VARIABLE_0": b"A=b",
        b"EMPTY": b"",
    }
    output = read_output([*launcher, "/usr/bin/env", "-0"], env=variables, cwd=shadowing_directory)
    entries = [entry for entry in output.split(b"\0")[:-1] if not entry.startswith(ADDED_VARIABLES)]
    assert entries == [name + b"=" + value for name, value in variables.items()]


def test_launcher_finds_installation_through_pythonpath(executable, shadowing_directory):
    site_directory = shadowing_directory / "site-packages"
    shutil.copytree(CHECKOUT / "pmfs", site_directory / "pmfs")
    variables = {"PYTHONPATH": f"{shadowing_directory}:{site_directory}"}
    output = read_output([executable, "run", "printenv", "LD_PRELOAD"], env=variables)
    assert output.startswith(bytes(site_directory))


def test_arguments_are_unchanged(launcher):
    arguments = [b"\xff\xfe", b"", b"--", b"--help", b"*", "é".encode()]
    output = read_output([*launcher, "printf", r"%s\0", *arguments])
    assert output.split(b"\0")[:-1] == arguments


@pytest.mark.parametrize("disposition", [signal.SIG_IGN, signal.SIG_DFL])
def test_signals_limits_and_descriptors_are_inherited(launcher, disposition):
    def prepare_process():
        for signal_number in (signal.SIGPIPE, signal.SIGXFSZ, signal.SIGINT, signal.SIGCHLD):
            signal.signal(signal_number, disposition)
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1, signal.SIGTERM})
        resource.setrlimit(resource.RLIMIT_NOFILE, (16, 16))
        resource.setrlimit(resource.RLIMIT_AS, (200 << 20, 200 << 20))
        os.close(0)

    for command in (
        ["grep", "-h", r"^Sig[BI]\|^Max", "/proc/self/status", "/proc/self/limits"],
        ["ls", "/proc/self/fd"],
    ):
        expected = read_output(command, preexec_fn=prepare_process)
        assert read_output([*launcher, *command], preexec_fn=prepare_process) == expected


LOW_LIMITS = ["-v 8000", "-d 1000", "-s 64", "-f 0"]


def run_after_shell_command(shell_command, *command):
    return read_output(["sh", "-c", f'{shell_command}; exec "$@"', "sh", *command])


@pytest.mark.parametrize("limit", LOW_LIMITS)
def test_program_starts_under_a_low_limit(launcher, limit):
    command = ["cat", "/proc/self/limits"]
    setup = f"export LC_ALL=C; ulimit {limit}"
    assert run_after_shell_command(setup, *launcher, *command) == run_after_shell_command(
        setup, *command
    )


@pytest.mark.parametrize("limit", LOW_LIMITS[:2])
def test_child_starts_under_a_low_limit(executable, limit):
    script = f"ulimit {limit}; echo data | LC_ALL=C cat"
    assert read_output([executable, "run", "sh", "-c", script]) == b"data\n"


def test_missing_program_exits_127_under_a_low_limit(executable):
    command = ["sh", "-c", 'ulimit -v 8000; exec "$0" run --direct-mmap /missing', executable]
    result = subprocess.run(command, capture_output=True, timeout=30)
    assert (result.returncode, b"/missing" in result.stderr) == (127, True)


def test_directory_as_standard_input_is_inherited(launcher):
    command = ["sh", "-c", "readlink /proc/self/fd/0; ls /proc/self/fd"]
    assert run_after_shell_command("exec < /", *launcher, *command) == run_after_shell_command(
        "exec < /", *command
    )


def test_variable_of_maximum_length_is_inherited(executable):
    value = b"x" * (32 * resource.getpagesize() - len(b"A=\0"))
    command = [executable, "run", "/usr/bin/printenv", "A"]
    assert read_output(command, env={b"A": value}) == value + b"\n"


def test_library_path_of_the_program_does_not_affect_the_launcher(executable, tmp_path):
    (tmp_path / "libm.so.6").touch()
    command = [executable, "run", "/usr/bin/printenv", "LD_LIBRARY_PATH"]
    assert read_output(command, env={"LD_LIBRARY_PATH": tmp_path}) == bytes(tmp_path) + b"\n"


def test_library_path_with_the_interpreters_library_is_kept(executable, tmp_path):
    (tmp_path / "libpython3.15.so.1.0").touch()
    (tmp_path / "pmfs-python").symlink_to("/bin/sh")
    (tmp_path / "run").write_text('echo "$LD_LIBRARY_PATH"')
    command = [shutil.copy(executable, tmp_path), "run", "true"]
    output = read_output(command, env={"LD_LIBRARY_PATH": tmp_path}, cwd=tmp_path)
    assert output == bytes(tmp_path) + b"\n"


def test_console_script_that_starts_in_a_shell_keeps_ignored_signals(executable, tmp_path):
    """pip writes such a script if the interpreter's path contains a space."""
    script = tmp_path / "pmfs-python"
    script.write_text(f'#!/bin/sh\nexec "{executable}-python" "$@"\n')
    script.chmod(0o755)
    command = ["grep", "^SigIgn", "/proc/self/status"]
    options = {"preexec_fn": lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN)}
    output = read_output([shutil.copy(executable, tmp_path), "run", *command], **options)
    assert output == read_output(command, **options)


def test_removed_working_directory_is_inherited(launcher, tmp_path):
    (directory := tmp_path / "removed").mkdir()
    command = [*launcher, "readlink", "/proc/self/cwd"]
    output = read_output(command, cwd=directory, preexec_fn=directory.rmdir)
    assert output == bytes(directory) + b" (deleted)\n"


def test_other_commands_work_through_a_symlink(executable, tmp_path):
    (tmp_path / "link").symlink_to(executable)
    assert read_output([tmp_path / "link", "--version"]).decode() == f"pmfs {pmfs.__version__}\n"


@pytest.mark.parametrize("compiler", [["musl-gcc"], ["musl-gcc", "-static"], ["cc", "-static"]])
def test_glibc_child_of_another_libc_is_served(
    executable, compiler, scenarios, mount_directory, tmp_path
):
    program = tmp_path / "program"
    subprocess.run(
        [*compiler, "-xc", "-", "-o", program], input=EXECUTE_ARGUMENTS, text=True, check=True
    )
    command = [executable, "run", "--stats", "env", program, scenarios, "one_page"]
    result = subprocess.run(
        command, cwd=mount_directory, capture_output=True, text=True, timeout=30
    )
    assert (result.returncode, parse_routes(result.stderr)) == (0, {"served": 2})


if platform.machine() == "x86_64":

    def test_32_bit_program_gets_no_loader_error(launcher):
        """libc is itself a dynamic executable, which prints its version."""
        assert b"GNU C Library" in read_output([*launcher, "/lib32/libc.so.6"])
