"""Tests the immutable and append-only inode flags on a mount."""

import errno
import fcntl
import mmap
import os
import signal
import struct
import subprocess

import pytest

import pmfs
from tests.support.capabilities import CAPABILITY, NAME
from tests.support.direct import start_mapper
from tests.support.launcher import launch_client
from tests.support.library import PAGE, expect_errno
from tests.support.linux import hold_flags, lsattr, needs_flags, set_flags
from tests.support.mounts import create_cached_writes_patch, create_older_linux_patch, mount_pool
from tests.support.users import GROUP, USER, run_as_user

pytestmark = needs_flags
OLD_CONTENTS = b"o" * 2 * PAGE
GET_XFLAGS, SET_XFLAGS, XFLAG_APPEND = 0x801C581F, 0x401C5820, 0x10


@pytest.fixture
def path(mount_directory):
    (mount_directory / "file").write_bytes(OLD_CONTENTS)
    return mount_directory / "file"


def test_chattr_lsattr_and_xflags_ioctls_agree(path):
    before = path.stat().st_ctime_ns
    subprocess.run(["chattr", "+ia", path, path.parent], check=True)
    output = subprocess.check_output(["lsattr", "-dl", path, path.parent], text=True)
    assert output.count("Immutable, Append_Only\n") == 2
    assert path.stat().st_ctime_ns > before
    subprocess.run(["chattr", "-ia", path, path.parent], check=True)
    result = subprocess.run(["chattr", "+d", path], capture_output=True, text=True)
    assert os.strerror(errno.EOPNOTSUPP) in result.stderr
    with path.open() as file:
        fcntl.ioctl(file, SET_XFLAGS, struct.pack("I24x", XFLAG_APPEND))
        assert fcntl.ioctl(file, GET_XFLAGS, bytes(28)) == struct.pack("I24x", XFLAG_APPEND)
    assert lsattr(path) == "a"


@pytest.mark.parametrize("flag", "ia")
def test_flag_rejects_every_change(path, flag):
    (path.parent / "source").write_bytes(b"s" * PAGE)
    path.chmod(0o4755)
    with path.open("rb+", 0) as file, (path.parent / "source").open() as source:
        set_flags(path, flag)
        before = path.stat()
        for change in (
            lambda: file.write(b"x"),
            lambda: file.truncate(1),
            lambda: os.copy_file_range(source.fileno(), file.fileno(), PAGE, 0, 0),
            lambda: os.copy_file_range(source.fileno(), file.fileno(), 9, 1, 2),
            lambda: os.open(path, os.O_WRONLY),
            lambda: os.open(path, os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
            lambda: path.chmod(0o4755),
            lambda: path.chmod(0o700),
            lambda: os.chown(path, USER, -1),
            lambda: os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns)),
            path.unlink,
        ):
            with expect_errno(errno.EPERM):
                change()
        with expect_errno(errno.EPERM), pmfs.transaction(path.parent) as tx:
            tx.write_bytes("file", b"new")
    assert (path.read_bytes(), path.stat()) == (OLD_CONTENTS, before)


def test_append_to_append_only_file_drops_privileges(path):
    path.chmod(0o6777)
    os.setxattr(path, NAME, CAPABILITY)

    def append():
        with path.open("ab", 0) as file:
            file.write(b"new")
        os.utime(path)

    with hold_flags(path, "a"):
        run_as_user(append)
    assert (path.stat().st_mode, os.listxattr(path)) == (0o100777, [])
    assert path.read_bytes() == OLD_CONTENTS + b"new"


@pytest.mark.parametrize("flag", "ia")
def test_a_mapping_keeps_its_earlier_stores_and_a_later_one_raises_sigbus(path, flag):
    with start_mapper(path.parent) as process:
        process("mapping = map_file('file', mmap.MAP_SHARED); mapping[0:1] = b'x'; 0")
        set_flags(path, flag)
        assert process("mapping[1:2] = b'y'; 0") == signal.SIGBUS
    assert path.read_bytes() == b"x" + OLD_CONTENTS[1:]


def test_a_rejected_write_back_is_reported_and_keeps_the_old_bytes(pool_path):
    """With cached writes a fault cannot fail, since read(2) sends the same request."""
    with mount_pool(
        pool_path, "--cache", "page", patch=create_cached_writes_patch("page")
    ) as mount:
        (path := mount.path / "file").write_bytes(OLD_CONTENTS)
        fd = os.open(path, os.O_RDWR)
        mapping = mmap.mmap(fd, 0, trackfd=False)
        with hold_flags(path, "i"):
            mapping[0:1] = b"y"
            with pytest.raises(OSError):
                mapping.flush()
            mapping.close()
            with expect_errno(errno.EPERM):
                os.close(fd)
        assert path.read_bytes() == OLD_CONTENTS


@pytest.mark.parametrize("mode", ["direct"], scope="module")
def test_flags_apply_to_running_client(path):
    with launch_client() as client:
        fd, appender = client.open(path), client.open(path, "os.O_WRONLY | os.O_APPEND")
        assert client.pwrite(fd, b"x") == 1
        set_flags(path, "a")
        assert (client.pwrite(fd, b"y"), client.pwrite(appender, b"z")) == ("EPERM", 1)
        set_flags(path, "i")
        assert (client.pwrite(appender, b"z"), client.pread(fd, 2)) == ("EPERM", b"xo")
    assert client.routes["served"] >= 2
    assert path.read_bytes() == b"x" + OLD_CONTENTS[1:] + b"z"


@pytest.mark.parametrize("mode", ["direct"], scope="module")
def test_append_only_flag_and_writable_direct_mapping_exclude_each_other(path):
    mmap_source = "mmap.mmap({}, 0, 0x80003)"  # MAP_SHARED_VALIDATE | MAP_SYNC
    with launch_client() as client:
        fd = client.open(path, "os.O_RDWR | os.O_APPEND")
        assert client(f"len(mapping := {mmap_source.format(fd)})") == len(OLD_CONTENTS)
        with expect_errno(errno.ETXTBSY):
            set_flags(path, "a")
        client("mapping.close()")
        set_flags(path, "a")
        assert client(f"len({mmap_source.format(fd)})") == "EPERM"


def test_unprivileged_owner_cannot_change_flags(path):
    def assert_denied():
        with expect_errno(errno.EPERM):
            set_flags(path, "")

    os.chown(path, USER, GROUP)
    with hold_flags(path, "i"):
        run_as_user(assert_denied)


def test_daemon_checks_caller_capabilities_on_older_kernel(pool_path):
    capability_patch = (
        "\nfrom pmfs.base.caller import Caller\nCaller.read_capabilities = lambda self: 0"
    )
    with mount_pool(pool_path, patch=create_older_linux_patch(31) + capability_patch) as mount:
        set_flags(mount.path, "")
        with expect_errno(errno.EPERM):
            set_flags(mount.path, "i")
