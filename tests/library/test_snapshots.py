import errno
import os
import random
import threading
import time

import pytest

import pmfs
from pmfs.fs.volume import Volume
from tests.released.contents import describe_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    create_checked_pool,
    expect_errno,
    make_format_1,
    read_file,
    write_file,
)
from tests.support.manual import check_example_output
from tests.support.threads import repeat_in_threads


def describe_contents(pool):
    """Describes `pool` without block counts: a snapshot's copy of an inode has its own log and no
    preallocated pages."""
    description = describe_pool(pool)
    for item in description["files"].values():
        del item["blocks"]
    return description


def describe_snapshot(pool, name):
    with pool.open_snapshot(name) as snapshot:
        return describe_contents(snapshot)


def apply_random_changes(pool, rng, step_count):
    def draw_path():
        return "/".join(rng.choices("abc", k=rng.randint(1, 2)))

    def edit_file(change):
        with pool.open(draw_path(), "rb+") as file:
            change(file)

    def draw_offset():
        return rng.choice((0, PAGE, rng.randrange(9 * PAGE)))

    def append_in_transaction():
        with pool.transaction() as tx, tx.open(draw_path(), "ab") as stream:
            stream.write(rng.randbytes(100))

    def draw_box():
        return [0, 0, rng.randrange(9), 9]

    def open_random_index():
        return pool.spatial_index(rng.choice("xy"), 2)

    actions = [
        *[lambda: write_file(pool, draw_path(), rng.randbytes(rng.randrange(8 * PAGE)))] * 2,
        *[
            lambda: edit_file(
                lambda file: file.pwrite(rng.randbytes(draw_offset() + 1), draw_offset())
            )
        ]
        * 3,
        lambda: edit_file(lambda file: file.pwrite(b"tail", file.stat().st_size)),
        lambda: edit_file(lambda file: file.truncate(draw_offset())),
        lambda: edit_file(lambda file: file.punch_hole(draw_offset(), draw_offset() + 1)),
        lambda: edit_file(lambda file: file.fallocate(draw_offset(), draw_offset() + 1, zero=True)),
        lambda: pool.mkdir(draw_path()),
        lambda: pool.rmdir(draw_path()),
        lambda: pool.unlink(draw_path()),
        lambda: pool.rename(draw_path(), draw_path()),
        lambda: pool.link(draw_path(), draw_path()),
        lambda: pool.clone(draw_path(), draw_path()),
        lambda: pool.symlink("t" * rng.randint(1, 99), draw_path()),
        lambda: pool.chmod(draw_path(), rng.randrange(0o1000)),
        lambda: pool.setxattr(draw_path(), "user.a", rng.randbytes(70)),
        lambda: pool.setxattr(
            draw_path(), "user.pmfs.box", ",".join(map(str, draw_box())).encode()
        ),
        lambda: open_random_index().insert(draw_box(), draw_path(), rng.randrange(99), 1),
        lambda: rng.random() < 0.2 and open_random_index().drop(),
        append_in_transaction,
    ]
    for _ in range(step_count):
        try:
            rng.choice(actions)()
        except OSError as error:
            assert error.errno not in (errno.EIO, errno.ENOSPC, errno.EINPROGRESS)


def clear_pool(pool):
    for name in pool.spatial_indexes():
        pool.spatial_index(name).drop()
    for top, directories, files in pool.walk("/", topdown=False):
        for name in files:
            pool.unlink(os.path.join(top, name))
        for name in directories:
            pool.rmdir(os.path.join(top, name))


