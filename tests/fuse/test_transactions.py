"""Tests the visibility and the failure handling of transactions on a mount."""

import errno
import mmap
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pmfs
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts.table import probe_disconnection
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client
from tests.support.library import MIB, create_python_command, expect_errno, run_python
from tests.support.mounts import create_environment, mount_pool
from tests.support.polling import wait_until
from tests.support.threads import repeat_in_threads

# The commit pauses at each batch of notifications until the test has read the FIFO `sent` and
# written the FIFO `resume`. The longer batch after the commit is dropped, so lookups must return
# the new files without it.
PAUSE_NOTIFICATIONS = """
import sys, trio
from pathlib import Path
from pmfs.fuse.notifications import Notifier
send = Notifier.send
async def send_and_pause(self, notifications):
    caller = sys._getframe(1).f_globals["__name__"]
    if caller not in ("pmfs.fuse.committer", "pmfs.fuse.invalidations"):
        return await send(self, notifications)  # such as the write-out before an unmount
    if len(notifications) <= 3:
        await send(self, notifications)
    await trio.to_thread.run_sync(Path({0!r}, "sent").write_text, "")
    await trio.to_thread.run_sync(Path({0!r}, "resume").read_text)
Notifier.send = send_and_pause
"""


def commit_files(root, **files):
    with pmfs.transaction(root) as tx:
        for name, data in files.items():
            tx.write_bytes(name, data)


def test_cached_names_attributes_and_listings_follow_a_commit(mount_directory):
    for name in ("data", "current", "journal"):
        (mount_directory / name).write_text(name)
    (mount_directory / "link").hardlink_to(mount_directory / "journal")
    assert not any((mount_directory / name).exists() for name in ("previous", "new"))
    assert (len(os.listdir(mount_directory)), (mount_directory / "link").stat().st_nlink) == (4, 2)
    before, large_data = mount_directory.stat(), os.urandom(2 * MIB + 1)
    with pmfs.transaction(mount_directory) as tx:
        tx.write_bytes("data", large_data)
        tx.rename("current", "previous")
        tx.unlink("journal")
        tx.mkdir("new")
        with tx.open("previous", "a") as stream:
            stream.write("!")
        assert tx.read_bytes("data") == large_data
        assert (mount_directory / "data").read_text() == "data"
    assert not any((mount_directory / name).exists() for name in ("current", "journal"))
    assert (
        (mount_directory / "data").read_bytes(),
        (mount_directory / "previous").read_text(),
    ) == (
        large_data,
        "current!",
    )
    assert (mount_directory / "new").is_dir()
    assert ((mount_directory / "link").stat().st_nlink, mount_directory.stat().st_nlink) == (
        1,
        before.st_nlink + 1,
    )
    assert sorted(os.listdir(mount_directory)) == ["data", "link", "new", "previous"]


def test_open_descriptors_and_mappings_keep_the_old_file(mount_directory):
    commit_files(mount_directory, file=b"old")
    with open(mount_directory / "file", "rb+", 0) as file, mmap.mmap(file.fileno(), 3) as mapping:
        commit_files(mount_directory, file=b"newer")
        assert (file.read(), mapping[:], os.fstat(file.fileno()).st_nlink) == (b"old", b"old", 0)
        mapping[:] = b"OLD"
        mapping.flush()
    assert (mount_directory / "file").read_bytes() == b"newer"


def test_a_working_directory_moves_with_its_name(mount_directory, monkeypatch):
    (mount_directory / "old/inner").mkdir(parents=True)
    monkeypatch.chdir(mount_directory / "old/inner")
    with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount_directory) as tx:
        tx.rename("old", "never")
        tx.mkdir("taken")
        (mount_directory / "taken").mkdir()
    assert Path.cwd() == mount_directory / "old/inner"
    with pmfs.transaction(mount_directory) as tx:
        tx.mkdir("made")
        tx.rename("old", "made/new")
    assert Path.cwd() == mount_directory / "made/new/inner"
    assert os.listdir("../..") == ["new"]
    with pmfs.transaction(mount_directory) as tx:
        tx.rmdir("made/new/inner")
    with expect_errno(errno.ENOENT):
        Path("file").touch()


