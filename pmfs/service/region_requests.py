"""The handlers of region requests, which correspond to the methods of the regions' `Backend`.

A request's payload is a sequence of fields that null bytes separate: names, paths, a box as text,
and finally any entries or packed boxes. A reply has the integer `result` and `size` bytes of data,
in which each name or path ends with a null byte. The request `more` fetches the data that exceeds
one payload.
"""

import errno
import functools
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable

import trio

from pmfs.base.access_probes import AccessRight
from pmfs.base.boxes import LENGTH_TO_EOF, RTREE_ENTRY, Box, parse_box, validate_range
from pmfs.client.directory import validate_path_length
from pmfs.client.protocol import MAX_PAYLOAD_BYTES, Frame, Message
from pmfs.engine import lib
from pmfs.errors import create_os_error
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.regions.range_indexes import get_file_keys
from pmfs.fs.snapshots.view import SnapshotNamespace
from pmfs.regions.backend import Backend
from pmfs.regions.local import QUERIES, LocalRegions
from pmfs.regions.snapshot_regions import SnapshotRegions
from pmfs.service.caller_rules import CallerRules
from pmfs.service.progress import Change, change_entries_once, drop_index_once
from pmfs.service.server import Attachment, Handler, get_integer
from pmfs.service.submounts import find_submounts

_STATE_KEY = "regions"
_QUERY_THREAD_COUNT = 4
_BATCH_BOX_COUNT = 1024
_BATCH_ENTRY_COUNT: int = lib.RTREE_ENOUGH_HITS

type _Reply = tuple[int, bytes]
type NodeResolver = Callable[[int], tuple[Namespace, int]]


class _Request:
    """One request. Each method needs the namespace lock, except for a query outside a snapshot."""

    def __init__(
        self, resolve_node: NodeResolver, attachment: Attachment, message: Message, payload: bytes
    ) -> None:
        self._attachment, self._directory = attachment, attachment.directory
        namespace, top_ino = resolve_node(self._directory.ino)
        self._mounts = self._directory.read_mounts()
        submounts = find_submounts(namespace, top_ino, self._mounts)
        self._rules = CallerRules(namespace, attachment, 0, top_ino, submounts)
        self._indexes = namespace.inodes.indexes.ranges
        self._regions: Backend = LocalRegions(self._rules)
        self.is_in_snapshot = isinstance(namespace, SnapshotNamespace)
        if isinstance(namespace, SnapshotNamespace):
            snapshot_regions = SnapshotRegions(self._rules, namespace.engine)
            self._regions = attachment.state.setdefault(f"{_STATE_KEY}.snapshot", snapshot_regions)
        self._message, self._unread_payload = message, payload

    def find(self) -> _Reply:
        directory = self._read_field()
        return 0, _join_names(self._regions.find(self._read_box(), directory))

    def list_names(self) -> _Reply:
        self._rules.check_rights(AccessRight.READ_DIR)
        return 0, _join_names(self._regions.list_names())

    def open(self) -> _Reply:
        name, dimensions = self._read_field(), self._message.get("dimensions")
        if dimensions is not None and type(dimensions) is not int:
            raise create_os_error(errno.EINVAL)
        if name not in self._regions.list_names():
            self._mounts.require_writable()
            self._rules.check_rights(AccessRight.MAKE_REG)
        return self._regions.open(name, dimensions), b""

    def drop(self) -> _Reply:
        """An index has entries anywhere in the pool, so this needs rights on the whole mount."""
        self._mounts.require_writable()
        if not self._directory.is_mount_root:
            raise OSError(errno.EACCES, "Dropping an index requires access to the mount's root")
        self._rules.check_rights(AccessRight.WRITE_FILE)
        name = self._read_field()
        drop_index_once(self._indexes, self._attachment.outcome, name, self._regions.drop)
        return 0, b""

    def insert(self) -> _Reply:
        name, dimensions, path, entries = self._parse_change(AccessRight.WRITE_FILE)
        _validate_ranges(entries)
        insert = functools.partial(self._regions.insert, name, dimensions, path)
        self._change_entries(Change.INSERT, name, entries, insert)
        return 0, b""

    def delete(self) -> _Reply:
        rights = AccessRight.READ_FILE | AccessRight.WRITE_FILE
        name, dimensions, path, entries = self._parse_change(rights)
        delete = functools.partial(self._regions.delete, name, dimensions, path)
        return self._change_entries(Change.DELETE, name, entries, delete), b""

    def query(self) -> _Reply:
        """The data is the entries, followed by the keys and paths of their files. The result is the
        size of the entries in bytes."""
        entries, paths = self._regions.query(self._read_field(), self._read_box())
        return len(entries), entries + _encode_paths(paths)

    def query_many(self) -> _Reply:
        """Replies as `query` does, and appends the number of boxes that were searched."""
        name, dimensions = self._read_field(), get_integer(self._message, "dimensions")
        if not dimensions or len(self._unread_payload) % (16 * dimensions):
            raise create_os_error(errno.EINVAL)
        # A snapshot is searched under the namespace lock, so a request searches only one box.
        boxes = self._unread_payload[
            : 16 * dimensions * (1 if self.is_in_snapshot else _BATCH_BOX_COUNT)
        ]
        entries, paths, searched_count = _query_visible_batch(
            self._regions, name, dimensions, boxes
        )
        return len(entries), b"".join((entries, _encode_paths(paths), b"%d" % searched_count))

    def _change_entries(
        self, change: Change, name: bytes, entries: bytes, apply: Callable[[bytes], object]
    ) -> int:
        outcome = self._attachment.outcome
        return change_entries_once(self._indexes, outcome, change, name, entries, apply)

    def _parse_change(self, rights: AccessRight) -> tuple[bytes, int, bytes, bytes]:
        """Checks that the caller may change entries. Returns the index name, the dimensions, the
        path and the entries."""
        self._mounts.require_writable()
        self._rules.check_rights(rights)
        return (
            self._read_field(),
            get_integer(self._message, "dimensions"),
            self._read_field(),
            self._unread_payload,
        )

    def require_listable(self) -> None:
        """Raises EACCES if the caller cannot list the directory. An empty result would look
        valid."""
        if not self._rules.can_list(self._rules.start):
            raise create_os_error(errno.EACCES)

    def _read_field(self) -> bytes:
        field, _, self._unread_payload = self._unread_payload.partition(b"\0")
        return validate_path_length(field)

    def _read_box(self) -> Box:
        try:
            return parse_box(self._read_field())
        except ValueError as error:
            raise OSError(errno.EINVAL, f"Invalid box: {error}") from None


