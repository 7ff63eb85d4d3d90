"""A process that a security module confines gets no more from the daemon than from the kernel."""

import contextlib
import ctypes
import errno
import os
import resource
import socket
import stat
import struct

import pytest

import pmfs
from pmfs.base.access_probes import PROBE_DIRECTORY_PREFIX, PROBE_FILE_NAMES
from pmfs.client.connection import Connection
from pmfs.client.pool import PoolClient
from pmfs.client.protocol import pack_message
from pmfs.client.regions import RemoteRegions
from pmfs.mounts.table import find_mount_at
from pmfs.service import permissions
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool
from tests.support.users import needs_root, run_as_user, run_in_child

pytestmark = needs_root
transaction, spatial_index = pmfs.transaction, pmfs.spatial_index  # imported before any confinement

BOX = (0.0, 0.0, 1.0, 1.0)
# In the order of the bits of LANDLOCK_ACCESS_FS_*, up to ABI 3.
RIGHTS = (
    *("execute", "write_file", "read_file", "read_dir", "remove_dir", "remove_file", "make_char"),
    *("make_dir", "make_reg", "make_sock", "make_fifo", "make_block", "make_sym", "refer"),
    "truncate",
)
READ_RIGHTS = ("read_file", "read_dir")
SPECIAL_FILES = {
    "fifo": stat.S_IFIFO,
    "sock": stat.S_IFSOCK,
    "char": stat.S_IFCHR,
    "block": stat.S_IFBLK,
}
CREATE_RULESET, ADD_RULE, RESTRICT_SELF = 444, 445, 446


def restrict_self(denied_rights, rules=None):
    """Denies `denied_rights`, except below /proc and below each directory that is a key of `rules`.
    As root it needs no NoNewPrivs, so /proc shows nothing of the confinement."""

    def get_mask(rights):
        return sum(1 << RIGHTS.index(right) for right in rights)

    syscall = ctypes.CDLL(None).syscall
    handled_mask = get_mask({*denied_rights, "refer"})
    ruleset_fd = syscall(CREATE_RULESET, struct.pack("Q", handled_mask), ctypes.c_size_t(8), 0)
    assert ruleset_fd >= 0
    default_rules = {"/proc": RIGHTS, "/": set(RIGHTS) - set(denied_rights)}
    for path, rights in (default_rules | (rules or {})).items():
        if mask := get_mask(rights) & handled_mask:
            rule = struct.pack("=Qi", mask, os.open(path, os.O_PATH))
            assert syscall(ADD_RULE, ruleset_fd, 1, rule, 0) == 0
    assert syscall(RESTRICT_SELF, ruleset_fd, 0) == 0


def append_bytes(tx):
    with tx.open("file", "ab") as file:
        file.write(b"more")


def truncate_file(tx):
    with tx.open("file", "rb+") as file:
        file.truncate(1)


REPLACE_RIGHTS = {"write_file", "make_reg", "remove_file"}
MOVE_RIGHTS = {"refer", "write_file", "truncate", *READ_RIGHTS}
# Each step, with the rights that it needs.
STEPS = {
    "read": (lambda tx: tx.read_bytes("file"), {"read_file"}),
    "create": (lambda tx: tx.write_bytes("new", b"new"), {"write_file", "make_reg"}),
    "replace": (lambda tx: tx.write_bytes("file", b"new"), {*REPLACE_RIGHTS, "truncate"}),
    "append": (append_bytes, {*REPLACE_RIGHTS, "read_file"}),
    "truncate": (truncate_file, {*REPLACE_RIGHTS, "read_file", "truncate"}),
    "mkdir": (lambda tx: tx.mkdir("new"), {"make_dir"}),
    "unlink": (lambda tx: tx.unlink("file"), {"remove_file"}),
    "rmdir": (lambda tx: tx.rmdir("dir"), {"remove_dir"}),
    "move": (lambda tx: tx.rename("file", "dir/new"), {*MOVE_RIGHTS, "make_reg", "remove_file"}),
    "rename file": (lambda tx: tx.rename("file", "new"), {"make_reg", "remove_file"}),
    "rename dir": (lambda tx: tx.rename("dir", "new"), {"make_dir", "remove_dir"}),
    **{
        f"rename {name}": (
            lambda tx, name=name: tx.rename(name, "new"),
            {f"make_{name}", "remove_file"},
        )
        for name in (*SPECIAL_FILES, "sym")
    },
}


