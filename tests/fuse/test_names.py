"""Tests names and attributes through a real mount, in each mode."""

import ctypes
import errno
import itertools
import os
import shutil
import socket
import stat
import subprocess
import time

import pytest

from tests.support.polling import wait_until

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2


def get_errno(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def rename_with_flags(old, new, flags):
    result = libc.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags)
    return ctypes.get_errno() if result else 0


def test_mkdir_replaces_negative_dentry(mount_directory):
    assert not (mount_directory / "name").exists()
    (mount_directory / "name").mkdir()
    assert (mount_directory / "name").is_dir()
    assert mount_directory.stat().st_nlink == 3


def test_names_are_bytes_up_to_255(mount_directory):
    names = {b"\xff\xfe", b"a\nb", b"x" * 255}
    for name in names:
        os.mkdir(os.path.join(bytes(mount_directory), name))
    assert set(os.listdir(bytes(mount_directory))) == names
    assert get_errno(os.mkdir, mount_directory / ("x" * 256)) == errno.ENAMETOOLONG
    assert get_errno(os.stat, mount_directory / ("x" * 256)) == errno.ENAMETOOLONG


def test_readdir_starts_with_dot_and_dotdot(mount_directory):
    (mount_directory / "name").touch()
    listing = subprocess.run(
        ["ls", "-fi", mount_directory], capture_output=True, text=True
    ).stdout.split()
    assert listing[1::2] == [".", "..", "name"]
    paths = [mount_directory, mount_directory.parent, mount_directory / "name"]
    assert list(map(int, listing[::2])) == [path.stat().st_ino for path in paths]


def test_readdir_returns_each_name_once_during_unlinks(mount_directory):
    names = [f"{number:0255}" for number in range(600)]
    for name in names:
        os.mknod(mount_directory / name)
    directory = os.open(mount_directory, os.O_RDONLY)
    large_buffer = ctypes.create_string_buffer(1024**2)
    assert libc.getdents64(directory, large_buffer, len(large_buffer)) > 0
    os.close(directory)
    listed_names = []
    with os.scandir(mount_directory) as entries:
        for entry in entries:
            listed_names.append(entry.name)
            os.unlink(entry)
    assert sorted(listed_names) == names


def test_listed_and_removed_inodes_are_freed(shared_mount, mount_directory):
    initial_inode_count = shared_mount.get_status()["inodes"]
    for _ in range(5):
        (mount_directory / "a/b").mkdir(parents=True)
        (mount_directory / "a/file").touch()
        os.link(mount_directory / "a/file", mount_directory / "a/b/link")
        (mount_directory / "a/symlink").symlink_to("file")
        assert len(list(mount_directory.rglob("*"))) == 5
        shutil.rmtree(mount_directory / "a")
    wait_until(lambda: shared_mount.get_status()["inodes"] <= initial_inode_count)


def test_links_are_counted_and_followed(mount_directory):
    (mount_directory / "a").write_text("text")
    os.link(mount_directory / "a", mount_directory / "b")
    (mount_directory / "c").symlink_to("b")
    assert (mount_directory / "a").stat().st_nlink == 2
    (mount_directory / "a").unlink()
    assert ((mount_directory / "c").read_text(), (mount_directory / "c").stat().st_nlink) == (
        "text",
        1,
    )
    (mount_directory / "long").symlink_to("t" * 4095)
    assert os.readlink(mount_directory / "long") == "t" * 4095


def test_rename_honours_its_flags(mount_directory):
    file_path, directory_path = mount_directory / "a", mount_directory / "b"
    file_path.write_text("first")
    directory_path.mkdir()
    assert rename_with_flags(file_path, directory_path, RENAME_NOREPLACE) == errno.EEXIST
    assert rename_with_flags(file_path, directory_path, RENAME_EXCHANGE) == 0
    assert {entry.name: entry.is_dir() for entry in os.scandir(mount_directory)} == {
        "a": True,
        "b": False,
    }
    assert directory_path.read_text() == "first"


