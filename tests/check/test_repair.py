"""Repair makes a pool valid, loses only the damaged data, and can be interrupted at any store."""

import errno
import itertools
import random
import stat

import pytest

from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES, U32
from pmfs.check.passes.index_entries import split_entries
from pmfs.check.passes.lost_ranges import list_lost_ranges
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_image, repair_pool
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from tests.check import index_damage
from tests.check.damage import CASES
from tests.check.forge import Forge, MemoryMedium
from tests.check.history import is_below
from tests.check.samples import (
    LOST_PAGE,
    Builder,
    accept_all_data,
    get_fill_ids,
    get_sample,
    is_file,
    read_indexes,
    read_tree,
    verify_indexes,
)
from tests.support.library import make_format_1


@pytest.fixture
def repair(scratch_dir):
    """A function that repairs an image in a file, and returns the outcome and the resulting
    tree."""

    def run(image):
        path = scratch_dir / "pool"
        path.write_bytes(image)
        outcome = repair_pool(path, allow_loss=True)
        assert (outcome.report.problems, outcome.report.needs_recovery) == ([], False)
        after = path.read_bytes()
        assert repair_pool(path, allow_loss=True).repaired == []
        assert path.read_bytes() == after
        if any(problem.kind is Kind.CHECKSUMS_LOST for problem in outcome.repaired):
            accept_all_data(path)
        tree = read_tree(path)
        assert None not in tree.values()
        return outcome, tree

    return run


@pytest.mark.parametrize("name", CASES)
def test_repair_preserves_unaffected_files(name, repair, scratch_dir):
    case = CASES[name]
    before = case.sample.tree
    outcome, after = repair(case.create_forge().image)
    assert case.kind in [problem.kind for problem in outcome.repaired]
    for path, item in before.items():
        assert is_below(path, case.changes) or after.get(path) == item, path
    assert all(is_below(path, ["/lost+found", *case.changes]) for path in after.keys() - before)
    original = case.sample.indexes
    verify_indexes(read_indexes(scratch_dir / "pool"), after, original, may_lose=case.loses)


@pytest.mark.parametrize(
    "name",
    [
        "corrupt_root_cell",
        "corrupt_directory_cell",
        "corrupt_directory_slot",
        "wipe_directory_log_page",
        "corrupt_newer_directory_version",
        "create_unreachable_directory_cycle",
        "remove_names",
    ],
)
def test_files_survive_the_loss_of_their_directory(name, repair):
    case = CASES[name]
    _, after = repair(case.create_forge().image)
    items_by_ino = {item.ino: item for item in after.values()}
    for item in filter(is_file, get_sample(crashed=case.crashed).tree.values()):
        assert items_by_ino[item.ino] == item


def test_orphans_are_named_by_their_number(repair):
    before = get_sample().tree
    _, after = repair(CASES["remove_names"].create_forge().image)
    assert after[f"/lost+found/#{before['/renamed'].ino}"] == before["/renamed"]
    assert after["/lost+found"].mode == stat.S_IFDIR | 0o700


def test_repair_preserves_a_file_named_lost_and_found(repair):
    forge = Forge(get_sample().image)
    forge.set_names(
        "/", {"lost+found": forge.get_name_record("/renamed"), "renamed": None, "fifo": None}
    )
    _, after = repair(forge.image)
    assert after["/lost+found"] == get_sample().tree["/renamed"]
    assert f"/lost+found.1/#{get_sample().tree['/fifo'].ino}" in after


@pytest.mark.parametrize("name", CASES)
def test_repair_without_allow_loss_discards_nothing(name):
    image = CASES[name].create_forge().image
    lossy = [str(problem) for problem in check_image(image).problems if not problem.kind.is_safe]
    remaining = repair_image(image, MemoryMedium(image), allow_loss=False).report.problems
    assert [str(problem) for problem in remaining if not problem.kind.is_safe] == lossy
    assert bool(remaining) == bool(lossy)


def test_safe_repairs_proceed_despite_a_damaged_file():
    forge = CASES["corrupt_committed_entry"].create_forge()
    forge.set_inode("/dir", link_count=9)
    forge.flip_byte(forge.get_slot_offsets("/")[0] + 20)
    outcome = repair_image(forge.image, MemoryMedium(forge.image), allow_loss=False)
    assert {Kind.LINK_COUNT, Kind.FLIPPED_BYTE} <= {problem.kind for problem in outcome.repaired}
    assert {problem.path for problem in outcome.report.problems} == {"/overwritten"}


def generate_crash_images(image, batches):
    """Yields the images that power loss during `batches` could leave: one after each store, and one
    per fence with a random subset of its words."""
    rng, durable = random.Random(3), bytearray(image)
    for batch in filter(None, batches):
        torn = bytearray(durable)
        for offset, data in batch:
            for start in range(0, len(data), 8):
                if rng.random() < 0.5:
                    word = data[start : start + 8]
                    torn[offset + start : offset + start + len(word)] = word
        yield torn
        for offset, data in batch:
            durable[offset : offset + len(data)] = data
            yield bytearray(durable)