class RollbackError(Exception):
    pass


def get_denied_steps(directory):
    denied_steps = set()
    for name, (run_step, _) in STEPS.items():
        try:
            with contextlib.suppress(RollbackError), transaction(directory) as tx:
                run_step(tx)
                raise RollbackError
        except OSError as error:
            assert error.errno == errno.EACCES, name
            denied_steps.add(name)
    return denied_steps


@pytest.fixture
def directory(mount_directory):
    (mount_directory / "file").write_bytes(b"old")
    (mount_directory / "dir").mkdir()
    (mount_directory / "sym").symlink_to("file")
    for name, file_type in SPECIAL_FILES.items():
        os.mknod(mount_directory / name, file_type | 0o600, os.makedev(0, 2))
    return mount_directory


@pytest.fixture
def index(directory):
    index = spatial_index(directory, directory.name, 2)
    index.insert(BOX, "file")
    os.setxattr(directory / "file", "user.pmfs.box", b"0,0,1,1")
    return index


@pytest.mark.parametrize("right", RIGHTS)
def test_denied_right_rejects_exactly_the_steps_that_need_it(directory, right):
    def check_steps():
        restrict_self([right])
        expected = {name for name, (_, rights) in STEPS.items() if right in rights}
        assert get_denied_steps(directory) == expected

    run_in_child(check_steps)


def test_read_only_ruleset_allows_queries_and_rejects_changes(directory, index):
    def check_access():
        restrict_self(set(RIGHTS) - set(READ_RIGHTS))
        assert get_denied_steps(directory) == set(STEPS) - {"read"}
        assert [hit.path for hit in index.query(BOX)] == ["file"]
        for change_index in (
            lambda: index.insert(BOX, "file"),
            lambda: index.delete(BOX, "file"),
            lambda: spatial_index(directory, "new"),
            index.drop,
        ):
            with expect_errno(errno.EACCES):
                change_index()

    run_in_child(check_access)
    assert len(index.query(BOX)) == 1


def test_subtree_ruleset_confines_transactions_and_queries(directory, index):
    def check_access():
        restrict_self(RIGHTS, {directory / "dir": RIGHTS})
        assert get_denied_steps(directory) == set(STEPS)
        with transaction(directory / "dir") as tx:
            tx.write_bytes("new", b"new")
        subtree_index = spatial_index(directory / "dir", index.name)
        subtree_index.insert(BOX, "new")
        assert [hit.path for hit in subtree_index.query(BOX)] == ["new"]
        for run_request in (
            lambda: index.query(BOX),
            lambda: RemoteRegions(str(directory)).find(BOX, b"."),
            subtree_index.drop,
        ):
            with expect_errno(errno.EACCES):
                run_request()

    run_in_child(check_access)
    assert sorted(hit.path for hit in index.query(BOX)) == ["dir/new", "file"]


def test_commit_cannot_replace_a_file_that_was_created_after_the_step(directory):
    def check_commit():
        restrict_self(["remove_file"])
        with expect_errno(errno.EACCES), transaction(directory) as tx:
            tx.write_bytes("new", b"transaction")
            (directory / "new").write_bytes(b"kernel")

    run_in_child(check_commit)
    assert (directory / "new").read_bytes() == b"kernel"


def test_listing_snapshots_requires_read_dir(shared_mount):
    def check_listing():
        restrict_self(RIGHTS)
        client = PoolClient(str(shared_mount.path))
        with contextlib.closing(client), expect_errno(errno.EACCES):
            client.snapshots()

    run_in_child(check_listing)


def test_unconfined_user_needs_no_write_permission_on_the_given_directory(directory):
    (directory / "dir").chmod(0o777)
    modified_ns = directory.stat().st_mtime_ns

    def write_file():
        with transaction(directory) as tx:
            tx.write_bytes("dir/new", b"new")

    run_as_user(write_file)
    assert (directory / "dir/new").read_bytes() == b"new"
    assert directory.stat().st_mtime_ns == modified_ns


