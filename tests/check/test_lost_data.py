"""After any loss, each block of a file has its latest contents, or is reported and gives EIO."""

import json
import random
import re

import pytest

from pmfs.check.format import layout
from pmfs.check.format.layout import BLANK_SLOT, BLANK_WORD, SLOT_BYTES, VERSION_BYTES
from pmfs.check.repair.driver import repair_image, repair_pool
from pmfs.check.scrub import scrub_pool
from pmfs.fs.namespace.names import RENAME_EXCHANGE
from pmfs.fs.volume import Volume
from tests.check.blocks import File, build_churned_pool, build_pool, read_files, verify_blocks
from tests.check.forge import Forge, MemoryMedium
from tests.check.samples import PAGE
from tests.check.test_repair import generate_crash_images
from tests.support.mounts import run_pmfs


@pytest.fixture
def path(scratch_dir):
    return scratch_dir / "pool"


def repair_and_verify(path, pool, image, reported=()):
    """Repairs `image` in the file `path`, verifies it against `pool`, and returns the count of lost
    blocks by path."""
    path.write_bytes(image)
    outcome = repair_pool(path, allow_loss=True)
    assert outcome.report.problems == []
    contents = read_files(path, pool.labels)
    assert contents.keys() == pool.labels.keys()
    return verify_blocks(pool, contents, [*reported, *outcome.repaired])


def generate_damage(forge, name, rng, count):
    """Yields a title and a list of stores for each kind of damage to the file `name`, at up to
    `count` random offsets per kind."""
    node, slots = forge.get_node(name), forge.get_slot_offsets(name)
    pages = [page * PAGE for page in node.log_pages]
    committed_offsets = [
        offset for position, offset in slots.items() if position < node.record.log.position
    ]
    entries = list(slots.values())

    def choose_subset(items):
        return rng.sample(items, min(count, len(items)))

    for start in dict.fromkeys([pages[0], pages[-1], *choose_subset(pages)]):
        yield f"page {pages.index(start)}", [(start, bytes(PAGE))]
    for start in choose_subset(pages):
        yield f"link {pages.index(start)}", [(start + layout.LOG_HEADER.size, rng.randbytes(8))]
        yield (
            "several pages",
            [(target, rng.randbytes(PAGE)) for target in (start, rng.choice(pages))],
        )
        yield "a sector", [(start + 512 * rng.randrange(8), bytes(512))]
    for start in [entries[-1], *choose_subset(entries)]:
        yield f"entry at {start}", [(start, rng.randbytes(SLOT_BYTES))]
    for start in choose_subset(entries):
        yield (
            "two entries",
            [(target, bytes(SLOT_BYTES)) for target in (start, rng.choice(entries))],
        )
    for start in choose_subset(committed_offsets):
        yield f"torn entry at {start}", [(start + 8 * rng.randrange(8), BLANK_WORD)]
    for start in node.version.offset, node.version.offset ^ VERSION_BYTES:
        yield f"version at {start}", [(start, bytes(VERSION_BYTES))]


def apply_stores(image, stores):
    image = bytearray(image)
    for offset, data in stores:
        image[offset : offset + len(data)] = data
    return image


