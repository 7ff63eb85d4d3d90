"""Concurrent changes to the pool while a transaction is open."""

import contextlib
import errno
import random

import pytest

import pmfs
from pmfs.engine.engine import Engine
from tests.support.library import PAGE, expect_errno, read_file, write_file
from tests.support.model.snapshot import describe_tree, get_exact_status
from tests.support.threads import repeat_in_threads, run_together


@pytest.fixture(autouse=True)
def tree(pool):
    pool.mkdir("d")
    pool.mkdir("empty")
    pool.symlink("d", "link")
    write_file(pool, "d/file", b"old")


def create_file_change(method, *arguments):
    def change(pool):
        with pool.open("d/file", "rb+") as file:
            getattr(file, method)(*arguments)

    return change


def replace_file(pool, path="d/file"):
    with pool.transaction() as tx:
        tx.write_bytes(path, b"concurrent")


def recreate_file(pool):
    pool.unlink("d/file")
    write_file(pool, "d/file", b"old")


def read_existing(tx):
    tx.read_bytes("d/file")


def read_missing(tx):
    with pytest.raises(FileNotFoundError):
        tx.read_bytes("new")


def fail_on_entries(step):
    def catch_error(tx):
        with expect_errno(errno.ENOTEMPTY):
            step(tx)

    return catch_error, lambda pool: pool.unlink("d/file")


CONFLICTS = {
    "emptied after rmdir": fail_on_entries(lambda tx: tx.rmdir("d")),
    "emptied after rename": fail_on_entries(lambda tx: tx.rename("empty", "d")),
    "overwritten": (read_existing, create_file_change("pwrite", b"x", 0)),
    "appended": (read_existing, create_file_change("pwrite", b"x", 3)),
    "shrunk": (read_existing, create_file_change("truncate", 1)),
    "extended": (read_existing, create_file_change("truncate", 9)),
    "punched": (read_existing, create_file_change("punch_hole", 0, PAGE)),
    "allocated": (read_existing, create_file_change("fallocate", 0, 9)),
    "replaced": (read_existing, replace_file),
    "recreated": (read_existing, recreate_file),
    "removed": (read_existing, lambda pool: pool.unlink("d/file")),
    "streamed": (lambda tx: tx.open("d/file", "rb"), create_file_change("pwrite", b"x", 0)),
    "copied": (lambda tx: tx.open("d/file", "ab"), create_file_change("pwrite", b"x", 0)),
    "missing": (read_missing, lambda pool: write_file(pool, "new")),
    "exclusive": (lambda tx: tx.open("new", "xb"), lambda pool: write_file(pool, "new")),
    "mkdir": (lambda tx: tx.mkdir("new"), lambda pool: pool.mkdir("new")),
    "unlink": (lambda tx: tx.unlink("d/file"), recreate_file),
    "rename": (lambda tx: tx.rename("d/file", "new"), replace_file),
    "linked": (lambda tx: tx.rename("d/file", "new"), lambda pool: pool.link("d/file", "new")),
    "rmdir": (lambda tx: tx.rmdir("empty"), lambda pool: write_file(pool, "empty/new")),
    "parent": (lambda tx: tx.write_bytes("empty/new", b""), lambda pool: pool.rmdir("empty")),
    "symlink": (lambda tx: tx.read_bytes("link/file"), lambda pool: pool.unlink("link")),
    "cycle": (lambda tx: tx.rename("d", "empty/d"), lambda pool: pool.rename("empty", "d/empty")),
    "now a directory": (lambda tx: tx.write_bytes("new", b""), lambda pool: pool.mkdir("new")),
}


@pytest.mark.parametrize("also_writes", [False, True])
@pytest.mark.parametrize("case", CONFLICTS)
def test_a_conflict_changes_nothing(pool, case, also_writes):
    transaction_step, concurrent_change = CONFLICTS[case]
    with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
        if also_writes:
            tx.write_bytes("result", b"data")
        transaction_step(tx)
        concurrent_change(pool)
        expected = describe_tree(pool, get_exact_status)
    assert describe_tree(pool, get_exact_status) == expected


