"""Kills the daemon at each step of each kind of request, and compares the outcome with tmpfs."""

import contextlib
import ctypes
import itertools
import mmap
import os
import random
import shutil
import stat
import tempfile
from pathlib import Path

import pytest

from tests.support.model.sharing import PmfsMount
from tests.support.mounts import MODES, create_cached_writes_patch

PAGE = 4096
CONTENTS = random.Random(0).randbytes(3 * PAGE + 100)
RENAME_NOREPLACE, RENAME_EXCHANGE, PUNCH_HOLE = 1, 2, 3
libc = ctypes.CDLL(None, use_errno=True)


class Files:
    """A directory with the files "a" and "b" and the directory "d", which are open."""

    def __init__(self, stack, path):
        os.mkdir(path)
        stack.callback(shutil.rmtree, path)
        self.path, self._stack = path, stack
        (
            (path / "a").write_bytes(CONTENTS),
            (path / "b").write_bytes(b"b" * PAGE),
            (path / "d").mkdir(),
        )
        os.setxattr(path / "a", "user.old", b"old")
        self.a, self.b = self.open("a", os.O_RDWR), self.open("b", os.O_RDWR | os.O_APPEND)
        self.directory = self.open(".", os.O_RDONLY)

    def open(self, name, flags):
        self._stack.callback(os.close, fd := os.open(self.path / name, flags, 0o600))
        return fd

    def map(self):
        return self._stack.enter_context(mmap.mmap(self.a, 0))

    def rename(self, source, target, flags):
        return libc.renameat2(self.directory, source, self.directory, target, flags)

    def describe(self):
        tree = {path.name: describe_file(path) for path in self.path.iterdir()}
        return tree, os.pread(self.a, 10 * PAGE, 0), os.lseek(self.b, 0, os.SEEK_CUR)


def describe_file(path):
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        return status.st_mode, path.is_symlink() and os.readlink(path)
    attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_mode, status.st_nlink, status.st_size, path.read_bytes(), attributes


def link_unnamed_file(files):
    os.write(fd := files.open(".", os.O_TMPFILE | os.O_RDWR), b"unnamed")
    os.link(f"/proc/self/fd/{fd}", "new", dst_dir_fd=files.directory, follow_symlinks=True)


def write_beside_a_mapping(files):
    mapping = files.map()
    mapping[:5] = b"store"
    os.pwrite(files.a, b"write", 100)
    mapping[200:205] = b"later"
    mapping.flush()
    return mapping[:]


def set_times(files):
    os.utime(files.a, ns=(5, 7))
    return os.fstat(files.a).st_mtime_ns


REQUESTS = {
    "create": lambda f: os.write(f.open("new", os.O_CREAT | os.O_EXCL | os.O_WRONLY), b"new"),
    "tmpfile": link_unnamed_file,
    "mknod": lambda f: os.mkfifo(f.path / "new"),
    "mkdir": lambda f: os.mkdir(f.path / "new"),
    "symlink": lambda f: os.symlink("a", f.path / "new"),
    "link": lambda f: os.link(f.path / "a", f.path / "new"),
    "unlink": lambda f: os.unlink(f.path / "a"),
    "rmdir": lambda f: os.rmdir(f.path / "d"),
    "rename": lambda f: f.rename(b"a", b"new", RENAME_NOREPLACE),
    "replace": lambda f: f.rename(b"b", b"a", 0),
    "exchange": lambda f: f.rename(b"a", b"d", RENAME_EXCHANGE),
    "chmod": lambda f: os.fchmod(f.a, 0o640),
    "utimens": set_times,
    "truncate": lambda f: os.ftruncate(f.a, PAGE + 5),
    "truncate-to-zero": lambda f: os.ftruncate(f.a, 0),
    "setxattr": lambda f: os.setxattr(f.a, "user.new", b"new", os.XATTR_CREATE),
    "removexattr": lambda f: os.removexattr(f.a, "user.old"),
    "getxattr": lambda f: (os.getxattr(f.a, "user.old"), os.listxattr(f.a)),
    "write": lambda f: os.pwrite(f.a, b"w" * 2 * PAGE, 2 * PAGE + 7),
    "append": lambda f: os.write(f.b, b"appended"),
    "punch": lambda f: libc.fallocate(f.a, PUNCH_HOLE, ctypes.c_long(9), ctypes.c_long(2 * PAGE)),
    "allocate": lambda f: os.posix_fallocate(f.a, 0, 6 * PAGE),
    "copy-shared": lambda f: os.copy_file_range(f.a, f.a, PAGE, 0, 4 * PAGE),
    "copy-overlapping": lambda f: os.copy_file_range(f.a, f.a, 100, 3, 300),
    "mapping": write_beside_a_mapping,
    "open-read-close": lambda f: (f.path / "a").read_bytes(),
    "readdir": lambda f: sorted(os.listdir(f.path)),
    "fsync": lambda f: (os.fsync(f.a), os.lseek(f.a, 0, os.SEEK_DATA), os.fstat(f.a).st_size),
}
# The default run kills at one step in this many, from an offset that differs between requests.
QUICK_STRIDE = 11
QUICK_PART_COUNT = 2  # so that each test ends within its timeout in an emulated guest


