"""Region queries and named indexes on a mount, which the mount's daemon executes."""

import contextlib
import os
from collections.abc import Iterator

from pmfs.base.arguments import PathArgument, encode_path
from pmfs.base.boxes import RTREE_ENTRY, Box
from pmfs.base.mountinfo import read_mount_id
from pmfs.client.directory import DirectoryClient, validate_path_length
from pmfs.client.protocol import MAX_PAYLOAD_BYTES
from pmfs.regions.index import SpatialIndex

# The size of the entries in one request. The rest of the payload is for a name and a path.
_BATCH_BYTES = MAX_PAYLOAD_BYTES // 2 // RTREE_ENTRY.size * RTREE_ENTRY.size


def spatial_index(
    directory: PathArgument, name: str | bytes, dimensions: int | None = None
) -> SpatialIndex:
    """Returns the index `name` of the mount that contains `directory`, and creates it if it is
    missing. Paths are relative to `directory` and cannot leave it. A new index has 3 dimensions by
    default.

    chunks = pmfs.spatial_index("/mnt/pmfs", "chunks", dimensions=2)
    chunks.insert((0, 0, 10, 10), "run/field.h5", offset=2048, length=800)
    """
    path = os.fsdecode(encode_path(directory))
    if path and not os.path.isabs(path):
        path = os.path.join(os.getcwd(), path)
    return SpatialIndex(RemoteRegions(path), name, dimensions)


class RemoteRegions:
    """The `Backend` that sends its calls to `pmfs.service.region_requests`.

    Each call opens its own connection. The mount is therefore not busy between calls, threads and
    forked children share no state, and each call uses the caller's current permissions.
    """

    def __init__(self, directory: str) -> None:
        self._directory = directory

    def find(self, box: Box, directory: bytes) -> list[bytes]:
        with self._open_client() as client:
            return _split_names(
                _send_request(client, "find", client.make_relative(directory), _format_box(box))[1]
            )

    def list_names(self) -> list[bytes]:
        with self._open_client() as client:
            return _split_names(_send_request(client, "list_names")[1])

    def open(self, name: bytes, dimensions: int | None) -> int:
        with self._open_client() as client:
            return _send_request(client, "open", validate_path_length(name), dimensions=dimensions)[
                0
            ]

    def drop(self, name: bytes) -> None:
        with (
            self._open_client() as client,
            _open_mount_root(client.directory_fd) as mount_root,
            contextlib.closing(DirectoryClient(mount_root)) as root_client,
        ):
            root_client.send_change("regions.drop", name)

    def insert(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> None:
        self._change_entries("insert", name, dimensions, path, entries)

    def delete(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> int:
        return self._change_entries("delete", name, dimensions, path, entries)

    def query(self, name: bytes, box: Box) -> tuple[bytes, dict[int, bytes]]:
        with self._open_client() as client:
            entry_bytes, data = _send_request(client, "query", name, _format_box(box))
        return data[:entry_bytes], _decode_paths(data[entry_bytes:])

    def query_many(
        self, name: bytes, dimensions: int, boxes: bytes
    ) -> tuple[bytes, dict[int, bytes], int]:
        with self._open_client() as client:
            entry_bytes, data = _send_request(
                client, "query_many", name, boxes, dimensions=dimensions
            )
        listing = data[entry_bytes:]
        return data[:entry_bytes], _decode_paths(listing), int(listing.rpartition(b"\0")[2])

    def _change_entries(
        self, request: str, name: bytes, dimensions: int, path: bytes, entries: bytes
    ) -> int:
        with self._open_client() as client:
            path = client.make_relative(path)
            return sum(
                client.send_change(
                    f"regions.{request}", b"\0".join((name, path, batch)), dimensions=dimensions
                )[0]["result"]
                for batch in _split_batches(entries)
            )

    def _open_client(self) -> contextlib.closing[DirectoryClient]:
        return contextlib.closing(DirectoryClient(self._directory))


@contextlib.contextmanager
def _open_mount_root(directory_fd: int) -> Iterator[str]:
    """Yields a path in /proc of the highest ancestor of `directory_fd` that is on the same mount,
    or of `directory_fd` itself if it is in a snapshot, where inode numbers exceed 32 bits."""
    mount_id, fd = read_mount_id(directory_fd), os.dup(directory_fd)
    try:
        while not (ino := os.fstat(fd).st_ino) >> 32:
            parent_fd = os.open("..", os.O_PATH, dir_fd=fd)
            try:
                if read_mount_id(parent_fd) != mount_id or os.fstat(parent_fd).st_ino == ino:
                    break
                os.dup2(parent_fd, fd, inheritable=False)
            finally:
                os.close(parent_fd)
        yield f"/proc/thread-self/fd/{fd}"
    finally:
        os.close(fd)


def _send_request(
    client: DirectoryClient, request: str, *fields: bytes, **arguments: object
) -> tuple[int, bytes]:
    """Sends `fields` as the payload of the idempotent `request`. Returns the reply's result and all
    its data."""

    def fetch_reply() -> tuple[int, bytes]:
        reply, chunk = client.send_request(f"regions.{request}", b"\0".join(fields), **arguments)
        chunks = [chunk]
        for _ in range(len(chunk), reply["size"], MAX_PAYLOAD_BYTES):
            chunks.append(client.send_request("regions.more")[1])
        return reply["result"], b"".join(chunks)

    return client.retry_after_restarts(fetch_reply)


def _split_batches(entries: bytes) -> Iterator[bytes]:
    return (
        entries[offset : offset + _BATCH_BYTES] for offset in range(0, len(entries), _BATCH_BYTES)
    )


def _format_box(box: Box) -> bytes:
    return ",".join(map(repr, box)).encode()


def _decode_paths(listing: bytes) -> dict[int, bytes]:
    files = (record.partition(b" ") for record in _split_names(listing))
    return {int(key): path for key, _, path in files}


def _split_names(listing: bytes) -> list[bytes]:
    return listing.split(b"\0")[:-1]
