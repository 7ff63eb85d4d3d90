"""Every interface that creates a pool enables data checksums by default."""

import errno

import pytest
from click.testing import CliRunner

import pmfs
from pmfs.cli import mkfs
from pmfs.cli.helpers import mkfs as mkfs_helper
from tests.support.mounts import assert_command_fails, run_pmfs

PAGE_DATA = b"original".ljust(4096, b"-")


def read_after_corruption(path):
    """Returns the first byte of a file whose page was corrupted in the pool, or the errno."""
    with pmfs.Pool.open(path) as pool, pool.open("file", "wb") as file:
        file.write(PAGE_DATA)
    path.write_bytes(path.read_bytes().replace(PAGE_DATA, b"X" + PAGE_DATA[1:]))
    with pmfs.Pool.open(path) as pool, pool.open("file", "rb") as file:
        try:
            return file.read(1)
        except OSError as error:
            return error.errno


@pytest.mark.parametrize(
    ("command", "size_arguments"), [(mkfs.command, ["--size", "1M"]), (mkfs_helper.command, ["1M"])]
)
@pytest.mark.parametrize(
    ("options", "expected"),
    [([], errno.EIO), (["--data-checksums"], errno.EIO), (["--no-data-checksums"], b"X")],
)
def test_commands_enable_checksums_by_default(
    scratch_dir, command, size_arguments, options, expected
):
    path = scratch_dir / "pool"
    assert CliRunner().invoke(command, [str(path), *size_arguments, *options]).exit_code == 0
    assert read_after_corruption(path) == expected


@pytest.mark.parametrize(
    ("options", "expected"), [({}, errno.EIO), ({"data_checksums": False}, b"X")]
)
def test_library_enables_checksums_by_default(scratch_dir, options, expected):
    pmfs.Pool.create(scratch_dir / "pool", "1M", **options).close()
    assert read_after_corruption(scratch_dir / "pool") == expected


def test_mirror_without_checksums_is_rejected_and_creates_no_file(scratch_dir):
    first, second = scratch_dir / "first", scratch_dir / "second"
    with pytest.raises(pmfs.PoolError) as raised:
        pmfs.Pool.create(first, "1M", mirror=second, data_checksums=False)
    assert raised.value.errno == errno.EINVAL
    result = run_pmfs("mkfs", first, "--size", "1M", "--mirror", second, "--no-data-checksums")
    assert_command_fails(result, "checksums")
    assert list(scratch_dir.iterdir()) == []
