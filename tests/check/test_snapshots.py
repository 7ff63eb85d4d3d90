"""fsck, repair, scrub and inspect on pools with snapshots, shared pages and pinned pages."""

import json
import stat

import pytest

from pmfs import Pool
from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES
from pmfs.check.format.superblock import get_word_offset
from pmfs.check.format.superblock_records import MIRROR_LABEL
from pmfs.check.inspect import inspect_pool
from pmfs.check.passes import snapshot_trees
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_pool
from pmfs.check.scrub import scrub_pool
from pmfs.engine import lib
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from tests.check.damage import CASES
from tests.check.forge import Forge
from tests.check.history import (
    assert_snapshot_changes_are_reported,
    get_history_sample,
    is_below,
    read_snapshots,
)
from tests.check.history_damage import FIRST, SECOND, THIRD
from tests.check.samples import Builder, accept_all_data, get_sample, read_tree


@pytest.mark.parametrize("data_checksums", [False, True])
@pytest.mark.parametrize("crashed", [False, True])
def test_the_checker_sees_each_snapshot_as_the_engine_does(crashed, data_checksums):
    image, _, _, snapshots = get_history_sample(crashed=crashed, data_checksums=data_checksums)
    forge = Forge(image)
    assert (forge.check_state.problems, forge.check_state.is_clean) == ([], not crashed)
    for path, item in snapshots.items():
        if "<index" not in path:
            record = forge.get_node(path).record
            assert record.mode == item.mode
            assert not stat.S_ISREG(item.mode) or record.size_bytes == item.contents[0]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_history])
def test_repair_removes_only_damaged_snapshot_paths_and_reports_them(name, pool_file):
    case, forge = CASES[name], CASES[name].create_forge()
    path, before = pool_file(forge.image), case.sample.snapshots
    repaired = repair_pool(path, allow_loss=True).repaired
    if case.kind is Kind.CHECKSUMS_LOST:
        accept_all_data(path)
    after = read_snapshots(path)
    assert None not in after.values()
    if name == "create_orphans_with_snapshots":  # the damage itself removed the names
        assert not any("lost+found" in path for path in after)
        return
    assert after.keys() == {path for path in before if not is_below(path, case.removes)}
    assert_snapshot_changes_are_reported(before, after, repaired)
    if case.data_checksums:
        assert scrub_pool(path).damaged == []


def test_rollback_restores_a_file_whose_inode_was_destroyed(pool_file):
    path = pool_file(CASES["corrupt_live_file_with_intact_copy"].create_forge().image)
    repair_pool(path, allow_loss=True)
    assert "/moved/leaf" not in read_tree(path)
    with Volume.open(path) as volume:
        volume.snapshots.roll_back(b"third")
    assert read_tree(path)["/moved/leaf"] == get_history_sample().snapshots[f"{THIRD}/moved/leaf"]
    assert check_pool(path).problems == []


def test_repair_keeps_pages_shared(pool_file):
    forge = Forge(get_history_sample().image)
    forge.write_sealed_word(forge.get_link_offset("/clone", -1), 2**31)
    path = pool_file(forge.image)
    assert repair_pool(path, allow_loss=False).report.problems == []
    assert scan_image(path.read_bytes()).shares == forge.check_state.shares != []


def test_lost_entry_before_a_pin_is_not_treated_as_a_cleaner_entry():
    """The entry that pins pages of an empty file has neither a size nor a time."""
    forge = Forge(get_sample(crashed=True).image)
    forge.set_entry("/long-log", 69, flags=layout.ENTRY_PINNED, size_bytes=0, time_ns=0)
    forge.randomize_bytes(forge.get_slot_offsets("/long-log")[68], SLOT_BYTES)
    node = scan_image(forge.image).nodes[forge.get_node("/long-log").ino]
    assert [extent.is_pinned for extent in node.extents] == [True]


