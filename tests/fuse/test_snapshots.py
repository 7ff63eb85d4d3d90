import errno
import json
import os
import random
import re
import subprocess
import threading

import pytest

import pmfs
from tests.support.library import MIB, PAGE, expect_errno
from tests.support.mounts import MODES, assert_command_fails, mount_pool, run_pmfs
from tests.support.polling import wait_until
from tests.support.users import needs_root, run_as_user


@pytest.fixture
def mount(pool_path, mode):
    options = ["-o", "allow_other"] if os.getuid() == 0 else []
    with mount_pool(pool_path, *MODES[mode], *options) as mount:
        yield mount


def run_snapshot_command(*arguments):
    result = run_pmfs("snapshot", *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def get_used_bytes(path):
    statistics = os.statvfs(path)
    return (statistics.f_blocks - statistics.f_bfree) * statistics.f_frsize


def test_snapshot_is_read_only_and_distinct_from_live_tree(mount, tmp_path):
    root, snapshot_root = mount.path, mount.path / ".snapshots/monday"
    (root / "d").mkdir()
    for number in range(400):
        (root / f"d/{number}").write_text(f"old {number}")
    (root / "same").write_bytes(b"s" * 9 * PAGE)
    (root / "link").symlink_to("d/1")
    os.link(root / "d/2", root / "hardlink")
    os.setxattr(root / "d", "user.pmfs.box", b"0,0,1,1")
    subprocess.run(["cp", "-a", root, tmp_path / "expected"], check=True)
    assert os.listdir(root / ".snapshots") == []
    with open(root / "d/0", "r+b", buffering=0) as file:
        run_snapshot_command("create", root / "d", "monday")
        file.write(b"new")
    subprocess.run(
        "rm -r link hardlink d/1*; mv d e; echo more >>e/2", shell=True, cwd=root, check=True
    )

    assert sorted(os.listdir(root)) == ["e", "same"]
    assert os.listdir(root / ".snapshots") == ["monday"]
    subprocess.run(["diff", "-r", snapshot_root, tmp_path / "expected"], check=True)
    assert not os.path.samefile(snapshot_root / "same", root / "same")
    assert os.path.samefile(snapshot_root / "hardlink", snapshot_root / "d/2")
    assert run_pmfs("find", snapshot_root, "--box", "0,0,5,5").stdout == f"{snapshot_root}/d\n"
    for change in (
        lambda: open(snapshot_root / "same", "r+b"),  # noqa: SIM115
        lambda: (snapshot_root / "new").touch(),
        lambda: (snapshot_root / "same").unlink(),
        lambda: (snapshot_root / "same").chmod(0),
        lambda: os.truncate(snapshot_root / "same", 0),
        lambda: os.setxattr(snapshot_root / "same", "user.a", b""),
        lambda: os.rename(root / "same", snapshot_root / "moved"),
        lambda: os.rename(snapshot_root / "same", root / "moved"),
        lambda: (root / ".snapshots/new").mkdir(),
    ):
        with expect_errno(errno.EROFS):
            change()
    with expect_errno(errno.EROFS), pmfs.transaction(snapshot_root) as tx:
        tx.mkdir("new")
    with expect_errno(errno.EXDEV):
        os.link(snapshot_root / "same", root / "linked")

    with open(snapshot_root / "d/1", "rb") as snapshot_file:
        run_snapshot_command("delete", root, "monday")
        assert os.listdir(root / ".snapshots") == []
        assert os.pread(snapshot_file.fileno(), 9, 0) == b"old 1"


@pytest.mark.parametrize("mode", ["direct"])
def test_archivers_do_not_hardlink_a_file_to_its_snapshot(mount, tmp_path):
    (mount.path / "file").write_text("old")
    os.link(mount.path / "file", mount.path / "hardlink")
    run_snapshot_command("create", mount.path, "kept")
    (mount.path / "file").write_text("new")
    for command in "cp -a --parents {} {}", "tar -c {} | tar -xC {}", "rsync -aHR {} {}":
        (copy := tmp_path / command.split()[0]).mkdir()
        script = command.format("file hardlink .snapshots/kept", copy)
        subprocess.run(script, shell=True, cwd=mount.path, check=True)
        for root, text in (copy, "new"), (copy / ".snapshots/kept", "old"):
            assert ((root / "file").read_text(), (root / "file").stat().st_nlink) == (text, 2)


def test_snapshot_commands_work_on_mounted_and_unmounted_pools(pool_path):
    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_bytes(b"a" * MIB)
        run_snapshot_command("create", pool_path, "first one")
        (mount.path / "file").write_bytes(b"b")
        assert_command_fails(run_pmfs("snapshot", "create", mount.path, "first one"), "'first one'")
        assert_command_fails(run_pmfs("snapshot", "create", mount.path, "a/b"), "'a/b'")
        assert_command_fails(run_pmfs("snapshot", "delete", mount.path, "other"), "'other'")
        assert_command_fails(run_pmfs("snapshot", "rollback", pool_path, "first one"), "unmount")
        output = run_pmfs("stat", mount.path).stdout
        assert re.search(r"\nsnapshots +1\ndirect mappings +0\n.*directories take \d", output, re.S)
        (entry,) = json.loads(run_snapshot_command("list", mount.path, "--json"))
        assert MIB <= entry["exclusive_bytes"] < MIB + 4 * PAGE
    run_snapshot_command("create", pool_path, "second")
    run_snapshot_command("rollback", pool_path, "first one")
    assert [line[33:] for line in run_snapshot_command("list", pool_path).splitlines()] == [
        "name",
        "first one",
        "second",
    ]
    with mount_pool(pool_path) as mount:
        assert (mount.path / "file").read_bytes() == b"a" * MIB
        assert (mount.path / ".snapshots/second/file").read_bytes() == b"b"


@needs_root
def test_other_users_read_with_snapshot_permissions_and_cannot_administer(mount):
    from pmfs.client.pool import PoolClient

    def check_access():
        assert (mount.path / ".snapshots/kept/open").read_text() == "open"
        with expect_errno(errno.EACCES):
            (mount.path / ".snapshots/kept/closed").read_text()
        client = PoolClient(str(mount.path))
        assert client.snapshots()[0][0] == "kept"
        for request in client.create_snapshot, client.delete_snapshot:
            with expect_errno(errno.EPERM):
                request("kept")
        with expect_errno(errno.EPERM):
            client.grow(1 << 30)

    (mount.path / ".snapshots").chmod(0o755)
    for name, modes in {"open": (0o644, 0o600), "closed": (0o600, 0o644)}.items():
        (mount.path / name).write_text(name)
        (mount.path / name).chmod(modes[0])
    run_snapshot_command("create", mount.path, "kept")
    (mount.path / "open").chmod(0o600), (mount.path / "closed").chmod(0o644)
    run_as_user(check_access)


def test_cp_shares_pages_also_from_a_snapshot(mount):
    root, data = mount.path, random.Random(0).randbytes(40 * MIB + 7)
    (root / "first").write_bytes(data)
    run_snapshot_command("create", root, "kept")
    before = get_used_bytes(root)
    for source, target in ("first", "second"), (".snapshots/kept/first", "third"):
        subprocess.run(["cp", source, target], cwd=root, check=True)
    assert get_used_bytes(root) - before < len(data) / 100
    expected = bytearray(data)
    # The kernel copies a partial page that has other data, and then also copies the rest of the
    # range without sharing.
    for shift, start, is_shared in (PAGE, 0, True), (41 * MIB, 9, True), (PAGE, 9, False):
        end = start + 3 * MIB
        with open(root / "second", "rb+") as second, open(root / "first", "rb") as first:
            offset = start
            while offset < end:
                offset += os.copy_file_range(
                    first.fileno(), second.fileno(), end - offset, offset, shift + offset
                )
        expected = expected.ljust(shift + start, b"\0")
        expected[shift + start : shift + end] = data[start:end]
        assert (root / "second").read_bytes() == expected
        assert not is_shared or get_used_bytes(root) - before < len(data) / 100
    (root / "first").unlink()
    assert (root / "second").read_bytes() == expected
    assert (root / "third").read_bytes() == data


def test_first_copy_file_range_of_a_mount_can_read_a_snapshot(mount):
    (mount.path / "file").write_bytes(b"kept")
    run_snapshot_command("create", mount.path, "kept")
    with open(mount.path / ".snapshots/kept/file") as old, open(mount.path / "new", "w") as new:
        assert os.copy_file_range(old.fileno(), new.fileno(), PAGE) == 4


def test_a_shared_copy_replaces_data_by_holes_and_holes_by_data(mount):
    with open(mount.path / "a", "w+b") as source, open(mount.path / "b", "w+b") as target:
        os.pwrite(source.fileno(), b"a" * PAGE, PAGE)
        os.pwrite(target.fileno(), b"b", 0)
        assert os.copy_file_range(source.fileno(), target.fileno(), MIB, 0, 0) == 2 * PAGE
        assert target.read() == bytes(PAGE) + b"a" * PAGE


def test_overwrite_that_fails_with_enospc_changes_nothing(mount):
    old = b"o" * 5 * PAGE
    (mount.path / "file").write_bytes(old)
    run_snapshot_command("create", mount.path, "kept")
    with open(mount.path / "file", "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"o", 4 * PAGE)
        with open(mount.path / "filler", "wb", buffering=0) as filler:
            for size in MIB, PAGE:
                with expect_errno(errno.ENOSPC):
                    while True:
                        filler.write(bytes(size))
        for size, offset in (10, 1), (PAGE, 0), (2 * PAGE, 9):
            with expect_errno(errno.ENOSPC):
                os.pwrite(file.fileno(), b"n" * size, offset)
            # On a busy machine, the kernel may drop its cached copy late.
            wait_until(lambda: os.pread(file.fileno(), MIB, 0) == old)
        run_snapshot_command("delete", mount.path, "kept")
        assert os.pwrite(file.fileno(), b"n" * 2 * PAGE, 9) == 2 * PAGE


def test_unaligned_copy_that_fails_with_enospc_changes_nothing(mount):
    (mount.path / "source").write_bytes(b"n" * 30 * PAGE)
    (mount.path / "target").write_bytes(b"o" * PAGE)
    with open(mount.path / "filler", "wb", buffering=0) as filler:
        for size in MIB, PAGE:
            with expect_errno(errno.ENOSPC):
                while True:
                    filler.write(bytes(size))
    with open(mount.path / "source", "rb") as source, open(mount.path / "target", "r+b") as target:
        with expect_errno(errno.ENOSPC):
            os.copy_file_range(source.fileno(), target.fileno(), MIB, 9, 9)
        assert target.read() == b"o" * PAGE


def test_mounted_pool_grows_during_concurrent_writes(mount):
    is_done, failures = threading.Event(), []

    def write_until_done():
        with open(mount.path / "busy", "wb", buffering=0) as file:
            while not is_done.is_set():
                failures.extend([1] * (os.pwrite(file.fileno(), bytes(5000), 0) != 5000))

    thread = threading.Thread(target=write_until_done)
    thread.start()
    try:
        assert "200 MiB" in run_pmfs("grow", mount.path, "--size", "200M").stdout
        (mount.path / "large").write_bytes(bytes(150 * MIB))
        assert_command_fails(run_pmfs("grow", mount.path, "--size", "100M"), "shrink")
        assert_command_fails(run_pmfs("grow", mount.path, "--size", "10T"), "unmount")
    finally:
        is_done.set()
        thread.join()
    assert not failures and mount.get_status()["size_bytes"] == 200 * MIB
