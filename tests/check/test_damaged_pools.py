"""The behaviour of a mount and of the engine on a damaged pool before any repair."""

import errno
import os

import pytest

from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES
from pmfs.check.repair.driver import repair_pool
from pmfs.fs.volume import Volume
from tests.check.forge import Forge
from tests.check.samples import Builder, get_sample, read_tree
from tests.support.library import expect_errno
from tests.support.mounts import MODES, mount_pool, run_pmfs


@pytest.mark.parametrize(("mode", "crashed"), [("direct", False), ("pyfuse3", True)])
def test_a_mount_fails_only_the_damaged_files(mode, crashed, scratch_dir):
    image, tree = get_sample(crashed=crashed)
    forge, pool = Forge(image), scratch_dir / "pool"
    forge.randomize_bytes(forge.get_slot_offsets("/overwritten")[1], SLOT_BYTES)
    forge.randomize_bytes(forge.get_cell_offset("/dir/short"), 256)
    pool.write_bytes(forge.image)
    with mount_pool(pool, *MODES[mode]) as mount:
        for name in "overwritten", "dir/short":
            with pytest.raises(OSError) as caught:
                (mount.path / name).read_bytes()
            assert caught.value.errno == errno.EIO
        assert "pmfs fsck" in mount.read_log()
        assert (mount.path / "dir/plain-again").read_bytes() == tree["/plain"].contents[1]
        if not crashed:
            (mount.path / "dir/new").write_bytes(b"still writable")
        assert run_pmfs("fsck", "-y", pool).returncode == 8
    assert run_pmfs("fsck", "-y", pool).returncode == 1
    with mount_pool(pool, *MODES[mode]) as mount:
        assert crashed or (mount.path / "dir/new").read_bytes() == b"still writable"
        with open(mount.path / "overwritten", "rb", buffering=0) as file:
            expected = tree["/overwritten"].contents[1][4 * PAGE_BYTES :]
            assert os.pread(file.fileno(), PAGE_BYTES, 4 * PAGE_BYTES) == expected
            with expect_errno(errno.EIO):
                os.pread(file.fileno(), PAGE_BYTES, PAGE_BYTES)


def test_recovery_does_not_allocate_the_pages_of_a_damaged_file(scratch_dir):
    image, tree = get_sample(crashed=True)
    forge, pool = Forge(image), scratch_dir / "pool"
    forge.flip_byte(forge.get_node("/plain").version.offset + 40)
    pool.write_bytes(forge.image)
    with Volume.open(pool) as volume, pytest.raises(OSError, match="pmfs fsck"):
        Builder(volume).create_file("/new", (0, 50 * PAGE_BYTES))
    assert repair_pool(pool, allow_loss=False).report.problems == []
    assert read_tree(pool) == tree


def test_recovery_survives_a_file_that_maps_the_table(scratch_dir):
    """Zeroing past the end of the file corrupts table pointers that the scan has not yet read."""
    forge, pool = Forge(get_sample(crashed=True).image), scratch_dir / "pool"
    forge.set_entry("/dir/short", 0, first_page=forge.check_state.pointer_pages[1, 0])
    pool.write_bytes(forge.image)
    with Volume.open(pool) as volume:
        assert volume.recovery.shared_pages and not volume.engine.is_writable