def test_reader_never_sees_a_partial_commit(mount_directory):
    commit_files(mount_directory, a=b"0", b=b"0")
    source = """
        import sys, pmfs
        for count in range(1, 61):
            with pmfs.transaction(sys.argv[1]) as tx:
                tx.write_bytes("a", b"%d" % count)
                tx.write_bytes("b", b"%d" % count)
        assert not {"pmfs.engine", "cffi", "trio", "pyfuse3"} & set(sys.modules)
    """
    observed_counts, comparisons = [], set()
    with ThreadPoolExecutor() as threads:
        writer = threads.submit(run_python, source, mount_directory)
        while not writer.done():
            observed_counts += [int((mount_directory / name).read_bytes()) for name in "ab" * 20]
            os.listdir(mount_directory)
            try:
                with pmfs.transaction(mount_directory) as tx:
                    comparisons.add(tx.read_bytes("a") == tx.read_bytes("b"))
            except pmfs.ConflictError:
                continue
        writer.result()
    assert observed_counts == sorted(observed_counts)
    assert len(set(observed_counts)) > 2
    assert comparisons == {True}


REPLACE_AND_MOVE = """
    import os, sys, time, pmfs
    os.chdir(sys.argv[1])
    count, end = 0, time.monotonic() + 1
    while (count := count + 1) < 20 or time.monotonic() < end:
        with pmfs.transaction(".") as tx:
            tx.write_bytes("committed", b"%d" % count)
            tx.mkdir("new")
            tx.rename("new", "directory")
        with open("new", "w") as file:
            file.write(str(count))
        os.rename("new", "renamed")
"""


def test_lookup_readdir_and_open_never_miss_a_name_being_replaced(mount_directory):
    def open_files():
        for name, counts in observed_counts.items():
            counts.append(int((mount_directory / name).read_bytes()))

    def stat_files():
        assert all((mount_directory / name).stat().st_size for name in observed_counts)
        assert (mount_directory / "directory").is_dir()

    def list_directory():
        assert sorted(name for name in os.listdir(mount_directory) if name != "new") == names

    observed_counts = {"committed": [], "renamed": []}
    commit_files(mount_directory, **dict.fromkeys([*observed_counts, *map(str, range(200))], b"0"))
    (mount_directory / "directory").mkdir()
    names = sorted(os.listdir(mount_directory))
    with repeat_in_threads(open_files, stat_files, list_directory):
        run_python(REPLACE_AND_MOVE, mount_directory)
    for counts in observed_counts.values():
        assert counts == sorted(counts)
        assert len(set(counts)) > 2


def test_names_are_not_cached_during_a_commit(pool_path, tmp_path):
    for name in ("sent", "resume"):
        os.mkfifo(tmp_path / name)
    patch = PAUSE_NOTIFICATIONS.format(str(tmp_path))
    with (
        mount_pool(pool_path, "--no-restart", patch=patch, seconds=10) as mount,
        ThreadPoolExecutor() as threads,
    ):
        root = mount.path
        for name in ("listed", "target", "source"):
            (root / name).write_text("old")
        commit = threads.submit(commit_files, root, listed=b"new", target=b"new", missing=b"new")
        (tmp_path / "sent").read_text()
        assert (sorted(os.listdir(root)), (root / "missing").exists()) == (
            ["listed", "source", "target"],
            False,
        )
        assert (root / "listed").read_text() == "old"
        # This rename forces another round of notifications.
        (root / "source").rename(root / "target")
        for _ in range(2):
            (tmp_path / "resume").write_text("")
            (tmp_path / "sent").read_text()
        (tmp_path / "resume").write_text("")
        commit.result()
        assert {(root / name).read_text() for name in ("listed", "target", "missing")} == {"new"}


def test_create_on_stale_negative_dentry_opens_committed_file(pool_path):
    patch = "from pmfs.fuse import notifications\nasync def send(*_): pass\n"
    with mount_pool(pool_path, patch=patch + "notifications.Notifier.send = send") as mount:
        assert not (mount.path / "file").exists()
        commit_files(mount.path, file=b"one")
        with open(mount.path / "file", "ab") as file:
            file.write(b" two")
        assert (mount.path / "file").read_bytes() == b"one two"


def test_an_ordinary_write_conflicts(mount_directory):
    commit_files(mount_directory, file=b"old")
    with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount_directory) as tx:
        tx.write_bytes("copy", tx.read_bytes("file"))
        with open(mount_directory / "file", "rb+") as file:
            file.write(b"new")
    assert os.listdir(mount_directory) == ["file"]


