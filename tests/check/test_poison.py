"""Unreadable pages crash no command, are reported with their files, and are never allocated."""

import contextlib
import ctypes
import errno
import json
import mmap
import os
import re
import struct

import pytest

from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.format import layout
from pmfs.check.format.image import FileImage, open_mapped_image
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES
from pmfs.check.format.superblock_records import MAX_BAD_RUNS
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_image
from pmfs.check.scrub import scrub_data, scrub_pool
from pmfs.check.state import FREE
from pmfs.engine import lib
from pmfs.fs.admin.mkfs import make_pool
from tests.check.forge import Forge, MemoryMedium
from tests.check.history import (
    assert_snapshot_changes_are_reported,
    get_history_sample,
    read_snapshots,
)
from tests.check.history_damage import FIRST, SECOND, THIRD
from tests.check.samples import accept_all_data, get_sample, read_tree
from tests.check.test_repair import generate_crash_images
from tests.media.pool_helpers import read_bad_page_record
from tests.support.poison import can_poison, poison_at


@contextlib.contextmanager
def map_with_poison(image, pages):
    """Yields a private mapping of `image` in which `pages` raise SIGBUS, as on a DAX device."""
    if not can_poison():
        pytest.skip("there is no UFFDIO_POISON here")
    with mmap.mmap(-1, len(image), mmap.MAP_PRIVATE) as mapping:
        mapping[:] = image
        start = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
        for page in pages:
            poison_at(start + page * PAGE_BYTES)
        yield mapping


@pytest.fixture
def failing_pages(monkeypatch):
    """A mutable set of the pages for which a read of the pool file gives EIO, as on a disk."""
    pages, read = set(), FileImage._read

    def fail_or_read(image, offset, size):
        if any(
            offset < (page + 1) * PAGE_BYTES and page * PAGE_BYTES < offset + size for page in pages
        ):
            raise OSError(errno.EIO, "Input/output error")
        return read(image, offset, size)

    monkeypatch.setattr(FileImage, "_read", fail_or_read)
    return pages


def test_poison_in_a_mapping_is_reported_recorded_and_never_stored_to():
    forge = Forge(get_history_sample(data_checksums=True).image)
    log, data = (
        forge.get_node("/sparse").log_pages[0],
        forge.get_node("/later").extents[0].first_page,
    )
    free = [first for first, _ in forge.check_state.saved_space.free_pages]
    free = sorted(set(free) - set(forge.check_state.saved_space.own_pages))
    with map_with_poison(forge.image, [log, data]) as mapping, open_mapped_image(mapping) as image:
        scrubbed = scrub_data(scan_image(image))
        assert {file.path for file in scrubbed.damaged} == {"/sparse", "/later"}
        assert scrubbed.bad_pages == sorted([(log, 1), (data, 1)])
        assert (Kind.LOG_BROKEN, "/sparse") in {(p.kind, p.path) for p in scrubbed.problems}

    forge.randomize_bytes(
        forge.get_slot_offsets("/many")[0], SLOT_BYTES
    )  # so that the repair needs new pages
    with (
        map_with_poison(forge.image, [data, *free]) as mapping,
        open_mapped_image(mapping) as image,
    ):
        outcome = repair_image(image, MemoryMedium(mapping), allow_loss=True)
        assert outcome.report.problems == []
        assert image.unreadable > {data}
        repaired, unreadable = image[0 : len(image)], image.unreadable
    with map_with_poison(repaired, unreadable) as mapping, open_mapped_image(mapping) as image:
        report = check_image(image)
    assert report.problems == []
    assert sum(count for _, count in report.bad_pages) == len(unreadable)
    assert [(file.path, file.ranges) for file in report.in_bad_pages] == [("/later", [(0, 100)])]


