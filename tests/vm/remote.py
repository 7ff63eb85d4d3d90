"""Runs pytest in a guest, and reports each test's result to the host."""

import contextlib
import json
import shlex
import subprocess
import sys

import pytest

from tests.vm.initramfs import CHECKOUT

# The plugin imports tests.support before tests/conftest.py asks for it, hence the warning.
_GUEST_OPTIONS = """
    -p tests.vm.guest.plugin -p pytest_timeout -p no:cacheprovider --timeout=600
    -W ignore::pytest.PytestAssertRewriteWarning -v --color=no --tb=short --durations=10
"""


def collect_tests(paths):
    """Returns the test ids of `paths`, and compiles the bytecode that a guest cannot write."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", "pmfs", "tests"], cwd=CHECKOUT)
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", *paths]
    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return [line for line in result.stdout.splitlines() if "::" in line]


@contextlib.contextmanager
def run_tests(guest, test_ids, wrap=str):
    """Yields a function that waits for a test, and fails unless it passed in the guest.

    `wrap` converts the script that runs the tests into the guest's job.
    """

    def read_outcomes():
        *whole_lines, _ = guest.messages.read_text().split("\n")
        return dict(map(json.loads, whole_lines))

    def expect_pass(test_id):
        guest.wait_until(lambda: test_id in read_outcomes())
        if failure := read_outcomes()[test_id]:
            pytest.fail(f"{failure}\nThe guest's console is in {guest.console}", pytrace=False)

    command = shlex.join(["python", "-m", "pytest", *_GUEST_OPTIONS.split(), *test_ids])
    # Status 1 is for failed tests, which are reported one by one.
    job = f"PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 {command} || test $? = 1"
    with guest.run_job(wrap(job)):
        yield expect_pass
        if len(read_outcomes()) == len(
            test_ids
        ):  # else the guest has failed, or the run is cut short
            guest.wait_for_success()
