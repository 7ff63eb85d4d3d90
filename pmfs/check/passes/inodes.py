"""Validates each inode in isolation: its fields, and the logs that hold its contents."""

import re
import stat
import struct
from collections.abc import Sequence

from pmfs.base.boxes import BOX_XATTR, parse_stored_box
from pmfs.check.format import layout
from pmfs.check.format.file_log import mark_unused_slots_lost, replay_file
from pmfs.check.format.layout import NAME_HEAD, NO_LOG, PAGE_BYTES, LogRoot, Name
from pmfs.check.format.record_log import RecordLog, read_records
from pmfs.check.packed_names import pack_names
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Extent, Node

_ACL_NAMES = (b"system.posix_acl_access", b"system.posix_acl_default")
_ACL_VERSION = b"\2\0\0\0"
_ACL_ENTRY = struct.Struct("<HHI")  # tag, permissions, id
# The tag order: owner, users, owning group, groups, mask, others. The mask is optional only in an
# ACL without named users or groups.
_ACL_TAGS = re.compile(rb"\x01(\x02*\x04\x08*\x10|\x04)\x20")


def check_inodes(state: CheckState) -> None:
    # An inode that may be outdated is checked last, so that it cannot claim another inode's log
    # pages.
    nodes = sorted(state.nodes.values(), key=lambda node: not node.has_valid_sibling)
    for done_count, node in enumerate(nodes):
        if state.progress:
            state.progress("inodes", done_count, len(nodes))
        check_inode(state, node)


def check_inode(state: CheckState, node: Node) -> None:
    _check_fields(state, node)
    file_type = stat.S_IFMT(node.record.mode)
    if file_type == stat.S_IFREG:
        _check_file(state, node)
    else:
        _enforce_field(state, node, "data_pages", 0)
        if file_type == stat.S_IFDIR:
            _check_directory(state, node)
        elif file_type == stat.S_IFLNK:
            _check_symlink(state, node)
        else:
            _enforce_field(state, node, "log", NO_LOG)
            _enforce_field(state, node, "size_bytes", 0)
    if node.record.attributes != NO_LOG:
        _check_attributes(state, node)


def _enforce_field(state: CheckState, node: Node, field: str, value: int | LogRoot) -> None:
    """Sets `field` of `node.record` to `value`. Reports a difference, unless damage that is already
    reported explains it."""
    actual = getattr(node.record, field)
    if actual != value:
        if not node.is_log_damaged and node.has_valid_sibling:
            state.report(Kind.INODE_FIELD, f"{field} is {actual}, not {value}", node.ino)
        node.record = node.record._replace(**{field: value})  # type: ignore[arg-type]


def _check_fields(state: CheckState, node: Node) -> None:
    record = node.record
    if record.flags:
        allowed = 0
        if state.superblock.is_format_2 and stat.S_IFMT(record.mode) in (
            stat.S_IFREG,
            stat.S_IFDIR,
        ):
            allowed |= layout.INODE_IMMUTABLE | layout.INODE_APPEND_ONLY
        if node.ino != layout.ROOT_INODE:
            allowed |= layout.INODE_HIDDEN
        if stat.S_ISREG(record.mode):
            allowed |= layout.INODE_UNLOGGED_LOSS | layout.INODE_INLINE | layout.INODE_SHARES
            if state.superblock.is_format_2 and not state.is_clean:
                allowed |= layout.INODE_MAPPED_WRITABLE
        _enforce_field(state, node, "flags", record.flags & allowed)
    # Format 1 has no birth time.
    if node.ino != layout.ROOT_INODE and not state.superblock.is_format_2:
        _enforce_field(state, node, "reserved", 0)
        _enforce_field(state, node, "first_anchor", 0)
    if max(record.atime_ns, record.mtime_ns, record.ctime_ns) >= 10**9:
        for field in "atime_ns", "mtime_ns", "ctime_ns":
            _enforce_field(state, node, field, getattr(record, field) % 10**9)


def _map_inline(state: CheckState, node: Node) -> bool:
    """Sets the extents of an inline file. Returns False, because it has no log to replay."""
    extents = []
    for file_page, page in enumerate(node.record.inline_pages):
        extent = Extent(file_page, 1, page, False, 0)
        if page and state.is_allocatable(page):
            extents.append(extent)
        elif page:
            state.report(Kind.INODE_FIELD, f"page {page} cannot hold data", node.ino)
            node.discard_extents([extent])
            node.is_log_damaged = True
    node.extents = extents
    return False


def _check_file(state: CheckState, node: Node) -> None:
    was_replayed = (_map_inline if node.record.is_inline else replay_file)(state, node)
    mapped = sum(extent.page_count for extent in (*node.extents, *node.lost))
    if was_replayed:
        node.record = node.record._replace(data_pages=min(mapped, layout.MASK32))
        if state.is_clean and node.has_valid_sibling:
            state.report(Kind.RECOVERY_NEEDED, "the inode is behind its log", node.ino)
    elif mapped != node.record.data_pages:
        _enforce_field(state, node, "data_pages", min(mapped, layout.MASK32))
        if not node.is_log_damaged and node.has_valid_sibling:
            mark_unused_slots_lost(state, node)

    last = next((extent for extent in reversed(node.extents) if extent.has_stable_data), None)
    end_page = last.file_page + last.page_count if last else 0
    size = node.record.size_bytes
    if size > layout.FILE_MAX_BYTES:
        _enforce_field(state, node, "size_bytes", end_page * PAGE_BYTES)
    elif last and end_page > layout.count_pages(size):
        if not node.is_log_damaged:
            mark_unused_slots_lost(state, node)
        _check_past_end(state, node)
    elif last and state.are_tails_zeroed and not (node.is_log_damaged or state.is_truncated):
        _check_tail(state, node, last)


