"""`pmfs bench` on a machine that is too small."""

import errno
import json

import pytest

from pmfs.bench import capacity, runner
from pmfs.bench.suites import checksums
from tests.support.mounts import assert_command_fails, run_pmfs


def create_free_space_patch(size_bytes):
    """Returns a patch that makes every file system report `size_bytes` free."""
    fields = (1, 1, size_bytes, size_bytes, size_bytes, 0, 0, 0, 0, 255)
    return f"import os; os.fstatvfs = os.statvfs = lambda _: os.statvfs_result({fields})"


@pytest.mark.parametrize(
    ("patch", "cause"),
    [
        (create_free_space_patch(1 << 20), "only 1 MiB"),
        (
            "from pmfs.bench import capacity; capacity.get_free_memory_bytes = lambda: 1 << 20",
            "1 MiB is free",
        ),
    ],
)
def test_a_machine_too_small_for_anything_is_refused(patch, cause, scratch_dir):
    result = run_pmfs("bench", "--quick", "--pool-dir", scratch_dir, patch=patch)
    assert_command_fails(result, cause)
    assert "--shm-size" in result.stderr
    assert not list(scratch_dir.iterdir())


def test_a_suite_that_does_not_fit_is_a_note_and_the_next_one_runs(scratch_dir):
    patch = f"""{create_free_space_patch(3 << 20)}
from pmfs.bench.results import Table
from pmfs.bench.suites import scale
scale.run = lambda bench: iter([Table("Small", "ms")])"""
    options = ("--quick", "--json", "--pool-dir", scratch_dir)
    result = run_pmfs("bench", "checksums", "scale", *options, patch=patch)
    assert (result.returncode, result.stderr) == (0, "")
    note, table = json.loads(result.stdout)["results"]
    assert "suite checksums did not fit: " in note["text"]
    assert table["title"] == "Small"
    assert not list(scratch_dir.iterdir())

    result = run_pmfs("bench", "checksums", *options, patch=patch)
    assert result.returncode == 1
    assert "nothing was measured: " in result.stderr


def test_any_other_failure_of_a_suite_stays_a_failure(monkeypatch):
    def fail(bench):
        raise OSError(errno.EIO, "wrong data")

    monkeypatch.setattr(checksums, "run", fail)
    with pytest.raises(OSError, match="wrong data"):
        list(runner.run_suite(None, "checksums", []))


def test_the_limit_of_a_parent_control_group_bounds_free_memory(tmp_path):
    files = {
        "proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:   8000 kB\n",
        "proc/self/cgroup": "0::/outer/inner\n",
    }
    for group, limit in {"outer": "5000", "outer/inner": "max"}.items():
        files[f"sys/fs/cgroup/{group}/memory.max"] = limit
        files[f"sys/fs/cgroup/{group}/memory.current"] = "2000"
        files[f"sys/fs/cgroup/{group}/memory.stat"] = "inactive_file 30\nactive_file 4\n"
    assert capacity.get_free_memory_bytes(tmp_path) is None
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert capacity.get_free_memory_bytes(tmp_path) == 3034
    (tmp_path / "sys/fs/cgroup/outer/memory.max").write_text("max")
    assert capacity.get_free_memory_bytes(tmp_path) == 8000 * 1024
