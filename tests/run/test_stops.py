"""SIGTSTP stops a client only between calls, and the shell observes normal job control."""

import os
import signal
import subprocess

import pytest

from tests.support.mounts import create_environment, create_pmfs_command
from tests.support.polling import wait_until


@pytest.mark.parametrize(
    "name",
    [
        "stopped_writer",
        "stopped_beside_writers",
        "stopped_by_its_handler",
        "stopped_by_a_one_shot_handler",
        "continued_at_once",
        "waits_resume_after_a_stop",
        "waits_ignore_sigcont",
        "orphans_do_not_stop",
        "stop_actions_read_back",
    ],
)
def test_job_control_matches_the_kernel(compare_with_kernel, name):
    assert compare_with_kernel(name)["served"]


@pytest.mark.parametrize("send_signal", [os.kill, os.killpg])
def test_stats_launcher_stops_after_the_program_stops(send_signal):
    def read_process_state():
        with open(f"/proc/{program_pid}/stat") as file:
            return file.read().rpartition(")")[2].split()[0]

    command = create_pmfs_command("run", "--stats", "sh", "-c", "echo $$; read line")
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(
        command, env=create_environment(), preexec_fn=os.setpgrp, **pipes
    ) as launcher:
        try:
            program_pid = int(launcher.stdout.readline())
            for signal_number in signal.SIGTSTP, signal.SIGTTIN:
                send_signal(launcher.pid, signal_number)
                assert os.WSTOPSIG(os.waitpid(launcher.pid, os.WUNTRACED)[1]) == signal_number
                assert read_process_state() == "T"
                send_signal(launcher.pid, signal.SIGCONT)
                wait_until(lambda: read_process_state() != "T")
            launcher.communicate(b"\n", timeout=30)
        finally:
            launcher.kill()
    assert launcher.returncode == 0
