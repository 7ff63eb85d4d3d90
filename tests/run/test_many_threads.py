"""Threads that wait for one descriptor take no processor time."""

import signal
import time
from pathlib import Path

from tests.support.launcher import launch_client
from tests.support.mounts import mount_pool
from tests.support.polling import wait_until

THREAD_COUNT = 20


def test_threads_that_wait_for_an_offset_do_not_poll(pool_path):
    def count_wakeups():
        paths = Path(f"/proc/{pid}/task").glob("*/status")
        return sum(int(path.read_text().split()[-3]) for path in paths)

    def check_no_wakeups():
        initial_count = count_wakeups()
        time.sleep(0.1)
        return count_wakeups() == initial_count

    with mount_pool(pool_path) as mount, launch_client() as client:
        pid = client("os.getpid()")
        fd = client.open(mount.path / "log", "os.O_WRONLY | os.O_CREAT")
        # The first write waits for the daemon's lease, with the descriptor locked.
        thread = f"__import__('threading').Thread(target=os.write, args=({fd}, b'x'))"
        mount.send(signal.SIGSTOP)
        try:
            client(f"[{thread}.start() for _ in range({THREAD_COUNT})]")
            wait_until(check_no_wakeups)
        finally:
            mount.send(signal.SIGCONT)
        wait_until(lambda: (mount.path / "log").stat().st_size == THREAD_COUNT)
