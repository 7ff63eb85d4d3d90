"""Tests access to `.snapshots`, privileged files inside it, and the reservation of its name."""

import contextlib
import errno
import os
import shutil
import stat
import struct
import subprocess
from unittest import mock

import pytest

import pmfs
from pmfs.client.pool import PoolClient
from pmfs.fs.namespace.names import RENAME_EXCHANGE
from tests.support import linux
from tests.support.library import expect_errno, read_file, write_file
from tests.support.mounts import create_older_linux_patch, mount_pool, run_pmfs
from tests.support.users import GROUP, USER, needs_root, run_as_user

pytestmark = needs_root
SHARED_OPTIONS = ("-o", "allow_other,suid,dev")
CAP_NET_RAW = 1 << 13
EFFECTIVE_CAPABILITY = struct.pack("<5I", 0x02000001, CAP_NET_RAW, 0, 0, 0)


def call_daemon(mount, method, *arguments):
    with contextlib.closing(PoolClient(str(mount.path))) as client:
        return getattr(client, method)(*arguments)


def get_mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def run_command_as_user(*command):
    options = {"user": USER, "group": GROUP, "extra_groups": [], "timeout": 30}
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_snapshots_directory_is_private_to_pool_owner_until_chmod(pool_path):
    def assert_denied():
        with expect_errno(errno.EACCES):
            (directory / "monday/key").read_text()
        with expect_errno(errno.EACCES):
            call_daemon(mount, "snapshots")
        with expect_errno(errno.EPERM):
            directory.chmod(0o755)

    def assert_allowed():
        assert (directory / "monday/key").read_text() == "secret"
        assert call_daemon(mount, "snapshots")[0][0] == "monday"

    with mount_pool(pool_path, *SHARED_OPTIONS) as mount:
        directory = mount.path / ".snapshots"
        (mount.path / "key").write_text("secret")
        os.chown(mount.path, USER, GROUP)
        call_daemon(mount, "create_snapshot", "monday")
        (mount.path / "key").chmod(0o600)
        assert (directory.stat().st_uid, get_mode(directory)) == (0, 0o700)
        run_as_user(assert_denied)
        directory.chmod(0o755)
        run_as_user(assert_allowed)
        directory.chmod(0o700)
        run_as_user(assert_denied)
        with expect_errno(errno.EROFS):
            os.chown(directory, USER, -1)
        os.chown(pool_path, USER, GROUP)
        run_as_user(assert_allowed)


def test_listing_snapshots_needs_search_permission_on_the_root(pool_path):
    def assert_denied():
        with expect_errno(errno.EACCES):
            call_daemon(mount, "snapshots")

    with mount_pool(pool_path, *SHARED_OPTIONS) as mount:
        call_daemon(mount, "create_snapshot", "monday")
        (mount.path / ".snapshots").chmod(0o755)
        mount.path.chmod(0o700)
        run_as_user(assert_denied)


def test_snapshots_directory_mode_survives_kill_rollback_and_delete(pool_path):
    with mount_pool(pool_path) as mount:
        assert os.listdir(mount.path / ".snapshots") == []
        (mount.path / ".snapshots").chmod(0o755)
        mount.kill()
    with mount_pool(pool_path) as mount:
        call_daemon(mount, "create_snapshot", "monday")
        assert get_mode(mount.path / ".snapshots") == 0o755
        (mount.path / ".snapshots").chmod(0o710)
    assert run_pmfs("snapshot", "rollback", pool_path, "monday").returncode == 0
    with mount_pool(pool_path) as mount:
        call_daemon(mount, "delete_snapshot", "monday")
        assert get_mode(mount.path / ".snapshots") == 0o710


def create_privileged_files(directory):
    for name, mode in {"setuid": 0o4755, "setgid": 0o2755, "capable": 0o755}.items():
        shutil.copy("/bin/cat", directory / name)
        (directory / name).chmod(mode)
    os.setxattr(directory / "capable", "security.capability", EFFECTIVE_CAPABILITY)
    os.mknod(directory / "device", stat.S_IFCHR, os.makedev(1, 3))
    (directory / "device").chmod(0o666)


def get_gained_privileges(directory):
    gained = set()
    for name, text in ("setuid", f"Uid:\t{USER}\t0"), ("setgid", f"Gid:\t{GROUP}\t0"):
        (directory / name).stat()
        gained |= (
            {name} if text in run_command_as_user(directory / name, "/proc/self/status") else set()
        )
    if f"CapEff:\t{CAP_NET_RAW:016x}" in run_command_as_user(
        directory / "capable", "/proc/self/status"
    ):
        gained.add("capable")
    with contextlib.suppress(PermissionError):
        linux.get_birth_ns(directory / "device")
        os.close(os.open(directory / "device", os.O_RDONLY))
        gained.add("device")
    return gained


def describe_files(directory):
    statuses = {path: path.stat() for path in directory.iterdir()}
    return {
        path.name: (status.st_mode, status.st_uid, status.st_rdev, os.listxattr(path))
        for path, status in statuses.items()
    } | {"capability": os.getxattr(directory / "capable", "security.capability")}


def test_snapshot_files_grant_no_privileges_but_backups_preserve_them(pool_path, tmp_path):
    with mount_pool(pool_path, *SHARED_OPTIONS) as mount:
        snapshot = mount.path / ".snapshots/monday"
        create_privileged_files(mount.path)
        call_daemon(mount, "create_snapshot", "monday")
        snapshot.parent.chmod(0o755)
        assert get_gained_privileges(mount.path) == {"setuid", "setgid", "capable", "device"}
        assert get_gained_privileges(snapshot) == set()
        tar = "tar --xattrs --xattrs-include='*'"
        for command in "cp -a . {}", "rsync -aX . {}", f"{tar} -c . | {tar} -xC {{}}":
            (backup := tmp_path / command.split()[0]).mkdir()
            subprocess.run(command.format(backup), shell=True, cwd=snapshot, check=True, timeout=30)
            assert describe_files(backup) == describe_files(mount.path)
        assert get_gained_privileges(snapshot) == set()


