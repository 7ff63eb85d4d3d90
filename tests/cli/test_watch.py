"""`pmfs stat --watch`"""

import contextlib
import json
import pty
import signal
import subprocess

import pytest

from pmfs.client.unmount import unmount
from tests.support.mounts import (
    COMMAND_SECONDS,
    create_environment,
    create_pmfs_command,
    mount_pool,
)


@contextlib.contextmanager
def start_watch(mount, *options, stdout=subprocess.PIPE):
    arguments = ["stat", mount.path, "--watch", "--interval", "0.02", *options]
    with subprocess.Popen(
        create_pmfs_command(*arguments),
        env=create_environment(LINES="5"),
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_exit(process):
    _, errors = process.communicate(timeout=COMMAND_SECONDS)
    return process.returncode, errors


def test_json_rates_add_up_and_an_unmount_ends_them(pool_path):
    with mount_pool(pool_path) as mount, start_watch(mount, "--json") as process:
        samples = [json.loads(process.stdout.readline())]
        (mount.path / "file").write_bytes(bytes(1_000_000))
        while samples[-1]["written_bytes"] < 1_000_000:
            samples.append(json.loads(process.stdout.readline()))
        unmount(str(mount.path))
        assert wait_for_exit(process) == (0, "")
    total = sum(
        sample["per_second"]["written_bytes"] * sample["interval_seconds"] for sample in samples
    )
    assert total == pytest.approx(1_000_000, rel=0.001)
    assert samples[-1]["used_bytes"] > samples[0]["used_bytes"]


def test_a_pipe_gets_one_heading_and_a_dead_daemon_is_an_error(pool_path):
    with mount_pool(pool_path) as mount, start_watch(mount) as process:
        heading, *rows = (process.stdout.readline().split() for _ in range(8))
        assert all(dict(zip(heading, row, strict=True))["write/s"] == "0" for row in rows)
        mount.kill()
        status, errors = wait_for_exit(process)
        assert (status, errors.count("\n"), "dead" in errors) == (1, 1, True)


def test_a_terminal_gets_a_heading_on_each_screen_and_ctrl_c_ends_it(pool_path):
    screen_fd, terminal_fd = pty.openpty()
    with (
        open(screen_fd) as screen,
        open(terminal_fd, "w") as terminal,
        mount_pool(pool_path) as mount,
        start_watch(mount, stdout=terminal) as process,
    ):
        assert ["write/s" in screen.readline() for _ in range(8)] == [True, False, False, False] * 2
        process.send_signal(signal.SIGINT)
        assert wait_for_exit(process) == (0, "")
