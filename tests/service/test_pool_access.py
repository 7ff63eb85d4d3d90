"""The daemon rejects control and mapping requests from a process that cannot open the pool."""

import contextlib
import errno
import fcntl
import os
import re
import socket
import struct
import subprocess
from pathlib import Path

import pytest

import pmfs
from pmfs.client.connection import Connection
from pmfs.client.control import ControlClient
from pmfs.client.pool import PoolClient
from pmfs.client.protocol import get_address_prefix, get_peer, pack_message
from pmfs.client.unmount import UnmountResult, unmount
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.mounts.table import find_mount_at
from pmfs.pool.lock_offsets import PROOF_LOCKS
from pmfs.pool.proof import get_proof_offset
from pmfs.pool.record_locks import set_mark
from tests.support.launcher import parse_routes
from tests.support.library import expect_errno
from tests.support.mounts import create_environment, create_pmfs_command, mount_pool
from tests.support.users import USER, drop_capabilities, needs_root, run_as_user, run_in_child

pytestmark = needs_root
transaction = pmfs.transaction  # The lazy import must run before privileges are dropped.

READ_REQUESTS = {"snapshots.list"}
WRITE_REQUESTS = {"snapshots.create", "snapshots.delete", "grow", "scrub.step", "scrub.report"}
WRITE_REQUESTS |= {"share", "map", "stat", "prepare unmount", "close if unmounted", "close"}
LEASE_IOCTL = 0xC100B770
WITHOUT_CAPABILITIES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


@contextlib.contextmanager
def open_connection(mount):
    """Yields a connection that is attached to a directory of `mount`, and a function that sends a
    request on it and returns the errno, or 0."""
    connection = Connection(find_mount_at(str(mount.path)))

    def send_request(request, fds=None):
        return connection.exchange_frames(pack_message({"request": request}), fds, 10)[0].get(
            "errno", 0
        )

    with connection.socket:
        (directory := mount.path / "directory").mkdir(exist_ok=True)
        directory_fd = os.open(directory, os.O_PATH)
        assert send_request("regions.list_names", [directory_fd]) == 0
        os.close(directory_fd)
        yield connection, send_request


def lock_proof_bytes(fd, connection):
    offset = get_proof_offset(connection.socket.getsockname())
    for byte, lock_type in enumerate((fcntl.F_RDLCK, fcntl.F_WRLCK), offset):
        with contextlib.suppress(OSError):
            set_mark(fd, byte, lock_type)


def get_denied_requests(mount, opened_files):
    """Returns the requests that fail with EACCES after a proof of access with `opened_files`, a
    list of (path, open flags) pairs."""
    with open_connection(mount) as (connection, send_request), contextlib.ExitStack() as files:
        assert send_request("proof.begin") == 0
        for path, flags in opened_files:
            files.callback(os.close, fd := os.open(path, flags))
            lock_proof_bytes(fd, connection)
        assert send_request("proof.verify") == 0
        requests = READ_REQUESTS | WRITE_REQUESTS
        return {request for request in requests if send_request(request) == errno.EACCES}


def test_each_request_needs_its_access_mode(pool_path):
    (other_path := pool_path.with_name("other")).touch()
    with mount_pool(pool_path) as mount:
        for files in [], [(pool_path, os.O_PATH)], [(pool_path, os.O_WRONLY)]:
            assert get_denied_requests(mount, files) == READ_REQUESTS | WRITE_REQUESTS
        assert get_denied_requests(mount, [(other_path, os.O_RDWR)]) >= WRITE_REQUESTS
        assert get_denied_requests(mount, [(pool_path, os.O_RDONLY)]) == WRITE_REQUESTS


def test_mirrored_pool_requires_access_to_both_replicas(pool_path):
    mirror_path = pool_path.with_name("mirror")
    attach_mirror(str(pool_path), str(mirror_path), lambda *_: None)
    with mount_pool(pool_path) as mount:
        for first, second in (pool_path, mirror_path), (mirror_path, pool_path):
            files = [(first, os.O_RDWR), (second, os.O_RDONLY)]
            assert get_denied_requests(mount, files) == WRITE_REQUESTS
        with contextlib.closing(PoolClient(str(mount.path))) as client:
            client.create_snapshot("both")


