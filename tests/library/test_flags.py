"""The immutable and append-only flags, without a mount."""

import errno
import os
import re

import pytest

import pmfs
from pmfs.check.inspect import inspect_pool
from pmfs.fsspec import PoolFileSystem
from tests.support.capabilities import CAPABILITY, NAME
from tests.support.library import MIB, expect_errno, make_format_1, read_file, write_file


def wrap_in_transaction(step):
    def change(pool):
        with pool.transaction() as tx:
            step(tx)

    return change


def map_for_writing(pool):
    with pool.open("d/file", "ab+") as file:
        file.mmap()


CHANGES = [
    lambda pool: pool.open("d/file", "rb+"),
    lambda pool: pool.open("d/file", "wb"),
    lambda pool: pool.truncate("d/file", 99),
    lambda pool: pool.chmod("d/file", 0o600),
    lambda pool: pool.chown("d/file", os.geteuid(), -1),
    lambda pool: pool.utime("d/file", (1, 1)),
    lambda pool: pool.setxattr("d/file", "user.pmfs.box", b"0 1"),
    lambda pool: pool.removexattr("d/file", "user.kept"),
    lambda pool: pool.link("d/file", "link"),
    map_for_writing,
]
REMOVALS = [
    lambda pool: pool.unlink("d/file"),
    lambda pool: pool.rename("d/file", "moved"),
    lambda pool: pool.rename("other", "d/file"),
    lambda pool: pool.exchange("other", "d/file"),
    lambda pool: pool.clone("other", "d/file"),
    wrap_in_transaction(lambda tx: tx.write_bytes("d/file", b"new")),
    wrap_in_transaction(lambda tx: tx.unlink("d/file")),
    wrap_in_transaction(lambda tx: tx.rename("other", "d/file")),
]
ADDITIONS = [
    lambda pool: write_file(pool, "d/new"),
    lambda pool: pool.symlink("file", "d/symlink"),
    lambda pool: pool.link("other", "d/link"),
    lambda pool: pool.clone("other", "d/clone"),
    wrap_in_transaction(lambda tx: tx.mkdir("d/sub")),
    lambda pool: pool.rename("other", "d/moved"),
]


@pytest.fixture
def pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        pool.mkdir("d")
        write_file(pool, "d/file", b"old")
        write_file(pool, "other", b"other")
        pool.setxattr("d/file", "user.kept", b"")
        yield pool


def assert_all_rejected(pool, changes):
    before = pool.stat("d/file").st_ctime_ns, pool.listdir("d")
    for change in changes:
        with expect_errno(errno.EPERM):
            change(pool)
    assert (pool.stat("d/file").st_ctime_ns, pool.listdir("d")) == before
    assert read_file(pool, "d/file") == b"old"


@pytest.mark.parametrize("flag", "ia")
def test_either_flag_rejects_changes_and_removal(pool, flag):
    pool.chattr("d/file", f"+{flag}")
    assert_all_rejected(pool, CHANGES + REMOVALS)
    pool.clone("d/file", "copy")
    assert (pool.lsattr("d/file"), pool.lsattr("copy"), read_file(pool, "copy")) == (
        flag,
        "",
        b"old",
    )
    pool.chattr("d/file", f"-{flag}")
    pool.unlink("d/file")


def test_only_append_only_flag_allows_append_and_touch(pool):
    appends = [lambda pool: pool.open("d/file", "ab").close(), lambda pool: pool.utime("d/file")]
    pool.setxattr("d/file", NAME, CAPABILITY)
    pool.chattr("d/file", "=i")
    assert_all_rejected(pool, appends)
    pool.chattr("d/file", "=a")
    for change in appends:
        change(pool)
    with pool.open("d/file", "ab") as file:
        file.write(b"er")
    assert (read_file(pool, "d/file"), pool.listxattr("d/file")) == (b"older", ["user.kept"])


def test_directory_flags_protect_entries_but_not_file_contents(pool):
    pool.chattr("d", "+i")
    assert_all_rejected(pool, REMOVALS + ADDITIONS)
    pool.chattr("d", "=a")
    assert_all_rejected(pool, REMOVALS)
    for change in ADDITIONS:
        change(pool)
    write_file(pool, "d/file", b"new")
    assert (len(pool.listdir("d")), pool.lsattr("d/sub")) == (1 + len(ADDITIONS), "")


@pytest.mark.parametrize("flag", "ia")
def test_flag_applies_to_already_open_files_and_transactions(pool, flag):
    with pool.open("d/file", "rb+") as file:
        with expect_errno(errno.EPERM), pool.transaction() as tx:
            tx.write_bytes("d/file", b"new")
            pool.chattr("d/file", f"+{flag}")
        uses = (lambda _: file.write(b"x"), lambda _: file.punch_hole(0, 1), lambda _: file.mmap())
        assert_all_rejected(pool, uses)


def test_writable_mapping_blocks_immutable_flag(pool):
    with pool.open("d/file", "rb+") as file:
        with file.mmap(), expect_errno(errno.EBUSY):
            pool.chattr("d/file", "+i")
        with file.mmap(writable=False) as mapping:
            pool.chattr("d/file", "+i")
            assert mapping[:] == b"old"


def test_flags_persist_across_reopen_and_in_snapshots(pool, pool_path):
    pool.chattr("d/file", "+ia")
    pool.create_snapshot("s")
    with expect_errno(errno.EPERM):
        pool.chattr("d/file", "-a")
    pool.chattr("d/file", "-i")
    pool.close()
    assert "append_only" in inspect_pool(pool_path, b"/d/file")["inode"]["flags"]
    with pmfs.Pool.open(pool_path) as pool, pool.open_snapshot("s") as old:
        assert (old.lsattr("d/file"), pool.lsattr("d/file")) == ("ia", "a")
        assert_all_rejected(pool, CHANGES)
        with expect_errno(errno.EROFS):
            old.chattr("d/file", "=")


def test_fsspec_enforces_flags_and_leaves_no_staged_file(pool, pool_path):
    pool.chattr("d/file", "+a")
    pool.chattr("d", "+a")
    pool.close()
    fs = PoolFileSystem(pool=pool_path, skip_instance_cache=True)
    for change in (lambda: fs.pipe("d/file", b"new"), lambda: fs.rm("d", recursive=True)):
        with expect_errno(errno.EPERM):
            change()
    with fs.open("d/file", "ab") as file:
        file.write(b"er")
    fs.open("d/new", "wb").close()
    fs.close()
    with pmfs.Pool.open(pool_path) as pool:
        assert (read_file(pool, "d/file"), sorted(pool.listdir("d"))) == (b"older", ["file", "new"])


def test_chattr_rejects_invalid_modes_special_files_and_format_1(pool, scratch_dir):
    for mode in "", "i", "+", "+s", "+i -a":
        with pytest.raises(ValueError, match=re.escape(repr(mode))):
            pool.chattr("other", mode)
    pool.mkfifo("fifo")
    with expect_errno(errno.ENOTTY):
        pool.chattr("fifo", "+i")
    make_format_1(scratch_dir / "old", MIB)
    with pmfs.Pool.open(scratch_dir / "old") as old, expect_errno(errno.EOPNOTSUPP) as caught:
        old.chattr(".", "+i")
    assert "pmfs upgrade" in str(caught.value)