def test_fifo_and_socket_have_their_file_types(mount_directory, monkeypatch):
    monkeypatch.chdir(mount_directory)
    os.mkfifo("fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert stat.S_ISFIFO(os.stat("fifo").st_mode)
    assert stat.S_ISSOCK(os.stat("socket").st_mode)


@pytest.mark.parametrize("time_ns", [-1, -(10**18) - 1, 2**33 * 10**9 + 123456789, 2**35 * 10**9])
def test_timestamps_are_exact_and_persist_after_close(mount_directory, time_ns):
    with open(mount_directory / "file", "wb", 0) as file:
        file.write(b"x")
        os.utime(file.fileno(), ns=(time_ns + 1, time_ns))
    from_setattr = (mount_directory / "file").stat()
    # This invalidates the kernel's cached attributes.
    os.setxattr(mount_directory / "file", "user.stale", b"")
    for times in (from_setattr, (mount_directory / "file").stat()):
        assert (times.st_atime_ns, times.st_mtime_ns) == (time_ns + 1, time_ns)


def test_mtime_is_monotonic_across_write_and_utime(mount_directory):
    (mount_directory / "stamp").touch()
    with open(mount_directory / "file", "wb", 0) as file:
        for _ in range(20):
            file.write(b"x")
            os.utime(mount_directory / "stamp")
            written_ns = os.fstat(file.fileno()).st_mtime_ns
            assert written_ns <= (mount_directory / "stamp").stat().st_mtime_ns <= time.time_ns()


def test_xattr_calls_honour_flags_and_report_enodata(mount_directory):
    assert os.listxattr(mount_directory) == []
    assert get_errno(os.getxattr, mount_directory, "security.capability") == errno.ENODATA
    assert get_errno(os.setxattr, mount_directory, "user.a", b"", os.XATTR_REPLACE) == errno.ENODATA
    os.setxattr(mount_directory, "user.a", b"v" * 65536)
    assert get_errno(os.setxattr, mount_directory, "user.a", b"", os.XATTR_CREATE) == errno.EEXIST
    assert (os.listxattr(mount_directory), os.getxattr(mount_directory, "user.a")) == (
        ["user.a"],
        b"v" * 65536,
    )
    os.removexattr(mount_directory, "user.a")
    assert get_errno(os.getxattr, mount_directory, "user.a") == errno.ENODATA


def test_stat_reports_pmfs_specific_sizes_and_atime(mount_directory):
    (mount_directory / "file").write_text("text")
    (mount_directory / "link").symlink_to("t" * 4000)
    os.utime(mount_directory / "file", (1, 2))
    (mount_directory / "file").read_text()
    command = ["stat", "--cached=never", "-c", "%s %b", ".", "link", "file"]
    lines = subprocess.run(
        command, cwd=mount_directory, capture_output=True, text=True
    ).stdout.splitlines()
    assert (lines, (mount_directory / "file").stat().st_atime) == (["2 8", "4000 16", "4 8"], 1)


def test_the_umask_applies(mount_directory):
    subprocess.run(
        ["sh", "-c", "umask 027; touch file; mkdir directory"], cwd=mount_directory, check=True
    )
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in mount_directory.iterdir()}
    assert modes == {"file": 0o640, "directory": 0o750}


def test_readdir_terminates_while_each_entry_is_renamed(mount_directory):
    names = {f"{number:03}" for number in range(700)}
    for name in names:
        os.mknod(mount_directory / name)
    listed_names = []
    with os.scandir(mount_directory) as entries:
        for entry in itertools.islice(entries, 2 * len(names)):
            listed_names.append(entry.name)
            os.rename(entry.path, f"{entry.path}+")
    assert sorted(listed_names) == sorted(names)


def test_rewinddir_shows_new_names(mount_directory):
    fd = os.open(mount_directory, os.O_RDONLY)
    for count in range(3):
        assert len(os.listdir(fd)) == count
        os.mknod(mount_directory / str(count))
    os.close(fd)
