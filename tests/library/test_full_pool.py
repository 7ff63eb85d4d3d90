"""A full pool rejects allocations with ENOSPC, stays consistent, and can always be emptied."""

import errno
import itertools
import random
import threading

import pytest

import pmfs
from pmfs.engine.engine import Engine
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    create_checked_pool,
    expect_errno,
    read_file,
    write_file,
)
from tests.support.model.snapshot import describe_tree, get_exact_status, remove_everything
from tests.support.threads import run_together


@pytest.fixture(params=[False, True], ids=["no-checksums", "checksums"])
def pool(scratch_dir, request):
    """A small pool, to which all space must return once the test's files are removed."""
    with create_checked_pool(scratch_dir / "pool", "2M", data_checksums=request.param) as pool:
        free_when_empty = count_free_pages(pool)
        yield pool
        remove_everything(pool)
        assert count_free_pages(pool) == free_when_empty
    with pmfs.Pool.open(scratch_dir / "pool") as pool:
        assert count_free_pages(pool) == free_when_empty


def repeat_until_full(action):
    """Calls `action` with 0, 1, 2 and so on until ENOSPC. Returns the number of successful
    calls."""
    with expect_errno(errno.ENOSPC):
        for count in itertools.count():
            action(count)
    return count


def fill_with_data(pool):
    with pool.open("filler", "ab") as file:
        repeat_until_full(lambda _: file.write(b"f" * PAGE))


def fill_with_data_and_links(pool):
    """Allocates every page that is available for file data or directory entries."""
    fill_with_data(pool)
    repeat_until_full(lambda number: pool.link("filler", f"filler{number}"))


def test_operation_that_fails_with_enospc_changes_nothing(pool):
    write_file(pool, "file", b"old")
    pool.mkdir("d")
    fill_with_data_and_links(pool)
    before, free_before = describe_tree(pool, get_exact_status), count_free_pages(pool)
    assert pool.statvfs().f_bavail <= 1
    with pool.open("file", "rb+") as file:
        for call, *arguments in [
            (file.write, bytes(8 * PAGE)),
            (file.fallocate, 0, 8 * PAGE),
            (pool.setxattr, "file", "user.a", bytes(8 * PAGE)),
            (pool.symlink, "t" * 4000, "d/link"),
        ]:
            with expect_errno(errno.ENOSPC):
                call(*arguments)
        assert file.tell() == 0
    assert (describe_tree(pool, get_exact_status), count_free_pages(pool)) == (before, free_before)


def test_the_space_reported_available_can_be_written(pool):
    with pool.open("file", "wb") as file:
        available = pool.statvfs().f_bavail
        assert repeat_until_full(lambda _: file.write(bytes(PAGE))) >= 0.97 * available


def test_overwrites_never_run_out_of_space(pool):
    expected, rng = bytearray(MIB), random.Random(1)
    write_file(pool, "file", expected)
    fill_with_data_and_links(pool)
    with pool.open("file", "rb+") as file:
        for _ in range(20_000):
            offset, data = rng.randrange(MIB - 5000), rng.randbytes(rng.choice([1, 5000]))
            file.pwrite(data, offset)
            expected[offset : offset + len(data)] = data
    assert read_file(pool, "file") == expected


def test_overwrites_of_many_files_do_not_use_up_the_reserve(pool):
    names = [str(number) for number in range(150)]
    for name in names:
        write_file(pool, name, bytes(PAGE))
    fill_with_data_and_links(pool)
    for name in names:
        with pool.open(name, "rb+") as file:
            for _ in range(200):
                file.pwrite(b"x", 5)
    assert read_file(pool, "149")[:7] == b"\0\0\0\0\0x\0"


def test_truncate_rename_and_unlink_work(pool):
    pool.makedirs("a/b")
    pool.mkdir("empty")
    write_file(pool, "file", b"x" * 3 * PAGE)
    write_file(pool, "target")
    pool.setxattr("file", "user.a", b"1")
    pool.setxattr("file", "user.b", b"2")
    fill_with_data_and_links(pool)
    for call, *arguments in [
        (pool.truncate, "file", 3 * PAGE - 1),
        (pool.chmod, "file", 0o600),
        (pool.removexattr, "file", "user.a"),
        (pool.rename, "file", "a/b/" + "n" * 255),
        (pool.exchange, "a/b", "target"),
        (pool.rename, "target/" + "n" * 255, "a/b"),
        (pool.rmdir, "empty"),
        (pool.truncate, "a/b", 5),
    ]:
        fill_with_data(pool)
        call(*arguments)
    assert read_file(pool, "a/b") == b"xxxxx"


