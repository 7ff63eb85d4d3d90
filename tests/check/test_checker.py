"""The read-only check accepts valid pools, reports damage and rejects unsupported files."""

import errno
import random

import pytest
from crc32c import crc32c

from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.extents import overlay_extents
from pmfs.check.format import layout
from pmfs.check.format.correction import correct_leading
from pmfs.check.format.layout import BLANK_WORD, PAGE_BYTES
from pmfs.check.json_output import format_problem_json
from pmfs.check.passes.transactions import pack_tx_log
from pmfs.check.problems import Kind, Problem
from pmfs.check.state import Extent
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from tests.check.damage import CASES
from tests.check.forge import Forge
from tests.check.samples import get_sample, is_file, read_tree


@pytest.mark.parametrize("data_checksums", [False, True])
@pytest.mark.parametrize("crashed", [False, True])
def test_the_checker_reads_what_the_engine_reads(crashed, data_checksums):
    image, tree = get_sample(crashed=crashed, data_checksums=data_checksums)
    report = check_image(image)
    assert (report.problems, report.needs_recovery) == ([], crashed)
    forge = Forge(image)
    for path, item in tree.items():
        node = forge.get_node(path)
        assert (node.ino, node.record.mode) == (item.ino, item.mode)
        if is_file(item) and path != "/sparse":
            data = bytearray(node.record.size_bytes)
            for file_page, count, first_page, is_unwritten, *_ in node.extents:
                if not is_unwritten:
                    pages = forge.check_state.read(first_page * PAGE_BYTES, count * PAGE_BYTES)
                    data[file_page * PAGE_BYTES : (file_page + count) * PAGE_BYTES] = pages
            assert data[: node.record.size_bytes] == item.contents[1]


@pytest.mark.parametrize("name", CASES)
def test_damage_is_found_and_the_file_is_named(name):
    case = CASES[name]
    problems = check_image(case.create_forge().image).problems
    reported_paths = [
        path for p in problems if p.kind is case.kind for path in (p.path, *p.snapshot_paths)
    ]
    assert reported_paths, problems
    assert case.path is None or case.path in reported_paths


@pytest.mark.parametrize("name", ["corrupt_root_cell", "corrupt_newer_root_version"])
def test_failed_open_leaves_the_pool_unmodified(name, scratch_dir):
    """fsck can distinguish a lost page from a free one only while the pool is marked clean."""
    path, image = scratch_dir / "pool", CASES[name].create_forge().image
    path.write_bytes(image)
    with pytest.raises(PoolError, match="fsck"):
        Volume.open(path)
    assert not check_pool(path).needs_recovery
    assert path.read_bytes() == image


def test_every_kind_of_problem_has_a_case():
    """Media problems have separate tests."""
    media_kinds = {
        Kind.TRUNCATED,
        Kind.UNREADABLE,
        Kind.FIXED_PAGE,
        Kind.REPLICA_DAMAGED,
        Kind.METADATA,
    }
    media_kinds |= {Kind.DATA_MISMATCH, Kind.INDEX_INCOMPLETE}
    media_kinds.add(Kind.UNSAFE_SHUTDOWN)
    assert {case.kind for case in CASES.values()} == set(Kind) - media_kinds


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (Kind.REPLICA_DAMAGED, "half"),
        (Kind.RECOVERY_NEEDED, "unsettled"),
        (Kind.UNLOGGED_VERSION, "stray_version"),
        (Kind.ACCESS_UNVERIFIED, "access_in_doubt"),
        (Kind.NAME_UNVERIFIED, "name_in_doubt"),
    ],
)
def test_json_kind_is_independent_of_the_member_name(kind, expected):
    assert format_problem_json(Problem(kind, "detail"))["kind"] == expected


def leave_live_transaction(forge):
    forge.begin_transaction(["/plain", "/dir"])


def leave_transaction_with_torn_version(forge):
    forge.randomize_bytes(forge.begin_transaction(["/plain", "/dir"])["/dir"] + 64, 64)


def tear_transaction_log(forge):
    forge.write_bytes(layout.get_tx_log_offset(9), layout.PAIR.pack(12345, 2))


def tear_slot(forge):
    forge.write_bytes(forge.get_blank_slot("/still-open")[1], bytes(56) + BLANK_WORD)


def omit_last_entry_of_operation(forge):
    position, offset = forge.get_blank_slot("/still-open")
    page = forge.get_node("/plain").extents[0].first_page
    forge.set_entry("/still-open", position, offset, following=1, first_page=page, size_bytes=10**6)


def leave_uncommitted_append(forge):
    forge.flip_byte(forge.get_node("/dir/short").extents[0].first_page * PAGE_BYTES + 30)


