"""Direct mappings follow file growth in a process that has changed its namespaces or root."""

import errno
import json
import os

import pytest

from pmfs.client.control import ControlClient
from pmfs.client.protocol import FRAMING, pack_message
from pmfs.mounts.table import find_mount_at
from tests.mapping.test_stores import LIBC_SETUP
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.library import MIB
from tests.support.users import needs_root

pytestmark = needs_root
UNSHARE_ALL = "os.unshare(os.CLONE_NEWUSER | os.CLONE_NEWNET | os.CLONE_NEWNS | os.CLONE_NEWIPC)"


@pytest.fixture
def client(mount_directory):
    with start_mapper(mount_directory, get_preload_environment()) as client:
        client(LIBC_SETUP)
        client("fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 1)")
        client(f"address = map_fd(fd, {8 * MIB}); 0")
        yield client
    (mount_directory / "f").unlink()


@pytest.mark.parametrize(
    "confinement",
    [
        "os.unshare(os.CLONE_NEWNET)",
        "os.unshare(os.CLONE_NEWUSER)",
        f"{UNSHARE_ALL}; os.chroot('.')",
        "os.unshare(os.CLONE_NEWNET); os.chroot('.'); os.setuid(60001)",
        "os.chroot('.'); os.closerange(fd + 1, 1024)",
    ],
)
def test_mapping_follows_growth_by_another_process(mount_directory, client, confinement):
    assert client(confinement) is None
    os.truncate(mount_directory / "f", 4 * MIB)
    assert client(f"store(address + {3 * MIB})") == "stored"
    assert (mount_directory / "f").read_bytes()[3 * MIB] == 1


def test_children_share_the_retained_connection(mount_directory, client):
    client("os.unshare(os.CLONE_NEWNET)")
    os.truncate(mount_directory / "f", 4 * MIB)
    child = f"os.fork() or (store(address + {3 * MIB} + index), os._exit(0))"
    client(f"pids = [{child} for index in range(8)]; 0")
    assert client("[os.waitpid(pid, 0)[1] for pid in pids]") == [0] * 8
    assert (mount_directory / "f").read_bytes()[3 * MIB :][:9] == b"\1" * 8 + b"\0"


def test_a_queued_connection_accepts_only_keyed_requests(shared_mount, client):
    client("os.unshare(os.CLONE_NEWNET)")
    client("import socket; queue = socket.socket(fileno=os.dup(512)); 0")
    client("_, (private_fd,), *_ = socket.recv_fds(queue, 1, 1); 0")
    client("connection = socket.socket(fileno=private_fd); 0")
    for request in "regions.list_names", "proof.begin", "stat", "map":
        client(f"connection.send({pack_message({'request': request})!r})")
        reply = client("connection.recv(1024)")[FRAMING.header.size :]
        assert json.loads(reply)["errno"] == errno.EACCES


def test_the_queue_needs_the_key_of_a_mapping(shared_mount, client):
    with ControlClient(find_mount_at(str(shared_mount.path))) as daemon:
        reply, _ = daemon.exchange_frames(pack_message({"request": "retain"}, b"k" * 16))
    assert reply["errno"] == errno.EACCES
