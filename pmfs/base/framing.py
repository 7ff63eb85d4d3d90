"""Frames on a Unix stream socket, for the daemon's service, its clients and the broker.

A frame is a header with the length of each of its parts, followed by the parts. Descriptors are
passed with its first byte. Sending never raises SIGPIPE, and receiving raises ConnectionResetError
at the end of the stream.
"""

import errno
import socket
import struct
from collections.abc import Awaitable, Callable, Sequence

_MAX_JOINED_BYTES = 64 * 1024

type Part = bytes | memoryview
type SocketWaiter = Callable[[socket.socket], Awaitable[None]]


class Framing:
    """One protocol's frames. `max_part_bytes` has one limit for each part, and `length_format` is
    the `struct` code of one length."""

    def __init__(self, length_format: str, max_part_bytes: Sequence[int]) -> None:
        self.header = struct.Struct("=" + length_format * len(max_part_bytes))
        self._max_part_bytes = max_part_bytes

    def pack_frame(self, *parts: Part) -> bytes:
        return b"".join((self.header.pack(*map(len, parts)), *parts))

    def send_frame(self, peer: socket.socket, *parts: Part) -> None:
        """Sends `parts` on the blocking socket `peer`. Large parts are not copied."""
        lengths = [len(part) for part in parts]
        chunks = [self.header.pack(*lengths), *parts]
        for chunk in [b"".join(chunks)] if sum(lengths) < _MAX_JOINED_BYTES else chunks:
            send_bytes(peer, chunk)

    def receive_frame(self, peer: socket.socket) -> list[bytes]:
        """Returns the parts of the next frame on the blocking socket `peer`."""
        lengths = self._unpack_header(_receive_bytes(peer, self.header.size))
        return [_receive_bytes(peer, length) for length in lengths]

    async def receive_frame_async(
        self, peer: socket.socket, wait_readable: SocketWaiter, prefix: bytes = b""
    ) -> list[bytes]:
        """Returns the parts of the next frame on the non-blocking socket `peer`. `prefix` is the
        start of the header, if the caller has already received it."""
        suffix = await _receive_bytes_async(peer, self.header.size - len(prefix), wait_readable)
        lengths = self._unpack_header(prefix + suffix)
        return [await _receive_bytes_async(peer, length, wait_readable) for length in lengths]

    def _unpack_header(self, header: bytes) -> tuple[int, ...]:
        lengths = self.header.unpack(header)
        for length, max_length in zip(lengths, self._max_part_bytes, strict=True):
            if length > max_length:
                message = f"A message of {length} bytes exceeds the limit of {max_length} bytes"
                raise OSError(errno.EMSGSIZE, message)
        return lengths


def send_bytes(peer: socket.socket, data: Part, fds: Sequence[int] = ()) -> None:
    """Sends all of `data` on the blocking socket `peer`, and passes `fds` with the first byte."""
    if fds:
        data = _send_chunk(peer, data, fds)
    if data:
        peer.sendall(data, socket.MSG_NOSIGNAL)


async def send_bytes_async(
    peer: socket.socket, data: Part, fds: Sequence[int], wait_writable: SocketWaiter
) -> None:
    """Sends all of `data` on the non-blocking socket `peer`, with `fds` on the first byte."""
    while data:
        try:
            data, fds = _send_chunk(peer, data, fds), ()
        except BlockingIOError:
            await wait_writable(peer)


def _send_chunk(peer: socket.socket, data: Part, fds: Sequence[int]) -> memoryview:
    """Calls sendmsg once, and returns the part of `data` that it did not send."""
    packed_fds = struct.pack(f"{len(fds)}i", *fds)
    ancillary = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, packed_fds)] if fds else []
    return memoryview(data)[peer.sendmsg([data], ancillary, socket.MSG_NOSIGNAL) :]


def _receive_bytes(peer: socket.socket, size_bytes: int) -> bytes:
    chunks = []
    while size_bytes:
        if not (chunk := peer.recv(size_bytes, socket.MSG_WAITALL)):
            raise ConnectionResetError
        chunks.append(chunk)
        size_bytes -= len(chunk)
    return b"".join(chunks)


async def _receive_bytes_async(
    peer: socket.socket, size_bytes: int, wait_readable: SocketWaiter
) -> bytes:
    data, offset = bytearray(size_bytes), 0
    while offset < size_bytes:
        try:
            if not (count := peer.recv_into(memoryview(data)[offset:])):
                raise ConnectionResetError
            offset += count
        except BlockingIOError:
            await wait_readable(peer)
    return data.take_bytes()
