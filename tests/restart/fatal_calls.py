"""Mounts whose daemon dies before or after a chosen call of a Python function."""

import contextlib
import tempfile
from pathlib import Path

from tests.support.mounts import mount_pool

_PATCH = """
import os, pkgutil, signal
def die_if_armed(marker):
    marker = os.path.join({directory!r}, marker)
    if os.path.exists(marker + " always") or os.path.exists(marker) and not os.unlink(marker):
        os.kill(os.getpid(), signal.SIGKILL)
def wrap_function(target):
    owner, _, name = target.rpartition(".")
    function = pkgutil.resolve_name(target)
    def call_or_die(*arguments, **options):
        die_if_armed("before " + name)
        result = function(*arguments, **options)
        die_if_armed("after " + name)
        return result
    setattr(pkgutil.resolve_name(owner), name, call_or_die)
for target in {targets!r}:
    wrap_function(target)
"""


@contextlib.contextmanager
def mount_with_fatal_calls(pool, *targets, patch=""):
    """Yields a mount. Within `with mount.die_at("before NAME")`, or "after NAME", the daemon dies
    once at the function NAME of `targets`. With the suffix " always", every daemon does."""
    with tempfile.TemporaryDirectory() as directory:

        @contextlib.contextmanager
        def die_at(step):
            restart_count = mount.get_status()["restart_count"]
            (marker := Path(directory, step)).touch()
            try:
                yield
            finally:
                marker.unlink(missing_ok=True)
            assert mount.find_processes()["restart_count"] > restart_count

        patch += _PATCH.format(directory=directory, targets=targets)
        with mount_pool(pool, patch=patch) as mount:
            mount.die_at = die_at
            yield mount
            assert "Traceback" not in mount.read_log(), mount.read_log()


def iterate_kill_steps(mount):
    """Yields a context manager for each step of its block, at which the daemon of a mount with kill
    points dies. Ends after a block that has no such step."""
    control, step, was_killed = mount.control, 1, True

    @contextlib.contextmanager
    def kill_at_step():
        nonlocal was_killed
        kill_count, control.countdown = control.kill_count, step
        try:
            yield
        finally:
            control.disarm()
            was_killed = control.kill_count > kill_count

    while was_killed:
        yield kill_at_step()
        step += 1
    assert step > 3
