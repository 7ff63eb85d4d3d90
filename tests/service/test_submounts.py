"""Transactions and region queries neither access files that a submount covers nor detach it."""

import contextlib
import errno
import os
import subprocess

import pytest

import pmfs
from pmfs.client.regions import RemoteRegions
from tests.support.library import expect_errno
from tests.support.users import needs_root, run_in_child

pytestmark = needs_root


@contextlib.contextmanager
def mount_on(target, *arguments):
    subprocess.run(["mount", "-i", *arguments, target], check=True, timeout=30)
    try:
        yield
    finally:
        subprocess.run(["umount", "-i", target], check=True, timeout=30)


@pytest.fixture
def root(mount_directory):
    (mount_directory / "a dir/masked").mkdir(parents=True)
    for name in "a dir/masked/secret", "a dir/key", "visible":
        (mount_directory / name).write_text(name)
        os.setxattr(mount_directory / name, "user.pmfs.box", b"0,1")
    return mount_directory


def assert_mounts_are_respected(root):
    with (
        mount_on(root / "a dir/masked", "-t", "tmpfs", "none"),
        mount_on(root / "a dir/key", "--bind", "/dev/null"),
    ):
        with pmfs.transaction(root) as tx:
            for path in "a dir/masked/secret", "a dir/key":
                with expect_errno(errno.EXDEV):
                    tx.read_bytes(path)
            with expect_errno(errno.EXDEV):
                tx.mkdir("a dir/masked/new")
            for step, *arguments in [
                (tx.rename, "a dir", "moved"),
                (tx.rename, "visible", "a dir/key"),
                (tx.unlink, "a dir/key"),
                (tx.write_bytes, "a dir/key", b""),
            ]:
                with expect_errno(errno.EBUSY):
                    step(*arguments)
            tx.write_bytes("a dir/beside", b"")
        assert RemoteRegions(str(root)).find((0.0, 1.0), b".") == [b"visible"]
        assert os.path.ismount(root / "a dir/masked")


def test_submounts_in_daemon_namespace_are_respected(root):
    assert_mounts_are_respected(root)


def test_submounts_of_bind_mount_in_client_namespace_are_respected(root, tmp_path):
    def run_in_container():
        os.unshare(os.CLONE_NEWNS)
        subprocess.run(["mount", "--make-rprivate", "/"], check=True, timeout=30)
        with mount_on(tmp_path, "--bind", root):
            assert_mounts_are_respected(tmp_path)

    run_in_child(run_in_container)


def test_submount_created_after_a_step_fails_the_commit(root):
    with contextlib.ExitStack() as mounts:
        with pytest.raises(pmfs.ConflictError), pmfs.transaction(root) as tx:
            tx.rename("a dir", "moved")
            mounts.enter_context(mount_on(root / "a dir/masked", "-t", "tmpfs", "none"))
        assert os.path.ismount(root / "a dir/masked")
