"""The daemon's log. It is the standard error stream, which C and libfuse write to as well."""

import logging
import os
import sys
from pathlib import Path

from pmfs.daemon.user import DaemonUser

_ROTATE_BYTES = 1024 * 1024


def log_to_stderr() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s pmfs[%(process)d]: %(message)s")


def get_log_path(user: DaemonUser | None) -> Path:
    """Returns the path of the log file, in XDG_STATE_HOME or its default. The daemons of `user`
    have their own file, since that user can write to it through their descriptors."""
    state_directory = os.environ.get("XDG_STATE_HOME", "")
    if not os.path.isabs(state_directory):
        state_directory = os.path.expanduser("~/.local/state")
    return Path(state_directory, "pmfs", f"daemon-{user.uid}.log" if user else "daemon.log")


def redirect_stderr(path: Path) -> None:
    """Appends standard error to the file at `path`, which is first rotated if it is large."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if path.exists() and path.stat().st_size > _ROTATE_BYTES:
        path.replace(path.with_suffix(".log.1"))
    fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    os.dup2(fd, sys.stderr.fileno())
    os.close(fd)
