"""Counts the round trips of calls to the daemon's socket."""

import json
import os
import select

import pytest
import trio
import trio.testing

import pmfs
from pmfs.client.connection import Connection
from pmfs.client.protocol import FRAMING
from pmfs.fuse.adapter.event_loop import get_trio_fd
from tests.support.mounts import mount_pool

LOG_DAEMON_CALLS = """
from pmfs.fuse.helpers.process import HelperClient
from pmfs.service import client_mounts
def log_calls(owner, name):
    function = getattr(owner, name)
    def log_call(*arguments):
        with open({log!r}, "a") as log:
            print(name, file=log)
        return function(*arguments)
    setattr(owner, name, log_call)
log_calls(HelperClient, "send_request")
log_calls(client_mounts, "read_mountinfo")
"""


@pytest.fixture
def sent_requests(monkeypatch):
    requests, exchange_frames = [], Connection.exchange_frames

    def record_request(connection, frame, *arguments, **options):
        text_bytes, _ = FRAMING.header.unpack_from(frame)
        requests.append(json.loads(frame[FRAMING.header.size :][:text_bytes])["request"])
        return exchange_frames(connection, frame, *arguments, **options)

    monkeypatch.setattr(Connection, "exchange_frames", record_request)
    return requests


def test_query_and_transaction_make_no_redundant_calls(pool_path, tmp_path, sent_requests):
    log = tmp_path / "calls"
    with mount_pool(pool_path, patch=LOG_DAEMON_CALLS.format(log=str(log))) as mount:
        (mount.path / "directory").mkdir()
        index = pmfs.spatial_index(mount.path, "index", 1)
        sent_requests.clear()
        assert index.query((0, 1)) == []
        assert sent_requests == ["regions.query"] * 2  # before and after the probes

        sent_requests.clear()
        log.unlink()
        with pmfs.transaction(mount.path) as tx:
            tx.mkdir("directory/new")
        steps = ["begin", "mkdir", "mkdir", "commit"]
        assert sent_requests == [f"transaction.{step}" for step in steps]
        calls = log.read_text().split()
        assert calls.count("read_mountinfo") == 3
        # The notifier gets two requests, and the event helper three.
        assert calls.count("send_request") == 5


def test_trio_fd_is_readable_while_a_task_has_an_event():
    """Otherwise each request on the socket waits until the polling for FUSE requests times out."""

    def poll_trio_fd():
        poller = select.poll()
        poller.register(get_trio_fd(), select.POLLIN)
        return bool(poller.poll(0))

    async def check_readiness(event_fd):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.lowlevel.wait_readable, event_fd)
            await trio.testing.wait_all_tasks_blocked()
            assert not poll_trio_fd()
            os.eventfd_write(event_fd, 1)
            assert poll_trio_fd()

    with open(os.eventfd(0), "rb", buffering=0) as event:
        trio.run(check_readiness, event.fileno())
