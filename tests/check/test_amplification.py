"""The work on a forged pool is bounded by its size, however much its metadata references."""

import pytest

from pmfs.check.checker import check_pool, scan_image
from pmfs.check.format import layout
from pmfs.check.format.layout import CELL_BYTES, CELLS_PER_PAGE, PAGE_BYTES, Version
from pmfs.check.format.superblock import build_in_use_patch
from pmfs.check.repair.driver import repair_pool
from pmfs.check.state import Extent
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from tests.check.forge import Forge
from tests.check.samples import Builder, read_tree

POOL_BYTES = 32 * 1024**2


@pytest.fixture
def path(scratch_dir):
    path = scratch_dir / "pool"
    make_pool(path, POOL_BYTES)
    with Volume.open(path) as volume:
        builder = Builder(volume)
        builder.create_file("/forged", (0, PAGE_BYTES))
        builder.create_file("/intact", (0, 3 * PAGE_BYTES))
    return path


def create_crashed_forge(path):
    forge = Forge(path.read_bytes())
    for offset in forge.check_state.superblock.offsets:
        forge.write_bytes(*build_in_use_patch(offset))
    return forge


def map_one_range_many_times(forge):
    extents = [Extent(index * 1024, 1024, 2048, False, 0) for index in range(20_000)]
    log = forge.writer.write_extents(extents)
    forge.set_inode("/forged", log=log, size_bytes=2**43)


def give_one_long_log_to_many_inodes(forge):
    log = forge.writer.write_extents([Extent(0, 512, 2048, False, 0)] * 2_000)
    record = forge.get_node("/forged").record._replace(log=log, size_bytes=2**21, data_pages=512)
    pointers = forge.check_state.pointer_pages[1, 0] * PAGE_BYTES
    for index in range(1, 32):
        page = forge.writer.allocate_pages()
        forge.write_sealed_word(pointers + index * layout.WORD_BYTES, page)
        for cell in range(CELLS_PER_PAGE):
            version = Version(page * PAGE_BYTES + cell * CELL_BYTES, 0, 0, record)
            for inode_version in version, layout.make_sibling(version, 1):
                forge.write_bytes(inode_version.offset, layout.pack_version(inode_version))


@pytest.mark.parametrize("amplify", [map_one_range_many_times, give_one_long_log_to_many_inodes])
def test_work_is_bounded_by_pool_size(amplify, path):
    intact_file, forge = read_tree(path)["/intact"], create_crashed_forge(path)
    amplify(forge)
    check_state = scan_image(forge.image)
    mapped = sum(
        extent.page_count for node in check_state.nodes.values() for extent in node.extents
    )
    assert check_state.problems and mapped <= 3 * check_state.page_count

    path.write_bytes(forge.image)
    with Volume.open(path) as volume:
        assert (
            0
            < volume.recovery.damaged_inodes + volume.recovery.shared_pages
            < 4 * check_state.page_count
        )
    repair_pool(path, allow_loss=True)
    assert check_pool(path).problems == []
    with Volume.open(path) as volume:
        handle = volume.namespace.open(intact_file.ino)
        assert volume.engine.read(handle, POOL_BYTES, 0) == intact_file.contents[1]
