"""Tests overlayfs, id-mapped mounts, O_TMPFILE and birth times."""

import contextlib
import errno
import os
import stat
import subprocess
import time

import pytest

import pmfs
from pmfs.check.inspect import inspect_pool
from tests.support import linux
from tests.support.launcher import launch_client
from tests.support.library import MIB, expect_errno, make_format_1
from tests.support.machine import KERNEL
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.users import GROUP, USER, needs_root, run_as_user

FIRST_ID = 100_000
needs_id_mapping = pytest.mark.skipif(KERNEL < (6, 12), reason="FUSE has it since Linux 6.12")


def run_shell(script, directory, **options):
    command = ["sh", "-ec", script]
    return subprocess.check_output(command, cwd=directory, text=True, timeout=30, **options)


def open_tmpfile(directory, flags=0):
    return open(os.open(directory, os.O_TMPFILE | os.O_RDWR | flags, 0o640), "rb+", 0)


@contextlib.contextmanager
def mount_overlay(root):
    layers = "lowerdir=low,upperdir=up,workdir=work,index=on,redirect_dir=on"
    run_shell(f"mount -t overlay overlay -o {layers} all", root)
    try:
        yield root / "all"
    finally:
        run_shell("umount all", root)


@needs_root
def test_overlay_changes_persist_across_remount(mount_directory):
    run_shell(
        """mkdir -p low/tree/sub low/dir low/home up work all; cd low
        echo old > file; ln file link; touch gone tree/sub/leaf dir/kept home/program
        chown 0:5 home/program; chmod 2755 home/program; chmod 777 home""",
        mount_directory,
    )
    with mount_overlay(mount_directory) as merged:
        run_shell(
            "echo new >> file; mv file moved; rm -r gone tree; mkdir tree; mv dir other", merged
        )
        run_as_user(lambda: (merged / "home/program").rename(merged / "home/renamed"))
        with expect_errno(errno.EOPNOTSUPP):
            open_tmpfile(merged)
    whiteout = (mount_directory / "up/file").lstat()
    assert (stat.S_IFMT(whiteout.st_mode), whiteout.st_rdev) == (stat.S_IFCHR, 0)
    with mount_overlay(mount_directory) as merged:
        assert run_shell("find * | sort; cat link", merged).split() == [
            *("home", "home/renamed", "link", "moved", "other", "other/kept", "tree", "old", "new")
        ]
        assert (merged / "home/renamed").stat().st_mode == 0o102755


@needs_root
@needs_id_mapping
def test_an_id_mapped_mount_stores_the_ids_of_the_container(mount_directory):
    mapped_mount = mount_directory / "view"
    run_shell(
        f"mkdir view data; chown {USER}:{GROUP} data; echo secret > data/s; chmod 0 data/s",
        mount_directory,
    )
    container_user = {"user": FIRST_ID + USER, "group": FIRST_ID + GROUP, "extra_groups": []}
    with linux.mount_id_mapped(mount_directory / "data", mapped_mount, FIRST_ID):
        script = "mkdir d; touch f; ln -s f l; mv f g; chmod g+s d; setfacl -m m:r d; ! cat s"
        run_shell(script, mapped_mount, stderr=subprocess.DEVNULL, **container_user)
        assert (mapped_mount / "g").stat().st_uid == FIRST_ID + USER
        with expect_errno(errno.EOPNOTSUPP), pmfs.transaction(mapped_mount) as tx:
            tx.mkdir("new")
    statuses = [(mount_directory / "data" / name).lstat() for name in "dgl"]
    assert {(status.st_uid, status.st_gid) for status in statuses} == {(USER, GROUP)}
    assert statuses[0].st_mode & stat.S_ISGID


@needs_root
def test_only_root_lists_trusted_attributes(mount_directory):
    def assert_no_xattrs():
        assert os.listxattr(mount_directory) == []

    os.setxattr(mount_directory, "trusted.a", b"")
    run_as_user(assert_no_xattrs)
    assert os.listxattr(mount_directory) == ["trusted.a"]