def test_locks_of_another_connection_grant_no_access(pool_path):
    with (
        mount_pool(pool_path) as mount,
        open(pool_path, "r+b") as pool_file,
        open_connection(mount) as (first, send_first),
        open_connection(mount) as (_, send_second),
    ):
        assert send_second("proof.begin") == 0
        lock_proof_bytes(pool_file.fileno(), first)
        assert (send_second("proof.verify"), send_second("stat")) == (0, errno.EACCES)
        # Locks that were taken before `proof.begin` are not accepted either.
        assert send_first("proof.begin") == errno.EAGAIN
        assert (send_first("proof.verify"), send_first("stat")) == (0, errno.EACCES)


def test_root_without_access_to_the_pool_is_an_ordinary_user(pool_path):
    os.chown(pool_path, USER, USER)
    pool_path.chmod(0o600)

    def send_requests():
        drop_capabilities()
        with expect_errno(errno.EACCES), ControlClient(find_mount_at(str(mount.path))) as client:
            client.send_request("stat")
        with expect_errno(errno.EACCES), contextlib.closing(PoolClient(str(mount.path))) as client:
            client.create_snapshot("denied")

    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_text("text")
        run_in_child(send_requests)
        command = [*WITHOUT_CAPABILITIES, *create_pmfs_command("run", "--stats", "head", "file")]
        result = subprocess.run(
            command,
            env=create_environment(),
            cwd=mount.path,
            capture_output=True,
            text=True,
            timeout=30,
        )
        assert result.stdout == "text"
        assert not parse_routes(result.stderr)["served"]


def test_the_daemon_shares_no_memory_by_name(shared_mount):
    """Any process with the daemon's uid could attach a System V segment or a file in /dev/shm."""
    with open(f"/proc/{shared_mount.pid}/maps") as mappings:
        shared = [line.split()[5] for line in mappings if line.split()[1] == "rw-s"]
    names = set(shared) - {shared_mount.get_status()["pool"], "/dev/zero"}
    assert names == {"/memfd:pmfs-arena", "/memfd:pmfs-clients", "/memfd:pmfs-restart-state"}


def test_a_lease_needs_the_key_of_the_client_table(shared_mount, mount_directory):
    header = Path(__file__).parents[2].joinpath("native/fuse/lease_protocol.h").read_text()
    actions = re.findall(r"^    LEASE_(\w+),", header, re.MULTILINE)
    links = Path(f"/proc/{shared_mount.pid}/fd").iterdir()
    table_link = next(link for link in links if "pmfs-clients" in os.path.realpath(link))
    build, _, table_key = struct.unpack_from("3Q", table_link.read_bytes())

    def send_ioctl(action, key):
        request = struct.pack("QiI??Q", build, file.fileno(), actions.index(action), 1, 1, key)
        return fcntl.ioctl(file, LEASE_IOCTL, request.ljust(256, b"\0"))

    with open(mount_directory / "file", "wb") as file:
        reply = send_ioctl("GET", table_key ^ 1)
        assert struct.unpack_from("QQI", reply) == (0, 0, 0)
        assert struct.pack("Q", table_key) not in reply
        for action in "SERVICE", "GROW", "UNCACHE", "BEGIN_LONG_WRITE":
            with expect_errno(errno.EPERM):
                send_ioctl(action, 0)
        inode_number = struct.unpack_from("QQI", send_ioctl("GET", table_key))[2]
        assert inode_number == os.fstat(file.fileno()).st_ino