@pytest.mark.parametrize("seed", range(6))
def test_snapshots_are_immutable_under_random_changes(scratch_dir, seed):
    rng, path, expected = random.Random(seed), scratch_dir / "pool", {}
    with pmfs.Pool.create(path, "32M", data_checksums=seed % 2) as pool:
        pool.create_snapshot("first")
        pool.delete_snapshot("first")
        initial_free_pages = count_free_pages(pool)
    for round_index in range(10):
        with pmfs.Pool.open(path) as pool:
            for number in range(3):
                apply_random_changes(pool, rng, rng.choice((0, 5, 40)))
                expected[f"{round_index}.{number}"] = describe_contents(pool)
                pool.create_snapshot(f"{round_index}.{number}")
            apply_random_changes(pool, rng, 30)
            for name in rng.sample(sorted(expected), 2):
                pool.delete_snapshot(name)
                del expected[name]
            assert {
                info.name: describe_snapshot(pool, info.name) for info in pool.snapshots()
            } == expected
            crash_image = path.read_bytes()
        if round_index % 3 == 1:
            path.write_bytes(crash_image)
        assert_fsck_clean(path)
        if round_index % 2:
            name = rng.choice(sorted(expected))
            with Volume.open(path) as volume:
                volume.snapshots.roll_back(name.encode())
            assert_fsck_clean(path)
            with pmfs.Pool.open(path) as pool:
                assert (describe_contents(pool), pool.recovery) == (expected[name], None)
    with pmfs.Pool.open(path) as pool:
        clear_pool(pool)
        for name in rng.sample(sorted(expected), len(expected)):
            assert describe_snapshot(pool, name) == expected[name]
            pool.delete_snapshot(name)
        assert count_free_pages(pool) == initial_free_pages
    assert_fsck_clean(path)


def test_creation_copies_nothing_and_deletion_frees_exclusive_bytes(pool):
    write_file(pool, "file", bytes(8 * MIB))
    pool.create_snapshot("zero")
    before = count_free_pages(pool)
    pool.create_snapshot("one")
    assert count_free_pages(pool) == before
    with pool.open("file", "rb+") as file:
        file.pwrite(b"1" * MIB, 0)
        pool.create_snapshot("two")
        file.pwrite(b"2" * 3 * MIB, 0)
    for name, pages in ("two", 256), ("one", 0), ("zero", 768):
        reported_pages = {info.name: info.exclusive_bytes // PAGE for info in pool.snapshots()}[
            name
        ]
        before = count_free_pages(pool)
        pool.delete_snapshot(name)
        assert pages <= reported_pages <= pages + 2
        assert abs(count_free_pages(pool) - before - reported_pages) <= 1


def test_snapshot_is_consistent_under_concurrent_writes(pool):
    """Each writer keeps its second file at most one write behind its first."""
    is_done = threading.Event()

    def write_counters(number):
        with pool.open(f"{number}a", "rb+") as first, pool.open(f"{number}b", "rb+") as second:
            for count in range(1, 1 << 30):
                for file in first, second:
                    file.pwrite(count.to_bytes(4, "little") * 3000, 100)
                if is_done.is_set():
                    return

    def read_counter(snapshot, name):
        data = read_file(snapshot, name)[100:]
        assert data == data[:4] * 3000
        return int.from_bytes(data[:4], "little")

    for name in "0a", "0b", "1a", "1b":
        write_file(pool, name, bytes(12100))
    threads = [threading.Thread(target=write_counters, args=[number]) for number in (0, 1)]
    for thread in threads:
        thread.start()
    try:
        counts = {}
        for name in map(str, range(60)):
            pool.create_snapshot(name)
            with pool.open_snapshot(name) as snapshot:
                counts[name] = [read_counter(snapshot, file) for file in ("0a", "0b", "1a", "1b")]
    finally:
        is_done.set()
        for thread in threads:
            thread.join()
    for name, (a, b, c, d) in counts.items():
        assert {a - b, c - d} <= {0, 1}
        with pool.open_snapshot(name) as snapshot:
            assert [read_counter(snapshot, file) for file in ("0a", "0b", "1a", "1b")] == [
                a,
                b,
                c,
                d,
            ]
    assert counts["59"][0] > counts["0"][0]


def test_full_pool_rejects_an_overwrite_and_allows_snapshot_deletion(pool):
    for number in range(300):
        write_file(pool, f"{number}", b"old" * 2000)
    pool.create_snapshot("older")
    pool.create_snapshot("newer")
    for number in range(200):
        write_file(pool, f"{number}", b"new")
    with pool.open("299", "rb+") as file, pool.open("filler", "wb") as filler:
        file.pwrite(b"o", 0)
        for size in MIB, PAGE:
            with expect_errno(errno.ENOSPC):
                while True:
                    filler.write(bytes(size))
        with expect_errno(errno.ENOSPC):
            file.pwrite(b"new", PAGE)
        assert file.read() == b"old" * 2000
        pool.delete_snapshot("newer")
        with pool.open_snapshot("older") as snapshot:
            assert {read_file(snapshot, f"{number}") for number in range(300)} == {b"old" * 2000}
        pool.delete_snapshot("older")
        file.pwrite(b"new", PAGE)


