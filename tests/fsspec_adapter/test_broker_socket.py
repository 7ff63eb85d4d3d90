"""Peer authentication on a pool's socket, and a broker's behaviour at RLIMIT_NOFILE."""

import contextlib
import errno
import os
import resource
import socket
import threading

import pytest

import pmfs.fsspec
from pmfs.client.protocol import get_peer
from pmfs.fsspec.broker import authentication, messages, rendezvous
from pmfs.fsspec.broker.local import LocalAccess
from pmfs.pool.proof import get_proof_offset
from pmfs.pool.record_locks import set_mark
from tests.support.backends import connect_second_client, open_filesystem
from tests.support.library import expect_errno


@pytest.mark.parametrize("backend", ["alone", "brokered"])
def test_a_process_that_can_only_read_the_pool_is_not_served(pool_path, backend):
    with (
        open_filesystem(pool_path, backend) as fs,
        socket.socket(socket.AF_UNIX) as client,
        open(pool_path, "rb") as readable,
    ):
        client.bind("")
        client.connect(rendezvous._get_address(rendezvous.read_identity(pool_path)))
        set_mark(readable.fileno(), get_proof_offset(client.getsockname()))
        with contextlib.suppress(ConnectionError):
            client.send(authentication._LOCKED)
            messages.send(client, messages.encode("attach", str(pool_path), [], False))
            assert client.recv(1) == b""
        assert (os.listdir(pool_path.parent), fs.ls("/")) == (["pool"], [])


def test_a_listener_that_cannot_open_the_pool_is_not_trusted(pool_path):
    def reply_without_proof():
        with listener.accept()[0] as client:
            client.recv(1)
            client.send(authentication._LOCKED)
            received.append(client.recv(1))

    received = []
    with rendezvous.listen(rendezvous.read_identity(pool_path)) as listener:
        (thread := threading.Thread(target=reply_without_proof)).start()
        assert rendezvous.connect(str(pool_path)) is None
        thread.join()
    assert received == [b""]


def test_owner_that_reopens_during_a_request_stays_reachable(pool_path, monkeypatch):
    def signal_request(*arguments):
        has_request.set()
        return handle_peer(*arguments)

    has_request = threading.Event()
    with open_filesystem(pool_path, "alone") as fs:
        shared = fs._claim.shared
        handle_peer = shared._handle_peer
        monkeypatch.setattr(shared, "_handle_peer", signal_request)
        with shared._lock_pool():
            (client := threading.Thread(target=connect_second_client, args=[pool_path])).start()
            assert has_request.wait(60)
            fs.close()
            client.join(60)
            assert not client.is_alive()
            assert fs.ls("/") == []
        assert rendezvous.connect(str(pool_path)).close() is None


def test_only_the_error_of_a_removed_pool_is_suppressed(pool_path, monkeypatch):
    def fail_to_close(access):
        close(access)
        raise pmfs.PoolError(errno.EIO, "cannot sync")

    with open_filesystem(pool_path, "alone") as fs:
        close = LocalAccess.close
        with monkeypatch.context() as patches, expect_errno(errno.EIO):
            patches.setattr(LocalAccess, "close", fail_to_close)
            fs._claim.shared._access.pool.close()
            fs.ls("/")
        fs.pipe("file", b"old")
        pmfs.Pool.create(replacement := pool_path.with_name("new"), "2M").close()
        replacement.replace(pool_path)
        assert fs.ls("/") == []


def get_broker_pid(pool_path):
    with rendezvous.connect(str(pool_path)) as peer:
        return get_peer(peer).pid


def test_a_broker_at_its_limit_reports_emfile_and_recovers(pool_path):
    with open_filesystem(pool_path, "brokered") as fs:
        resource.prlimit(get_broker_pid(pool_path), resource.RLIMIT_NOFILE, (32, 32))
        with expect_errno(errno.EMFILE), contextlib.ExitStack() as connections:
            for _ in range(32):
                connections.enter_context(rendezvous.connect(str(pool_path)))
        fs.pipe("file", b"served")
        for _ in range(1000):  # retries until the threads of those connections have exited
            with contextlib.suppress(pmfs.PoolError):
                assert get_broker_pid(pool_path) != os.getpid()
                break
        else:
            pytest.fail("the broker accepts no connection")


def test_broker_survives_a_failing_accept(pool_path):
    with open_filesystem(pool_path, "brokered"):
        limits = resource.prlimit(pid := get_broker_pid(pool_path), resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        restore = threading.Timer(0.3, resource.prlimit, [pid, resource.RLIMIT_NOFILE, limits])
        restore.start()
        assert get_broker_pid(pool_path) == pid
        restore.join()
