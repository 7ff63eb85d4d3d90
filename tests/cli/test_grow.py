"""`pmfs grow`"""

import re

from pmfs import Pool
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs

MIB = 1024**2


def test_grow_preserves_files_and_adds_usable_space(scratch_dir):
    path = scratch_dir / "pool"
    with Pool.create(path, size="1M") as pool, pool.open("old", "wb") as file:
        file.write(b"kept")
    result = run_pmfs("grow", path, "--size", "4M")
    assert result.returncode == 0
    assert re.fullmatch(rf"{re.escape(str(path))} .*1 MiB.*4 MiB.*\n", result.stdout)
    with Pool.open(path) as pool, pool.open("old", "rb") as old, pool.open("new", "wb") as new:
        assert old.read() == b"kept"
        assert new.write(b"x" * 2 * MIB) == 2 * MIB
    assert_fsck_clean(path)


def test_grow_rejects_a_smaller_size_and_an_open_pool(scratch_dir):
    path = scratch_dir / "pool"
    with Pool.create(path, size="2M"):
        assert_command_fails(run_pmfs("grow", path, "--size", "4M"), "in use")
    before = path.read_bytes()
    assert_command_fails(run_pmfs("grow", path, "--size", "1M"), "shrink")
    assert path.read_bytes() == before


def test_mounted_mirror_is_found_by_its_second_replica(scratch_dir):
    first, second = scratch_dir / "first", scratch_dir / "second"
    Pool.create(first, size="2M", mirror=second).close()
    with mount_pool(first) as mount:
        for arguments in ["grow", "--size", "4M"], ["snapshot", "list"], ["scrub"]:
            result = run_pmfs(*arguments, second)
            assert (result.returncode, result.stderr) == (0, "")
        assert f"4 MiB, mounted on {mount.path}" in run_pmfs("doctor", second).stdout