def test_writes_between_deletion_steps_preserve_older_snapshots(pool):
    for number in range(200):
        write_file(pool, f"{number}", b"old")
    pool.create_snapshot("older"), pool.create_snapshot("newer")
    for number in range(100):
        write_file(pool, f"{number}", b"new")
    snapshots = pool._session.volume.snapshots
    snapshots.delete(b"newer")
    for number, _ in enumerate(snapshots.sweep(), start=100):
        write_file(pool, f"{number}", b"new")
    assert number > 105
    with pool.open_snapshot("older") as snapshot:
        assert {read_file(snapshot, f"{number}") for number in range(200)} == {b"old"}


def test_deletion_yields_the_lock_to_a_waiting_thread(pool):
    for number in range(3000):
        write_file(pool, f"{number}", b"old")
    pool.create_snapshot("kept")
    for number in range(3000):
        pool.unlink(f"{number}")
    free_page_counts = set()

    def sample_free_pages():
        free_page_counts.add(pool._session.run_locked(lambda namespace: namespace.statfs().f_bfree))
        time.sleep(0.0002)

    with repeat_in_threads(sample_free_pages):
        pool.delete_snapshot("kept")
    assert len(free_page_counts) > 20


def test_writable_mapping_blocks_a_snapshot_and_is_named_in_the_error(pool):
    write_file(pool, "mapped", bytes(PAGE))
    with pool.open("mapped", "rb+") as file:
        with file.mmap(), expect_errno(errno.EBUSY) as caught:
            pool.create_snapshot("rejected")
        assert "'/mapped'" in str(caught.value)
        with file.mmap(writable=False) as mapping:
            pool.create_snapshot("kept")
            file.pwrite(b"one", 0)
            pool.create_snapshot("later")
            with file.mmap() as writable:
                writable[:3] = b"two"
            assert mapping[:3] == b"two"
    for name, start in ("kept", bytes(3)), ("later", b"one"):
        with pool.open_snapshot(name) as snapshot:
            assert read_file(snapshot, "mapped")[:3] == start


def test_the_example_in_the_manual_runs(scratch_dir):
    check_example_output("snapshots.md", scratch_dir)


def test_pool_supports_a_thousand_snapshots(pool):
    for number in range(1000):
        write_file(pool, "file", b"%d" % number)
        pool.create_snapshot(str(number))
    assert len(pool.snapshots()) == 1000
    for number in 0, 500, 999:
        with pool.open_snapshot(str(number)) as snapshot:
            assert read_file(snapshot, "file") == b"%d" % number


def test_open_snapshot_rejects_changes_and_closes_with_its_pool(pool):
    write_file(pool, "file", b"old")
    pool.create_snapshot("kept")
    snapshot = pool.open_snapshot("kept")
    for change in (
        lambda: snapshot.open("file", "rb+"),
        lambda: snapshot.open("new", "wb"),
        lambda: snapshot.unlink("file"),
        lambda: snapshot.chmod("file", 0),
        lambda: snapshot.truncate("file", 0),
        lambda: snapshot.clone("file", "copy"),
        lambda: snapshot.create_snapshot("again"),
        lambda: snapshot.delete_snapshot("kept"),
        lambda: snapshot.grow("1G"),
        lambda: snapshot.spatial_index("new"),
    ):
        with expect_errno(errno.EROFS):
            change()
    assert not os.path.samestat(snapshot.stat("file"), pool.stat("file"))
    file = snapshot.open("file", "rb")
    write_file(pool, "file", b"new")
    pool.delete_snapshot("kept")
    write_file(pool, "other", b"x" * MIB)
    assert file.read() == b"old"
    with expect_errno(errno.ESTALE):
        snapshot.listdir()
    pool.close()
    assert snapshot.closed and file.closed


@pytest.mark.parametrize("name", ["", ".", "..", ".hidden", "a/b", "a\nb", "a\0b", "n" * 256])
def test_invalid_snapshot_name_is_rejected(pool, name):
    with expect_errno(errno.ENAMETOOLONG if len(name) > 255 else errno.EINVAL):
        pool.create_snapshot(name)
    assert pool.snapshots() == []


