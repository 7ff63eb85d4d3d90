"""Tests control requests against a server that has no mount."""

import contextlib
import dataclasses
import errno
import os
import threading

import pytest
import trio

from pmfs.client.connection import NoDaemonError
from pmfs.client.control import ControlClient
from pmfs.errors import PoolError
from pmfs.mounts.table import MountEntry
from pmfs.service.pool_access import PoolAccessVerifier
from pmfs.service.server import Server, create_listener
from tests.support.library import expect_errno

OTHER_USER = 4321
# No real mount has this device number, so a client can find only the server of this test.
MOUNT = MountEntry(f"test:{os.getpid()}", "/mnt", "fuse.pmfs", "/pool", os.getuid())


async def get_peer_pid(peer):
    return {"pid": peer.pid}


async def divide_by_zero(peer):
    return 1 / 0


def create_server(mount, owner_uids, verifier):
    return Server(create_listener(mount), mount, owner_uids, verifier)


@contextlib.contextmanager
def run_server(server):
    stop_event = threading.Event()

    async def serve_until_stopped():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                server.serve,
                {"pid": get_peer_pid, "broken": divide_by_zero},
                {},
                lambda: None,
                None,
            )
            await trio.to_thread.run_sync(stop_event.wait)
            nursery.cancel_scope.cancel()

    thread = threading.Thread(target=trio.run, args=[serve_until_stopped])
    thread.start()
    try:
        yield server
    finally:
        stop_event.set()
        thread.join()
        server._listener.close()


@pytest.fixture
def verifier(tmp_path):
    with (
        open(tmp_path / "pool", "w+b") as pool_file,
        contextlib.closing(PoolAccessVerifier([pool_file.fileno()], read_only=False)) as verifier,
    ):
        yield verifier


@pytest.fixture
def server(verifier):
    server = create_server(MOUNT, {os.getuid()}, verifier)
    yield server
    server.notify_closed(None)


def test_failed_request_keeps_the_connection_usable(server):
    with run_server(server), ControlClient(MOUNT) as client:
        with pytest.raises(PoolError, match="no_such_request"):
            client.send_request("no_such_request")
        with pytest.raises(PoolError, match="ZeroDivisionError"):
            client.send_request("broken")
        assert client.send_request("pid") == {"pid": os.getpid()}


def test_pool_close_error_is_reported_to_the_client(server):
    with run_server(server):
        client = ControlClient(MOUNT)
    with client:
        server.notify_closed(PoolError(errno.EIO, "injected failure"))
        with pytest.raises(PoolError, match="injected failure") as caught:
            client.close_pool()
        assert caught.value.errno == errno.EIO


def test_the_client_ignores_the_daemon_of_another_pool_with_the_same_device(verifier):
    previous_server = create_server(
        dataclasses.replace(MOUNT, source="/earlier"), {os.getuid()}, verifier
    )
    with run_server(previous_server), pytest.raises(NoDaemonError):
        ControlClient(MOUNT)
    previous_server.notify_closed(None)


def test_daemon_rejects_other_users_with_eacces(verifier):
    server = create_server(MOUNT, {os.getuid() + 1}, verifier)
    with run_server(server), ControlClient(MOUNT) as client, expect_errno(errno.EACCES):
        client.send_request("pid")
    server.notify_closed(None)


@pytest.mark.skipif(os.getuid() != 0, reason="acting as another user needs root")
def test_the_client_ignores_another_users_socket(verifier):
    os.seteuid(OTHER_USER)
    try:
        other_server = create_server(MOUNT, {0}, verifier)
    finally:
        os.seteuid(0)
    with run_server(other_server), pytest.raises(NoDaemonError):
        ControlClient(MOUNT)
    other_server.notify_closed(None)
