"""A transaction that a restart interrupts reports whether it has committed."""

import contextlib
import errno
import os

import pytest

import pmfs
from pmfs.client.pool import PoolClient
from tests.restart.fatal_calls import iterate_kill_steps, mount_with_fatal_calls
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool

COMMIT = "pmfs.transactions.plan.Plan.commit"


def increment_counter(directory):
    """Returns whether the transaction has committed."""
    with contextlib.suppress(pmfs.ConflictError):
        with pmfs.transaction(directory) as transaction:
            count = int(transaction.read_bytes("counter")) + 1
            transaction.write_bytes("counter", b"%d" % count)
            transaction.mkdir(f"directory{count}")
        return True
    return False


def assert_counter_is(directory, count):
    assert (directory / "counter").read_bytes() == b"%d" % count
    assert directory.stat().st_nlink == 2 + count


def test_open_transaction_is_a_conflict_and_leaves_nothing(pool_path):
    with mount_pool(pool_path) as mount:
        (mount.path / "kept").touch()
        status = mount.get_status()
        with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount.path) as transaction:
            transaction.write_bytes("first", bytes(1 << 20))
            mount.restart()
            for _ in range(2):
                with pytest.raises(pmfs.ConflictError):
                    transaction.write_bytes("second", b"")
        assert mount.get_status()["used_bytes"] == status["used_bytes"]
        with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount.path) as transaction:
            transaction.unlink("kept")
            mount.restart()
        assert os.listdir(mount.path) == ["kept"]
        with expect_errno(errno.ENOTCONN), pmfs.transaction(mount.path) as transaction:
            mount.kill()
            transaction.unlink("kept")


def test_commit_reports_its_outcome_and_invalidates_the_kernels_caches(pool_path):
    with mount_with_fatal_calls(pool_path, COMMIT) as mount:
        root = mount.path
        (root / "counter").write_bytes(b"0")
        for step, count in ("before commit", 0), ("after commit", 1):
            root.stat()  # the kernel caches its link count
            with mount.die_at(step):
                assert increment_counter(root) == bool(count)
            assert_counter_is(root, count)
        (root / "moved").mkdir()
        with contextlib.chdir(root / "moved"), mount.die_at("after commit"):
            with pmfs.transaction(root) as transaction:
                transaction.rename("moved", "directory1/target")
            assert os.getcwd() == str(root / "directory1/target")


@pytest.mark.slow
def test_transaction_that_keeps_killing_the_daemon_fails(pool_path):
    with mount_with_fatal_calls(pool_path, COMMIT) as mount:
        (mount.path / "counter").write_bytes(b"0")
        with mount.die_at("before commit always"), expect_errno(errno.EIO):
            for _ in range(10):
                increment_counter(mount.path)
        assert increment_counter(mount.path)
        assert_counter_is(mount.path, 1)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_outcome_is_true_at_each_step(pool_path, mount_with_kill_points):
    """The snapshots make each commit follow another, which copies the directory."""
    with mount_with_kill_points(pool_path, seconds=600) as mount:
        results = []
        for index, kill in enumerate(iterate_kill_steps(mount)):
            (root := mount.path / str(index)).mkdir()  # each commit then has the same steps
            (root / "counter").write_bytes(b"0")
            with contextlib.closing(PoolClient(str(root))) as client:
                client.create_snapshot(str(index))
            with contextlib.ExitStack() as commit_scope, contextlib.suppress(pmfs.ConflictError):
                results.append(False)
                with pmfs.transaction(root) as transaction:
                    transaction.write_bytes("counter", b"1")
                    transaction.mkdir("directory")
                    commit_scope.enter_context(kill)
                results[-1] = True
            assert_counter_is(root, results[-1])
            with pmfs.transaction(root):  # it is not interrupted, which resets the thread's count
                pass
        assert results.count(False) > 2 < results.count(True)
