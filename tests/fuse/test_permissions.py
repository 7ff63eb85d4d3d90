"""Tests permission checks with allow_other, and the removal of setuid, setgid and capabilities."""

import os
import stat
import struct
import subprocess

import pytest

from tests.support.capabilities import CAPABILITY, CHANGES, assert_removes_capabilities
from tests.support.model.directory import Directory

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="acting as other users needs root")

USER, GROUP, OTHER_GROUP = 4321, 4322, 4323


def run_shell_as_user(script, directory, groups=()):
    return subprocess.run(
        ["sh", "-c", script],
        cwd=directory,
        user=USER,
        group=GROUP,
        extra_groups=groups,
        capture_output=True,
    ).returncode


def encode_acl(user_bits):
    """Returns an ACL with rw- for the owner, `user_bits` for USER, and no access for anyone
    else."""
    entries = [(1, 6, -1), (2, user_bits, USER), (4, 0, -1), (16, 7, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def create_file(path, mode, uid=0, gid=0):
    path.write_bytes(b"old")
    os.chown(path, uid, gid)
    path.chmod(mode)
    return path


def get_cached_mode(path):
    """Returns the mode of `path`. Requesting only the mode makes the kernel use its cached
    value."""
    return int(subprocess.run(["stat", "-c", "%a", path], capture_output=True).stdout, 8)


def test_mode_bits_are_enforced(mount_directory):
    create_file(mount_directory / "file", 0o604)
    assert run_shell_as_user("cat file", mount_directory) == 0
    assert run_shell_as_user("echo x >> file", mount_directory) != 0
    assert run_shell_as_user("touch new", mount_directory) != 0


def test_new_file_is_owned_by_its_creator(mount_directory):
    mount_directory.chmod(0o777)
    assert run_shell_as_user("touch new", mount_directory) == 0
    assert ((mount_directory / "new").stat().st_uid, (mount_directory / "new").stat().st_gid) == (
        USER,
        GROUP,
    )


def test_user_writes_read_only_file_only_through_creating_descriptor(mount_directory):
    mount_directory.chmod(0o777)
    assert (
        run_shell_as_user(
            "umask 222; (echo abcdef; perl -e 'truncate STDOUT, 2 or die') > file", mount_directory
        )
        == 0
    )
    assert run_shell_as_user("echo x >> file", mount_directory) != 0
    assert (get_cached_mode(mount_directory / "file"), (mount_directory / "file").read_bytes()) == (
        0o444,
        b"ab",
    )


def test_sticky_directory_restricts_unlink_and_rename_to_owners(mount_directory):
    mount_directory.chmod(0o1777)
    create_file(mount_directory / "root_file", 0o666)
    assert run_shell_as_user("touch user_file", mount_directory) == 0
    for script in ("rm -f root_file", "mv root_file taken", "mv -f user_file root_file"):
        assert run_shell_as_user(script, mount_directory) != 0
    assert run_shell_as_user("mv user_file moved && rm moved", mount_directory) == 0
    assert (os.listdir(mount_directory), (mount_directory / "root_file").read_bytes()) == (
        ["root_file"],
        b"old",
    )
    os.chown(mount_directory, USER, -1)
    assert run_shell_as_user("rm -f root_file", mount_directory) == 0


def test_setgid_directory_propagates_group_and_setgid_bit(mount_directory):
    os.chown(mount_directory, 0, OTHER_GROUP)
    mount_directory.chmod(0o2777)
    script = "umask 022; mkdir d && touch d/file && mkfifo d/fifo && ln -s file d/link"
    assert run_shell_as_user(script, mount_directory) == 0
    assert {path.lstat().st_gid for path in mount_directory.rglob("*")} == {OTHER_GROUP}
    assert (
        get_cached_mode(mount_directory / "d"),
        get_cached_mode(mount_directory / "d/file"),
    ) == (0o2755, 0o644)


def test_an_acls_mask_follows_chmod_and_limits_what_it_grants(mount_directory):
    path = create_file(mount_directory / "file", 0o600)
    os.setxattr(path, "system.posix_acl_access", encode_acl(6))
    assert run_shell_as_user("echo x >> file", mount_directory) == 0
    path.chmod(0o640)
    assert (
        run_shell_as_user("cat file", mount_directory),
        run_shell_as_user("echo x >> file", mount_directory) != 0,
    ) == (0, True)
    os.removexattr(path, "system.posix_acl_access")
    assert run_shell_as_user("cat file", mount_directory) != 0


def test_an_acl_grants_and_is_inherited_despite_the_umask(mount_directory):
    path = create_file(mount_directory / "file", 0o600)
    assert run_shell_as_user("cat file", mount_directory) != 0
    os.setxattr(path, "system.posix_acl_access", encode_acl(4))
    assert (run_shell_as_user("cat file", mount_directory), get_cached_mode(path)) == (0, 0o670)
    os.setxattr(mount_directory, "system.posix_acl_default", encode_acl(6))
    subprocess.run(["sh", "-c", "umask 077; touch new"], cwd=mount_directory, check=True)
    assert run_shell_as_user("echo x >> new", mount_directory) == 0


@pytest.mark.parametrize("change", ["echo x >> file", "truncate -s 1 file", ": > file"])
def test_a_change_by_a_user_removes_setuid_and_setgid(mount_directory, change):
    path = create_file(mount_directory / "file", 0o6777)
    assert run_shell_as_user(change, mount_directory) == 0
    assert get_cached_mode(path) == 0o777


@pytest.mark.parametrize("setuid", [0, stat.S_ISUID])
@pytest.mark.parametrize(("groups", "expected_mode"), [([OTHER_GROUP], 0o2666), ([], 0o666)])
def test_setgid_without_execute_is_cleared_only_by_non_members(
    mount_directory, setuid, groups, expected_mode
):
    create_file(mount_directory / "source", 0o644)
    for change in (
        "truncate -s 1 file",
        "echo x >> file",
        "cp source file",
        *(f"fallocate {flag} -l 2 file" for flag in ("", "--punch-hole", "--zero-range", "-n")),
    ):
        path = create_file(mount_directory / "file", 0o666, gid=OTHER_GROUP)
        path.chmod(0o2666 | setuid)
        assert run_shell_as_user(change, mount_directory, groups) == 0
        assert get_cached_mode(path) == expected_mode, change


def test_root_keeps_setuid_through_a_write_but_not_a_chown(mount_directory):
    path = create_file(mount_directory / "file", 0o4755)
    with path.open("ab") as file:
        file.write(b"x")
    assert get_cached_mode(path) == 0o4755
    path.chmod(0o6755)
    os.chown(path, USER, -1)
    assert get_cached_mode(path) == 0o755


def test_a_write_removes_capabilities_each_time(mount_directory):
    path = create_file(mount_directory / "file", 0o755)
    os.setxattr(path, "user.kept", b"")
    with path.open("ab", 0) as file:
        for _ in range(3):
            file.write(b"x")
            os.setxattr(path, "security.capability", CAPABILITY)
            file.write(b"x")
            assert os.listxattr(path) == ["user.kept"]


def test_each_change_of_contents_or_owner_removes_capabilities(mount_directory):
    for change in CHANGES:
        assert_removes_capabilities(Directory(mount_directory), change)


def test_a_device_node_keeps_its_number(mount_directory):
    os.mknod(mount_directory / "node", stat.S_IFCHR | 0o600, os.makedev(4095, 70000))
    # This invalidates the kernel's cached attributes.
    os.setxattr(mount_directory / "node", "trusted.stale", b"")
    assert (mount_directory / "node").stat().st_rdev == os.makedev(4095, 70000)


@pytest.mark.parametrize(("groups", "expected_mode"), [([OTHER_GROUP], 0o2670), ([], 0o670)])
def test_acl_set_by_non_member_clears_setgid(mount_directory, groups, expected_mode):
    path = create_file(mount_directory / "file", 0o2600, USER, OTHER_GROUP)
    assert run_shell_as_user("setfacl -m u:1:rwx file", mount_directory, groups) == 0
    assert get_cached_mode(path) == expected_mode