def test_entry_without_a_timestamp_leaves_inode_times_unchanged():
    forge = Forge(get_sample(crashed=True).image)
    node, (position, offset) = forge.get_node("/sparse"), forge.get_blank_slot("/sparse")
    forge.set_entry("/sparse", position, offset, flags=layout.ENTRY_PINNED, time_ns=0)
    check_state = scan_image(forge.image)
    assert (check_state.problems, check_state.nodes[node.ino].record) == ([], node.record)


def test_a_crash_may_leave_the_feature_of_the_checksum_file_in_one_superblock():
    forge = Forge(get_history_sample(crashed=True, data_checksums=True).image)
    forge.write_sealed_word(get_word_offset(forge.check_state.superblock.offsets[1], 2), 0)
    assert check_image(forge.image).problems == []


def test_a_file_may_be_shared_many_times_the_size_of_the_pool(scratch_dir):
    with Pool.create(scratch_dir / "pool", "8M") as pool:
        with pool.open("0", "wb") as file:
            file.write(bytes(4 << 20))
        for index in range(1, 40):
            pool.clone("0", str(index))
    description = inspect_pool(scratch_dir / "pool", b"7")
    assert description["problems"] == check_pool(scratch_dir / "pool").problems == []
    assert description["sharing"] == {"shared_pages": 1024, "saved_pages": 39 * 1024}
    assert (description["inode"]["shared_pages"], description["inode"]["flags"]) == (
        1024,
        ["shares"],
    )


def test_snapshot_check_visits_each_copy_once(scratch_dir, monkeypatch):
    path = scratch_dir / "pool"
    make_pool(path, 32 << 20)
    with Volume.open(path) as volume:
        builder = Builder(volume)
        files = [builder.create_file(f"/{index}") for index in range(500)]
        for index in range(300):
            volume.snapshots.create(b"%d" % index)
            builder.namespace.set_xattr(files[index], b"user.a", b"1")
    calls, find_fault = [], snapshot_trees._Walk._find_fault
    monkeypatch.setattr(
        snapshot_trees._Walk, "_find_fault", lambda *a: calls.append(a) or find_fault(*a)
    )
    assert check_pool(path).problems == []
    assert len(calls) == 300


def test_fsck_names_a_damaged_file_in_each_snapshot_that_has_it(pmfs, pool_file):
    forge = Forge(get_history_sample().image)
    forge.wipe_page(forge.get_node("/later").extents[0].first_page)
    forge.set_inode("/later", log=layout.LogRoot(2**31))
    path = pool_file(forge.image)
    lost = [p for p in json.loads(pmfs("fsck", "--json", path).out)["problems"] if p["ranges"]]
    assert [(p["path"], p["snapshot_paths"]) for p in lost] == [
        ("/later", [f"{SECOND}/later", f"{THIRD}/later"])
    ]
    assert f"\n  also {SECOND}/later\n  also {THIRD}/later\n" in pmfs("fsck", path).out


def test_snapshot_removal_requires_yes_flag_and_is_reported(pmfs, pool_file):
    path = pool_file(CASES["corrupt_map_slot"].create_forge().image)
    assert pmfs("fsck", "-p", path).status == 4
    assert Kind.SNAPSHOT_LOST in {problem.kind for problem in check_pool(path).problems}
    status, out, _ = pmfs("fsck", "-y", path)
    (line,) = (line for line in out.splitlines() if line.startswith(f"{FIRST}:"))
    assert (
        status == 1
        and "'second'" in line
        and Kind.SNAPSHOT_LOST.remedy in line
        and out.count(f"{FIRST}:") == 1
    )


