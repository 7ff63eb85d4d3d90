"""Builds the C programs of this directory, and runs them as clients of a mount."""

import contextlib
import os
import select
import subprocess
from pathlib import Path

from pmfs.run.environment import build_preload_environment
from tests.support.programs import compile_program

TIMEOUT_SECONDS = 20
CLIENT_FILE_BYTES = 1 << 20
# A daemon patch for tests that single-step a client, whose lease an inotify event would end.
KEEP_LEASES = "import pmfs.fuse.events.writes as writes; writes._INTERVAL_SECONDS = 3600"

# Lazy binding and `rep movsb` would each add thousands of irrelevant single steps.
_SINGLE_STEP_VARIABLES = {
    b"LD_BIND_NOW": b"1",
    b"GLIBC_TUNABLES": b"glibc.cpu.x86_rep_movsb_threshold=65536",
}


@contextlib.contextmanager
def start_program(name, *arguments):
    """Compiles `name`.c, starts it under the preload library, and yields the process. Kills the
    process when the block ends."""
    with subprocess.Popen(
        [compile_program(Path(__file__).with_name(f"{name}.c")), *map(str, arguments)],
        env=build_preload_environment() | _SINGLE_STEP_VARIABLES,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_success(process, timeout_s=TIMEOUT_SECONDS):
    """Asserts that `process` exits with status 0 and no standard error. Returns its output."""
    output, error_output = process.communicate(timeout=timeout_s)
    assert (process.returncode, error_output) == (0, b""), error_output
    return output.decode()


def read_line(process):
    assert select.select([process.stdout], [], [], TIMEOUT_SECONDS)[0], (
        f"no output from process {process.pid} in {TIMEOUT_SECONDS} s"
    )
    line = process.stdout.readline()
    assert line, process.stderr.read()
    return line.decode().strip()


def send_command(process, command, argument):
    """Sends one command to a command client. Returns its result, an errno or 0."""
    process.stdin.write(f"{command} {argument}\n".encode())
    return int(read_line(process))


@contextlib.contextmanager
def start_command_client(path):
    """Yields a client that has filled a new file at `path` with `a`, and has a page reserve."""
    path.write_bytes(bytes(CLIENT_FILE_BYTES))
    with start_program("command_client") as process:
        assert send_command(process, "open", path) == send_command(process, "write", "a") == 0
        yield process


def wait_for_exit(pid):
    """Waits until the process `pid`, which need not be a child, has exited and closed its files."""
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid), "rb", 0) as process:
        assert select.select([process], [], [], TIMEOUT_SECONDS)[0]