@pytest.mark.parametrize("name_bytes", [8, 255])
def test_a_pool_full_of_empty_files_in_one_directory_can_be_renamed_and_emptied(pool, name_bytes):
    count = repeat_until_full(lambda number: pool.mknod(f"{number:0{name_bytes}}"))
    assert len(pool.listdir()) == count > 1000
    assert pool.statvfs().f_bavail <= 2
    names = pool.listdir()
    random.Random(1).shuffle(names)
    for name in names[: count // 2]:
        pool.rename(name, "r" + name[1:])
    for name in names[count // 2 :]:
        pool.unlink(name)
    assert len(pool.listdir()) == count // 2


def test_preallocated_space_is_really_reserved(pool):
    pages = list(range(300))
    random.Random(1).shuffle(pages)
    with pool.open("file", "wb+") as file:
        file.fallocate(0, 150 * PAGE)
        file.fallocate(150 * PAGE, 150 * PAGE, keep_size=True)
        assert (file.stat().st_size, file.stat().st_blocks) == (150 * PAGE, 301 * 8)
        fill_with_data_and_links(pool)
        file.pwrite(b"x" * 200 * PAGE, 0)
        for page in pages:
            file.pwrite(b"y" * PAGE, page * PAGE)
        assert file.read() == b"y" * 300 * PAGE


def test_reused_pages_expose_no_stale_data(pool):
    fill_with_data_and_links(pool)
    remove_everything(pool)
    with pool.open("file", "wb+") as file:
        file.fallocate(0, 100 * PAGE)
        for page in range(0, 200, 2):
            file.pwrite(b"x", page * PAGE + 100)
        file.truncate(300 * PAGE)
        assert set(file.read()) == set(b"\0x")


def test_appends_that_race_for_the_last_pages_are_atomic(pool):
    record = b"r" * 5000

    def append_until_full(name):
        for _ in range(20):
            with pool.open(name, "ab+") as file:
                count = repeat_until_full(lambda _: file.write(record))
                assert file.pread(4 * MIB, 0) == record * count
                file.truncate(0)

    for name in "abc":
        write_file(pool, name)
    run_together(
        lambda: append_until_full("a"),
        lambda: append_until_full("b"),
        lambda: append_until_full("c"),
    )


ALLOCATING_CALLS = {
    "pwrite": ("wb", lambda file: file.pwrite(bytes(MIB), 0)),
    "write": ("wb", lambda file: file.write(bytes(MIB))),
    "append": ("ab", lambda file: file.write(bytes(MIB))),
    "pwrite at the end": ("ab", lambda file: file.pwrite(bytes(MIB), 0)),
    "fallocate": ("wb", lambda file: file.fallocate(0, MIB)),
}


@pytest.mark.parametrize("removal", ["unlink", "rename", "close"])
def test_space_is_freed_before_a_removal_returns(pool, removal):
    write_file(pool, "empty")
    with pool.open("file", "wb") as file:
        fill_with_data(pool)
        if removal == "close":
            with pool.open("filler", "rb"):
                pool.unlink("filler")
        elif removal == "rename":
            pool.rename("empty", "filler")
        else:
            pool.unlink("filler")
        assert file.write(bytes(MIB)) == MIB


@pytest.mark.parametrize("call_name", ALLOCATING_CALLS)
def test_space_is_freed_by_a_close_during_another_threads_call(pool, monkeypatch, call_name):
    mode, change = ALLOCATING_CALLS[call_name]
    has_started, has_closed, lookup = threading.Event(), threading.Event(), Engine.lookup

    def look_up_after_close(*arguments):
        has_started.set()
        has_closed.wait()
        return lookup(*arguments)

    def close_and_change():
        has_started.wait()
        filler.close()
        has_closed.set()
        change(file)

    with pool.open("file", mode) as file:
        fill_with_data(pool)
        filler = pool.open("filler", "rb")
        pool.unlink("filler")
        monkeypatch.setattr(Engine, "lookup", look_up_after_close)
        run_together(lambda: pool.listxattr("file"), close_and_change)
        assert file.stat().st_size == MIB
