"""The visible state of a pool, in which the model and a recovered image are compared."""

import stat
from typing import NamedTuple

from pmfs.base.boxes import BOX_XATTR, Box, parse_stored_box
from pmfs.crash.model.nodes import Node, Range, list_nodes

RECOVERY_TIME = -1  # stands for any time that recovery has taken from the real clock


class EntryState(NamedTuple):
    """The visible state of one path."""

    mode: int
    link_count: int
    owner: tuple[int, int]
    times: tuple[int, int, int]
    birth: int
    restrictions: int
    pages: int
    content: bytes  # with zeros for the pages that are lost
    lost_pages: list[int]
    has_unlogged_loss: bool
    xattrs: dict[bytes, bytes]
    device: int
    first_name: str  # of the same inode
    # The results of region queries.
    boxes: list[Box]
    ranges: list[Range]
    indexes: dict[bytes, int]  # in the root, the dimensions of each named one


# The state of each path, or None if the media has no pool.
PoolState = dict[str, EntryState] | None


def describe_tree(root: Node) -> dict[str, EntryState]:
    nodes = list_nodes(root)
    names: dict[Node, list[str]] = {}
    for path in sorted(nodes):
        names.setdefault(nodes[path], []).append(path)
    return {path: _describe_node(node, names[node]) for path, node in nodes.items()}


def describe_snapshot(name: str, entries: dict[str, EntryState]) -> dict[str, EntryState]:
    """Returns `entries` as the snapshot `name` shows them: no block counts and no boxes."""
    return {f"@{name}{path}": entry._replace(pages=0, boxes=[]) for path, entry in entries.items()}


def describe_snapshots_mode(mode: int) -> dict[str, EntryState]:
    """Returns the `mode` of `.snapshots` as an entry named "@", unless it is the default."""
    directory = Node(stat.S_IFDIR | mode, 0, 0, 0, (0, 0))
    return {} if mode == 0o700 else {"@": _describe_node(directory, ["@"])}


def _describe_node(node: Node, names: list[str]) -> EntryState:
    links = len(names)
    if stat.S_ISDIR(node.mode):
        links = 2 + sum(stat.S_ISDIR(child.mode) for child in node.children.values())
    times = (node.atime, node.mtime, node.ctime)
    if node.is_mapped_writable:
        times = (node.atime, RECOVERY_TIME, RECOVERY_TIME)
    return EntryState(
        node.mode,
        links,
        node.owner,
        times,
        node.birth,
        node.restrictions,
        max(len(node.pages), node.has_unlogged_loss),
        node.content,
        node.get_unreadable_pages(),
        node.has_unlogged_loss,
        node.xattrs,
        node.device,
        names[0],
        [parse_stored_box(node.xattrs[BOX_XATTR])] if BOX_XATTR in node.xattrs else [],
        sorted(node.ranges),
        node.indexes,
    )
