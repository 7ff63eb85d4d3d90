"""Waits for a condition that another thread or process makes true."""

import time


def wait_until(condition, timeout_seconds=60, interval_seconds=0.002):
    """Calls `condition` until it returns a true value. Fails the test after `timeout_seconds`."""
    deadline = time.monotonic() + timeout_seconds
    while not condition():
        assert time.monotonic() < deadline, f"{condition} is false after {timeout_seconds} s"
        time.sleep(interval_seconds)
