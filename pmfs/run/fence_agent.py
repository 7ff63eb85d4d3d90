"""The process that releases a pool whose daemon was killed. See `pmfs.pool.fencing`.

The client table has no name, so whoever opens the pool next cannot read it. The agent inherits the
table and the open files that the clients map, and sleeps until the daemon has ended. It then waits
until no client is inside an operation, clears the clients' marks and exits.
"""

import contextlib
import fcntl
import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence

from pmfs.base.children import block_stop_signals
from pmfs.base.interpreter import build_isolated_command
from pmfs.base.messages import format_error
from pmfs.engine.sharing import find_stale_client
from pmfs.pool.fencing import clear_client_marks, get_busy_client_mark
from pmfs.pool.lock_offsets import AGENT_MARKS
from pmfs.pool.record_locks import reopen_file, set_mark

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.02


class FenceAgent:
    """The daemon's handle on its agent. Borrows `table_fd` and `pool_fds`."""

    def __init__(self, table_fd: int, pool_fds: Sequence[int]) -> None:
        self._table_fd, self._pool_fds = table_fd, pool_fds
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Starts the process unless it is running. Precedes each client's mapping of the pool."""
        if self._process and self._process.poll() is None:
            return
        with contextlib.ExitStack() as resources:
            fds = [self._table_fd]
            for pool_fd in self._pool_fds:
                resources.callback(os.close, report_fd := reopen_file(pool_fd, os.O_RDONLY))
                set_mark(report_fd, AGENT_MARKS.start)
                fds += [pool_fd, report_fd]
            resources.enter_context(block_stop_signals())
            process = subprocess.Popen(
                build_isolated_command(__name__, *map(str, fds)),
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=fds,
                start_new_session=True,
            )
        self.stop()
        self._process = process

    def restart_if_killed(self) -> None:
        if self._process and (self._process.poll() or 0) < 0:
            try:
                self.start()
            except OSError as error:
                _log.warning("cannot restart the fence agent: %s", format_error(error))
                self.stop()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with process:
                process.kill()


def main() -> None:
    table_fd, *fds = map(int, sys.argv[1:])
    pool_fds, report_fds = fds[::2], fds[1::2]
    sys.stdin.buffer.read()  # the daemon holds the other end of this pipe
    reported_pid = None
    while (pid := find_stale_client(table_fd)) != 0:
        if pid and pid != reported_pid:
            for fd in report_fds:
                set_mark(fd, get_busy_client_mark(pid))
                if reported_pid:
                    set_mark(fd, get_busy_client_mark(reported_pid), fcntl.F_UNLCK)
            reported_pid = pid
        time.sleep(_POLL_SECONDS)
    clear_client_marks(pool_fds)
