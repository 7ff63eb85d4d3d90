"""Tests admission, permission checks and invalid requests on the service socket."""

import contextlib
import errno
import json
import os
import random
import socket
import stat
import subprocess

import pytest

import pmfs
from pmfs.client.connection import connect
from pmfs.client.directory import DirectoryClient
from pmfs.client.protocol import FRAMING, pack_message
from pmfs.fs.namespace import acl
from pmfs.mounts.table import find_mount_at
from pmfs.service.server import MAX_CONNECTIONS_PER_USER
from tests.support.library import expect_errno
from tests.support.mounts import create_environment, create_pmfs_command, mount_pool
from tests.support.users import EXTRA_GROUP, GROUP, OTHER_USER, USER, needs_root, run_as_user

transaction = pmfs.transaction  # The lazy import must run before privileges are dropped.


@pytest.fixture(scope="module")
def mode():
    """Service requests bypass the native workers, and a deadlock shows soonest without them."""
    return "pyfuse3"


def get_errno_name(function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "OK"


def set_random_permissions(path, rng):
    os.chown(path, rng.choice([USER, OTHER_USER, OTHER_USER]), rng.choice([GROUP, EXTRA_GROUP, 0]))
    path.chmod(rng.randrange(0o2000) | rng.choice([0, 0o111, 0o333]))
    if rng.random() < 0.5:
        entries = [
            (acl.OWNER, 0),
            (acl.USER, rng.choice([USER, OTHER_USER])),
            (acl.OWNING_GROUP, 0),
        ]
        entries += [(acl.GROUP, rng.choice([EXTRA_GROUP, 0])), (acl.MASK, 0), (acl.OTHER, 0)]
        rights = [(tag, rng.choice([7, rng.randrange(8)]), qualifier) for tag, qualifier in entries]
        os.setxattr(path, acl.ACCESS, acl.encode(rights))


@needs_root
def test_transaction_permission_checks_match_the_kernel(mount_directory):
    """Each step runs first in a transaction that is rolled back, and then as a system call."""
    rng = random.Random(1)
    for case in range(60):
        root = mount_directory / str(case)
        (root / "a/sub").mkdir(parents=True)
        (root / "b").mkdir()
        (root / "a/file").touch()
        (root / "a/link").symlink_to("file")
        for name in ("a/file", "a/sub", "a", "b"):
            set_random_permissions(root / name, rng)
    steps = [
        ("read_bytes", lambda path: open(path).close(), "a/file"),
        ("read_bytes", lambda path: open(path).close(), "a/link"),
        ("unlink", os.unlink, "a/missing"),
        ("mkdir", os.mkdir, "a/new"),
        ("rename", os.rename, "a/sub", "b/sub"),
        ("unlink", os.unlink, "a/file"),
    ]

    def compare_with_kernel():
        results = set()
        for root in mount_directory.iterdir():
            os.chdir(root)
            for method, system_call, *paths in steps:
                with contextlib.suppress(StopIteration), transaction(".") as tx:
                    result = get_errno_name(getattr(tx, method), *paths)
                    raise StopIteration
                assert result == get_errno_name(system_call, *paths), (root, method, paths)
                results.add(result)
        assert results == {"OK", "EACCES", "EPERM", "ENOENT"}

    run_as_user(compare_with_kernel)


@needs_root
def test_transaction_uses_caller_ownership_and_requires_write_permission(mount_directory):
    mount_directory.chmod(0o777)
    for name, permissions in (("shared", 0o666), ("kept", 0o644)):
        (mount_directory / name).touch()
        (mount_directory / name).chmod(permissions)

    def check_access():
        os.umask(0o027)
        with transaction(mount_directory) as tx:
            tx.mkdir("made")
            tx.write_bytes("made/file", b"")
            tx.write_bytes("shared", b"new")
            assert get_errno_name(tx.write_bytes, "kept", b"new") == "EACCES"
        with expect_errno(errno.EACCES), transaction(mount_directory / "made") as tx:
            tx.unlink("file")
            (mount_directory / "made").chmod(0o550)

    run_as_user(check_access)
    statuses = [(mount_directory / name).stat() for name in ("made/file", "shared")]
    owners = [(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) for status in statuses]
    assert owners == [(USER, GROUP, 0o640), (0, 0, 0o666)]
    with transaction(mount_directory) as tx:
        tx.unlink("made/file")
    assert os.listdir(mount_directory / "made") == []


def test_path_outside_the_directory_fails_with_exdev(mount_directory):
    root = mount_directory / "top"
    (root / "sub").mkdir(parents=True)
    (mount_directory / "outside").touch()
    for name, target in {
        "up": "../outside",
        "absolute": mount_directory / "outside",
        "in": "sub/..",
    }.items():
        (root / name).symlink_to(target)
    with transaction(root) as tx:
        for path in (
            "../outside",
            "in/../outside",
            "up",
            "absolute",
            mount_directory / "outside",
            f"{root}2",
        ):
            assert (
                get_errno_name(tx.read_bytes, path)
                == get_errno_name(tx.write_bytes, path, b"")
                == "EXDEV"
            )
        assert get_errno_name(tx.rename, "sub", "../sub") == "EXDEV"
        tx.write_bytes(root / "in/sub/../file", b"inside")
    assert (root / "file").read_bytes() == b"inside"


@needs_root
def test_private_mount_rejects_other_users_and_read_only_mount_rejects_changes(pool_path):
    def remove_file(root):
        with transaction(root) as tx:
            tx.unlink("file")

    def assert_denied():
        with expect_errno(errno.EACCES):
            remove_file(mount.path)
        with connect_and_attach(mount, os.open(mount.path, os.O_PATH)) as peer:
            assert b"allow_other" in peer.recv(999)

    with mount_pool(pool_path) as mount:
        mount.path.chmod(0o777)
        (mount.path / "file").write_text("kept")
        run_as_user(assert_denied)
        script = 'mount --bind "$0" "$0" && mount -i -o remount,bind,ro "$0" && exec "$@"'
        commit = create_pmfs_command("commit", mount.path, "--remove", "file")
        command = ["unshare", "-m", "sh", "-c", script, mount.path, *commit]
        result = subprocess.run(command, env=create_environment(), capture_output=True, timeout=30)
        assert f"file: {os.strerror(errno.EROFS)}".encode() in result.stderr
        with expect_errno(errno.EROFS), transaction(mount.path) as tx:
            tx.unlink("file")
            subprocess.run(["mount", "-i", "-o", "remount,ro", mount.path], check=True, timeout=30)
        assert get_errno_name(remove_file, mount.path) == "EROFS"
        with transaction(mount.path) as tx:
            assert tx.read_bytes("file") == b"kept"


@contextlib.contextmanager
def connect_and_attach(mount, *fds):
    with connect(find_mount_at(str(mount.path))) as peer:
        peer.settimeout(10)
        with contextlib.suppress(ConnectionError):
            socket.send_fds(peer, [pack_message({"request": "transaction.begin", "umask": 0})], fds)
        for fd in fds:
            os.close(fd)
        yield peer


def test_only_a_path_descriptor_of_a_directory_on_the_mount_is_accepted(
    shared_mount, mount_directory
):
    (mount_directory / "file").touch()
    for open_arguments in (
        [],
        [(mount_directory / "file", os.O_RDWR)],
        [(mount_directory / "file", os.O_PATH)],
        [("/", os.O_PATH)],
    ):
        with connect_and_attach(
            shared_mount, *(os.open(*arguments) for arguments in open_arguments)
        ) as peer:
            assert b"O_PATH" in peer.recv(999)


def test_invalid_and_stalled_clients_do_not_block_others(shared_mount, mount_directory):
    with contextlib.ExitStack() as stack:
        oversized_peer, stalled_peer, non_reading_peer = (
            stack.enter_context(
                connect_and_attach(shared_mount, os.open(mount_directory, os.O_PATH))
            )
            for _ in range(3)
        )
        assert oversized_peer.recv(999) == pack_message({"restart_count": 0})
        oversized_peer.send(FRAMING.header.pack(2, 2**31))
        assert json.loads(FRAMING.receive_frame(oversized_peer)[0])["errno"] == errno.EMSGSIZE
        stalled_peer.send(FRAMING.header.pack(2, 100))
        non_reading_peer.send(pack_message({}) * 3000)

        client = stack.enter_context(contextlib.closing(DirectoryClient(str(mount_directory))))
        client.send_request("transaction.begin", umask=0)
        file = client.send_request("transaction.stage")[0]["result"]
        for request, arguments in [("unknown", {}), ("read", {"size": 2**40}), ("write", {})]:
            with expect_errno(errno.EINVAL):
                client.send_request(f"transaction.{request}", file=file, **arguments)
        client.send_request("transaction.install", b"file", file=file)
        client.send_request("transaction.commit")
        with expect_errno(errno.EBADF):
            client.send_request("transaction.write", b"late", file=file, offset=0)
        assert (mount_directory / "file").read_bytes() == b""

        with expect_errno(errno.EMFILE) as caught:
            for _ in range(MAX_CONNECTIONS_PER_USER):
                stack.enter_context(transaction(mount_directory))
        assert str(MAX_CONNECTIONS_PER_USER) in str(caught.value)
