"""Prepares the calling process for a mount, and makes it the supervisor or the daemon."""

import contextlib
import os
import signal
from collections.abc import Callable, Collection

from pmfs.base.children import STOP_SIGNALS
from pmfs.base.messages import format_error
from pmfs.daemon import log
from pmfs.daemon.daemon import Daemon
from pmfs.daemon.mount_point import check_mount_point
from pmfs.daemon.mounter import Mounter
from pmfs.daemon.mounter_process import MounterProcess
from pmfs.daemon.oom_score import lower_oom_score
from pmfs.daemon.options import MountOptions
from pmfs.daemon.supervision import SupervisorLink
from pmfs.daemon.supervisor import Supervisor
from pmfs.daemon.user import drop_privileges
from pmfs.mounts import fusermount


def run_mount(
    options: MountOptions,
    on_ready: Callable[[list[str]], None],
    *,
    keeps_log: bool,
    private_fds: Collection[int] = (),
) -> None:
    """Serves the pool until it is unmounted or a signal arrives, and returns once it is closed.

    `on_ready` gets the startup messages, in this process, once the mount serves requests. No other
    process inherits `private_fds`. With `keeps_log`, standard error goes to the log file."""
    fusermount.require_fuse(for_other_user=options.user is not None)
    check_mount_point(options.mount_point, options.pool)
    os.chdir("/")
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # until there is a handler
    lower_oom_score()
    log_path, warnings = _open_log(options, keeps_log)
    with contextlib.ExitStack() as resources:
        # The pool is opened after the change of user, so root never reads a file that it can write.
        mounter: Mounter | MounterProcess = Mounter(options)
        if options.user:
            mounter = MounterProcess.start(resources, Mounter(options))
            drop_privileges(options.user)
        if not options.restarts:
            Daemon(options, mounter, log_path, None).mount(warnings, on_ready)
            return

        def run_first_daemon(link: SupervisorLink) -> None:
            for fd in private_fds:
                os.close(fd)
            Daemon(options, mounter, log_path, link).mount(warnings, link.report_ready)

        supervisor = Supervisor(on_ready, None)
        supervisor.start_daemon(run_first_daemon)
    supervisor.run()


def _open_log(options: MountOptions, keeps_log: bool) -> tuple[str | None, list[str]]:
    """Returns the path of the log file, if there is one, and any warning for the user."""
    log.log_to_stderr()
    if not keeps_log:
        return None, []
    path = log.get_log_path(options.user)
    try:
        log.redirect_stderr(path)
    except OSError as error:
        return None, [f"There is no log: {format_error(error)}."]
    return str(path), []