class RegionRequests:
    def __init__(self, namespace: Namespace, resolve_node: NodeResolver) -> None:
        self._namespace, self._resolve_node = namespace, resolve_node
        self._thread_limiter = trio.CapacityLimiter(_QUERY_THREAD_COUNT)

    def get_handlers(self) -> dict[str, Handler]:
        handlers: dict[str, Handler] = {"more": self._handle_more}
        for name in ("list_names", "open", "drop", "insert", "delete", *QUERIES):
            handlers[name] = functools.partial(self._handle_request, getattr(_Request, name))
        return {f"{_STATE_KEY}.{name}": handler for name, handler in handlers.items()}

    async def _handle_request(
        self,
        method: Callable[[_Request], _Reply],
        attachment: Attachment,
        message: Message,
        payload: bytes,
    ) -> Frame:
        if is_query := method.__name__ in QUERIES:
            attachment.sandbox.require_rights(AccessRight.READ_FILE | AccessRight.READ_DIR)
        request = _Request(self._resolve_node, attachment, message, payload)
        if is_query:
            with self._namespace.lock:
                request.require_listable()
        if is_query and not request.is_in_snapshot:
            # Cancellation waits for the thread, so the pool stays open during the query.
            result, data = await trio.to_thread.run_sync(
                method, request, limiter=self._thread_limiter
            )
        else:
            with self._namespace.lock:
                result, data = method(request)
        attachment.state[_STATE_KEY] = memoryview(data)
        return {"result": result, "size": len(data)}, _pop_chunk(attachment)

    async def _handle_more(self, attachment: Attachment, message: Message, payload: bytes) -> Frame:
        if _STATE_KEY not in attachment.state:
            raise create_os_error(errno.EBADF)
        return {}, _pop_chunk(attachment)


def _validate_ranges(entries: bytes) -> None:
    if len(entries) % RTREE_ENTRY.size:
        raise create_os_error(errno.EINVAL)
    for _, _, offset, length, *_ in RTREE_ENTRY.iter_unpack(entries):
        try:
            validate_range(offset, None if length == LENGTH_TO_EOF else length)
        except ValueError as error:
            raise OSError(errno.EINVAL, f"Invalid range: {error}") from None


def _query_visible_batch(
    regions: Backend, name: bytes, dimensions: int, boxes: bytes
) -> tuple[bytes, dict[int, bytes], int]:
    """Returns what `Backend.query_many` does, with a count of boxes that depends only on the
    visible entries. The backend's own count would reveal where hidden entries are dense."""
    entries, box_count, box_bytes = bytearray(), 0, 16 * dimensions
    paths: dict[int, bytes] = {}
    while (
        box_count * box_bytes < len(boxes) and len(entries) < _BATCH_ENTRY_COUNT * RTREE_ENTRY.size
    ):
        remaining_boxes = boxes[box_count * box_bytes :]
        batch_entries, batch_paths, searched_count = regions.query_many(
            name, dimensions, remaining_boxes
        )
        start = len(entries) // RTREE_ENTRY.size
        entries += batch_entries
        if box_count:
            with _get_box_indexes(entries)[start:] as indexes:
                indexes[:] = array("I", (index + box_count for index in indexes))
        paths |= batch_paths
        box_count += searched_count
    if len(entries) >= _BATCH_ENTRY_COUNT * RTREE_ENTRY.size:
        indexes = _get_box_indexes(entries)
        box_count = indexes[_BATCH_ENTRY_COUNT - 1] + 1
        entries = entries[: bisect_left(indexes, box_count) * RTREE_ENTRY.size]
        paths = {key: paths[key] for key in get_file_keys(entries)}
    return bytes(entries), paths, box_count


def _get_box_indexes(entries: bytearray) -> memoryview:
    """Returns, for each hit, the index of the box that found it."""
    return memoryview(entries).cast("I")[:: RTREE_ENTRY.size // 4]


def _pop_chunk(attachment: Attachment) -> bytes:
    data = attachment.state.pop(_STATE_KEY)
    if len(data) > MAX_PAYLOAD_BYTES:
        attachment.state[_STATE_KEY] = data[MAX_PAYLOAD_BYTES:]
    return bytes(data[:MAX_PAYLOAD_BYTES])


def _encode_paths(paths: dict[int, bytes]) -> bytes:
    return _join_names(b"%d %b" % key_and_path for key_and_path in paths.items())


def _join_names(names: Iterable[bytes]) -> bytes:
    return b"".join(name + b"\0" for name in names)
