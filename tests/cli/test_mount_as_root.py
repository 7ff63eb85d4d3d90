"""Root mounts and unmounts by system calls, with the result that fusermount3 gives."""

import errno
import json
import os

import pytest

from pmfs.base.mountinfo import read_mountinfo
from pmfs.mounts import fusermount
from tests.support.mounts import is_mounted, mount_pool, run_pmfs
from tests.support.users import WITHOUT_MOUNT_CAPABILITY, needs_root

pytestmark = needs_root


@pytest.fixture(params=["missing", "confined"])
def unusable_fusermount(request, tmp_path, monkeypatch):
    programs = tmp_path / "bin"
    programs.mkdir()
    if request.param == "confined":
        (programs / "fusermount3").write_text("#!/bin/sh\necho Permission denied >&2; exit 1\n")
        (programs / "fusermount3").chmod(0o755)
    monkeypatch.setenv("PATH", str(programs))


def test_root_needs_no_fusermount(pool_path, unusable_fusermount):
    assert json.loads(run_pmfs("doctor", "--json").stdout)["fuse"]["status"] == "ok"
    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_text("contents")
        assert run_pmfs("umount", mount.path).returncode == 0
        assert not is_mounted(mount.path)


def test_root_without_the_capability_uses_fusermount(pool_path):
    with mount_pool(pool_path, patch=WITHOUT_MOUNT_CAPABILITY) as mount:
        assert run_pmfs("umount", mount.path, patch=WITHOUT_MOUNT_CAPABILITY).returncode == 0
        assert not is_mounted(mount.path)


def describe_new_mount(source, directory, options):
    device_fd = fusermount.mount(source, str(directory), options)
    try:
        assert not os.get_inheritable(device_fd)
        (mount,) = (entry for entry in read_mountinfo() if entry.mount_point == str(directory))
        return mount.file_system, mount.source, mount.options
    finally:
        os.close(device_fd)
        fusermount.unmount(str(directory), lazy=True)


@pytest.mark.parametrize(
    "options",
    [
        "default_permissions",
        "allow_other,ro,noexec,sync,dirsync,noatime",
        "ro,rw,suid,dev,noexec,exec,sync,async",
        "suid,nosuid,dev,nodev",
    ],
)
def test_both_methods_give_the_same_mount(tmp_path, monkeypatch, options):
    arguments = "/a pool, with\\odd bytes \udcff", tmp_path, options.split(",")
    by_system_call = describe_new_mount(*arguments)
    monkeypatch.setattr(fusermount, "detect_fusermount_required", lambda: True)
    assert by_system_call == describe_new_mount(*arguments)
    assert by_system_call[:2] == ("fuse.pmfs", arguments[0])


def test_a_failed_mount_keeps_its_errno_and_leaks_no_descriptor(tmp_path):
    descriptors = os.listdir("/proc/self/fd")
    with pytest.raises(OSError, match="absent") as caught:
        fusermount.mount("pool", str(tmp_path / "absent"), [])
    assert caught.value.errno == errno.ENOENT
    assert os.listdir("/proc/self/fd") == descriptors


def test_unmount_follows_no_symlink(pool_path, tmp_path):
    with mount_pool(pool_path) as mount:
        (tmp_path / "link").symlink_to(mount.path)
        with pytest.raises(OSError, match="link") as caught:
            fusermount.unmount(str(tmp_path / "link"))
        assert caught.value.errno == errno.EINVAL
        assert is_mounted(mount.path)
