"""Recorded lost ranges are valid metadata. Every command lists them, and repair preserves them."""

import errno
import json

import pytest
from click.testing import CliRunner

from pmfs.check.checker import check_image
from pmfs.check.format import layout
from pmfs.check.format.layout import FEATURE_FORMAT_2
from pmfs.check.format.superblock import get_word_offset
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_pool
from pmfs.cli import fsck, inspect, scrub
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from tests.check.blocks import File, expand_label, read_block
from tests.check.forge import Forge
from tests.check.samples import PAGE, Builder
from tests.support.library import expect_errno

RANGES = [(2 * PAGE, 2 * PAGE)]


@pytest.fixture
def pool(scratch_dir):
    """The pool's path, its image before the close, and the File that has the lost range."""
    path = scratch_dir / "pool"
    make_pool(path, 2 << 20, data_checksums=True)
    with Volume.open(path) as volume:
        file = File(Builder(volume), "/db")
        file.write(0, 6)
        file.write(0)
        volume.mark_lost(file.handle, *RANGES[0])
        file.write(5)
        return path, path.read_bytes(), file


@pytest.mark.parametrize(("module", "arguments"), [(fsck, []), (scrub, []), (inspect, ["/db"])])
def test_each_command_lists_lost_ranges(module, arguments, pool):
    text, data = (
        CliRunner().invoke(module.command, [str(pool[0]), *arguments, *flags])
        for flags in ([], ["--json"])
    )
    assert text.exit_code == 0 and "bytes 8192 to 16383" in text.output
    report = json.loads(data.output)
    ranges = report["inode"]["lost"] if arguments else report["lost"][0]["ranges"]
    assert ranges == [{"offset": 8192, "length": 8192}]


@pytest.mark.parametrize("position", [1, 3])
@pytest.mark.parametrize("crashed", [False, True])
def test_repair_preserves_lost_ranges(crashed, position, pool):
    path, image, file = pool
    forge = Forge(image if crashed else path.read_bytes())
    assert forge.check_state.problems == []
    forge.randomize_bytes(
        sorted(forge.get_slot_offsets("/db").values())[position], layout.SLOT_BYTES
    )
    path.write_bytes(forge.image)
    report = repair_pool(path, allow_loss=True).report
    expected = [(0, (5 if position == 1 else 6) * PAGE)]
    expected += [(6 * PAGE, PAGE)] * (crashed and position == 1)  # the size is unverified
    assert (report.problems, report.lost[0].ranges) == ([], expected)
    with Volume.open(path) as volume:
        handle = volume.namespace.open(file.ino)
        with expect_errno(errno.EIO):
            volume.engine.read(handle, PAGE, 2 * PAGE)
        last = expand_label(file.labels[5]) if position == 1 else None
        assert read_block(volume.engine, handle, 5 * PAGE) == last


def test_unlogged_loss_flag_marks_every_hole_as_lost(pool):
    forge = Forge(pool[0].read_bytes())
    forge.set_inode("/db", flags=layout.INODE_UNLOGGED_LOSS, size_bytes=7 * PAGE)
    report = check_image(forge.image)
    assert (report.problems, report.lost[0].ranges) == ([], [*RANGES, (6 * PAGE, PAGE)])


def test_the_first_superblock_must_have_the_feature(pool):
    path, image, _ = pool
    forge = Forge(image)
    forge.write_sealed_word(
        get_word_offset(forge.check_state.superblock.offsets[1], 3), FEATURE_FORMAT_2
    )
    assert check_image(forge.image).problems == []
    forge.write_sealed_word(get_word_offset(0, 3), FEATURE_FORMAT_2)
    path.write_bytes(forge.image)
    outcome = repair_pool(path, allow_loss=False)
    assert ([p.kind for p in outcome.repaired], outcome.report.problems) == ([Kind.SUPERBLOCK], [])
