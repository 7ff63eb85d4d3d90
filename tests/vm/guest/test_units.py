"""The fstab line and the service of docs/system.md, under the systemd that booted with them."""

import pytest

from pmfs.check.checker import check_pool
from tests.support.mounts import is_mounted
from tests.support.supervision import append_continuously
from tests.vm.guest import system
from tests.vm.guest.system import (
    DATA,
    IN_FSTAB,
    POOL_NAMES,
    SERVICE,
    get_status,
    get_unit_property,
    run_command,
)

UNITS = {DATA: SERVICE} | {path: f"{path.name}.mount" for path in IN_FSTAB}
APPEND_INTERVAL_SECONDS = 0.5  # a shorter one starves the new processes under emulation


def test_the_boot_mounts_every_pool():
    for directory, unit in UNITS.items():
        assert get_unit_property(unit, "ActiveState") == "active"
        assert get_status(directory)["persistence"] == "dax"


@pytest.mark.parametrize("directory", [DATA, IN_FSTAB[0]], ids=["service", "fstab"])
def test_a_stop_returns_with_the_pool_closed(directory):
    (directory / "kept").write_text("kept")
    run_command("systemctl", "stop", UNITS[directory])
    assert (get_unit_property(UNITS[directory], "Result"), is_mounted(directory)) == (
        "success",
        False,
    )
    report = check_pool(f"/mnt/pmem/{POOL_NAMES[directory]}")
    assert (report.problems, report.needs_recovery) == ([], False)
    run_command("systemctl", "start", UNITS[directory])
    assert (directory / "kept").read_text() == "kept"


@pytest.mark.parametrize("directory", [DATA, IN_FSTAB[0]], ids=["service", "fstab"])
def test_no_call_fails_when_the_daemon_or_the_supervisor_is_killed(directory):
    unit = UNITS[directory]
    invocation_id = get_unit_property(unit, "InvocationID")
    with append_continuously(directory / "records", APPEND_INTERVAL_SECONDS):
        for key in "pid", "supervisor_pid", "pid":
            system.kill_and_await_replacement(key, directory)
    assert get_unit_property(unit, "InvocationID") == invocation_id
    run_command("systemctl", "stop", unit)
    assert not check_pool(f"/mnt/pmem/{POOL_NAMES[directory]}").needs_recovery
    run_command("systemctl", "start", unit)


def test_a_reload_replaces_the_daemon_under_open_files():
    old_status = get_status(DATA)
    with append_continuously(DATA / "reloaded", APPEND_INTERVAL_SECONDS):
        run_command("systemctl", "reload", SERVICE)
    assert get_status(DATA)["restart_count"] == old_status["restart_count"] + 1
    assert get_unit_property(SERVICE, "MainPID") == str(old_status["supervisor_pid"])


def test_the_service_comes_back_after_a_kill():
    # Opened for reading too: with the page cache, only then does a close reach the daemon.
    with open(DATA / "open", "wb+", buffering=0) as file:
        file.write(b"returned")
        system.kill_and_await_restart()
        assert (DATA / "open").read_bytes() == b"returned"
        with pytest.raises(OSError, match="not connected"):
            file.write(b"late")
        with pytest.raises(OSError, match="not connected"):
            file.close()
    run_command("journalctl", "--sync")
    assert "Recovered" in run_command("journalctl", "--unit", SERVICE)
