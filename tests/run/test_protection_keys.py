"""Memory protection keys keep a client's stray pointers out of the pool."""

import json
from pathlib import Path

import pytest

from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import run_counted
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.polling import wait_until
from tests.support.programs import compile_program

PROGRAM_SOURCE = Path(__file__).with_name("programs") / "stray_pointers.c"

pytestmark = pytest.mark.skipif(
    " ospke" not in Path("/proc/cpuinfo").read_text(), reason="the CPU has no protection keys"
)


def assert_mappings_are_protected(pool_path, mapped_path):
    with mount_pool(pool_path) as mount:
        command = [compile_program(PROGRAM_SOURCE), "file", mapped_path]
        _, routes = run_counted(command, mount.path)
        assert routes["served"] >= 8
        assert routes["no_resources"] == 2  # while the slot's mutex is overwritten
        assert (mount.path / "file").read_bytes() == b"z"
        wait_until(lambda: mount.get_status()["clients"] == 0)
    assert_fsck_clean(pool_path)


def test_stray_pointers_cannot_access_a_mirrored_pool(pool_path):
    attach_mirror(
        str(pool_path), str(mirror_path := pool_path.with_name("mirror")), lambda *_: None
    )
    assert_mappings_are_protected(pool_path, mirror_path)


def test_stray_pointers_cannot_access_a_pool_on_a_disk(disk_dir):
    make_pool(pool_path := disk_dir / "pool", 16 * 1024**2)
    assert_mappings_are_protected(pool_path, pool_path)


@pytest.mark.parametrize(
    ("variables", "expected"), [({}, "ok"), ({"PMFS_RUN_NO_PROTECTION_KEYS": "1"}, "lack")]
)
def test_doctor_reports_whether_keys_are_in_force(variables, expected):
    findings = json.loads(run_pmfs("doctor", "--json", **variables).stdout)
    assert findings["protection_keys"]["status"] == expected
