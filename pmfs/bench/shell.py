"""Times a shell command, excluding the start-up and exit of its launcher."""

import contextlib
import errno
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from pmfs.errors import PoolError


def time_command(
    line: str, directory: Path, variables: Mapping[str, str], prefix: Sequence[str] = ()
) -> float:
    """Runs `line` in `directory` under the launcher `prefix`, and returns its seconds.

    The shell prints a newline when it is ready, waits for one, and prints another when it is done.
    """
    script = f'cd "$0" && echo && read -r go && {{ {line}\n}} </dev/null >/dev/null && echo'
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [*prefix, "sh", "-c", script, directory],
            env={**os.environ, **variables},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
        ) as shell,
    ):
        assert shell.stdin and shell.stdout
        try:
            is_ready = shell.stdout.read(1)
            start_time = time.perf_counter()
            if is_ready:
                shell.stdin.write(b"\n")
                shell.stdout.read(1)
            elapsed = time.perf_counter() - start_time
            shell.wait()
        except BaseException:
            # Otherwise its programs would keep writing to a directory that the caller removes.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            raise
        if shell.returncode:
            errors.seek(0)
            error_lines = errors.read().decode(errors="replace").strip().splitlines()
            raise PoolError(errno.EIO, error_lines[-1] if error_lines else f"`{line}` failed")
    return elapsed
