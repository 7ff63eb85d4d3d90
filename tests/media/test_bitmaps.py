"""A flipped bit in the bitmap of an R-tree node is detected, and fsck repairs it."""

import pytest

import pmfs
from pmfs.check.checker import check_pool
from pmfs.check.format.rtree_layout import FIRST_SLOT_BIT
from pmfs.check.problems import Kind
from pmfs.fs.admin.mkfs import format_media
from pmfs.pool.mapping import map_pool
from tests.check.forge import Forge
from tests.media.pool_helpers import PAGE, expect_eio, run_json_command, write_file
from tests.support.mounts import run_pmfs


def flip_slot_bit(path, slot):
    (leaf,) = Forge(path.read_bytes()).check_state.indexes[0].leaves
    image, bit = bytearray(path.read_bytes()), FIRST_SLOT_BIT + slot
    image[leaf.page * PAGE + bit // 8] ^= 1 << bit % 8
    path.write_bytes(image)


@pytest.mark.parametrize("is_upgraded", [False, True])
@pytest.mark.parametrize("slot", [0, 4], ids=["hides an entry", "restores the last deleted"])
def test_flipped_bit_fails_queries_until_fsck_repairs_it(pool_path, slot, is_upgraded):
    size = pool_path.stat().st_size
    with open(pool_path, "r+b") as file, map_pool(file.fileno(), size, "pool") as media:
        format_media(media, size // PAGE, is_format_2=not is_upgraded)
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "a", b"a")
        index = pool.spatial_index("index", 1)
        for number in range(5):
            index.insert((number, number), "a")
        index.delete((4, 4), "a")
    assert run_pmfs("upgrade", pool_path).returncode == 0
    flip_slot_bit(pool_path, slot)
    with pmfs.Pool.open(pool_path) as pool, expect_eio():
        pool.spatial_index("index").query((0, 9))
    assert [problem.kind for problem in check_pool(pool_path).problems] == [Kind.INDEX_TREE]
    assert run_json_command("fsck", "-p", pool_path)[0] == 1
    with pmfs.Pool.open(pool_path) as pool:
        assert sorted(hit.box[0] for hit in pool.spatial_index("index").query((0, 9))) == [
            0,
            1,
            2,
            3,
        ]
