"""Describes a pool's superblock, its indexes and one inode as JSON-compatible data."""

import errno
import os
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from pmfs.check.checker import open_pool_image, scan_image
from pmfs.check.format import layout
from pmfs.check.format.file_log import is_torn, iter_used_slots
from pmfs.check.format.layout import PAGE_BYTES, ROOT_INODE, SLOT_BYTES, LogRoot
from pmfs.check.format.log_chain import iter_slots
from pmfs.check.format.superblock import TRUNCATION_REMEDY, Superblock
from pmfs.check.format.superblock_records import MirrorLabel, read_mirror_label
from pmfs.check.json_output import format_bad_pages_json
from pmfs.check.passes.bad_pages import list_bad_pages
from pmfs.check.passes.cells import FILE_TYPES
from pmfs.check.passes.inodes import parse_attributes
from pmfs.check.passes.lost_ranges import list_lost_ranges
from pmfs.check.paths import add_paths
from pmfs.check.problems import FileRanges
from pmfs.check.snapshot_views import SnapshotViews
from pmfs.check.state import CheckState, Index, Node, Progress, Snapshot
from pmfs.pool.file import PoolPath

type Description = dict[str, Any]

_FLAGS = {
    layout.ENTRY_UNWRITTEN: "unwritten",
    layout.ENTRY_SETS_SIZE: "sets_size",
    layout.ENTRY_FIRST: "first",
    layout.ENTRY_LAST: "last",
    layout.ENTRY_PINNED: "pinned",
}
_INODE_FLAGS = {
    layout.INODE_UNLOGGED_LOSS: "unlogged_loss",
    layout.INODE_INLINE: "inline",
    layout.INODE_SHARES: "shares",
    layout.INODE_HIDDEN: "hidden",
    layout.INODE_IMMUTABLE: "immutable",
    layout.INODE_APPEND_ONLY: "append_only",
    layout.INODE_MAPPED_WRITABLE: "mapped_writable",
}
_MIRROR_STATES = {0: "whole", 1: "written alone", 2: "being filled"}
_SNAPSHOTS = b".snapshots"
_KINDS = {
    layout.ENTRY_WRITE: "write",
    layout.ENTRY_HOLE: "hole",
    layout.ENTRY_MAP: "map",
    layout.ENTRY_RECORD: "record",
    layout.ENTRY_LOST: "lost",
}


def inspect_pool(
    path: PoolPath, target: bytes | int = ROOT_INODE, progress: Progress | None = None
) -> Description:
    """Describes the pool at `path` and the inode `target`, which is an inode number or a path in
    the pool. Symlinks are not followed. Raises ENOENT if `target` does not exist."""
    with open_pool_image(path) as (_, image):
        state = scan_image(image, progress)
        node = find_node(state, target)
        if node is None and target != ROOT_INODE:
            subject = f"inode {target}" if isinstance(target, int) else os.fsdecode(target)
            hint = "; the pool is damaged, so run pmfs fsck" if state.problems else ""
            if state.is_truncated:
                hint = f"; {state.problems[0]}; {TRUNCATION_REMEDY}"
            raise OSError(errno.ENOENT, f"no such file in the pool{hint}", subject)
        relevant_inos = (0, node.ino if node else ROOT_INODE)
        problems = [str(problem) for problem in state.problems if problem.ino in relevant_inos]
        if state.is_truncated:
            problems[0] += f"; {TRUNCATION_REMEDY}"
        inode = node and _describe_inode(state, node)
        bad_pages, in_bad_pages = list_bad_pages(state)
        add_paths(state, in_bad_pages)
        label = read_mirror_label(image, state.superblock)
        return {
            "superblock": _describe_superblock(state.superblock),
            "mirror": label and _describe_label(label),
            "sharing": {
                "shared_pages": sum(count for _, count, _ in state.shares),
                "saved_pages": sum(
                    count * extra_owner_count for _, count, extra_owner_count in state.shares
                ),
            },
            "snapshots": list(map(_describe_snapshot, state.snapshots)),
            **format_bad_pages_json(bad_pages, in_bad_pages),
            "indexes": list(map(_describe_index, state.indexes)),
            "inode": inode,
            "problems": problems,
        }


def find_node(state: CheckState, target: bytes | int) -> Node | None:
    """Returns the node for `target`, an inode number or a path, or None if it does not exist."""
    if isinstance(target, int):
        return state.nodes.get(target)
    names = [name for name in target.split(b"/") if name not in (b"", b".")]
    get_node: Callable[[int], Node | None] = state.get_live_node
    root = get_node(ROOT_INODE)
    if names[:1] == [_SNAPSHOTS] and _SNAPSHOTS not in ((root and root.names) or ()):
        if len(names) == 1:
            return state.snapshots_directory
        snapshots = [
            snapshot
            for snapshot in state.snapshots
            if snapshot.name == names[1] and not snapshot.is_deleted
        ]
        if not snapshots:
            return None
        get_node, names = partial(SnapshotViews(state).get_node, snapshots[0]), names[2:]
    node = get_node(ROOT_INODE)
    for name in names:
        if node is None or node.names is None:
            return None
        dirent = node.names.get(name)
        node = get_node(node.parent) if name == b".." else get_node(dirent.ino) if dirent else None
    return node


def _describe_label(label: MirrorLabel) -> Description:
    return {
        "pair": str(uuid.UUID(bytes=label.pair)),
        "state": _MIRROR_STATES.get(label.state, "unknown"),
        "halves": list(map(os.fsdecode, label.paths)),
        "events": label.events,
        "repairs": label.repairs,
    }