def test_scrub_reads_a_shared_page_once_and_names_all_owners(pmfs, pool_file):
    forge = Forge(get_history_sample(data_checksums=True).image)
    pages = {
        extent.first_page + index
        for node in forge.check_state.nodes.values()
        for extent in node.extents
        for index in range(extent.page_count if extent.has_stable_data else 0)
    }
    forge.flip_byte(forge.get_node("/moved/leaf").extents[-1].first_page * PAGE_BYTES)
    result = json.loads(pmfs("scrub", "--json", pool_file(forge.image)).out)
    assert result["checked_bytes"] == len(pages) * PAGE_BYTES
    assert [(file["path"], file["snapshot_paths"]) for file in result["damaged"]] == [
        ("/moved/leaf", []),
        (f"{FIRST}/dir/sub/deep/leaf", [f"{SECOND}/moved/leaf", f"{THIRD}/moved/leaf"]),
    ]


def test_scrub_skips_pinned_pages(pool_file):
    forge = Forge(get_history_sample(crashed=True, data_checksums=True).image)
    unpinned, *pinned = forge.get_node("/dir/mapped").extents
    for extent in unpinned, *pinned:
        forge.flip_byte(extent.first_page * PAGE_BYTES)
    damaged = scrub_pool(pool_file(forge.image)).damaged
    assert [(file.path, file.ranges) for file in damaged] == [("/dir/mapped", [(0, PAGE_BYTES)])]


def test_inspect_shows_snapshots_and_their_files(pmfs, pool_file):
    path = pool_file(get_history_sample().image)
    with Pool.open(path, read_only=True) as opened:
        listed = [snapshot[:2] for snapshot in opened.snapshots()]
    description = json.loads(pmfs("inspect", "--json", path, ".snapshots/second/link").out)
    assert [
        (snapshot_info["name"], snapshot_info["created_ns"])
        for snapshot_info in description["snapshots"]
    ] == listed
    inode = description["inode"]
    assert (inode["path"], inode["snapshot_paths"]) == (f"{FIRST}/link", [f"{SECOND}/link"])
    assert (inode["type"], inode["flags"]) == ("symlink", ["hidden"])
    assert pmfs("inspect", path, f"{THIRD}/link").status == 1
    assert "snapshots\n  first           number=1 created=" in pmfs("inspect", path).out


def test_newer_mirror_label_is_shown_and_survives_superblock_loss(pmfs, pool_file):
    forge = Forge(get_history_sample().image)
    for sequence, copy in enumerate(forge.check_state.superblock.offsets):
        fields = 0, sequence, b"p" * 16, 40 + sequence, 3, 1, 1, b"", b"/one\0/other"
        forge.write_superblock_record(
            copy + lib.MIRROR_LABEL_OFFSET, MIRROR_LABEL.struct.pack(*fields)
        )
    label = inspect_pool(pool_file(forge.image))["mirror"]
    assert list(label.values())[1:] == ["written alone", ["/one", "/other"], 41, 3]
    forge.wipe_page(0)
    path = pool_file(forge.image)
    assert "/other" in pmfs("inspect", path).out
    repair_pool(path, allow_loss=False)
    forge = Forge(path.read_bytes())
    forge.wipe_page(forge.check_state.page_count - 1)
    assert inspect_pool(pool_file(forge.image))["mirror"] == label


@pytest.mark.parametrize(("damaged", "expected_mode"), [("<snapshots>", 0o700), ("/", 0o750)])
def test_repair_keeps_the_mode_of_snapshots_unless_it_is_uncertain(
    pool_path, pool_file, damaged, expected_mode
):
    with Volume.open(pool_path) as volume, volume.namespace.lock:
        for mode in 0o755, 0o750:
            volume.snapshots.set_directory_mode(mode)
    forge = Forge(pool_path.read_bytes())
    assert forge.check_state.problems == []
    forge.randomize_bytes(forge.get_node(damaged).version.offset, layout.VERSION_BYTES)
    path = pool_file(forge.image)
    repair_pool(path, allow_loss=True)
    assert check_pool(path).problems == []
    with Volume.open(path) as volume:
        assert volume.snapshots.get_directory_mode() == expected_mode