def test_write_through_an_already_open_file_conflicts(pool):
    with pool.open("d/file", "rb+") as file:
        for _ in range(100):
            file.pwrite(b"x", 0)
        with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
            read_existing(tx)
            file.pwrite(b"y", 0)


def test_conflict_is_detected_after_thousands_of_other_changes(pool):
    with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
        read_missing(tx)
        write_file(pool, "new")
        for _ in range(1100):
            pool.rename("empty", "other")
            pool.rename("other", "empty")


def test_blind_writes_and_unrelated_changes_do_not_conflict(pool):
    with pool.transaction() as tx:
        read_existing(tx)
        tx.write_bytes("d/blind", b"staged")
        tx.rename("link", "target")
        replace_file(pool, "d/blind")
        write_file(pool, "target")
        write_file(pool, "d/neighbour")
        pool.chmod("d/file", 0o600)
        pool.chmod("d/blind", 0o640)
    assert (read_file(pool, "d/blind"), pool.readlink("target")) == (b"staged", "d")
    assert sorted(pool.listdir("d")) == ["blind", "file", "neighbour"]
    assert pool.stat("d/blind").st_mode & 0o777 == 0o640


def test_attributes_that_change_between_steps_are_reread(pool):
    pool.setxattr("d", "user.a", b"1" * 100)
    with pool.transaction() as tx:
        tx.write_bytes("d/first", b"")
        pool.removexattr("d", "user.a")
        write_file(pool, "reuses the pages", b"\xff" * (pool.statvfs().f_bavail - 50) * PAGE)
        tx.write_bytes("d/second", b"")
    assert (pool.listxattr("d"), len(pool.listdir("d"))) == ([], 3)


def test_concurrent_unlink_is_a_conflict_and_not_corruption(pool):
    pool.link("d/file", "hard")
    with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
        tx.write_bytes("d/file", b"staged")
        pool.unlink("d/file")
        tx.unlink("hard")


def test_a_conflict_that_is_caught_still_ends_the_transaction(pool):
    with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
        tx.mkdir("new")
        read_existing(tx)
        pool.rename("d/file", "moved")
        with pytest.raises(pmfs.ConflictError):
            read_existing(tx)
        pool.rename("moved", "d/file")
    assert not pool.exists("new")


def test_lookup_count_stays_linear_under_unrelated_changes(pool, monkeypatch):
    def wrap_with_counter(function):
        return lambda *arguments: lookups.append(1) or function(*arguments)

    count, lookups = 300, []
    for index in range(count):
        write_file(pool, f"{index}")
    for name in ("find_ino", "lookup"):
        monkeypatch.setattr(Engine, name, wrap_with_counter(getattr(Engine, name)))
    with pool.transaction() as tx:
        for index in range(count):
            tx.read_bytes(f"{index}")
            pool.mkdir(f"other {index}")
    assert count < len(lookups) < 10 * count


def test_concurrent_transfers_preserve_the_sum_for_every_reader(pool):
    accounts, sums = [f"account {index}" for index in range(4)], []
    for name in accounts:
        write_file(pool, name, b"100")

    def try_transfer(source, target):
        with contextlib.suppress(pmfs.ConflictError):
            with pool.transaction() as tx:
                tx.write_bytes(source, b"%d" % (int(tx.read_bytes(source)) - 1))
                tx.write_bytes(target, b"%d" % (int(tx.read_bytes(target)) + 1))
            return True

    def run_transfers(seed):
        rng = random.Random(seed)
        transfers = [rng.sample(accounts, 2) for _ in range(100)]
        for source, target in transfers:
            while not try_transfer(source, target):
                pass
        return transfers

    def record_sum():
        # The sum must be consistent even if the commit then fails.
        with contextlib.suppress(pmfs.ConflictError), pool.transaction() as tx:
            sums.append(sum(int(tx.read_bytes(name)) for name in accounts))

    with repeat_in_threads(record_sum):
        completed_transfers = run_together(
            *(lambda seed=seed: run_transfers(seed) for seed in range(3))
        )
    balances = dict.fromkeys(accounts, 100)
    for source, target in (pair for transfers in completed_transfers for pair in transfers):
        balances[source] -= 1
        balances[target] += 1
    assert {name: int(read_file(pool, name)) for name in accounts} == balances
    assert set(sums) == {400}
