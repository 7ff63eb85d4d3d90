"""Runs the pmfs command in forks of a server that has imported it.

Under emulation a new interpreter takes ten seconds to do that. The server is not a fork of the
tests' own process, so a daemon inherits none of their open files or mappings.
"""

import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import tempfile
from pathlib import Path

import pmfs.cli
from tests.support import mounts

_PRELOADED = [
    __name__,
    *(f"pmfs.cli.{name}" for name in ("mkfs", "mount", "umount", "fsck", "doctor")),
    *("pmfs.daemon.background", "pmfs.fs.admin.mkfs", "pmfs.check.checker"),
]
_context = multiprocessing.get_context("forkserver")
_run_in_new_interpreter = mounts.run_pmfs


def start_server():
    _context.set_forkserver_preload(_PRELOADED)
    multiprocessing.forkserver.ensure_running()


def run_pmfs(*arguments, patch=None, cwd=None, **variables):
    """Replaces `tests.support.mounts.run_pmfs`, with the same parameters and result."""
    if patch or variables.keys() - {"XDG_STATE_HOME"}:  # these must come before the imports
        return _run_in_new_interpreter(*arguments, patch=patch, cwd=cwd, **variables)
    arguments = list(map(str, arguments))
    with tempfile.TemporaryDirectory(prefix="pmfs-state-") as state:
        streams = [Path(state, "stdout"), Path(state, "stderr")]
        environment = mounts.create_environment(**{"XDG_STATE_HOME": state} | variables)
        process = _context.Process(
            target=_run_main, args=(arguments, environment, cwd or os.getcwd(), streams)
        )
        process.start()
        process.join(mounts.COMMAND_SECONDS)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(arguments, mounts.COMMAND_SECONDS)
        return subprocess.CompletedProcess(
            arguments, process.exitcode, *(path.read_text() for path in streams)
        )


def _run_main(arguments, environment, directory, streams):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(directory)
    for number, path in enumerate(streams, start=1):
        with open(path, "wb") as file:
            os.dup2(file.fileno(), number)
    pmfs.cli.main(arguments)