def run_campaign(path, pool, rng, count, fraction=1.0):
    forge, previous_stores = Forge(pool.image), []
    for name in pool.labels:
        for title, stores in generate_damage(forge, name, rng, count):
            if rng.random() >= fraction:
                continue
            print(name, title)
            path.write_bytes(apply_stores(pool.image, stores))
            if not title.startswith("torn") or forge.check_state.is_clean:
                verify_blocks(pool, read_files(path, pool.labels), [])
            lost = repair_and_verify(path, pool, path.read_bytes())
            assert {other for other, blocks in lost.items() if blocks} <= {name}
            if previous_stores and rng.random() < 0.2:
                extra_stores = rng.choice(previous_stores)
                if not any(start // 256 == stores[0][0] // 256 for start, _ in extra_stores):
                    repair_and_verify(path, pool, apply_stores(pool.image, stores + extra_stores))
            previous_stores.append(stores)


@pytest.mark.parametrize(("crashed", "data_checksums"), [(False, True), (True, False)])
def test_sampled_damage_never_returns_wrong_data(crashed, data_checksums, path):
    run_campaign(
        path, build_churned_pool(1, crashed, data_checksums), random.Random(1), 1, fraction=0.25
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("data_checksums", [False, True])
@pytest.mark.parametrize("crashed", [False, True])
def test_each_kind_of_damage_never_returns_wrong_data(crashed, data_checksums, seed, path):
    run_campaign(path, build_churned_pool(seed, crashed, data_checksums), random.Random(seed), 6)


def write_with_page_reuse(builder):
    """Writes files so that each overwrite reuses the page that the previous one freed."""
    file, other = File(builder, "/db"), File(builder, "/other")
    file.write(0, 400)
    other.write(0, 8)
    for index in range(0, 400, 3):
        file.write(index)
    return file, other


def test_lost_entry_in_clean_pool_loses_only_its_blocks(path):
    pool = build_pool(write_with_page_reuse)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_slot_offsets("/db")[70], SLOT_BYTES)
    assert repair_and_verify(path, pool, forge.image) == {"/db": 1, "/other": 0}


def test_safe_repair_does_not_enlarge_a_later_loss(path):
    pool = build_pool(write_with_page_reuse)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_slot_offsets("/db")[70], SLOT_BYTES)
    forge.flip_byte(forge.get_blank_slot("/other")[1])
    repair_image(forge.image, MemoryMedium(forge.image), allow_loss=False)
    assert repair_and_verify(path, pool, forge.image) == {"/db": 1, "/other": 0}


@pytest.mark.parametrize("crashed", [False, True])
def test_entries_after_a_lost_log_page_are_kept(crashed, path):
    pool = build_pool(write_with_page_reuse, crashed=crashed)
    forge = Forge(pool.image)
    later_count = sum(
        position >= 2 * layout.SLOTS_PER_PAGE for position in forge.get_slot_offsets("/db")
    )
    forge.wipe_page(forge.get_node("/db").log_pages[1])
    lost_count = 400 - later_count + crashed  # one more page marks an unverified size
    assert later_count and repair_and_verify(path, pool, forge.image) == {
        "/db": lost_count,
        "/other": 0,
    }


@pytest.mark.parametrize("crashed", [False, True])
def test_lost_cleaner_entry_does_not_invalidate_other_entries(crashed, path):
    pool = build_churned_pool(1, crashed, not crashed)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_slot_offsets("/cleaned")[40], 2 * SLOT_BYTES)
    assert 0 < repair_and_verify(path, pool, forge.image)["/cleaned"] <= 2 * layout.MAP_ENTRY_PAGES


def test_lost_version_loses_no_data_while_its_log_is_in_use(path):
    pool = build_pool(write_with_page_reuse)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_node("/db").version.offset, VERSION_BYTES)
    assert repair_and_verify(path, pool, forge.image) == {"/db": 0, "/other": 0}


@pytest.mark.parametrize("crashed", [False, True])
def test_lost_truncation_does_not_expose_a_removed_file(crashed, path):
    def workload(builder):
        file, secret = File(builder, "/db"), File(builder, "/secret")
        file.write(0, 8)
        secret.write(0)
        file.reopen()
        file.truncate(0)
        secret.write(1, 8)
        secret.remove()
        return [file]

    pool = build_pool(workload, crashed=crashed)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_node("/db").version.offset, VERSION_BYTES)
    assert repair_and_verify(path, pool, forge.image) == {"/db": 8}


@pytest.mark.parametrize("count", [1, 20])
def test_blanked_entries_are_reported_as_lost(count, path):
    pool = build_pool(write_with_page_reuse)
    forge = Forge(pool.image)
    forge.write_bytes(forge.get_slot_offsets("/db")[70], BLANK_SLOT * count)
    assert repair_and_verify(path, pool, forge.image)["/db"] >= count


@pytest.mark.parametrize("is_recovered_first", [False, True])
def test_torn_entry_is_damage_if_its_freed_page_was_reused(is_recovered_first, path):
    pool = build_pool(write_with_page_reuse, crashed=True)
    forge = Forge(pool.image)
    forge.write_bytes(forge.get_slot_offsets("/db")[70], BLANK_WORD)
    path.write_bytes(forge.image)
    if is_recovered_first:
        Volume.open(path).close()
    assert repair_and_verify(path, pool, path.read_bytes())["/db"] > 1


