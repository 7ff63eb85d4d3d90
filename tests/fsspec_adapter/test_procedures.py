"""A small transfer takes one request to a broker, and behaves as a large one does."""

import errno
import io
import itertools
import mmap
import os

import numpy as np
import pytest

import pmfs
from pmfs.fsspec.broker import messages
from pmfs.fsspec.broker.mounted import MountedAccess
from pmfs.fsspec.broker.procedures import MAX_REPLACE_BYTES
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.full_pool import fill_pool
from tests.support.library import expect_errno
from tests.support.users import drop_capabilities, needs_root, run_in_child

SIZES = [MAX_REPLACE_BYTES, MAX_REPLACE_BYTES + 8]


def test_small_calls_take_few_round_trips(pool_path, monkeypatch):
    def count_requests(function, *arguments):
        requests.clear()
        return function(*arguments), len(requests)

    requests, send = [], messages.send
    with open_filesystem(pool_path, "brokered") as fs:
        monkeypatch.setattr(messages, "send", lambda *call: requests.append(send(*call)))
        for index in range(300):
            assert count_requests(fs.pipe_file, f"new/{index:03}", bytes(index)) == (None, 1)
        assert count_requests(fs.cat_file, "new/007", -3) == (bytes(3), 1)
        infos, request_count = count_requests(fs.ls, "new")
        assert ([info["size"] for info in infos], request_count) == (list(range(300)), 4)

        lines = [b"%d\r\n" % index for index in range(1000)] + [b"last"]
        fs.pipe_file("lines", b"".join(lines))
        with fs.open("lines") as file:
            assert file.readlines(4) == lines[:2]
            assert count_requests(file.readlines) == (lines[2:], 1)
        with io.BufferedReader(fs.open("lines")) as file:
            assert count_requests(list, file) == (lines, 3)

        previous_umask = os.umask(0o027)
        try:
            fs.pipe_file("private/file", b"")
        finally:
            os.umask(previous_umask)
        assert [fs.info(path)["mode"] & 0o777 for path in ("private", "private/file")] == [
            0o750,
            0o640,
        ]


@pytest.mark.parametrize("backend", BACKENDS)
def test_small_and_large_replacements_behave_alike(pool_path, backend):
    with open_filesystem(pool_path, backend) as fs:
        pool = fs._get_tree()
        for size, mode in itertools.product(SIZES, [0o644, 0o640, 0o3640]):
            dates, owner = np.arange(size // 8).astype("datetime64[s]"), os.geteuid() or 1234
            fs.pipe_file("directory/file", b"")
            pool.chown("/directory/file", owner, os.getegid())
            pool.chmod("/directory/file", mode)
            fs.pipe_file("directory/file", dates)
            (info,) = fs.ls("directory")
            assert (info["mode"] & 0o7777, info["uid"]) == (mode & 0o777, owner)
            for start, end in (
                (None, None),
                (0, size + 1),
                (3, None),
                (-9, -1),
                (9, 3),
                (size, None),
            ):
                assert fs.cat_file("directory/file", start, end) == dates.tobytes()[start:end]
            fs.rm("directory", recursive=True)
            with expect_errno(errno.ENOENT):
                fs.cat_file("directory/file")
        with expect_errno(errno.EISDIR):
            fs.pipe_file("/", b"")


def test_small_pipe_on_a_mount_opens_one_view_and_keeps_attributes(pool_path, monkeypatch):
    def record_view(access, snapshot):
        views.append(snapshot)
        return open_view(access, snapshot)

    views, open_view = [], MountedAccess.open_view
    attributes = {"user.note": b"kept", "user.pmfs.box": b"0,1"}
    with open_filesystem(pool_path, "mounted") as fs:
        pool = fs._get_tree()
        fs.pipe_file("directory/file", b"old")
        pool.symlink("/directory", "/link")  # The kernel would follow it out of the pool.
        for name, value in attributes.items():
            pool.setxattr("/directory/file", name, value)
        monkeypatch.setattr(MountedAccess, "open_view", record_view)
        fs.pipe_file("link/file", b"new")
        fs.pipe_file("link/new/file", b"created")
        assert len(views) == 2
        assert fs.cat("directory/file") + fs.cat("directory/new/file") == b"newcreated"
        assert {name: pool.getxattr("/link/file", name) for name in attributes} == attributes
        assert sorted(pool.listdir("/directory")) == ["file", "new"]


@needs_root
def test_small_pipe_on_a_mount_requires_write_permission_on_the_file(pool_path):
    def replace_file():
        drop_capabilities()
        with expect_errno(errno.EACCES):
            fs.pipe_file("file", b"new")

    with open_filesystem(pool_path, "mounted") as fs:
        fs.pipe_file("file", b"old")
        fs._get_tree().chmod("/file", 0o444)
        run_in_child(replace_file)
        assert (fs.cat("file"), fs._get_tree().listdir("/")) == (b"old", ["file"])


@pytest.mark.parametrize("size", SIZES)
def test_a_pipe_into_an_append_only_directory_fails(pool_path, size):
    with open_filesystem(pool_path, "alone") as fs:
        fs.mkdir("logs")
        fs._claim.shared._access.pool.chattr("logs", "+a")
        with expect_errno(errno.EPERM):
            fs.pipe_file("logs/file", bytes(size))
        assert fs.ls("logs") == []


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_pipe_releases_the_buffer(scratch_dir, backend):
    with pmfs.Pool.create(scratch_dir / "full", "2M") as pool:
        fill_pool(pool)
        pool.truncate("filler", pool.stat("filler").st_size // 2)
    with open_filesystem(scratch_dir / "full", backend) as fs:
        names = fs._get_tree().listdir("/")
        for size in SIZES:
            # Closing `source` raises BufferError if the traceback refers to a view of it.
            with expect_errno(errno.ENOSPC), mmap.mmap(-1, size) as source:
                fs.pipe_file("file", source)
        assert fs._get_tree().listdir("/") == names