def run_request(request, path, before_request=lambda: None, after_request=lambda: None):
    with contextlib.ExitStack() as stack:
        files = Files(stack, path)
        before_request()
        result = REQUESTS[request](files)
        after_request()
        return result, files.describe()


def kill_at_steps(mount, request, steps, prepare=lambda: None):
    """Repeats `request` with a kill at each of `steps`, until it has fewer steps than that."""
    with tempfile.TemporaryDirectory() as host:
        expected = run_request(request, Path(host, "files"))
    control = mount.control
    for step in steps:

        def arm(step=step):
            prepare()
            os.statvfs(mount.path)  # which follows the RELEASE of each closed file
            control.countdown = step

        old_kill_count = control.kill_count
        assert run_request(request, mount.path / "files", arm, control.disarm) == expected, step
        if control.kill_count == old_kill_count:
            return


def count_used_pages(path):
    return (space := os.statvfs(path)).f_blocks - space.f_bfree


@pytest.mark.parametrize("part", range(QUICK_PART_COUNT))
def test_sampled_steps_take_effect_once(pool_path, mount_with_kill_points, part):
    requests = list(REQUESTS)[part::QUICK_PART_COUNT]
    with mount_with_kill_points(pool_path) as mount:
        for index, request in enumerate(requests):
            kill_at_steps(mount, request, itertools.count(1 + index % QUICK_STRIDE, QUICK_STRIDE))
        assert mount.find_processes()["restart_count"] == mount.control.kill_count > len(requests)


@pytest.mark.slow
@pytest.mark.parametrize("request_name", REQUESTS)
@pytest.mark.parametrize("mode", MODES)
def test_every_step_takes_effect_once(pool_path, mount_with_kill_points, mode, request_name):
    patch = create_cached_writes_patch(mode)
    with mount_with_kill_points(pool_path, *MODES[mode], patch=patch) as mount:
        run_request(request_name, mount.path / "files")
        used_pages = count_used_pages(mount.path)
        kill_at_steps(mount, request_name, itertools.count(1))
        assert mount.control.kill_count and count_used_pages(mount.path) <= used_pages


@pytest.mark.slow
@pytest.mark.parametrize("request_name", REQUESTS)
def test_every_step_after_a_snapshot_takes_effect_once(
    pool_path, mount_with_kill_points, request_name
):
    """The change is then not the first commit of its request."""
    names = map(str, itertools.count())
    with mount_with_kill_points(pool_path) as mount:
        kill_at_steps(
            mount,
            request_name,
            itertools.count(1),
            lambda: PmfsMount(mount.path).create_snapshot(next(names)),
        )
