import fcntl
import pty
import struct
import sys
import termios
import threading

import pytest

from pmfs.cli import progress


@pytest.fixture(autouse=True)
def _no_initial_delay(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_S", 0)


@pytest.mark.parametrize(("in_logs", "expected"), [(True, "step: 50%\n"), (False, "")])
def test_progress_is_logged_only_if_enabled(in_logs, expected, capsys):
    line = progress.ProgressLine(in_logs=in_logs)
    line("step", 1, 2)
    line("step", 2, 2)
    assert capsys.readouterr().err == expected


def test_a_terminal_gets_a_bar_that_fits_and_is_erased(monkeypatch):
    screen_fd, terminal_fd = pty.openpty()
    fcntl.ioctl(terminal_fd, termios.TIOCSWINSZ, struct.pack("4H", 24, 40, 0, 0))
    thread_count = threading.active_count()
    with open(terminal_fd, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress.ProgressLine() as line:
            line("inodes", 1, 4)
            line("names", 9, 3)
            assert threading.active_count() == thread_count
        print("end", file=terminal, flush=True)
        with open(screen_fd, newline="\n") as screen:
            *frames, _, _ = screen.readline().split("\r")
    assert [text.split("|")[0] for text in frames if text.strip()] == [
        "inodes:  25%",
        "names: 100%",
    ]
    assert max(map(len, frames)) <= 40
    assert not frames[-1].strip()