def summarize_image(image):
    """Returns the files and named indexes of the valid `image`, without the location of
    metadata."""
    check_state = scan_image(image)
    assert check_state.problems == []
    indexes = {
        index.anchor.name: sorted(
            entry[U32.size :]  # the checksum depends on the tree's id, which is random
            for leaf in index.leaves
            for entry in split_entries(index.anchor, leaf.entries)
        )
        for index in check_state.indexes
        if index.anchor.name
    }
    return indexes | {
        check_state.get_path(node.ino): (
            node.record[:5],
            node.record.size_bytes,
            node.target,
            list(node.attributes),
            list_lost_ranges(node),
            {
                extent.file_page + index: check_state.read_page(extent.first_page + index)
                for extent in node.extents
                for index in range(extent.page_count)
            },
        )
        for node in check_state.nodes.values()
        if node is not check_state.checksums  # it also has checksums of non-data pages
    }


# One index or snapshot case for each write pattern of their repair. The other index and snapshot
# cases are marked slow.
QUICK_CASES = {
    "wipe_deleted_snapshot_map",
    "corrupt_copy_unused_by_older_snapshot",
    "corrupt_live_file_with_intact_copy",
    "corrupt_checksum_file_cell",
    "corrupt_newer_root_version",
    "set_first_anchor_out_of_range",
    "set_width_above_node_capacity",
    "duplicate_index_name",
    "duplicate_attribute_index",
    "corrupt_named_index_entry",
    "drop_subtree_from_bitmap",
    "add_unindexed_boxes",
}


def create_case_parameter(name):
    is_slow = (hasattr(index_damage, name) or CASES[name].has_history) and name not in QUICK_CASES
    return pytest.param(name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("name", list(map(create_case_parameter, CASES)))
def test_an_interrupted_repair_can_be_run_again(name):
    damaged = CASES[name].create_forge().image
    medium = MemoryMedium(bytearray(damaged))
    repair_image(medium.image, medium, allow_loss=True)
    expected = summarize_image(medium.image)
    for image in generate_crash_images(damaged, medium.batches):
        repair_image(image, MemoryMedium(image), allow_loss=True)
        assert summarize_image(image) == expected


def fill_pool(builder):
    for index in itertools.count():
        try:
            builder.create_file(f"/dir/filler-{index}", (0, PAGE_BYTES))
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return


def test_repair_works_on_a_full_pool(scratch_dir, repair):
    path = scratch_dir / "full"
    path.write_bytes(get_sample().image)
    with Volume.open(path) as volume:
        builder = Builder(volume)
        fill_pool(builder)
        assert volume.namespace.statfs().f_bavail == 0
    before, forge = read_tree(path), Forge(path.read_bytes())
    forge.randomize_bytes(forge.get_cell_offset("/dir"), 256)
    forge.randomize_bytes(forge.get_slot_offsets("/overwritten")[1], SLOT_BYTES)
    _, after = repair(forge.image)
    items_by_ino = {item.ino: item for item in after.values()}
    for name, item in before.items():
        assert name in ("/dir", "/overwritten") or items_by_ino[item.ino] == item


@pytest.mark.parametrize("other_is_removed", [False, True])
def test_a_lost_overwrite_does_not_expose_the_next_owner(other_is_removed, scratch_dir, repair):
    path = scratch_dir / "reused"
    make_format_1(path, 1 << 20)  # so that a small file keeps its log
    with Volume.open(path) as volume:
        builder = Builder(volume)
        builder.create_file("/mine", (0, 4 * PAGE_BYTES), (0, 2 * PAGE_BYTES))
        builder.create_file("/secret", *[(index * PAGE_BYTES, PAGE_BYTES) for index in range(150)])
        if other_is_removed:
            volume.namespace.unlink(*builder.resolve_parent("/secret"))
    before, forge = read_tree(path), Forge(path.read_bytes())
    first_page = forge.get_node("/mine").extents[-1].first_page - 2
    assert 2 in {
        value % 128 for value in forge.check_state.read(first_page * PAGE_BYTES, 2 * PAGE_BYTES)
    }
    forge.randomize_bytes(forge.get_slot_offsets("/mine")[1], SLOT_BYTES)
    _, after = repair(forge.image)
    assert after["/mine"].contents[1] == 2 * LOST_PAGE + b"\1" * 2 * PAGE_BYTES
    assert after.get("/secret") == before.get("/secret")
    assert get_fill_ids(after["/mine"]) == {1}


def test_the_copy_of_a_last_page_has_its_checksum(repair):
    forge = Forge(get_sample(data_checksums=True).image)
    forge.set_inode("/dir/short", size_bytes=12)
    _, after = repair(forge.image)
    assert after["/dir/short"].contents == (12, get_sample().tree["/dir/short"].contents[1][:12])


def test_unknown_features_forbid_repair():
    forge = Forge(get_sample().image)
    forge.set_super_word(2, 1 << 31)
    medium = MemoryMedium(forge.image)
    with pytest.raises(PoolError) as caught:
        repair_image(forge.image, medium, allow_loss=True)
    assert caught.value.errno == errno.ENOTSUP
    assert medium.batches == [[]]


def test_a_pool_in_use_is_not_repaired(pool_path):
    with Volume.open(pool_path), pytest.raises(PoolError, match=str(pool_path)) as caught:
        repair_pool(pool_path, allow_loss=True)
    assert caught.value.errno == errno.EBUSY
    assert check_pool(pool_path).problems == []
