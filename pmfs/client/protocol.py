"""The protocol of a daemon's socket.

A daemon listens on an abstract stream socket. Its name consists of the mount's device number, a
checksum of the pool's path and a random part. The checksum distinguishes it from a daemon that is
still closing when a new mount reuses the device number. Any process can bind such a name, so the
random part prevents another from binding it first, and each end verifies its peer.

Requests and replies alternate. Each is a frame of `pmfs.base.framing` with two parts, a JSON object
and a payload. A request has the key `request`, and an error has the keys `errno` and `error`. A
reply with the key `proof` asks the client to give a proof and repeat its request; see
`pmfs.service.sandbox`. The daemon's final frame has the key `closed`, and is the reply to any
request.

A client whose connection is lost connects to the next daemon, and repeats its request. A request
that must take effect only once has a random `id`. Its repetitions also have `since`, the
`restart_count` in the replies of the first daemon that got it; see `pmfs.service.outcomes`.
"""

import errno
import json
import os
import socket
import struct
import zlib
from typing import Any, NamedTuple

from pmfs.base.framing import Framing
from pmfs.errors import ConflictError
from pmfs.mounts.table import MountEntry

_MAX_MESSAGE_BYTES = 64 * 1024
MAX_PAYLOAD_BYTES = 1024 * 1024
FRAMING = Framing("I", [_MAX_MESSAGE_BYTES, MAX_PAYLOAD_BYTES])
_CREDENTIALS = struct.Struct("=iII")

type Message = dict[str, Any]
type Frame = tuple[Message, bytes]


class Peer(NamedTuple):
    pid: int
    uid: int
    gid: int


def get_address_prefix(mount: MountEntry) -> str:
    return f"pmfs/{mount.device}/{zlib.crc32(os.fsencode(mount.source)):08x}"


def get_peer(connection: socket.socket) -> Peer:
    """Returns the credentials that the peer of `connection` had when it connected."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return Peer(*_CREDENTIALS.unpack(credentials))


def create_restart_conflict() -> ConflictError:
    return ConflictError(
        errno.EAGAIN, "The daemon has restarted, and the transaction has changed nothing; retry it"
    )


def pack_message(message: Message, payload: bytes | memoryview = b"") -> bytes:
    return FRAMING.pack_frame(json.dumps(message).encode(), payload)
