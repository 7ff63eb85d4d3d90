"""`pmfs mount`, `pmfs stat` and `pmfs umount`"""

import errno
import json
import os
import struct
import subprocess
from pathlib import Path

import crc32c
import pytest

from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from pmfs.mounts import fusermount
from pmfs.mounts.table import find_mount_at
from tests.support.mounts import assert_command_fails, is_mounted, mount_pool, needs_fuse, run_pmfs
from tests.support.users import WITHOUT_MOUNT_CAPABILITY, needs_root

pytestmark = needs_fuse

SLOW_CLOSE = """
import time
from pmfs.fs.volume import Volume
close = Volume.close
Volume.close = lambda self: (time.sleep(0.5), close(self))
"""


@pytest.fixture
def pool(scratch_dir):
    """A small pool that a test may corrupt."""
    make_pool(scratch_dir / "pool", 2 * 1024**2)
    return scratch_dir / "pool"


def assert_mount_fails(pool, directory, cause, *options, **run_options):
    before = pool.read_bytes()
    result = run_pmfs("mount", pool, directory, *options, **run_options)
    if result.returncode == 0:
        run_pmfs("umount", directory)
    assert_command_fails(result, cause)
    assert pool.read_bytes() == before
    assert not is_mounted(directory)


def test_mount_prints_its_durability_and_stat_reports_its_settings(pool_path):
    with mount_pool(pool_path, "--lock", "srl-array", "--segment-size", "64k") as mount:
        assert "emulated:" in mount.output
        (mount.path / "file").write_bytes(bytes(8192))
        status = json.loads(run_pmfs("stat", mount.path, "--json").stdout)
        expected = {
            "pid": mount.pid,
            "persistence": "emulated",
            "lock": "srl-array",
            "segment_bytes": 65536,
            "max_parallel_writes": 1,
            "written_bytes": 8192,
        }
        assert {key: status[key] for key in expected} == expected
        text = run_pmfs("stat", "file", cwd=mount.path).stdout
        assert "srl-array" in text and "64 KiB" in text
        assert "64 MiB" in text


@pytest.mark.parametrize("name", ["a b,ro", "back\\slash\\040,\\", "-new\nline - \udcff"])
def test_special_characters_in_paths_reach_the_mount_table(scratch_dir, name):
    pool, directory = scratch_dir / f"{name}.pool", scratch_dir / name
    make_pool(pool, 2 * 1024**2)
    with mount_pool(pool, directory=directory):
        (directory / "file").write_text("writable")
        command = ["findmnt", "--json", "--output", "SOURCE,FSTYPE", "--mountpoint", directory]
        mount_table = json.loads(os.fsdecode(subprocess.run(command, capture_output=True).stdout))
        assert mount_table["filesystems"] == [{"source": str(pool), "fstype": "fuse.pmfs"}]
        assert json.loads(run_pmfs("stat", "--json", directory).stdout)["pool"] == str(pool)
        assert run_pmfs("umount", "--", f"{name}/", cwd=scratch_dir).returncode == 0
        assert not is_mounted(directory)


def test_a_read_only_mount_changes_nothing(pool):
    before = pool.read_bytes()
    with mount_pool(pool, "-o", "noexec,ro") as mount, pytest.raises(OSError) as caught:
        (mount.path / "file").touch()
    assert caught.value.errno == errno.EROFS
    assert pool.read_bytes() == before


def test_pool_or_mount_point_in_use_is_rejected(pool, scratch_dir, tmp_path):
    make_pool(scratch_dir / "other", 2 * 1024**2)
    with mount_pool(pool) as mount:
        assert_mount_fails(pool, tmp_path, "in use")
        assert_command_fails(run_pmfs("mkfs", pool, "--size", "1M", "--force"), "in use")
        assert_command_fails(run_pmfs("mount", scratch_dir / "other", mount.path), str(pool))


def test_truncated_pool_is_rejected(pool, tmp_path):
    os.truncate(pool, 1024**2)
    assert_mount_fails(pool, tmp_path, "truncated")


def test_newer_format_is_rejected(pool, tmp_path):
    with pool.open("r+b") as file:
        head = bytearray(file.read(60))
        head[8] += 1
        for offset in (0, pool.stat().st_size - 4096):
            os.pwrite(file.fileno(), head + struct.pack("<I", crc32c.crc32c(head)), offset)
    assert_mount_fails(pool, tmp_path, "newer")


@pytest.mark.parametrize("contents", [b"", b"text" * 10**6], ids=["empty", "text"])
def test_non_pool_file_is_rejected(pool, tmp_path, contents):
    pool.write_bytes(contents)
    assert_mount_fails(pool, tmp_path, "mkfs")


