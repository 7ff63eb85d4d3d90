"""A mount in the foreground, as a service manager runs it."""

import socket
import subprocess

from pmfs.check.checker import check_pool
from tests.support.mounts import (
    COMMAND_SECONDS,
    create_environment,
    create_pmfs_command,
    is_mounted,
    needs_fuse,
)


@needs_fuse
def test_daemon_notifies_readiness_and_closes_the_pool_on_sigterm(pool_path, scratch_dir, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch_dir / "notify"))
        manager.settimeout(COMMAND_SECONDS)
        with subprocess.Popen(
            create_pmfs_command("mount", pool_path, tmp_path, "--foreground"),
            env=create_environment(NOTIFY_SOCKET=manager.getsockname()),
        ) as service:
            try:
                assert manager.recv(100) == b"READY=1"
                assert is_mounted(tmp_path)
            finally:
                service.terminate()
    assert (service.returncode, is_mounted(tmp_path)) == (0, False)
    assert not check_pool(pool_path).needs_recovery
