"""Adapts pytest to a guest: longer timeouts, forked commands, and results sent to the host."""

import functools
import json

import pytest

pytest.register_assert_rewrite("tests.support", "tests.vm.guest.writers")

from tests.support import mounts  # noqa: E402
from tests.vm.guest import forked  # noqa: E402

_SLOWDOWN = 5
_failures = []

# Before any test module imports these names.
mounts.COMMAND_SECONDS *= _SLOWDOWN
mounts.mount_pool = functools.partial(mounts.mount_pool, seconds=500)
mounts.run_pmfs = forked.run_pmfs
forked.start_server()


def pytest_runtest_logreport(report):
    if not report.passed:
        _failures.extend([f"{report.when} {report.outcome}:", report.longreprtext])
        _failures.append(report.capstdout + report.capstderr)


def pytest_runtest_logfinish(nodeid):
    with open("/dev/ttyS1", "w") as host:
        print(json.dumps([nodeid, "\n".join(_failures)]), file=host)
    _failures.clear()