def test_a_listener_with_the_daemons_uid_receives_no_request(pool_path):
    with mount_pool(pool_path) as mount, contextlib.ExitStack() as sockets:
        prefix = get_address_prefix(find_mount_at(str(mount.path)))
        listeners = [sockets.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(20)]
        for index, listener in enumerate(listeners):
            listener.bind(f"\0{prefix}{index:016x}")
            listener.listen()
        with Connection(find_mount_at(str(mount.path))).socket as peer:
            assert get_peer(peer).pid == mount.pid
        with transaction(mount.path) as tx:
            tx.write_bytes("file", b"text")
        assert (mount.path / "file").read_bytes() == b"text"

        for listener in listeners[1:]:
            listener.close()
        sockets.callback(os.close, directory_fd := os.open(mount.path, os.O_PATH))
        mount.kill()
        with expect_errno(errno.ENOTCONN):
            Connection(find_mount_at(str(mount.path)), directory_fd)


def test_the_pools_owner_needs_no_access_to_the_daemon(pool_path):
    os.chown(pool_path, USER, USER)
    pool_path.parent.chmod(0o755)

    def create_snapshot():
        with contextlib.closing(PoolClient(str(mount.path))) as client:
            client.create_snapshot("owner")

    def fail_to_create_snapshot():
        with expect_errno(errno.EACCES):
            create_snapshot()

    with mount_pool(pool_path, "-o", "allow_other") as mount:
        pool_path.chmod(0o400)
        run_as_user(fail_to_create_snapshot)
        pool_path.chmod(0o600)
        pool_path.rename(renamed_path := pool_path.with_name("renamed"))
        run_as_user(create_snapshot)
        renamed_path.rename(pool_path)
        assert mount.get_status()["snapshots"] == 1


def test_a_removed_pool_can_be_queried_and_unmounted(pool_path):
    os.link(pool_path, link_path := pool_path.with_name("link"))
    with mount_pool(pool_path) as mount:
        pool_path.unlink()
        pool_path.touch()
        assert mount.get_status()["pid"] == mount.pid
        assert unmount(str(mount.path)) is UnmountResult.CLOSED
    link_path.rename(pool_path)


def test_a_host_without_record_locks_can_be_controlled(pool_path):
    patch = "import pmfs.service.pool_access as module; module.has_mark = lambda *_: False"
    with mount_pool(pool_path, patch=patch) as mount, open(pool_path, "r+b") as pool_file:
        fcntl.lockf(pool_file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1 << 30, PROOF_LOCKS.start)
        with contextlib.closing(PoolClient(str(mount.path))) as client:
            client.create_snapshot("monday")
        assert mount.get_status()["snapshots"] == 1


@pytest.mark.parametrize("confinement", ["no capabilities", "user namespace"])
def test_confined_root_gets_the_kernels_permissions_in_a_transaction(mount_directory, confinement):
    (path := mount_directory / "private").write_text("secret")
    os.chown(path, USER, USER)
    path.chmod(0o600)

    def read_file():
        if confinement == "user namespace":
            os.unshare(os.CLONE_NEWUSER)
            for name, text in ("setgroups", "deny"), ("uid_map", "0 0 1"), ("gid_map", "0 0 1"):
                with open(f"/proc/self/{name}", "w") as file:
                    file.write(text)
        else:
            drop_capabilities()
        with expect_errno(errno.EACCES):
            path.read_bytes()
        with expect_errno(errno.EACCES), transaction(mount_directory) as tx:
            tx.read_bytes("private")

    run_in_child(read_file)


def test_connection_of_exited_client_has_no_capabilities(shared_mount, mount_directory):
    """The pid of an exited client could have been reused by a process that has capabilities."""
    (mount_directory / "private").touch(0o000)
    connection = Connection(find_mount_at(str(shared_mount.path)))
    address = connection.socket.getpeername()
    connection.socket.close()
    with socket.socket(socket.AF_UNIX) as connection.socket:
        run_in_child(lambda: connection.socket.connect(address))
        directory_fd = os.open(mount_directory, os.O_PATH)
        connection.exchange_frames(
            pack_message({"request": "transaction.begin", "umask": 0}), [directory_fd], 10
        )
        os.close(directory_fd)
        reply, _ = connection.exchange_frames(
            pack_message({"request": "transaction.fetch"}, b"private")
        )
        assert reply["errno"] == errno.EACCES
