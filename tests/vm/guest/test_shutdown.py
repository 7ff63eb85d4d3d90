"""Programs have dirty mappings when systemd shuts down. The second test needs the next boot."""

import os
import re
from pathlib import Path

from pmfs import Pool
from pmfs.check.checker import check_pool
from tests.support.programs import compile_program
from tests.vm.guest import media, system
from tests.vm.guest.system import DATA, IN_FSTAB, POOL_NAMES, run_command
from tests.vm.guest.test_dirty_pages import PAGES, count_lost_pages

# Without the default dependencies a program runs on until the last signal, which goes to all.
DEPENDENCIES = {
    DATA: "DefaultDependencies=no",
    IN_FSTAB[0]: "DefaultDependencies=no",
    IN_FSTAB[1]: f"RequiresMountsFor={IN_FSTAB[1]}",
}


def read_dirty_bytes(pid, path):
    mappings = Path(f"/proc/{pid}/smaps").read_text()
    return int(re.search(rf"(?s) {path}\n.*?Private_Dirty: +(\d+)", mappings)[1]) * 1024


def leave_dirty_mapping(directory, dependency):
    unit, path = f"map-{directory.name}", directory / "file"
    output = Path("/root", unit)
    script = f"exec /root/dirty_pages {path} {PAGES} wait <>/root/silence >{output}"
    run_command("systemd-run", "--unit", unit, "--property", dependency, "sh", "-c", script)
    system.wait_until(lambda: output.exists() and output.read_text() == "waiting\n")
    return system.get_unit_property(unit, "MainPID"), path


def test_before():
    # Nothing but the shutdown may write the pages back.
    for name, value in [("writeback_centisecs", 0), ("background_ratio", 60), ("ratio", 80)]:
        Path(f"/proc/sys/vm/dirty_{name}").write_text(str(value))
    for directory in DEPENDENCIES:
        limits = Path(f"/sys/class/bdi/0:{os.minor(directory.stat().st_dev)}")
        (limits / "max_ratio").write_text("100")
        (limits / "min_ratio").write_text("25")
    run_command(
        "cp", compile_program(Path(__file__).with_name("dirty_pages.c")), "/root/dirty_pages"
    )
    os.mkfifo("/root/silence")
    mappings = [leave_dirty_mapping(*item) for item in DEPENDENCIES.items()]
    stop_command = f"ExecStop=sh -c 'sleep 2; systemctl is-active data.mount >{DATA}/state'"
    after = f"After={system.SERVICE}"
    run_command("systemd-run", "--remain-after-exit", "-p", after, "-p", stop_command, "true")
    assert min(read_dirty_bytes(*mapping) for mapping in mappings) > 0


def test_after():
    pool_directory = media.find_medium("ext4").pool.parent
    for name in POOL_NAMES.values():
        report = check_pool(pool_directory / name)
        actual = (count_lost_pages(pool_directory / name), report.problems, report.needs_recovery)
        assert actual == (0, [], False), name
    with Pool.open(pool_directory / POOL_NAMES[DATA]) as pool, pool.open("state", "rb") as file:
        assert file.read() == b"active\n", "a service must keep its mount while it stops"
