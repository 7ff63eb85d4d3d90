"""Tests region queries with other users, daemon failures and the service socket."""

import contextlib
import errno
import os
import struct
from math import nan

import pytest

import pmfs
from pmfs.base.boxes import RTREE_ENTRY
from pmfs.client.directory import DirectoryClient
from pmfs.client.protocol import MAX_PAYLOAD_BYTES
from pmfs.client.regions import RemoteRegions
from tests.support.library import expect_errno
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.regions import BOX, create_unbounded_box
from tests.support.users import USER, needs_root, run_as_user

UNIT_BOX = (0.0, 0.0, 1.0, 1.0)
spatial_index = pmfs.spatial_index  # The lazy import must run before privileges are dropped.


def create_tile(index, path, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    path.chmod(mode)
    os.setxattr(path, BOX, b"0,0,1,1")
    index.insert(UNIT_BOX, path)


def find_paths(directory):
    return list(map(os.fsdecode, RemoteRegions(str(directory)).find(UNIT_BOX, b".")))


def query_paths(index):
    return sorted(hit.path for hit in index.query(UNIT_BOX))


@pytest.fixture
def index(mount_directory):
    return spatial_index(mount_directory, mount_directory.name, 2)


def test_paths_are_relative_to_and_confined_to_the_directory(mount_directory, index, monkeypatch):
    create_tile(index, mount_directory / "outside")
    create_tile(index, mount_directory / "sub/inside")
    monkeypatch.chdir(mount_directory)
    subtree_index = spatial_index("sub", index.name)
    monkeypatch.chdir("/")
    assert (query_paths(index), query_paths(subtree_index)) == (
        ["outside", "sub/inside"],
        ["inside"],
    )
    for path in ("../outside", mount_directory / "outside"):
        with expect_errno(errno.EXDEV):
            subtree_index.insert(UNIT_BOX, path)


def test_entries_and_results_may_exceed_one_payload(mount_directory, index, monkeypatch):
    count = 2 * MAX_PAYLOAD_BYTES // RTREE_ENTRY.size + 1
    (mount_directory / "file").touch()
    index.insert_many([(n, 0, n, 1) for n in range(count)], "file", range(count))
    assert sorted(hit.offset for hit in index.query(create_unbounded_box(2))) == list(range(count))
    deep_directory = mount_directory.joinpath(*["d" * 255] * 14)
    create_tile(index, deep_directory / "0")
    with monkeypatch.context() as patch:
        patch.chdir(deep_directory)
        for number in range(1, 300):
            os.link("0", str(number))
    paths = find_paths(mount_directory)
    assert sum(map(len, paths)) > MAX_PAYLOAD_BYTES
    assert paths == sorted(
        f"{deep_directory.relative_to(mount_directory)}/{number}" for number in range(300)
    )


@needs_root
def test_queries_omit_paths_that_the_user_cannot_list(mount_directory, index):
    for name, mode in (("open", 0o755), ("shut", 0o700), ("unread", 0o711), ("unsearched", 0o744)):
        create_tile(index, mount_directory / name / "sub/tile")
        (mount_directory / name).chmod(mode)
    os.link(mount_directory / "shut/sub/tile", mount_directory / "visible")

    def check_visible_paths():
        assert find_paths(mount_directory) == query_paths(index) == ["open/sub/tile", "visible"]
        assert find_paths(mount_directory / "unread/sub") == ["tile"]
        for name in ("shut", "shut/sub", "unread", "unsearched"):
            with expect_errno(errno.EACCES):
                find_paths(mount_directory / name)

    run_as_user(check_visible_paths)
    assert len(find_paths(mount_directory)) == 5


@needs_root
def test_changing_entries_requires_write_permission_on_the_file(mount_directory, index):
    create_tile(index, mount_directory / "kept")
    create_tile(index, mount_directory / "shared", 0o666)
    (mount_directory / "home").mkdir()
    os.chown(mount_directory / "home", USER, 0)
    inode_key = struct.pack("<Q", (mount_directory / "kept").stat().st_ino)

    def check_access():
        for change in (index.insert, index.delete):
            with expect_errno(errno.EACCES):
                change(UNIT_BOX, "kept")
        with expect_errno(errno.EPERM):
            index.drop()
        with expect_errno(errno.EACCES):
            spatial_index(mount_directory, "new")
        spatial_index(mount_directory / "home", "new").drop()
        assert index.delete(UNIT_BOX, "shared")
        # The daemon takes the inode from the path and ignores the key in the entry.
        entry = bytearray(RTREE_ENTRY.pack(0, 0, 0, 1, *UNIT_BOX, 0, 0, 0, 0))
        entry[8:16] = inode_key
        RemoteRegions(str(mount_directory)).insert(index.name.encode(), 2, b"shared", bytes(entry))

    run_as_user(check_access)
    assert query_paths(index) == ["kept", "shared"]


def test_malformed_request_fails_and_daemon_keeps_serving(mount_directory, index, shared_mount):
    create_tile(index, mount_directory / "file")
    name = index.name.encode()
    target = name + b"\0file\0"
    with contextlib.closing(DirectoryClient(str(mount_directory))) as client:
        for request, payload, dimensions in (
            ("find", b".\0nan,1", None),
            ("find", b".", None),
            ("query", name + b"\0" + b"0,1", None),
            ("query", b"", None),
            *(("open", b"new", value) for value in ("2", 2.0, [2], True)),
            ("insert", target + b"short", 2),
            ("insert", target + bytes(RTREE_ENTRY.size), None),
            ("insert", target + RTREE_ENTRY.pack(0, 0, 0, 0, nan, *[0] * 7), 2),
            ("insert", target + RTREE_ENTRY.pack(0, 0, 0, 0, 1, *[0] * 7), 2),
            ("insert", target + RTREE_ENTRY.pack(0, 0, 2**44 + 1, 0, *[0] * 8), 2),
            ("insert", target + RTREE_ENTRY.pack(0, 0, 0, 2**64 - 2, *[0] * 8), 2),
            ("delete", target + bytes(RTREE_ENTRY.size + 8), 2),
        ):
            with expect_errno(errno.EINVAL):
                client.send_request(f"regions.{request}", payload, dimensions=dimensions)
        with expect_errno(errno.EBADF):
            client.send_request("regions.more")
        boundary_entry = RTREE_ENTRY.pack(0, 0, 2**44, 2**64 - 1, 5, 5, 6, 6, *[nan] * 4)
        for request, count in (("insert", 0), ("delete", 1), ("insert", 0)):
            assert (
                client.send_request(f"regions.{request}", target + boundary_entry, dimensions=2)[0][
                    "result"
                ]
                == count
            )
    assert query_paths(index) == ["file"]
    assert "Traceback" not in shared_mount.read_log()


def test_results_survive_daemon_kill_and_read_only_remount(pool_path, tmp_path):
    mount_point = tmp_path / "mnt"
    with mount_pool(pool_path, "--workers", "0", directory=mount_point) as mount:
        index = spatial_index(mount_point, "chunks", 2)
        for name in ("a/kept", "a/removed", "unlinked"):
            create_tile(index, mount_point / name)
        (mount_point / "a/removed").unlink()
        (mount_point / "a").rename(mount_point / "b")
        orphan_fd = os.open(mount_point / "unlinked", os.O_RDONLY)
        (mount_point / "unlinked").unlink()
        mount.kill()
        with contextlib.suppress(OSError):
            os.close(orphan_fd)
        with expect_errno(errno.ENOTCONN):
            index.query(UNIT_BOX)
        assert_command_fails(run_pmfs("find", mount_point, "--box=0,1"), str(mount_point))
    # The `index` object works across remounts and does not block an unmount.
    with mount_pool(pool_path, directory=mount_point):
        assert find_paths(mount_point) == query_paths(index) == ["b/kept"]
    with mount_pool(pool_path, "-o", "ro", directory=mount_point):
        for change in (
            lambda: index.insert(UNIT_BOX, "b/kept"),
            lambda: index.delete(UNIT_BOX, "b/kept"),
            lambda: spatial_index(mount_point, "new"),
            index.drop,
        ):
            with expect_errno(errno.EROFS):
                change()
        assert (
            find_paths(mount_point)
            == query_paths(spatial_index(mount_point, "chunks"))
            == ["b/kept"]
        )