def test_calls_that_landlock_does_not_check_prove_nothing(shared_mount, directory):
    connection = Connection(find_mount_at(str(shared_mount.path)))

    def send_request(request, payload=b"", fds=None, **arguments):
        frame = pack_message({"request": f"transaction.{request}", **arguments}, payload)
        return connection.exchange_frames(frame, fds, 10)[0]

    with connection.socket, contextlib.ExitStack() as resources:
        resources.callback(os.close, directory_fd := os.open(directory, os.O_PATH))
        send_request("begin", fds=[directory_fd], umask=0)
        for request, arguments in (("fetch", {}), ("truncate", {"file": 0, "size": 0})):
            name = send_request(request, b"file", **arguments)["name"]
            assert not (directory / "dir" / name).exists()
            resources.callback(os.close, probe_fd := os.open(directory / name, os.O_PATH))
            with expect_errno(errno.ECANCELED):
                os.open(PROBE_FILE_NAMES[stat.S_IFREG], os.O_ACCMODE, dir_fd=probe_fd)
            with expect_errno(errno.ECANCELED):
                os.chmod(PROBE_FILE_NAMES[stat.S_IFREG], 0, dir_fd=probe_fd)
            assert send_request(request, b"file", **arguments)["errno"] == errno.EACCES


def test_name_with_the_probe_prefix_is_an_ordinary_name(shared_mount):
    path = shared_mount.path / os.fsdecode(PROBE_DIRECTORY_PREFIX + b"file")
    assert not path.exists()
    path.write_bytes(b"data")
    assert path.read_bytes() == b"data"


@pytest.mark.parametrize(
    ("daemon_label", "label", "expected"),
    [
        (None, None, False),
        ("unconfined", "unconfined", False),
        ("unconfined", "editor (complain)", False),
        ("container (enforce)", "container (enforce)", False),
        ("unconfined", "editor (enforce)", True),
    ],
)
def test_enforced_apparmor_profile_is_confinement(monkeypatch, daemon_label, label, expected):
    labels = {"self": daemon_label, str(os.getpid()): label}
    monkeypatch.setattr(permissions, "_read_apparmor_label", labels.get)
    local, peer = socket.socketpair()
    with local, peer:
        assert permissions.read_apparmor_confinement(peer) is expected


def test_client_under_apparmor_needs_access_to_the_pool(pool_path):
    patch = "from pmfs.service import server; server.read_apparmor_confinement = lambda peer: True"
    with mount_pool(pool_path, "-o", "allow_other", patch=patch) as mount:
        with transaction(mount.path) as tx:
            tx.write_bytes("file", b"data")

        def read_file():
            assert (mount.path / "file").read_bytes() == b"data"
            with transaction(mount.path) as tx, expect_errno(errno.EACCES):
                tx.read_bytes("file")

        run_as_user(read_file)


def test_drop_through_a_snapshot_leaves_the_live_index(shared_mount, index):
    with contextlib.closing(PoolClient(str(shared_mount.path))) as client:
        client.create_snapshot("snapshot")
    with expect_errno(errno.EROFS):
        spatial_index(shared_mount.path / ".snapshots/snapshot", index.name).drop()
    assert len(index.query(BOX)) == 1


def test_drop_works_in_a_directory_whose_path_is_near_path_max(mount_directory):
    directory = mount_directory.joinpath(*["d" * 200] * 19)
    directory /= "d" * (4090 - len(bytes(directory)))
    directory.mkdir(parents=True)
    spatial_index(directory, "deep", 2).drop()
    assert b"deep" not in RemoteRegions(str(mount_directory)).list_names()


def test_probes_ignore_the_file_size_limit(mount_directory):
    (mount_directory / "file").write_bytes(b"old")

    def empty_file():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        with transaction(mount_directory) as tx:
            tx.write_bytes("file", b"")

    run_in_child(empty_file)
    assert (mount_directory / "file").read_bytes() == b""