@pytest.mark.parametrize("is_mapped", [False, True])
def test_file_that_shrinks_during_the_check_is_reported_unreadable(is_mapped, pool_file):
    path, size = pool_file(get_sample().image), len(get_sample().image)
    with (
        open(path, "r+b") as file,
        mmap.mmap(file.fileno(), size) as mapping,
        open_mapped_image(mapping) as mapped,
    ):
        file.truncate(150 * PAGE_BYTES)
        report = check_image(mapped if is_mapped else FileImage(file.fileno(), size))
    assert {Kind.UNREADABLE, Kind.FIXED_PAGE} <= {problem.kind for problem in report.problems}
    assert min(report.bad_pages)[0] >= 150


def test_every_command_names_the_file_in_an_unreadable_page(failing_pages, pmfs, pool_file):
    forge = Forge(get_history_sample(data_checksums=True).image)
    page = forge.get_node("/later").extents[0].first_page
    path = pool_file(forge.image)
    failing_pages.add(page)
    snapshot_lines = f"  also {SECOND}/later\n  also {THIRD}/later\n"
    listing = re.compile(
        rf"{re.escape(str(path))}:.* {page}\n/later:.* 0 to 99\b.*\n{snapshot_lines}"
    )
    status, out, _ = pmfs("fsck", "-p", path)
    assert status == 4 and re.search(rf"\(page {page}\).* -y", out) and listing.search(out)
    assert path.read_bytes() == forge.image
    assert pmfs("fsck", "-y", path).status == 1

    status, out, _ = pmfs("fsck", path)
    assert status == 0 and listing.search(out)
    status, out, _ = pmfs("scrub", path)
    assert status == 4 and re.search(rf"/later:.* 0 to 99\n{snapshot_lines}", out)
    assert (
        f"bad page {page}\n  /later: bytes 0 to 99\n  {SECOND}/later" in pmfs("inspect", path).out
    )
    for command in "fsck", "scrub", "inspect":
        listed = json.loads(pmfs(command, "--json", path).out)["bad_pages"]
        assert listed == [{"first_page": page, "page_count": 1}]

    failing_pages.clear()
    for command in "fsck", "scrub", "inspect":
        status, out, _ = pmfs(command, "--json", path)
        assert (status, json.loads(out)["bad_pages"]) == (0, [])


def test_scrub_finds_unreadable_data_that_fsck_does_not_read(failing_pages, pool_file):
    forge = Forge(get_history_sample(data_checksums=True).image)
    failing_pages.add(forge.get_node("/long-log").extents[5].first_page)
    path = pool_file(forge.image)
    assert check_pool(path).problems == []
    damaged = scrub_pool(path).damaged
    assert [(file.path, file.ranges) for file in damaged] == [
        (name, [(5 * PAGE_BYTES, PAGE_BYTES)]) for name in ("/long-log", "/clone")
    ]
    assert damaged[1].snapshot_paths == [f"{root}/clone" for root in (FIRST, SECOND, THIRD)]


def repair_without_the_engine(path):
    """Repairs `path` through FileImage, because the engine's mapping would bypass the injected read
    errors. Returns the outcome and the medium."""
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        medium = MemoryMedium(mapping)
        return repair_image(FileImage(file.fileno(), len(mapping)), medium, allow_loss=True), medium


def record_bad_pages(forge, runs):
    pairs = b"".join(layout.PAIR.pack(*run) for run in runs).ljust(8 * MAX_BAD_RUNS, b"\0")
    forge.write_superblock_record(
        lib.BAD_PAGES_OFFSET, struct.pack("<IIQ", 0, 7, len(runs)) + pairs
    )
    return forge.image