def _check_tail(state: CheckState, node: Node, last: Extent) -> None:
    if detect_dirty_tail(state, last, size := node.record.size_bytes):
        state.report(Kind.TAIL, f"after byte {size}", node.ino)


def detect_dirty_tail(state: CheckState, extent: Extent, size_bytes: int) -> bool:
    """Returns whether `extent` ends in the last page of a file of `size_bytes`, and that page has
    nonzero bytes past the end of the file. Reads the page."""
    tail_bytes = (extent.file_page + extent.page_count) * PAGE_BYTES - size_bytes
    end = (extent.first_page + extent.page_count) * PAGE_BYTES
    return 0 < tail_bytes < PAGE_BYTES and state.read(end - tail_bytes, tail_bytes) != bytes(
        tail_bytes
    )


def _check_past_end(state: CheckState, node: Node) -> None:
    """Handles written pages past the end of the file: either a lost truncation freed them, or the
    size is wrong."""
    size_pages = layout.count_pages(node.record.size_bytes)
    retained, end_page, first_verified_position = [], 0, node.first_verified_position
    for extent in node.extents:
        if not extent.has_stable_data:
            retained.append(extent)
        elif extent.position >= first_verified_position:
            retained.append(extent)
            end_page = extent.file_page + extent.page_count
        elif extent.file_page < size_pages:
            retained.append(
                extent.slice_pages(0, min(extent.page_count, size_pages - extent.file_page))
            )
    if end_page > size_pages:
        _enforce_field(state, node, "size_bytes", end_page * PAGE_BYTES)
    node.extents = retained
    node.is_log_damaged = True  # replaying its entries may set the size again


def _read_log(state: CheckState, node: Node, root: LogRoot, description: str) -> RecordLog:
    log = read_records(state, root, node.ino, description)
    state.deep_pages += max(len(log.pages) - layout.DEEP_SEQUENCE, 0)
    return log


def is_valid_name(name: bytes) -> bool:
    return (
        0 < len(name) <= layout.NAME_MAX_BYTES
        and name not in (b".", b"..")
        and b"/" not in name
        and b"\0" not in name
    )


def parse_name(record: bytes) -> tuple[bytes, Name] | None:
    name = record[NAME_HEAD.size :]
    return (name, Name._make(NAME_HEAD.unpack_from(record))) if is_valid_name(name) else None


def _check_directory(state: CheckState, node: Node) -> None:
    log = _read_log(state, node, node.record.log, "names")
    records, node.log_pages, node.is_log_damaged, unverified_count, _ = log
    if state.simple_files and not log.is_damaged and (packed := pack_names(records)) is not None:
        node.names = packed
        return
    names: dict[bytes, Name] = {}
    node.names = names
    malformed = 0
    for record in records:
        if (parsed := parse_name(record)) is None:
            malformed += 1
        elif parsed[1].ino:
            names[parsed[0]] = parsed[1]
        else:
            names.pop(parsed[0], None)
    node.has_lost_records = bool(malformed or log.has_lost_records)
    if unverified_count:
        node.unverified_names = names.keys() - {
            r[NAME_HEAD.size :] for r in records[unverified_count:]
        }
    if malformed:
        node.is_log_damaged = True
        state.report(Kind.RECORD, f"{malformed} of the directory's names", node.ino)


def _check_symlink(state: CheckState, node: Node) -> None:
    log = _read_log(state, node, node.record.log, "target")
    records, node.log_pages, node.is_log_damaged, *_ = log
    if len(records) == 1 and 0 < len(records[0]) < PAGE_BYTES and b"\0" not in records[0]:
        node.target = records[0]
        _enforce_field(state, node, "size_bytes", len(node.target))
    else:
        state.report(Kind.TARGET_LOST, f"{len(records)} complete records", node.ino)


def _is_valid_acl(value: bytes) -> bool:
    if value[:4] != _ACL_VERSION or len(value) % _ACL_ENTRY.size != len(_ACL_VERSION):
        return False
    entries = list(_ACL_ENTRY.iter_unpack(value[4:]))
    tags = bytes(min(tag, 0xFF) for tag, _, _ in entries)
    return bool(_ACL_TAGS.fullmatch(tags)) and all(bits <= 7 for _, bits, _ in entries)


def parse_attributes(records: Sequence[bytes]) -> dict[bytes, bytes]:
    """Returns the values of the well-formed extended attribute `records`, by name."""
    values = {}
    for record in records:
        end = 1 + record[0] if record else 0
        name, value = record[1:end], record[end:]
        is_well_formed = 1 < end <= len(record) and b"\0" not in name
        if is_well_formed and (name not in _ACL_NAMES or _is_valid_acl(value)):
            values[name] = value
    return values


def _check_attributes(state: CheckState, node: Node) -> None:
    log = _read_log(state, node, node.record.attributes, "extended attributes")
    node.attributes, node.attribute_pages, node.are_attributes_damaged, *_ = log
    values = parse_attributes(log.records)
    if malformed := len(log.records) - len(values):
        state.report(Kind.RECORD, f"{malformed} of the extended attributes", node.ino)
    if BOX_XATTR in values:
        try:
            node.box = parse_stored_box(values[BOX_XATTR])
        except ValueError as error:
            state.report(Kind.BOX_MALFORMED, str(error), node.ino)
            del values[BOX_XATTR]
    if len(values) < len(log.records):
        node.attributes = [bytes([len(name)]) + name + value for name, value in values.items()]
        node.are_attributes_damaged = True
