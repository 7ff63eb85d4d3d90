"""The bulk path for large pools reports the same as the per-inode path, with fewer nodes."""

import contextlib
import random
import stat
import subprocess
import sys

import pytest

from pmfs.check import checker
from pmfs.check.checker import build_report, check_image, check_pool, scan_image
from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_image, repair_pool
from pmfs.errors import PoolError
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from tests.check.damage import CASES
from tests.check.forge import Forge, MemoryMedium
from tests.check.fuzz import choose_sample, get_mutator
from tests.check.samples import Builder, get_sample
from tests.check.test_repair import summarize_image


@contextlib.contextmanager
def force_bulk_path(is_enabled=True):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checker, "BULK_MIN_PAGES", 0 if is_enabled else sys.maxsize)
        yield


def collect_findings(image):
    try:
        report = check_image(image)
    except PoolError as error:
        return str(error)
    # If two files share a log, the problem is attributed to the one that is read second.
    problems = sorted(
        (p.detail.partition(" from ")[2],)
        if p.kind is Kind.LOG_SHARED
        else (repr(p), p.ino, p.ranges, p.snapshot_paths)
        for p in report.problems
    )
    return problems, report.inodes, report.used_pages, report.lost, report.in_bad_pages


def assert_paths_agree(image):
    per_inode = collect_findings(image)
    with force_bulk_path():
        assert collect_findings(image) == per_inode


@pytest.mark.parametrize("crashed", [False, True])
def test_bulk_path_builds_the_same_nodes(crashed):
    image = get_sample(crashed=crashed).image
    per_inode = scan_image(image)
    with force_bulk_path():
        bulk = scan_image(image)
    bulk_paths = {per_inode.get_path(ino) for ino in per_inode.nodes.keys() - bulk.nodes.keys()}
    assert {"/inline", "/empty", "/dir/short", "/sparse", "/dir/sub/deep/leaf"} <= bulk_paths
    for ino, node in per_inode.nodes.items():
        assert bulk.nodes[ino] == node
    assert (bulk.problems, bulk.page_states) == ([], per_inode.page_states)


@pytest.mark.parametrize("name", CASES)
def test_both_paths_report_and_repair_each_case_identically(name):
    image = CASES[name].create_forge().image
    assert_paths_agree(image)
    per_inode = bytearray(image)
    repair_image(per_inode, MemoryMedium(per_inode), allow_loss=True)
    with force_bulk_path():
        repair_image(image, MemoryMedium(image), allow_loss=True)
    assert summarize_image(image) == summarize_image(per_inode)


@pytest.mark.parametrize(
    "seeds",
    [range(150), pytest.param(range(150, 5000), marks=pytest.mark.slow)],
    ids=["few", "many"],
)
@pytest.mark.timeout(600)
def test_both_paths_report_random_damage_identically(seeds):
    for seed in seeds:
        rng = random.Random(seed)
        source = get_mutator(**choose_sample(rng))
        assert_paths_agree(source.mutate(rng, is_forged=rng.random() < 0.8))


def test_both_paths_validate_each_word_of_a_file_identically():
    forge = Forge(get_sample().image)
    log = forge.get_node("/sparse").log
    versions = [forge.get_node(path).version.offset for path in ("/inline", "/sparse")]
    targets = [
        (field_offset, layout.VERSION_BYTES, layout.get_offset_seed(field_offset))
        for field_offset in versions
    ]
    targets.append(
        (forge.get_slot_offsets("/sparse")[1], layout.SLOT_BYTES, layout.get_entry_seed(log.id, 1))
    )
    for offset, size, seed in targets:
        for field_offset in range(4, size, 4):
            for change in 1, 1 << 31:
                image = bytearray(forge.image)
                word = layout.U32.unpack_from(image, offset + field_offset)[0]
                layout.U32.pack_into(image, offset + field_offset, word ^ change)
                block = bytes(image[offset : offset + size])
                image[offset : offset + size] = layout.add_checksum(block, seed)
                assert_paths_agree(image)


@pytest.fixture
def large_pool(scratch_dir):
    """A pool with more than one batch of cells."""
    path = scratch_dir / "large"
    make_pool(path, 64 << 20)
    with Volume.open(path) as volume:
        builder = Builder(volume)
        for index in range(9000):
            if index % 1000 == 0:
                builder.create_inode(f"/{index // 1000}", stat.S_IFDIR)
            builder.create_file(
                f"/{index // 1000}/{index}", (0, 5 * PAGE_BYTES if index % 99 == 0 else 9)
            )
    return path


def test_large_pool_builds_nodes_only_for_directories_and_damaged_files(large_pool):
    check_state = scan_image(large_pool.read_bytes())
    assert (check_state.problems, len(check_state.nodes), build_report(check_state).inodes) == (
        [],
        10,
        9010,
    )

    forge = Forge(check_state.image)
    shared_log = forge.get_node("/0/7").record.log
    forge.set_inode("/8/8765", log=shared_log)
    forge.flip_byte(forge.get_node("/5/5000").extents[0].first_page * PAGE_BYTES + 100)
    check_state = scan_image(forge.image)
    assert {(p.kind, p.path) for p in check_state.problems if p.kind is not Kind.DATA_LOST} == {
        (Kind.PAGES_SHARED, "/0/7"),
        (Kind.PAGES_SHARED, "/8/8765"),
        (Kind.TAIL, "/5/5000"),
    }
    assert len(check_state.nodes) == 13
    large_pool.write_bytes(forge.image)
    assert repair_pool(large_pool, allow_loss=True).report.problems == []
    with force_bulk_path(False):
        report = check_pool(large_pool)
    assert (report.problems, report.inodes) == ([], 9010)


def test_help_and_small_pool_check_do_not_import_numpy(pool_path):
    program = (
        "import sys, pmfs.cli, pmfs.cli.fsck, pmfs.check.checker;"
        "pmfs.cli.group.main(['--help'], standalone_mode=False);"
        "pmfs.check.checker.check_pool(sys.argv[1]); sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, pool_path], check=True, capture_output=True)