def test_name_does_not_revert_to_a_renamed_file(path):
    def workload(builder):
        old = File(builder, "/current")
        old.write(0)
        new = File(builder, "/next")
        new.write(0)
        builder.namespace.rename(
            *builder.resolve_parent("/current"), *builder.resolve_parent("/next"), RENAME_EXCHANGE
        )
        old.path, new.path = new.path, old.path
        return old, new

    pool = build_pool(workload)
    forge = Forge(pool.image)
    for position, offset in forge.get_slot_offsets("/").items():
        if position > 1 and b"current" in forge.image[offset : offset + SLOT_BYTES]:
            forge.randomize_bytes(offset, SLOT_BYTES)
    path.write_bytes(forge.image)
    repair_pool(path, allow_loss=True)
    assert "/current" not in read_files(path, pool.labels)


def build_cross_linked_pool(crashed):
    """Returns a pool and its image with cross-linked pages, in more files than a transaction log
    can list without its overflow."""

    def workload(builder):
        files = [File(builder, f"/{number}") for number in range(32)]
        for file in files:
            file.write(0)
            file.write(1)
            file.write(layout.INLINE_PAGES)
        return files

    pool = build_pool(workload, crashed=crashed)
    forge = Forge(pool.image)
    for number in range(0, 32, 2):
        forge.set_entry(f"/{number}", 0, first_page=forge.get_node(f"/{number + 1}").extents[1][2])
    return pool, forge.image


@pytest.mark.parametrize("crashed", [False, True])
def test_cross_linked_page_is_lost_in_both_files(crashed, path):
    pool, image = build_cross_linked_pool(crashed)
    assert set(repair_and_verify(path, pool, image).values()) == {1}


def build_pool_with_two_lost_entries():
    """Returns a pool and its image with two corrupt entries, of which the second reused the page
    that the first freed."""

    def workload(builder):
        files = File(builder, "/b"), File(builder, "/a")
        for file in files:
            file.write(0, 5)
        for file in reversed(files):
            file.write(1)
        return files

    pool = build_pool(workload)
    forge = Forge(pool.image)
    for name in pool.labels:
        forge.randomize_bytes(forge.get_slot_offsets(name)[1], SLOT_BYTES)
    return pool, forge.image


@pytest.mark.parametrize(
    "build_damaged_pool", [lambda: build_cross_linked_pool(False), build_pool_with_two_lost_entries]
)
def test_interrupted_repair_never_returns_wrong_data(build_damaged_pool, path):
    pool, image = build_damaged_pool()
    medium, announced = MemoryMedium(bytearray(image)), []

    def announce(problem):
        assert medium.batches == [[]]
        announced.append(problem)

    repair_image(medium.image, medium, allow_loss=True, announce=announce)
    step = 1 + sum(map(len, medium.batches)) // 10
    for number, crash_image in enumerate(generate_crash_images(image, medium.batches)):
        if number % step == 0:
            repair_and_verify(path, pool, crash_image, announced)


def test_fsck_and_scrub_report_lost_ranges(path):
    pool = build_pool(write_with_page_reuse, data_checksums=True)
    forge = Forge(pool.image)
    file_page = layout.EXTENT_ENTRY.unpack_from(forge.image, forge.get_slot_offsets("/db")[70])[5]
    forge.randomize_bytes(forge.get_slot_offsets("/db")[70], SLOT_BYTES)
    path.write_bytes(forge.image)
    start = file_page * PAGE
    assert [(f.path, f.ranges) for f in scrub_pool(path).damaged] == [("/db", [(start, PAGE)])]
    text = run_pmfs("fsck", "-y", path).stdout
    assert re.search(rf"/db:.* {start} to {start + PAGE - 1}\b", text)
    path.write_bytes(forge.image)
    repaired = json.loads(run_pmfs("fsck", "-y", "--json", path).stdout)["repaired"]
    assert [
        (item["kind"], item["path"], item["ranges"]) for item in repaired if item["ranges"]
    ] == [("data_lost", "/db", [{"offset": start, "length": PAGE}])]