def test_repair_allocates_no_recorded_bad_page(failing_pages, pool_file):
    forge = Forge(get_sample(crashed=True).image)
    forge.randomize_bytes(forge.get_slot_offsets("/long-log")[1], SLOT_BYTES)
    free = [page for page, state in enumerate(scan_image(forge.image).page_states) if state == FREE]
    bad = free[:-20]
    path = pool_file(record_bad_pages(forge, [(page, 1) for page in bad]))
    failing_pages.update(bad)
    outcome, medium = repair_without_the_engine(path)
    assert outcome.report.problems == []
    stored = {offset // PAGE_BYTES for batch in medium.batches for offset, _ in batch}
    assert stored & set(free) and not stored & set(bad)


def test_a_crash_while_a_page_is_recorded_keeps_the_earlier_ones(failing_pages, pool_file):
    forge = Forge(get_sample().image)
    before = bytes(record_bad_pages(forge, [(500, 2)]))
    failing_pages.update([500, 501, page := forge.get_node("/dir/short").extents[0].first_page])
    _, medium = repair_without_the_engine(pool_file(before))
    images = generate_crash_images(before, medium.batches)
    listings = {tuple(read_bad_page_record(pool_file(image))) for image in images}
    assert listings == {(500, 501), (page, 500, 501)}


def test_bad_pages_beyond_the_list_capacity_remain_reported(failing_pages, scratch_dir):
    path = scratch_dir / "pool"
    make_pool(path, 8 << 20)
    forge = Forge(path.read_bytes())
    path.write_bytes(record_bad_pages(forge, [(1100 + 2 * i, 1) for i in range(MAX_BAD_RUNS)]))
    failing_pages.update(
        [forge.check_state.cell_pages[0], *range(1100, 1100 + 2 * MAX_BAD_RUNS, 2)]
    )
    (problem,) = repair_without_the_engine(path)[0].report.problems
    assert problem.kind is Kind.UNREADABLE and "too many" in problem.detail


@pytest.mark.parametrize("page", [0, 1, 2, 3, 511])
def test_unreadable_fixed_page_is_rewritten_or_fails_the_repair(
    page, failing_pages, pmfs, pool_file, monkeypatch
):
    image, tree = get_sample(data_checksums=True)
    path = pool_file(image)
    failing_pages.add(page)
    assert pmfs("scrub" if page == 1 else "fsck", path).status == 4
    status, _, err = pmfs("fsck", "-y", path)
    assert status == 8 and re.search(rf"page {page}\b.*copy", err)

    path.write_bytes(image)
    write = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *arguments: failing_pages.clear() or write(*arguments))
    assert pmfs("fsck", "-y", path).status == 1
    if page == layout.FIRST_CHECKSUM_PAGE:
        assert (pmfs("scrub", path).status, read_tree(path)["/plain"]) == (4, None)
        assert pmfs("fsck", "-y", "--accept-data", path).status == 1
    assert (pmfs("scrub", path).status, read_tree(path)) == (0, tree)


@pytest.mark.parametrize("step", [11, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("crashed", [False, True])
def test_loss_of_any_metadata_page_is_reported_and_leaves_other_files_intact(
    crashed, step, failing_pages, pool_file
):
    before = get_history_sample(crashed=crashed, data_checksums=True)
    check_state = scan_image(before.image)
    used = [page for page in check_state.readable_pages if check_state.page_states[page] == 1]
    used += [extent.first_page for extent in check_state.checksums.extents]
    for page in used[::-step]:
        path = pool_file(before.image)
        failing_pages.clear()
        failing_pages.add(page)
        outcome, _ = repair_without_the_engine(path)
        assert (outcome.report.problems, outcome.report.bad_pages) == ([], [(page, 1)])
        if any(problem.kind is Kind.CHECKSUMS_LOST for problem in outcome.repaired):
            accept_all_data(path)
        reported_inos = {p.ino for p in outcome.repaired}
        cells = {index for index, cell_page in check_state.cell_pages.items() if cell_page == page}
        after = {item.ino: item for item in read_tree(path).values()}
        for item in before.tree.values():
            is_lost = item.ino in reported_inos or item.ino // layout.CELLS_PER_PAGE in cells
            assert is_lost or after[item.ino] == item, (page, outcome.repaired)
        assert_snapshot_changes_are_reported(
            before.snapshots, read_snapshots(path), outcome.repaired
        )


def test_mapped_image_loads_no_page_of_the_kernels_list():
    with (
        mmap.mmap(-1, 3 * PAGE_BYTES) as mapping,
        open_mapped_image(mapping, [range(1, 2)]) as image,
    ):
        mapping[:] = b"x" * len(mapping)
        assert image[PAGE_BYTES - 1 : 2 * PAGE_BYTES + 1] == b"x" + bytes(PAGE_BYTES) + b"x"
        assert image.unreadable == {1}