def test_tmpfile_is_linked_atomically_or_freed_on_close(mount_directory):
    initial_free_pages = os.statvfs(mount_directory).f_bfree
    with open_tmpfile(mount_directory) as file:
        file.write(bytes(8 * MIB))
        assert os.statvfs(mount_directory).f_bfree < initial_free_pages - 2000
    assert os.statvfs(mount_directory).f_bfree > initial_free_pages - 10
    with (
        open_tmpfile(mount_directory) as file,
        open_tmpfile(mount_directory, os.O_EXCL) as exclusive,
    ):
        file.write(b"whole")
        os.setxattr(file.fileno(), "user.pmfs.box", b"0 1")
        assert (os.listdir(mount_directory), os.fstat(file.fileno()).st_nlink) == ([], 0)
        assert run_pmfs("find", mount_directory, "--box=0,1").stdout == ""
        linux.link_unnamed(file.fileno(), mount_directory / "named")
        assert run_pmfs("find", mount_directory, "--box=0,1").stdout == f"{mount_directory}/named\n"
        assert (
            (mount_directory / "named").read_bytes(),
            (mount_directory / "named").stat().st_nlink,
        ) == (b"whole", 1)
        (mount_directory / "named").unlink()
        for tmpfile in file, exclusive:
            with expect_errno(errno.ENOENT):
                linux.link_unnamed(tmpfile.fileno(), mount_directory / "again")


def test_recovery_frees_unlinked_tmpfile_and_keeps_linked_one(pool_path):
    with mount_pool(pool_path) as mount, launch_client() as client:
        fds = [client.open(mount.path, "os.O_TMPFILE | os.O_RDWR") for _ in range(2)]
        assert [client.pwrite(fd, b"whole") for fd in fds] == [5, 5]
        assert run_pmfs("snapshot", "create", mount.path, "s").returncode == 0
        parent = client.open(mount.path, "os.O_PATH")
        assert client(f"os.link('/proc/self/fd/{fds[0]}', 'named', dst_dir_fd={parent})") is None
        assert os.listdir(mount.path / ".snapshots/s") == []
        mount.kill()
        client(f"os.close({parent})")
    with pmfs.Pool.open(pool_path) as pool, pool.open("named") as file:
        assert file.read() == "whole"
        assert pool.recovery.endswith("freed 1.")


@pytest.mark.skipif(KERNEL < (6, 6), reason="FUSE has statx since Linux 6.6")
def test_birth_time_never_changes(pool_path, scratch_dir):
    start_ns = time.time_ns()
    with mount_pool(pool_path) as mount:
        run_shell("echo a > file; mkdir dir; ln -s file link; mkfifo fifo", mount.path)
        names = ["file", "dir", "link", "fifo", "."]
        birth_times_ns = [linux.get_birth_ns(mount.path / name) for name in names]
        assert (
            birth_times_ns[-1]
            < start_ns
            < birth_times_ns[0]
            < birth_times_ns[1]
            < birth_times_ns[2]
            < birth_times_ns[3]
            < time.time_ns()
        )
        assert run_pmfs("snapshot", "create", mount.path, "s").returncode == 0
        run_shell(
            "echo b >> file; touch -h -d 1999-01-01 * .; mv file dir; mv dir/file .", mount.path
        )
    with mount_pool(pool_path) as mount:
        for root in mount.path / ".snapshots/s", mount.path:
            assert [linux.get_birth_ns(root / name) for name in names] == birth_times_ns
            assert linux.lsattr(root / "file") == ""
        assert run_shell("stat -c '%s %h %a %W' .snapshots", mount.path) == "1 3 700 0\n"
    assert inspect_pool(pool_path, b"/file")["inode"]["birth_ns"] == birth_times_ns[0]
    make_format_1(scratch_dir / "old", MIB)
    with mount_pool(scratch_dir / "old") as mount:
        (mount.path / "file").touch()
        assert linux.get_birth_ns(mount.path / "file") is None
