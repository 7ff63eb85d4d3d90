"""`pmfs doctor`"""

import json
from pathlib import Path

import pytest

from pmfs.doctor import machine
from pmfs.doctor.pool import examine_pool
from pmfs.fs.volume import Volume
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.users import WITHOUT_MOUNT_CAPABILITY


def get_findings(pool):
    return {finding.name: finding for finding in examine_pool(str(pool))}


def test_doctor_describes_a_mounted_pool_and_gives_a_remedy_for_each_failed_check(pool_path):
    with mount_pool(pool_path, "--cache", "page") as mount:
        result = run_pmfs("doctor", pool_path, "--json")
    findings = json.loads(result.stdout)
    assert (result.returncode, findings["fuse"]["status"]) == (0, "ok")
    assert list(findings) == [
        *("fuse", "parallel_writes", "shared_mmap", "helpers", "dax", "flush", "eadr"),
        *("protection_keys", "pool", "persistence", "mount"),
    ]
    assert findings["pool"]["detail"] == f"64 MiB, mounted on {mount.path}"
    assert findings["persistence"]["detail"].startswith("emulated")
    assert "--parallel-writes" in findings["mount"]["remedy"]
    assert all(
        bool(finding["remedy"]) == (finding["status"] != "ok") for finding in findings.values()
    )


def test_doctor_does_not_modify_a_crashed_pool(pool_path):
    assert get_findings(pool_path)["pool"].status == "ok"
    Volume.open(pool_path).abandon()
    before = pool_path.read_bytes()
    assert "pmfs recover" in get_findings(pool_path)["pool"].remedy
    assert pool_path.read_bytes() == before


def test_non_pool_file_is_a_fault(tmp_path):
    (tmp_path / "text").write_text("text")
    assert "pmfs mkfs" in get_findings(tmp_path / "text")["pool"].remedy
    for path in (tmp_path, tmp_path / "absent", ""):
        assert get_findings(path)["pool"].status == "fault"


def test_missing_fuse_is_a_fault_with_its_remedy(tmp_path):
    result = run_pmfs("doctor", patch=WITHOUT_MOUNT_CAPABILITY, PATH=str(tmp_path))
    assert (result.returncode, result.stderr) == (1, "")
    assert result.stdout.startswith("fault fuse")
    assert "fuse3" in result.stdout.partition("remedy:")[2]


@pytest.mark.parametrize(
    ("release", "status", "keyword"),
    [
        ("5.15.0-91-generic", "lack", "turns"),
        ("6.2.0", "lack", "--parallel-writes"),
        ("6.10-rc1", "ok", "at once"),
    ],
)
def test_kernel_features_follow_from_the_release(release, status, keyword):
    parallel_writes, shared_mmap = machine.check_kernel(release)
    assert (parallel_writes.status, shared_mmap.status) == (status, status)
    assert keyword in parallel_writes.detail


def test_linux_6_6_to_6_8_has_shared_mmap_at_the_cost_of_parallel_writes():
    assert [finding.status for finding in machine.check_kernel("6.8.0-45")] == ["lack", "ok"]


@pytest.mark.parametrize(
    ("instruction", "status"),
    [("clwb", "ok"), ("clflush", "lack"), ("dc cvap", "ok"), ("dc cvac", "lack")],
)
def test_flush_instruction_status(instruction, status):
    assert machine.check_flush(instruction).status == status


def test_libpmem_variables_do_not_change_the_flush_instruction():
    variables = dict.fromkeys(["PMEM_NO_FLUSH", "PMEM_NO_CLWB", "PMEM_NO_CLFLUSHOPT"], "1")
    detail = json.loads(run_pmfs("doctor", "--json", **variables).stdout)["flush"]["detail"]
    cpu_flags = Path("/proc/cpuinfo").read_text().split()
    instructions = {name: name for name in ("clwb", "clflushopt", "clflush")} | {"dcpop": "dc cvap"}
    supported = [name for flag, name in instructions.items() if flag in cpu_flags]
    assert detail.partition(",")[0] == [*supported, "dc cvac"][0]
