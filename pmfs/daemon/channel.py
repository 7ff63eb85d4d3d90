"""Messages between the processes of a mount: JSON objects with descriptors, on a SOCK_SEQPACKET
socket. Each has the key `event`."""

import contextlib
import errno
import json
import os
import select
import socket
from collections.abc import Sequence

from pmfs.base.messages import format_error
from pmfs.client.protocol import Message
from pmfs.errors import PoolError

_MAX_MESSAGE_BYTES, _MAX_FDS = 128 * 1024, 32


def create_channel() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def take_standard_input() -> socket.socket:
    """Returns the channel that is the standard input, and replaces that with /dev/null."""
    channel = socket.socket(fileno=os.dup(0))
    with open(os.devnull, "rb") as null:
        os.dup2(null.fileno(), 0)
    return channel


def send_message(channel: socket.socket, message: Message, fds: Sequence[int] = ()) -> None:
    """Does nothing if the other process has ended."""
    with contextlib.suppress(ConnectionError):
        socket.send_fds(channel, [json.dumps(message).encode()], fds)


def receive_message(channel: socket.socket) -> tuple[Message, list[int]]:
    """Returns the next message and its descriptors. The message is empty at the end."""
    try:
        text, fds, _, _ = socket.recv_fds(channel, _MAX_MESSAGE_BYTES, _MAX_FDS)
    except ConnectionResetError:  # the other process has ended with an unread message
        return receive_message(channel)
    for fd in fds:
        os.set_inheritable(fd, False)
    return json.loads(text or b"{}"), fds


def wait_for_message(
    channels: Sequence[socket.socket], timeout_seconds: float | None
) -> socket.socket | None:
    """Returns the first of `channels` that has a message or has ended, or None after a timeout."""
    poller = select.poll()
    for channel in channels:
        poller.register(channel, select.POLLIN)
    events = dict(poller.poll(None if timeout_seconds is None else max(timeout_seconds, 0) * 1000))
    return next((channel for channel in channels if channel.fileno() in events), None)


def pack_error(error: BaseException) -> Message:
    number = getattr(error, "errno", None) or errno.EIO
    return {"event": "error", "errno": number, "text": format_error(error)}


def unpack_error(message: Message) -> PoolError:
    return PoolError(message["errno"], message["text"])