def test_a_write_under_pmfs_run_conflicts(pool_path):
    with mount_pool(pool_path) as mount, launch_client() as client:
        commit_files(mount.path, file=b"old")
        fd = client.open(mount.path / "file")
        client.pwrite(fd, b"one")
        with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount.path) as tx:
            assert tx.read_bytes("file") == b"one"
            tx.write_bytes("file", b"lost")
            client.pwrite(fd, b"two")
        commit_files(mount.path, file=b"new")
        assert (client.pread(fd, 3), (mount.path / "file").read_bytes()) == (b"two", b"new")
    assert client.routes["served"] >= 2


def test_staged_space_is_freed_after_enospc_and_client_kill(pool_path):
    source = """
        import os, signal, sys, pmfs
        with pmfs.transaction(sys.argv[1]) as tx:
            tx.write_bytes("large", bytes(8 << 20))
            os.kill(os.getpid(), signal.SIGSTOP)
    """
    with mount_pool(pool_path) as mount:

        def get_staged_mib():
            return (mount.get_status()["used_bytes"] - initial_used_bytes) // MIB

        initial_used_bytes = mount.get_status()["used_bytes"]
        with expect_errno(errno.ENOSPC):
            commit_files(mount.path, small=b"x", large=bytes(70 * MIB))
        assert get_staged_mib() == 0
        with subprocess.Popen(
            create_python_command(source, mount.path), env=create_environment()
        ) as client:
            try:
                wait_until(lambda: get_staged_mib() >= 8)
                commit_files(mount.path, other=b"")
            finally:
                client.kill()
        wait_until(lambda: get_staged_mib() == 0)
        assert os.listdir(mount.path) == ["other"]


def test_daemon_kill_during_blocked_notification_leaves_no_process_blocked(pool_path):
    """The daemon never replies to the look-up of a mkdir, which therefore holds the directory lock
    that the notification needs. The workers relay the look-up of that name to pyfuse3."""
    patch = """
import trio
from pmfs.fuse.operations import Operations
original_lookup = Operations.lookup
async def lookup(self, parent, name, ctx):
    if name == b".snapshots":
        await trio.sleep_forever()
    return await original_lookup(self, parent, name, ctx)
Operations.lookup = lookup
"""
    with (
        mount_pool(pool_path, "--no-restart", patch=patch, seconds=10) as mount,
        ThreadPoolExecutor() as threads,
    ):
        commit_files(mount.path, file=b"old")
        notifier = mount.find_child("helpers.notifier")

        def is_blocked():
            tasks = Path(f"/proc/{notifier}/task").glob("*/status")
            return any("State:\tD" in task.read_text() for task in tasks)

        with expect_errno(errno.ENOTCONN), pmfs.transaction(mount.path) as tx:
            tx.write_bytes("file", b"new")
            mkdir_future = threads.submit((mount.path / ".snapshots").mkdir)
            time.sleep(0.2)
            kill_future = threads.submit(wait_until, is_blocked)
            kill_future.add_done_callback(lambda _: mount.send(signal.SIGKILL))
        kill_future.result()
        assert isinstance(mkdir_future.exception(10), OSError)
        assert mount.has_ended(10)
        assert probe_disconnection(str(mount.path))
        with expect_errno(errno.ENOTCONN):
            commit_files(mount.path, file=b"newer")
    with pmfs.Pool.open(pool_path) as pool, pool.open("file") as file:
        assert file.read() == "old"


def test_transaction_commits_ten_thousand_files(scratch_dir):
    make_pool(scratch_dir / "pool", 256 * MIB)
    with mount_pool(scratch_dir / "pool") as mount:
        commit_files(mount.path, **dict.fromkeys(map(str, range(9999)), b""), last=b"x")
        assert len(os.listdir(mount.path)) == 10_000
        assert (mount.path / "last").read_bytes() == b"x"
    assert_fsck_clean(scratch_dir / "pool")


def test_exceeding_step_limit_fails_with_e2big(pool_path):
    patch = "import pmfs.transactions.plan as plan; plan.MAX_STEPS = 5"
    with mount_pool(pool_path, patch=patch) as mount:
        commit_files(mount.path, **dict.fromkeys("abcde", b"old"))
        with expect_errno(errno.E2BIG) as caught:
            commit_files(mount.path, **dict.fromkeys("abcdef", b"new"))
        assert "5" in caught.value.strerror.split()
        assert [path.read_bytes() for path in mount.path.iterdir()] == [b"old"] * 5