def test_duplicate_or_missing_snapshot_name_is_reported(pool):
    pool.create_snapshot("n" * 255)
    with pytest.raises(FileExistsError, match="n" * 255):
        pool.create_snapshot("n" * 255)
    for call in pool.open_snapshot, pool.delete_snapshot:
        with pytest.raises(FileNotFoundError, match="'other'"):
            call("other")


def test_format_1_rejects_snapshots_and_clones_by_copying(scratch_dir):
    make_format_1(scratch_dir / "old", 4 * MIB)
    with pmfs.Pool.open(scratch_dir / "old") as pool:
        with expect_errno(errno.EOPNOTSUPP) as caught:
            pool.create_snapshot("name")
        assert "pmfs upgrade" in str(caught.value)
        write_file(pool, "file", b"data" * 5000)
        pool.clone("file", "copy")
        assert read_file(pool, "copy") == b"data" * 5000
    assert_fsck_clean(scratch_dir / "old")


def test_clone_shares_pages_and_diverges_on_write(pool):
    data = random.Random(0).randbytes(40 * MIB + 5)
    write_file(pool, "first", data)
    before = count_free_pages(pool)
    pool.clone("first", "second")
    assert before - count_free_pages(pool) <= 2
    with pool.open("first", "ab") as first, pool.open("second", "rb+") as second:
        first.write(b"appended")
        second.pwrite(b"changed", PAGE - 3)
        second.truncate(MIB + 1)
    assert read_file(pool, "first") == data + b"appended"
    pool.unlink("first")
    assert read_file(pool, "second") == data[: PAGE - 3] + b"changed" + data[PAGE + 4 : MIB + 1]
    assert count_free_pages(pool) > before + 38 * 256


def test_reference_counts_can_exceed_the_packed_limit(pool_path):
    data, names = random.Random(0).randbytes(40 * PAGE), [str(number) for number in range(20)]
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "first", data)
        initial_free_pages = count_free_pages(pool)
    for reopens in False, True:
        with pmfs.Pool.open(pool_path) as pool:
            for _ in range(1 if reopens else 2):
                for name in names:
                    pool.clone("first", name)
                for name in () if reopens else names:
                    pool.unlink(name)
        assert_fsck_clean(pool_path)
    with pmfs.Pool.open(pool_path) as pool:
        for name in ["first", *names[1:]]:
            pool.unlink(name)
        write_file(pool, "other", bytes(MIB))
        pool.unlink("other")
        pool.rename("0", "first")
        assert read_file(pool, "first") == data
        pool.unlink("first")
        assert initial_free_pages + 40 <= count_free_pages(pool) <= initial_free_pages + 42


def test_a_transaction_shares_the_pages_of_a_file_that_it_edits(pool):
    write_file(pool, "file", data := bytes(range(256)) * 4096 * 40)  # over half of the pool
    with pool.transaction() as tx:
        for mode in "ab", "rb+":
            with tx.open("file", mode) as file:
                file.write(b"!")
        assert read_file(pool, "file") == data
    assert read_file(pool, "file") == b"!" + data[1:] + b"!"


@pytest.mark.parametrize("data_checksums", [False, True])
def test_pool_grows_during_concurrent_writes(scratch_dir, data_checksums):
    path, is_done = scratch_dir / "pool", threading.Event()

    def write_until_done():
        while not is_done.is_set():
            file.pwrite(b"x" * 5000, 0)

    with pmfs.Pool.create(path, "4M", data_checksums=data_checksums) as pool:
        file, thread = pool.open("busy", "wb"), threading.Thread(target=write_until_done)
        thread.start()
        try:
            for size in range(5, 100, 7):
                pool.grow(size * MIB + PAGE)
                write_file(pool, f"{size}", bytes([size]) * (5 * MIB if size > 5 else MIB))
        finally:
            is_done.set()
            thread.join()
        with expect_errno(errno.EINVAL) as caught:
            pool.grow("4M")
        assert "shrink" in str(caught.value)
    assert_fsck_clean(path)
    with pmfs.Pool.open(path) as pool:
        assert (pool.recovery, read_file(pool, "96")) == (None, b"`" * 5 * MIB)


def test_open_index_uses_the_pages_added_by_grow(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "1M") as pool:
        write_file(pool, "file")
        index = pool.spatial_index("index", 1)
        pool.grow("16M")
        index.insert_many([(n, n + 1) for n in range(40_000)], "file", range(40_000), 1)
        assert len(index.query((0, 40_000))) == 40_000
