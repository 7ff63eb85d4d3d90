"""Fixtures and rules for the whole suite."""

import os
import signal
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support import machine, missing_calls, mounts  # noqa: E402
from tests.support.fsck import assert_fsck_clean  # noqa: E402

POOL_BYTES = 64 * 1024**2
# Markers of the tests that need more than `scripts/setup --dev`. Each has a flag and a directory.
SEPARATE_SUITES = {
    "vm": "boots a virtual machine",
    "gluster": "runs GlusterFS in network namespaces",
    "aarch64": "boots an emulated ARM machine",
}


@pytest.fixture
def scratch_dir():
    """An empty directory on tmpfs, where a pool is emulated persistent memory."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as path:
        yield Path(path)


@pytest.fixture
def disk_dir():
    """An empty directory on a disk. /var/tmp is on one even where /tmp is not."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir="/var/tmp") as path:
        yield Path(path)


@pytest.fixture
def pool_path(scratch_dir):
    """A new pool, which must pass fsck after the test."""
    from pmfs.fs.admin.mkfs import make_pool

    path = scratch_dir / "pool"
    make_pool(path, POOL_BYTES)
    yield path
    assert_fsck_clean(path)


@pytest.fixture(scope="module")
def shared_mount():
    with mounts.mount_shared_pool() as mount:
        yield mount


@pytest.fixture
def mount_directory(shared_mount):
    """An empty directory on the module's mount."""
    path = Path(tempfile.mkdtemp(dir=shared_mount.path))
    path.chmod(0o755)
    return path


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    for name in SEPARATE_SUITES:
        parser.addoption(f"--{name}", action="store_true", help=f"run only the tests marked {name}")


def pytest_configure(config):
    missing_calls.install_missing_calls()
    # Otherwise a test with few calls would not reach the fast path of `pmfs run`.
    os.environ["PMFS_RUN_NO_WARM_UP"] = "1"
    config.addinivalue_line("markers", "slow: a long run, selected only by --slow")
    for name, description in SEPARATE_SUITES.items():
        config.addinivalue_line("markers", f"{name}: {description}, selected only by --{name}")
    if os.environ.get("CI") == "true" and machine.has_fuse():
        config.pluginmanager.register(SkipsFail())
    # A shell leaves SIGINT ignored in a background job, and the programs we start inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Guests run without the plugin, as its import takes half a minute under emulation.
    if config.pluginmanager.has_plugin("hypothesispytest"):
        seed_hypothesis()


def seed_hypothesis():
    """Makes hypothesis use the same examples on every run, with no deadline that load could
    miss."""
    import hypothesis

    hypothesis.settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        print_blob=True,
        suppress_health_check=[hypothesis.HealthCheck.too_slow],
    )
    hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    def is_selected(item):
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            return False
        return all(bool(item.get_closest_marker(n)) == config.getoption(n) for n in SEPARATE_SUITES)

    config.hook.pytest_deselected(items=[item for item in items if not is_selected(item)])
    items[:] = filter(is_selected, items)


class SkipsFail:
    """A machine that can run every test must do so: a skip there would hide a failure."""

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        return self._fail_if_skipped((yield))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self):
        return self._fail_if_skipped((yield))

    @staticmethod
    def _fail_if_skipped(report):
        if report.skipped and not hasattr(report, "wasxfail"):
            _, _, reason = report.longrepr
            report.outcome = "failed"
            report.longrepr = f"{reason} (with CI=true and FUSE present, a skip is a failure)"
        return report