def test_missing_pool_is_rejected(scratch_dir, tmp_path):
    assert_command_fails(run_pmfs("mount", scratch_dir / "absent", tmp_path), "absent")
    assert list(scratch_dir.iterdir()) == []


def test_invalid_mount_point_is_rejected(pool, tmp_path):
    (tmp_path / "file").touch()
    assert_mount_fails(pool, tmp_path / "absent", "exist")
    assert_mount_fails(pool, tmp_path / "file", "not a directory")
    assert_mount_fails(pool, pool.parent, str(pool))


def test_missing_fuse_is_named(pool, tmp_path):
    options = {"patch": WITHOUT_MOUNT_CAPABILITY, "PATH": str(tmp_path)}
    assert_mount_fails(pool, tmp_path, "fuse3", **options)
    no_device = f"from pmfs.mounts import fusermount; fusermount.DEVICE = '{tmp_path}/fuse'"
    assert_mount_fails(pool, tmp_path, "modprobe fuse", patch=no_device)


def test_require_durable_rejects_an_emulated_pool(pool, tmp_path):
    assert_mount_fails(pool, tmp_path, "tmpfs", "--require-durable")


def test_umount_returns_once_the_pool_is_closed(pool):
    with mount_pool(pool, patch=SLOW_CLOSE) as mount:
        result = run_pmfs("umount", mount.path)
        assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
        with Volume.open(pool) as volume:
            assert volume.recovery is None


def test_umount_leaves_a_mount_that_is_in_use(pool):
    with mount_pool(pool) as mount, open(mount.path / "file", "wb", 0) as file:
        assert_command_fails(run_pmfs("umount", mount.path), "in use")
        assert_command_fails(run_pmfs("umount", mount.path / "file"), "mount point")
        assert file.write(b"served") == 6


def test_umount_clears_a_dead_mount_even_with_files_open(pool):
    with mount_pool(pool) as mount:
        fd = os.open(mount.path, os.O_RDONLY)
        mount.kill()
        assert_command_fails(run_pmfs("stat", mount.path), "dead")
        assert "Cleared" in run_pmfs("umount", mount.path).stdout
        assert not is_mounted(mount.path)
        os.close(fd)


def test_mount_replaces_a_dead_mount_only_once_its_pool_is_open(pool):
    with mount_pool(pool) as mount:
        (mount.path / "file").write_bytes(b"kept")
        directory_fd = os.open(mount.path, os.O_RDONLY)
        mount.kill()
        assert_command_fails(run_pmfs("mount", f"{pool}.absent", mount.path), "absent")
        assert is_mounted(mount.path)
        assert run_pmfs("mount", pool, mount.path).returncode == 0
        os.close(directory_fd)
        assert (mount.path / "file").read_bytes() == b"kept"
        assert run_pmfs("umount", mount.path).returncode == 0
        assert not is_mounted(mount.path)


@needs_root
def test_mount_keeps_a_dead_mount_of_another_file_system(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(fusermount.system_calls, "SUBTYPE", "other")
    os.close(fusermount.mount("other", str(tmp_path), []))
    try:
        assert_command_fails(run_pmfs("mount", pool, tmp_path), os.strerror(errno.ENOTCONN))
        assert find_mount_at(str(tmp_path)).file_system == "fuse.other"
    finally:
        fusermount.unmount(str(tmp_path), lazy=True)


def test_the_daemon_lowers_its_oom_score_as_far_as_it_may(pool):
    script = "for value in 500 0 -900; do echo $value > /proc/$$/oom_score_adj; done 2> /dev/null"
    lowest = subprocess.check_output(["sh", "-c", f"{script}; cat /proc/$$/oom_score_adj"])
    patch = "import pathlib; pathlib.Path('/proc/self/oom_score_adj').write_text('500')"
    with mount_pool(pool, patch=patch) as mount:
        assert Path(f"/proc/{mount.pid}/oom_score_adj").read_bytes() == lowest


@pytest.mark.skipif(os.getuid() != 0, reason="a bind mount needs root")
def test_umount_of_a_bind_mount_leaves_the_pool_open(pool, tmp_path):
    with mount_pool(pool) as mount:
        subprocess.run(["mount", "--bind", mount.path, tmp_path], check=True)
        assert "elsewhere" in run_pmfs("umount", tmp_path).stdout
        (mount.path / "file").write_text("served")


@pytest.mark.parametrize("command", ["stat", "umount"])
def test_directory_outside_pmfs_is_rejected(command, tmp_path):
    assert_command_fails(run_pmfs(command, tmp_path), "pmfs mount")
    assert_command_fails(run_pmfs(command, tmp_path / "absent"), "exist")