@pytest.mark.parametrize(
    "leftover",
    [
        leave_live_transaction,
        leave_transaction_with_torn_version,
        tear_transaction_log,
        tear_slot,
        omit_last_entry_of_operation,
        leave_uncommitted_append,
    ],
)
def test_crash_state_passes_fsck(leftover, scratch_dir):
    image, tree = get_sample(crashed=True)
    forge, path = Forge(image), scratch_dir / "pool"
    leftover(forge)
    path.write_bytes(forge.image)
    assert check_pool(path).problems == []
    assert path.read_bytes() == forge.image
    assert read_tree(path) == tree
    report = check_pool(path)
    assert (report.problems, report.needs_recovery) == ([], False)


def test_scan_overrides_a_log_that_lists_a_committed_version():
    image, tree = get_sample(crashed=True)
    forge = Forge(image)
    committed = forge.get_node("/plain").version.offset
    forge.write_bytes(
        layout.get_tx_log_offset(5), pack_tx_log(5, 5 << layout.CLOCK_BITS | 1000, [committed])
    )
    check_state = scan_image(forge.image)
    assert [problem.kind for problem in check_state.problems] == [Kind.TRANSACTION]
    assert check_state.nodes[tree["/plain"].ino].version.offset == committed
    assert not check_state.rollback


def test_a_live_transaction_is_followed_into_its_overflow():
    image, tree = get_sample(crashed=True)
    forge = Forge(image)
    paths = list({item.ino: path for path, item in tree.items()}.values())
    offsets = list(
        map(layout.U64.pack, forge.begin_transaction(paths, logged_paths=["/"]).values())
    )
    inline = layout.TX_INLINE_VERSIONS
    root = forge.writer.write_records([b"".join(offsets[inline:])])
    log_offset = layout.get_tx_log_offset(5)
    timestamp = layout.TX_LOG.unpack_from(forge.image, log_offset)[2]
    fields = len(offsets), timestamp, layout.LOG_ROOT.pack(*root), b"".join(offsets[:inline])
    forge.write_bytes(
        log_offset,
        layout.add_checksum(layout.TX_LOG.pack(0, *fields), layout.get_offset_seed(log_offset)),
    )

    check_state = scan_image(forge.image)
    assert check_state.problems == []
    assert all(check_state.nodes[item.ino].record.mode == item.mode for item in tree.values())
    forge.wipe_page(root.head_page)
    kinds = {problem.kind for problem in check_image(forge.image).problems}
    assert kinds == {Kind.TRANSACTION, Kind.UNLOGGED_VERSION}


def set_newer_format_version(forge):
    for offset in forge.check_state.superblock.offsets:
        forge.write_bytes(offset + 8, layout.U32.pack(2))
        forge.write_bytes(offset + 60, layout.U32.pack(crc32c(forge.image[offset : offset + 60])))


def corrupt_both_superblocks(forge):
    for offset in forge.check_state.superblock.offsets:
        forge.randomize_bytes(offset + 16, 100)


@pytest.mark.parametrize(
    ("change", "expected_errno"),
    [
        (lambda forge: forge.image.clear(), errno.EINVAL),
        (lambda forge: forge.randomize_bytes(0, len(forge.image)), errno.EINVAL),
        (set_newer_format_version, errno.ENOTSUP),
        (lambda forge: forge.set_super_word(3, 1 << 31), errno.ENOTSUP),
        (corrupt_both_superblocks, errno.EIO),
    ],
)
def test_uncheckable_file_fails_with_errno_and_path(change, expected_errno, scratch_dir):
    forge, path = Forge(get_sample().image), scratch_dir / "pool"
    change(forge)
    path.write_bytes(forge.image)
    with pytest.raises(PoolError, match=f"'{path}'") as caught:
        check_pool(path)
    assert caught.value.errno == expected_errno


def test_check_of_open_pool_fails_with_ebusy(pool_path):
    with Volume.open(pool_path), pytest.raises(PoolError, match=str(pool_path)) as caught:
        check_pool(pool_path)
    assert caught.value.errno == errno.EBUSY


def test_a_file_may_be_longer_than_its_pool():
    assert check_image(get_sample().image + bytes(3 * PAGE_BYTES + 5)).problems == []


def test_any_one_wrong_byte_is_corrected():
    block = layout.add_checksum(random.Random(1).randbytes(layout.VERSION_BYTES), 77)
    for index in range(len(block)):
        for bits in range(1, 256):
            damaged = block[:index] + bytes([block[index] ^ bits]) + block[index + 1 :]
            assert correct_leading(damaged, 77) == block


def test_overlay_matches_sequential_application_of_extents():
    rng = random.Random(2)
    for _ in range(300):
        extents = [
            Extent(
                rng.randrange(30),
                rng.randint(1, 12),
                rng.choice([0, 100 * position + 100]),
                False,
                position,
            )
            for position in range(rng.randrange(12))
        ]
        expected, actual = {}, []
        for file_page, count, first_page, *_ in extents:
            expected |= {file_page + i: first_page and first_page + i for i in range(count)}
        for file_page, count, first_page, *_ in overlay_extents(extents):
            actual += [(file_page + i, first_page + i) for i in range(count) if first_page]
        assert actual == sorted(pair for pair in expected.items() if pair[1])