def _describe_snapshot(snapshot: Snapshot) -> Description:
    record = snapshot.map.record
    return {
        "name": os.fsdecode(snapshot.name),
        "number": snapshot.number,
        "created_ns": record.birth_ns,
        "copies": sum(dirent != layout.ABSENT for _, dirent in (snapshot.map.names or {}).items()),
        "map_inode": snapshot.map.ino,
        "deleted": snapshot.is_deleted,
    }


def _count_shared_pages(state: CheckState, node: Node) -> int:
    marks = bytearray(state.page_count)
    for first, count, _ in state.shares:
        marks[first : first + count] = b"\1" * count
    return sum(
        marks.count(1, extent.first_page, extent.first_page + extent.page_count)
        for extent in node.extents
    )


def _describe_superblock(superblock: Superblock) -> Description:
    return {
        "version": 2 if superblock.is_format_2 else 1,
        "uuid": str(uuid.UUID(bytes=superblock.uuid)),
        "created_ns": superblock.created_ns,
        "size_bytes": superblock.page_count * PAGE_BYTES,
        "page_count": superblock.page_count,
        "state": "clean" if superblock.is_clean else "needs recovery",
        "data_checksums": superblock.has_data_checksums,
    }


def _describe_index(index: Index) -> Description:
    anchor = index.anchor
    return {
        "name": os.fsdecode(anchor.name) or None,
        "dimensions": anchor.dimensions,
        "entries": index.entry_count,
        "levels": index.levels,
        "width": anchor.width,
        "pages": 1 + index.node_count * anchor.node_pages,
        "owner_uid": anchor.owner_uid if anchor.name else None,
        "anchor_page": index.page,
        "incomplete": index.has_loss_marker,
    }


def _get_birth_ns(state: CheckState, node: Node) -> int:
    if node.ino == layout.ROOT_INODE:
        return state.superblock.created_ns
    return node.record.birth_ns


def _describe_inode(state: CheckState, node: Node) -> Description:
    record = node.record
    add_paths(state, [file := FileRanges(node.ino, None, [])])
    description: Description = {
        "number": node.ino,
        "path": file.path,
        "snapshot_paths": list(file.snapshot_paths),
        "type": FILE_TYPES[stat.S_IFMT(record.mode)],
        "permissions": f"{stat.S_IMODE(record.mode):04o}",
        "flags": [name for bit, name in _INODE_FLAGS.items() if record.flags & bit],
        "link_count": record.link_count,
        "uid": record.uid,
        "gid": record.gid,
        "generation": record.generation,
        "size_bytes": record.size_bytes,
        "data_pages": record.data_pages,
        "shared_pages": _count_shared_pages(state, node),
        "pinned_pages": sum(extent.page_count for extent in node.extents if extent.is_pinned),
        "atime_ns": record.atime_s * 10**9 + record.atime_ns,
        "mtime_ns": record.mtime_s * 10**9 + record.mtime_ns,
        "ctime_ns": record.ctime_s * 10**9 + record.ctime_ns,
        "birth_ns": _get_birth_ns(state, node) or None,
        "version_offset": node.version.offset,
    }
    if node.names is not None:
        description["parent"] = record.parent_or_device
        description["names"] = {
            os.fsdecode(name): dirent.ino for name, dirent in node.names.items()
        }
    elif stat.S_ISLNK(record.mode):
        description["target"] = os.fsdecode(node.target)
    elif stat.S_ISCHR(record.mode) or stat.S_ISBLK(record.mode):
        description["device"] = record.parent_or_device
    elif ranges := list_lost_ranges(node):
        description["lost"] = [{"offset": offset, "length": length} for offset, length in ranges]
    values = parse_attributes(node.attributes)
    description["attributes"] = {os.fsdecode(name): os.fsdecode(values[name]) for name in values}
    if record.is_inline:
        description["inline_pages"] = list(record.inline_pages)
    entries = _describe_log_entries(state, node.log, node.log_pages, stat.S_ISREG(record.mode))
    description["log"] = {
        "id": node.log.id,
        "position": node.log.position,
        "pages": list(node.log_pages),
        "entries": list(entries),
    }
    return description


def _describe_log_entries(
    state: CheckState, root: LogRoot, pages: Sequence[int], is_file: bool
) -> Iterator[Description]:
    for page in pages:
        data = state.read_page(page)
        sequence = layout.LOG_HEADER.unpack_from(data)[3]
        committed = (
            (position, start, data[start : start + SLOT_BYTES])
            for position, start in iter_slots(sequence)
            if position < root.position
        )
        for position, start, slot in iter_used_slots(data, sequence) if is_file else committed:
            location = {"position": position, "offset": page * PAGE_BYTES + start}
            if layout.has_valid_checksum(slot, layout.get_entry_seed(root.id, position)):
                yield location | _describe_entry(slot)
            else:
                yield location | {"kind": "torn" if is_file and is_torn(slot) else "damaged"}


def _describe_entry(slot: bytes) -> Description:
    fields = layout.EXTENT_ENTRY.unpack(slot)
    _, kind, flags, length, _, file_page, first_page, following, count, size, time_ns, _ = fields
    entry: Description = {
        "kind": _KINDS.get(kind, "damaged"),
        "flags": [name for bit, name in _FLAGS.items() if flags & bit],
    }
    if kind == layout.ENTRY_RECORD:
        return entry | {"bytes": layout.RECORD_ENTRY.unpack(slot)[-1][:length].hex()}
    entry["file_page"] = file_page
    if kind == layout.ENTRY_MAP:
        pages = layout.U32.iter_unpack(layout.MAP_ENTRY.unpack(slot)[-1])
        return entry | {"pages": [page for (page,) in pages][:length]}
    return entry | {
        "page_count": count,
        "first_page": first_page,
        "following": following,
        "size_bytes": size,
        "time_ns": time_ns,
    }