def test_setuid_bit_is_masked_on_kernel_that_caches_every_reply(pool_path):
    with mount_pool(pool_path, patch=create_older_linux_patch(31)) as mount:
        create_privileged_files(mount.path)
        call_daemon(mount, "create_snapshot", "monday")
        assert get_mode(mount.path / ".snapshots/monday/setuid") == 0o755


def test_no_operation_can_create_or_replace_the_reserved_name(pool_path):
    with mount_pool(pool_path) as mount:
        name, directory = mount.path / ".snapshots", mount.path / "directory"
        (directory / ".snapshots").mkdir(parents=True)
        (mount.path / "file").touch()
        for operation, expected_errno in [
            (name.mkdir, errno.EEXIST),
            (lambda: name.symlink_to("directory"), errno.EEXIST),
            (lambda: name.hardlink_to(mount.path / "file"), errno.EEXIST),
            (lambda: os.mkfifo(name), errno.EEXIST),
            (lambda: name.write_text(""), errno.EISDIR),
            (lambda: directory.rename(name), errno.EPERM),
            (lambda: linux.rename(directory, name, RENAME_EXCHANGE), errno.EPERM),
            (lambda: linux.rename(name, directory, RENAME_EXCHANGE), errno.EPERM),
            (lambda: name.rename(mount.path / "other"), errno.EPERM),
            (name.rmdir, errno.EPERM),
        ]:
            with expect_errno(expected_errno):
                operation()
        with pmfs.transaction(mount.path) as tx:
            assert_name_is_reserved(tx.mkdir, tx.rename, lambda path: tx.write_bytes(path, b""))
        assert sorted(os.listdir(mount.path)) == ["directory", "file"]
    with pmfs.Pool.open(pool_path) as pool:
        assert_name_is_reserved(pool.mkdir, pool.rename, lambda path: write_file(pool, path))
        for function in pool.link, pool.symlink, pool.clone:
            with expect_errno(errno.EPERM):
                function("file", ".snapshots")


def assert_name_is_reserved(mkdir, rename, create_file):
    for operation in mkdir, lambda path: rename("directory", path), create_file:
        with expect_errno(errno.EPERM):
            operation("directory/../.snapshots")


@contextlib.contextmanager
def open_as_earlier_release(pool_path):
    """Yields the pool with a user's file at /.snapshots/monday/data, which a release that did not
    reserve the name allowed."""
    with (
        mock.patch("pmfs.fs.namespace.names.SNAPSHOTS_NAME", b""),
        mock.patch("pmfs.fs.snapshots.snapshots.rename_conflicting_entry"),
        pmfs.Pool.open(pool_path) as pool,
    ):
        write_file(pool, "data", b"original")
        pool.makedirs(".snapshots/monday")
        write_file(pool, ".snapshots/monday/data", b"substitute")
        yield pool


def test_an_existing_entry_keeps_its_name_until_the_first_snapshot(pool_path):
    with open_as_earlier_release(pool_path) as pool:
        write_file(pool, ".snapshots.renamed")
    with mount_pool(pool_path) as mount:
        assert (mount.path / ".snapshots/monday/data").read_bytes() == b"substitute"
        assert not (mount.path / ".snapshots.renamed.2").exists()
        call_daemon(mount, "create_snapshot", "monday")
        assert (mount.path / ".snapshots/monday/data").read_bytes() == b"original"
        assert (mount.path / ".snapshots.renamed.2/monday/data").read_bytes() == b"substitute"


@pytest.mark.parametrize("access", ["ro", "rw"])
def test_an_existing_entry_never_hides_existing_snapshots(pool_path, access):
    with open_as_earlier_release(pool_path) as pool:
        pool.create_snapshot("monday")
    with mount_pool(pool_path, "-o", access) as mount:
        assert (mount.path / ".snapshots/monday/data").read_bytes() == b"original"
        for path in ".snapshots.renamed", ".snapshots/monday/.snapshots":
            assert (mount.path / path / "monday/data").read_bytes() == b"substitute"
    assert run_pmfs("snapshot", "rollback", pool_path, "monday").returncode == 0
    with pmfs.Pool.open(pool_path) as pool:
        assert read_file(pool, ".snapshots.renamed/monday/data") == b"substitute"


def test_a_full_pool_renames_an_existing_entry(pool_path):
    with open_as_earlier_release(pool_path) as pool, pool.open("filler", "wb", buffering=0) as file:
        pool.create_snapshot("monday")
        for size in 1 << 20, 4096:
            with contextlib.suppress(OSError):
                while True:
                    file.write(b"f" * size)
    with pmfs.Pool.open(pool_path) as pool:
        assert sorted(pool.listdir()) == [".snapshots.renamed", "data", "filler"]


def test_a_transaction_reads_in_a_snapshot(pool_path):
    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_text("old")
        call_daemon(mount, "create_snapshot", "monday")
        (mount.path / "file").write_text("new")
        with pmfs.transaction(mount.path / ".snapshots/monday") as tx:
            assert tx.read_bytes("file") == b"old"
            with expect_errno(errno.EXDEV):
                tx.read_bytes("../../file")
